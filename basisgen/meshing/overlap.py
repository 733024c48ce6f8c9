"""Finds parts of a domain that overlap, or that touch without being joined."""

from typing import Any

import numpy as np
import scipy

from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.meshing.skeleton import in_balls
from basisgen.support.arrays import Array, blocks

SAMPLES = 6000  # about, in the whole mesh, so that a small overlap of large cells is seen
DENSEST = {1: 8, 2: 8, 3: 4}  # by dimension: steps of their lattice along a cell's edge, for the cost
FINE = 4000  # cells: from here on, one sample in each is dense enough
MOST_SAMPLES = 50_000  # about: a larger mesh has them in only some of its cells
INSET = 0.06  # of the way from the lattice to the centre, which keeps it off the facets that parts share
OFF_CENTRE = np.array([1.0, 1.13, 1.29, 1.41])  # vertex weights: a centre often lies on another cell's edge
INSIDE, TOUCHING = 1e-3, -1e-7  # least barycentric coordinates: past a curved facet's error, and within it
RADIUS, REACH = 1.05, 1.3  # how far a curved cell goes beyond its nodes: from its centre, and past its facets
CLOSE = 1e-6  # of a cell's size: a smaller miss is put down to rounding or to Newton's method
NEWTON_STEPS = 4  # from the straight cell's coordinates, which are near already


def overlap(mesh: Mesh, of_regions: bool = True) -> Array | None:
    """A point that two regions, or two pieces, both cover; in local coordinates."""
    parts = mesh.regions * of_regions * (mesh.pieces.max() + 1) + mesh.pieces
    parts = np.unique(parts, return_inverse=True)[1]
    if not parts.any():
        return None
    d, count = mesh.dimension, len(mesh.cells)
    density = int(np.clip((SAMPLES / count) ** (1 / d), 1, DENSEST[d]))
    places = OFF_CENTRE[None, : d + 1] / OFF_CENTRE[: d + 1].sum()
    if count < FINE:
        places = np.vstack([(1 - INSET) * simplex.lattice(d, density) / density + INSET / (d + 1), places])
    cells = np.union1d(np.arange(0, count, 1 + count // MOST_SAMPLES), np.unique(parts, return_index=True)[1])
    points = Points(mesh, cells, places[None]).positions
    found = _covered(mesh, points, np.repeat(parts[cells], len(places)), parts, np.arange(count), INSIDE)
    return None if found is None else points[found]


def contact(mesh: Mesh) -> Array | None:
    """A point in a facet where two pieces touch."""
    found = _touching(mesh, mesh.pieces) if mesh.pieces.any() else None
    return found and found[1]


def hanging(mesh: Mesh) -> int | None:
    """A cell whose boundary facet lies against another cell."""
    found = _touching(mesh, np.arange(len(mesh.cells)))
    return found and found[0]


def _touching(mesh: Mesh, parts: Array) -> Any:
    """A cell and a point in a boundary facet of it that a cell of another part holds too; or None."""
    outer, facets = np.nonzero(mesh.boundary)
    cells, facets = (each[:: 1 + len(outer) // MOST_SAMPLES] for each in (outer, facets))
    weights = (1 - np.eye(mesh.dimension + 1)) * OFF_CENTRE[: mesh.dimension + 1]
    points = Points(mesh, cells, (weights / weights.sum(axis=1, keepdims=True))[facets, None]).positions
    found = _covered(mesh, points, parts[cells], parts, np.unique(outer), TOUCHING) if len(cells) else None
    return None if found is None else (int(cells[found]), points[found])


def _covered(
    mesh: Mesh, points: Array, owners: Array, parts: Array, cells: Array, depth: float
) -> int | None:
    """The first point that is this deep in one of the cells, of a part that is not its owner."""
    tree = scipy.spatial.KDTree(points)
    for block in blocks(len(cells), 400):
        nodes = mesh.nodes[cells[block]]
        centres = nodes.mean(axis=1)
        radii = RADIUS * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
        rows, point = in_balls(tree, centres, radii)
        foreign = owners[point] != parts[cells[block][rows]]
        if not foreign.any():
            continue
        point, rows = point[foreign], rows[foreign]
        # In the coordinates of its corners, a curved cell reaches about as far as its nodes do.
        corners = mesh.corners[cells[block]]
        inverse = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
        reach = _barycentric((nodes - corners[:, :1]) @ inverse).min(axis=1)
        places = _barycentric(np.einsum("px,pxa->pa", points[point] - corners[rows, 0], inverse[rows]))
        near = np.flatnonzero((places > REACH * reach[rows] - CLOSE).all(axis=1))
        for part in blocks(len(near), 20 * nodes.shape[1]):
            pairs = near[part]
            targets = points[point[pairs]]
            depths, misses = _invert(mesh, cells[block][rows[pairs]], targets, places[pairs])
            inside = (depths > depth) & (misses < CLOSE * radii[rows[pairs]])
            if inside.any():
                return int(point[pairs[inside.argmax()]])
    return None


def _barycentric(tail: Array) -> Array:
    return np.concatenate([1 - tail.sum(axis=-1, keepdims=True), tail], axis=-1)


def _invert(mesh: Mesh, cells: Array, targets: Array, places: Array) -> tuple[Array, Array]:
    """Newton's method. Returns each target's least barycentric coordinate, and the distance that is left."""
    for _ in range(NEWTON_STEPS * (mesh.order > 1)):
        points = Points(mesh, cells, places[:, None])
        with np.errstate(all="ignore"):
            step = np.einsum("cax,cx->ca", points.inverse[:, 0], targets - points.positions)
        places = _barycentric(np.nan_to_num(places[:, 1:] + step).clip(-0.5, 1.5))
    misses = Points(mesh, cells, places[:, None]).positions - targets
    return places.min(axis=1), np.linalg.norm(misses, axis=1)
