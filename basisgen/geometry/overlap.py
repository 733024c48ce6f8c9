"""Finds parts of a domain that overlap, or that touch without being joined."""

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.geometry import simplex
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import Sites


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
    points = Sites(mesh, np.arange(count), places[None]).points
    return _covered(mesh, points, np.repeat(parts, len(places)), parts, np.arange(count), 1e-3)


def contact(mesh: Mesh) -> Array | None:
    """A point in a facet where two pieces touch."""
    if not mesh.pieces.any():
        return None
    cells, facets = np.nonzero(mesh.boundary)
    weights = (1 - np.eye(mesh.dimension + 1)) * np.array([1.0, 1.13, 1.29, 1.41])[: mesh.dimension + 1]
    points = Sites(mesh, cells, (weights / weights.sum(axis=1, keepdims=True))[facets, None]).points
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
        point, cell = np.concatenate(found).astype(int), cells[block][rows]
        foreign = owners[point] != parts[cell]
        point, cell, radius = point[foreign], cell[foreign], radii[rows[foreign]]
        places = np.full((len(cell), mesh.dimension + 1), 1 / (mesh.dimension + 1))
        for _ in range(1 if mesh.order == 1 else 6):  # Newton's method
            if not len(cell):
                break
            sites = Sites(mesh, cell, places[:, None])
            with np.errstate(all="ignore"):
                step = np.einsum("cax,cx->ca", sites.inverse[:, 0], points[point] - sites.points)
            places = places + np.column_stack([-step.sum(axis=1), step])
            near = places.min(axis=1) > -0.3
            point, cell, radius, places = point[near], cell[near], radius[near], places[near]
        if len(cell):
            miss = np.linalg.norm(Sites(mesh, cell, places[:, None]).points - points[point], axis=1)
            inside = (places.min(axis=1) > depth) & (miss < 1e-6 * radius)
            if inside.any():
                return points[point[inside.argmax()]]
    return None
