"""Finds parts of a domain that overlap, or that touch without being joined."""

import numpy as np

from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.support.arrays import Array, blocks


def overlap(mesh: Mesh) -> Array | None:
    """A point that two regions, or two pieces, both cover; in local coordinates."""
    parts = np.unique(mesh.regions * (mesh.pieces.max() + 1) + mesh.pieces, return_inverse=True)[1]
    if not parts.any():
        return None
    d, count = mesh.dimension, len(mesh.cells)
    density = int(np.clip((6000 / count) ** (1 / d), 1, 8 if d < 3 else 4))
    places = (
        0.94 * simplex.lattice(d, density) / density + 0.06 / (d + 1)
        if count < 4000
        else np.zeros((0, d + 1))
    )
    weights = np.array([1.0, 1.13, 1.29, 1.41])[: d + 1]  # a centre often lies on another cell's edge
    places = np.vstack([places, weights / weights.sum()])
    points = Points(mesh, np.arange(count), places[None]).positions
    return _covered(mesh, points, np.repeat(parts, len(places)), parts, np.arange(count), 1e-3)


def contact(mesh: Mesh) -> Array | None:
    """A point in a facet where two pieces touch."""
    if not mesh.pieces.any():
        return None
    cells, facets = np.nonzero(mesh.boundary)
    weights = (1 - np.eye(mesh.dimension + 1)) * np.array([1.0, 1.13, 1.29, 1.41])[: mesh.dimension + 1]
    points = Points(mesh, cells, (weights / weights.sum(axis=1, keepdims=True))[facets, None]).positions
    return _covered(mesh, points, mesh.pieces[cells], mesh.pieces, np.unique(cells), -1e-7)


def _covered(
    mesh: Mesh, points: Array, owners: Array, parts: Array, cells: Array, depth: float
) -> Array | None:
    """The first point that is this deep in one of the cells, of a part that is not its owner."""
    from scipy.spatial import KDTree

    tree = KDTree(points)
    for block in blocks(len(cells), 400):
        nodes = mesh.nodes[cells[block]]
        centres = nodes.mean(axis=1)
        radii = 1.05 * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
        found = tree.query_ball_point(centres, radii)
        rows = np.repeat(np.arange(len(found)), [len(row) for row in found])
        point = np.concatenate(found).astype(int)
        foreign = owners[point] != parts[cells[block][rows]]
        point, rows = point[foreign], rows[foreign]
        # In the coordinates of its corners, a curved cell reaches about as far as its nodes do.
        corners = mesh.corners[cells[block]]
        inverse = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
        reach = _barycentric((nodes - corners[:, :1]) @ inverse).min(axis=1)
        places = _barycentric(np.einsum("px,pxa->pa", points[point] - corners[rows, 0], inverse[rows]))
        near = np.flatnonzero((places > 1.3 * reach[rows] - 1e-6).all(axis=1))
        for part in blocks(len(near), 20 * nodes.shape[1]):
            pairs = near[part]
            targets = points[point[pairs]]
            depths, misses = _invert(mesh, cells[block][rows[pairs]], targets, places[pairs])
            inside = (depths > depth) & (misses < 1e-6 * radii[rows[pairs]])
            if inside.any():
                return targets[inside.argmax()]
    return None


def _barycentric(tail: Array) -> Array:
    return np.concatenate([1 - tail.sum(axis=-1, keepdims=True), tail], axis=-1)


def _invert(mesh: Mesh, cells: Array, targets: Array, places: Array) -> tuple[Array, Array]:
    """Newton's method. Returns each target's least barycentric coordinate, and the distance that is left."""
    for _ in range(4 * (mesh.order > 1)):
        points = Points(mesh, cells, places[:, None])
        with np.errstate(all="ignore"):
            step = np.einsum("cax,cx->ca", points.inverse[:, 0], targets - points.positions)
        places = _barycentric(np.nan_to_num(places[:, 1:] + step).clip(-0.5, 1.5))
    return places.min(axis=1), np.linalg.norm(
        Points(mesh, cells, places[:, None]).positions - targets, axis=1
    )
