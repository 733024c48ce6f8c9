"""The nodes of a user's mesh, at the lowest order that keeps its shape."""

import numpy as np

from basisgen.mesh import simplex
from basisgen.mesh.mesh import parts_of
from basisgen.meshing.blending import nodes_of
from basisgen.meshing.draft import facet_labels
from basisgen.meshing.file_cells import FileCells
from basisgen.meshing.repair import Simplices, is_flat
from basisgen.meshing.splitting import Split
from basisgen.support.arrays import Array

HIGHEST_ORDER = 10  # of a cell's map


def shape_nodes(file: FileCells, mesh: Simplices, regions: Array) -> tuple[Array, int]:
    """The nodes and their order: 1 if the walls are flat, whatever the elements are.

    `regions` has a label for each of the file's elements.
    """
    dimension, kept, noise = file.dimension, mesh.sources, file.noise + file.rounding
    if all(block.rows.shape[1] == dimension + 1 for block in file.blocks):
        return np.zeros(0), 1
    starts = np.cumsum([0, *(len(split.owners) for split in file.splits)])

    def by_split(sources: Array) -> list[tuple[Split, Array]]:
        parts = np.split(sources, np.searchsorted(sources, starts[1:-1]))
        return [
            (s, part - start) for s, part, start in zip(file.splits, parts, starts, strict=False) if len(part)
        ]

    used = file.points[file.used] - file.points[file.used][0]
    embedded = (
        _height(used[None], np.linalg.svd(used, full_matrices=False)[2][None, :dimension])
        > 1e3 * file.noise + file.rounding
    )
    own = max(split.reference.order if split.reference else 1 for split in file.splits)
    full = min(2 * own, HIGHEST_ORDER) if any(b.corners > dimension + 1 for b in file.blocks) else own
    needed, corners = full if embedded or dimension == 3 else own, tuple(range(dimension + 1))
    parts = [(corners, kept)] if embedded and needed > 1 else []
    if dimension > 1 and needed > 1:
        walls = _parting(mesh.cells, regions[file.owners[kept]]) | (
            facet_labels(mesh.cells, mesh.walls, mesh.labels) > 0
        )
        parts += [(corners[:i] + corners[i + 1 :], kept[walls[:, i]]) for i in corners]
    straight = all(
        _is_flat(
            split.nodes(needed, chosen)[:, nodes_of(dimension, needed, part)],
            len(part) - 1,
            needed,
            noise,
        )
        for part, sources in parts
        for split, chosen in by_split(sources)
    )
    for order in sorted({1 if straight else needed, needed, full}):
        nodes = [split.nodes(order, chosen) for split, chosen in by_split(kept)]
        folded = np.concatenate(
            [s.folded(n, order, c) for (s, c), n in zip(by_split(kept), nodes, strict=True)]
        )
        if order == 1:
            folded[folded] = ~is_flat(file.points, mesh.cells[folded], file.noise)
        if not folded.any():
            return np.concatenate(nodes), order
    if own == 1 and (dimension == 2 or is_flat(file.points, mesh.cells[folded], file.noise).all()):
        file.note("warped cells are flat or folded, so all were cut into straight simplices", kept[folded])
        return np.zeros(0), 1
    raise file.flat(kept[folded.argmax()])


def _parting(cells: Array, regions: Array) -> Array:
    """(cell, facet): on the boundary, or between regions."""
    own = parts_of(cells, cells.shape[1] - 1)[1][:, ::-1]
    counts = np.bincount(own.ravel())
    totals = np.bincount(own.ravel(), np.repeat(regions, own.shape[1]))
    return (counts[own] == 1) | (totals[own] != counts[own] * regions[:, None])


def _height(points: Array, axes: Array) -> float:
    """The greatest distance of points, (row, point, 3), from the span of their row's orthonormal axes."""
    return float(np.abs(points - points @ axes.swapaxes(1, 2) @ axes).max(initial=0))


def _is_flat(nodes: Array, dimension: int, order: int, noise: float) -> bool:
    corners = nodes[:, simplex.lattice(dimension, order).argmax(axis=0)]
    axes = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))[0].swapaxes(1, 2)
    return _height(nodes - corners[:, :1], axes) <= noise
