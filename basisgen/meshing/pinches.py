"""Parts a mesh where cells meet in less than a facet. A point, or a line in 3D, joins nothing."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from basisgen.mesh.mesh import Mesh, linked
from basisgen.mesh.refine import Refinement
from basisgen.support.arrays import Array

LARGE = 20_000  # cells: from about here, those on the boundary are the smaller part


def _fans(mesh: Mesh, size: int) -> Array:
    """(cell, sub-simplex with this many vertices): equal where the facets round it join the cells."""
    corners = range(mesh.dimension + 1)
    parts = list(combinations(corners, size))
    count = len(mesh.cells) * len(parts)
    within = np.array([[k for k, part in enumerate(parts) if facet not in part] for facet in corners])
    rows = np.arange(count).reshape(-1, len(parts))[:, within].ravel()
    columns = (count + mesh.facet_numbers[..., None] * within.shape[1] + np.arange(within.shape[1])).ravel()
    return linked(columns.max() + 1, rows, columns)[:count].reshape(len(mesh.cells), -1)


def _may_pinch(mesh: Mesh, size: int) -> bool:
    """A mesh that fills its space can be pinched only on its boundary, so a large one is looked at there."""
    if mesh.axes > mesh.dimension or len(mesh.cells) < LARGE:
        return True
    outer = np.zeros(mesh.cells.max() + 1, dtype=bool)
    outer[mesh.cells[mesh.boundary.sum(axis=1, keepdims=True) > mesh.boundary]] = True
    shell = replace(mesh, cells=mesh.cells[outer[mesh.cells].any(axis=1)])
    return bool((_pinched(shell, size) & outer[shell.entities(size)[0]].all(axis=1)).any())


def _pinched(mesh: Mesh, size: int) -> Array:
    """(sub-simplex,): whether it has several fans."""
    first = np.unique(_fans(mesh, size), return_index=True)[1]
    return np.bincount(mesh.entities(size)[1].ravel()[first]) > 1


def part_vertices(mesh: Mesh) -> Mesh:
    if not _may_pinch(mesh, 1) or (fans := _fans(mesh, 1)).max() == mesh.cells.max():
        return mesh
    numbers = np.unique(mesh.cells * (int(fans.max()) + 1) + fans, return_inverse=True)[1]
    return replace(mesh, cells=numbers.reshape(mesh.cells.shape))


def part_edges(mesh: Mesh) -> Refinement:
    """A pinched edge whose ends are both shared gets a vertex in the middle, which can be parted."""
    if mesh.dimension < 3 or not _may_pinch(mesh, 2):
        return Refinement.of(mesh)
    pinched = _pinched(mesh, 2)
    split = Refinement.of(mesh).split(0.5 * pinched)
    return replace(split, mesh=part_vertices(split.mesh)) if pinched.any() else split
