"""Parts a mesh where cells meet in less than a facet. A point, or a line in 3D, joins nothing."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from basisgen.mesh.mesh import Mesh, linked
from basisgen.mesh.refine import Refinement
from basisgen.support.arrays import Array


def _fans(mesh: Mesh, size: int) -> Array:
    """(cell, sub-simplex with this many vertices): equal where the facets round it join the cells."""
    corners = range(mesh.dimension + 1)
    parts = list(combinations(corners, size))
    count = len(mesh.cells) * len(parts)
    within = np.array([[k for k, part in enumerate(parts) if facet not in part] for facet in corners])
    rows = np.arange(count).reshape(-1, len(parts))[:, within].ravel()
    columns = (count + mesh.facet_numbers[..., None] * within.shape[1] + np.arange(within.shape[1])).ravel()
    return linked(columns.max() + 1, rows, columns)[:count].reshape(len(mesh.cells), -1)


def part_vertices(mesh: Mesh) -> Mesh:
    fans = _fans(mesh, 1)
    if fans.max() == mesh.cells.max():
        return mesh
    numbers = np.unique(mesh.cells * (int(fans.max()) + 1) + fans, return_inverse=True)[1]
    return replace(mesh, cells=numbers.reshape(mesh.cells.shape))


def part_edges(mesh: Mesh) -> Mesh:
    """A pinched edge whose ends are both shared gets a vertex in the middle, which can be parted."""
    if mesh.dimension < 3:
        return mesh
    edges, own = mesh.entities(2)
    first = np.unique(_fans(mesh, 2), return_index=True)[1]
    pinched = np.bincount(own.ravel()[first], minlength=len(edges)) > 1
    return part_vertices(Refinement.of(mesh).split(0.5 * pinched).mesh) if pinched.any() else mesh
