"""The search of a mesh for a formula's narrow features: cells are halved until samples show all of it."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
from scipy.spatial import KDTree

from basisgen.expressions.syntax import Program
from basisgen.fem.materials.narrow import enclose, sample_points
from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh, linked
from basisgen.mesh.quadrature import Points
from basisgen.support.arrays import TINY, Array, blocks

WORK = 1_000_000  # patches, times the program's steps and a cell's nodes: about a second
SMALLEST = 1e-11  # of the coordinates' size: smaller patches are blurred by rounding
ROUNDING = 1e-14  # of that size: how far a point may be from where it is meant
ON_FACET = 1e-13  # of that size: a jump this near a facet is taken to lie on it
WITHIN = 0.5  # of a patch: drawn in by this much, it has all its samples within itself
POLE_DEPTH = 1e-3  # of its cell's length: how closely a pole is located
LONG = 16  # patches: a chain of doubtful ones that reaches further is along a line or a sheet
NEIGHBOURS, TOUCHING = 24, 1.5  # that are asked for, to link a chain; and their distance, in patches


@dataclass(frozen=True, eq=False)
class Findings:
    """Simplices that cover the cells searched, and what the formula does on each."""

    cells: Array  # (patch,)
    corners: Array  # (patch, vertex, cell's vertex)
    low: Array  # bounds on the formula
    high: Array
    heights: Array  # of the narrow feature that it holds or may hold
    doubted: Array  # whether a feature was neither found nor ruled out
    chained: Array  # whether that feature is a line or a sheet, and not a spot
    steep: Array  # whether it jumps there, or is far from a quadratic
    poles: Array  # whether it holds a pole at a point

    @staticmethod
    def joined(parts: Iterable["Findings"]) -> "Findings":
        return Findings(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def take(self, chosen: Array) -> "Findings":
        return Findings(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def shares(self) -> Array:
        """(patch,): of its cell or facet."""
        return shares(self.corners)


def shares(corners: Array) -> Array:
    """(patch,): of its cell, or of the one facet on which all these patches lie."""
    if not len(corners):
        return np.zeros(0)
    return np.abs(np.linalg.det(corners[..., corners.any(axis=(0, 1))]))


def whole(mesh: Mesh, cells: Array) -> Array:
    """The corners of patches that fill these cells."""
    return np.tile(np.eye(mesh.dimension + 1), (len(cells), 1, 1))


def centres(mesh: Mesh, cells: Array, corners: Array) -> Points:
    return Points(mesh, cells, corners.mean(axis=1, keepdims=True))


def lengths(mesh: Mesh, cells: Array, corners: Array) -> Array:
    """(patch, edge), as if the cells were straight."""
    a, b = simplex.edges(corners.shape[1] - 1).T
    points = corners @ mesh.corners[cells]
    return np.linalg.norm(points[:, a] - points[:, b], axis=2)


def halves(mesh: Mesh, cells: Array, corners: Array) -> tuple[Array, Array]:
    """Each patch is cut across its longest edge: all the first halves, then all the second."""
    a, b = simplex.edges(corners.shape[1] - 1)[lengths(mesh, cells, corners).argmax(axis=1)].T
    rows, first, second = np.arange(len(cells)), corners.copy(), corners.copy()
    first[rows, a] = second[rows, b] = (corners[rows, a] + corners[rows, b]) / 2
    return np.tile(cells, 2), np.concatenate([first, second])


def _enclosed(program: Program, mesh: Mesh, cells: Array, corners: Array, slack: float = 0.0) -> Array:
    """(low, high, doubt, misfit, causes, pole; patch)"""
    dimension, result = corners.shape[1] - 1, np.empty((6, len(cells)))
    points = sample_points(dimension)
    for block in blocks(len(cells), len(points) * mesh.nodes.shape[1], 500_000):
        coordinates = Points(mesh, cells[block], points @ corners[block]).coordinates
        variables = {name: coordinates[name].reshape(-1, len(points)).T.copy() for name in "xyz"}
        found = enclose(program, variables, dimension, slack)
        for row, name in zip(result, ("low", "high", "doubt", "misfit", "causes", "pole"), strict=True):
            row[block] = getattr(found, name)
    return result


def search(program: Program, mesh: Mesh, cells: Array, corners: Array, work: float = WORK) -> Findings:
    """Halves these patches until none is in doubt, or the work is spent."""
    cuts, done, scale = max(2, corners.shape[1] - 1), list[Findings](), extent(mesh)
    ceilings, chained = np.zeros(len(cells)), np.zeros(len(cells), dtype=bool)
    while True:
        low, high, heights, _, causes, pole = _enclosed(program, mesh, cells, corners, ROUNDING * scale)
        doubted = heights > 0
        inner = _drawn_in(corners[doubted], ON_FACET * scale / widths(mesh, cells[doubted], corners[doubted]))
        doubted[doubted] = _enclosed(program, mesh, cells[doubted], inner)[2] > 0
        # What was doubted in a parent is found where samples within its children are far from a quadratic.
        heights, shown = np.where(doubted, heights, 0), ~doubted & (ceilings > 0) & (high > low)
        misfits = _enclosed(program, mesh, cells[shown], _drawn_in(corners[shown], np.array(WITHIN)))[3]
        heights[shown] = np.fmin(2 * misfits, np.minimum(ceilings, high - low)[shown])
        loose = (doubted | (pole > 0)) & ~chained
        chained[loose] = _in_chains(mesh, cells[loose], corners[loose])
        poles = (pole > 0) & ~chained
        found = Findings(cells, corners, low, high, heights, doubted, chained, causes > 0, poles)

        sizes = lengths(mesh, cells, corners).max(axis=1)
        divided = doubted | poles & (sizes > POLE_DEPTH * mesh.lengths[cells])
        divided &= sizes > SMALLEST * scale
        work -= 2**cuts * divided.sum() * (len(program) + mesh.nodes.shape[1] // 2)
        if work < 0 or not divided.any():
            return Findings.joined([*done, found])
        done.append(found.take(~divided))
        cells, corners = cells[divided], corners[divided]
        ceilings, chained = (np.tile(each[divided], 2**cuts) for each in (heights * doubted, chained))
        for _ in range(cuts):
            cells, corners = halves(mesh, cells, corners)


def _in_chains(mesh: Mesh, cells: Array, corners: Array) -> Array:
    """(patch,): whether it and its neighbours, and theirs, reach far."""
    if len(cells) <= LONG:
        return np.zeros(len(cells), dtype=bool)
    points = centres(mesh, cells, corners).positions
    sizes = lengths(mesh, cells, corners).max(axis=1)
    distances, others = KDTree(points).query(points, min(len(points), NEIGHBOURS))
    rows, columns = np.nonzero(distances < TOUCHING * sizes[:, None])
    groups = linked(len(points), rows, others[rows, columns])
    most = np.full((groups.max() + 1, 2 * mesh.axes + 1), -np.inf)
    np.maximum.at(most, groups, np.column_stack([points, -points, sizes]))
    reach = np.linalg.norm(most[:, : mesh.axes] + most[:, mesh.axes : -1], axis=1)
    return (reach > LONG * most[:, -1])[groups]


def _drawn_in(corners: Array, shares: Array) -> Array:
    inward = corners.mean(axis=1, keepdims=True) - corners
    return corners + np.minimum(shares, WITHIN)[..., None, None] * inward


def widths(mesh: Mesh, cells: Array | slice = slice(None), corners: Array | None = None) -> Array:
    """(patch,): about its least height. By default the patches are the whole cells."""
    corners = np.eye(mesh.dimension + 1)[None] if corners is None else corners
    edges = (corners[:, 1:] - corners[:, :1]) @ mesh.corners[cells]
    return np.linalg.svd(edges, compute_uv=False)[:, -1] + TINY


def extent(mesh: Mesh) -> float:
    """The size of the coordinates, to which their rounding is relative."""
    return mesh.diameter + float(np.abs(mesh.frame.origin).max())
