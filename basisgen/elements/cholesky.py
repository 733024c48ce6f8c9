"""A sparse Cholesky factorisation that works on cell matrices, by nested dissection.

High-order cells make dense blocks, so nearly all the work is in dense matrix products. SuperLU, the one
sparse solver in scipy, uses neither that nor the symmetry, and CHOLMOD has no wheel.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.elements.matrices import CellMatrices
from basisgen.elements.space import Space

LEAF = 300  # a set of cells with about this many unknowns, counted cell by cell, is not divided
WORTHWHILE = 0.15  # of a front's unknowns: removing fewer costs more in copying than it saves in arithmetic


@dataclass(frozen=True, eq=False)
class _Front:
    inner: Array  # the unknowns eliminated here
    outer: Array  # those coupled to them that are eliminated later
    inverse: Array  # L⁻¹ of the inner block
    coupling: Array  # L⁻¹ times the block between inner and outer


class _Remainder(NamedTuple):
    """Of a set of cells, once some of its unknowns are gone."""

    unknowns: Array  # ascending
    counts: Array  # how many of the cells have each
    parts: list[tuple[Array, Array]]  # unknowns and a matrix; they add up to the Schur complement
    fronts: list[_Front]


class Cholesky:
    """Factors the sum of the cell matrices. Raises LinAlgError unless it is positive definite."""

    def __init__(self, space: Space, matrices: Array | CellMatrices) -> None:
        self._unknowns, self._size = space.unknowns, space.size
        self._widths = (space.unknowns < space.size).sum(axis=1)
        self._matrices = {
            cell: matrix
            for cells, batch in CellMatrices.of(matrices).batches
            for cell, matrix in zip(cells.tolist(), batch, strict=True)
        }
        self._sharing = np.bincount(space.unknowns.ravel(), minlength=space.size + 1)
        self._centres = space.mesh.corners.mean(axis=1) @ _directions(space.mesh.axes).T
        pairs = space.mesh.shared_facets // (space.mesh.dimension + 1)
        weights = space.orders[pairs].max(axis=0) ** (space.mesh.dimension - 1)  # a facet's unknowns
        self._fronts = self._eliminate(np.arange(len(self._widths)), pairs, weights).fronts
        del self._matrices

    def solve(self, loads: Array) -> Array:
        """(unknown, column) -> the same."""
        result = np.array(loads, order="C")
        for front in self._fronts:
            result[front.inner] = part = front.inverse @ result[front.inner]
            result[front.outer] -= front.coupling.T @ part
        for front in reversed(self._fronts):
            result[front.inner] = front.inverse.T @ (
                result[front.inner] - front.coupling @ result[front.outer]
            )
        return result

    def _eliminate(self, cells: Array, pairs: Array, weights: Array) -> _Remainder:
        """Removes the unknowns that only these cells have, if there are enough to be worth a front."""
        if len(cells) == 1 or self._widths[cells].sum() <= LEAF:
            unknowns, counts = np.unique(self._unknowns[cells], return_counts=True)
            parts, fronts = [self._part(cell) for cell in cells], []
        else:
            one, other = (self._eliminate(*half) for half in self._divide(cells, pairs, weights))
            unknowns, where = np.unique(np.concatenate([one.unknowns, other.unknowns]), return_inverse=True)
            counts = np.bincount(where, np.concatenate([one.counts, other.counts]))
            parts, fronts = one.parts + other.parts, one.fronts + other.fronts
        later = (counts < self._sharing[unknowns]) | (unknowns == self._size)
        inner, size = len(later) - int(later.sum()), int((unknowns < self._size).sum())
        if not inner or inner < WORTHWHILE * size:
            return _Remainder(unknowns, counts, parts, fronts)
        order = np.argsort(later, kind="stable")  # the number for all that are fixed stays last
        matrix, position = np.zeros((len(order), len(order))), np.argsort(order)
        while parts:
            own, part = parts.pop()
            _add(matrix, position[np.searchsorted(unknowns, own)], part)
        inverse, outer = _inverse_factor(matrix[:inner, :inner]), order[inner:size]
        coupling = inverse @ matrix[:inner, inner:size]
        fronts.append(_Front(unknowns[order[:inner]], unknowns[outer], inverse, coupling))
        rest = coupling.T @ coupling
        np.subtract(matrix[inner:size, inner:size], rest, out=rest)
        return _Remainder(unknowns[later], counts[later], [(unknowns[outer], rest)], fronts)

    def _part(self, cell: int) -> tuple[Array, Array]:
        matrix = self._matrices[cell]
        return self._unknowns[cell, : len(matrix)], matrix

    def _divide(self, cells: Array, pairs: Array, weights: Array) -> list[tuple[Array, Array, Array]]:
        """The flat cut that crosses the fewest unknowns for its balance. Pairs index into `cells`."""
        count = len(cells)
        order = np.argsort(self._centres[cells].T, axis=1, kind="stable")  # (direction, cell)
        ranks = np.argsort(order, axis=1)
        ends = ranks[:, pairs] + count * np.arange(len(ranks))[:, None, None]
        opened, closed = (
            np.bincount(end.ravel(), np.tile(weights, len(ranks)), ranks.size)
            for end in (np.minimum(ends[:, 0], ends[:, 1]), np.maximum(ends[:, 0], ends[:, 1]))
        )
        sizes = np.cumsum(self._widths[cells][order] + 1.0, axis=1)
        balance = (sizes[:, :-1] * (sizes[:, -1:] - sizes[:, :-1])) ** 1.5
        costs = (np.cumsum((opened - closed).reshape(ranks.shape), axis=1)[:, :-1] + 0.5) / balance
        direction, last = divmod(int(costs.argmin()), count - 1)
        halves = []
        for side in (first := ranks[direction] <= last), ~first:
            inside = side[pairs[0]] & side[pairs[1]]
            halves.append((cells[side], (np.cumsum(side) - 1)[pairs[:, inside]], weights[inside]))
        return halves


def _directions(axes: int) -> Array:
    """(direction, axis): along the axes and their diagonals."""
    steps = np.array(list(product((0, 1, -1), repeat=axes)))
    return steps[[step.any() and step[step != 0][0] > 0 for step in steps]]


def _add(matrix: Array, index: Array, part: Array) -> None:
    """matrix[index, index] += part, a few rows at a time, so that their addresses stay in the cache."""
    for rows in blocks(len(index), len(index), 40_000):
        np.add.at(matrix.reshape(-1), (index[rows, None] * len(matrix) + index).ravel(), part[rows].ravel())


def _inverse_factor(matrix: Array) -> Array:
    """L⁻¹, where matrix = L·Lᵀ. In numpy alone: scipy's threads would compete with numpy's for the cores."""
    if len(matrix) <= 64:
        return np.linalg.inv(np.linalg.cholesky(matrix).T).T
    half = len(matrix) // 2
    inverse = np.zeros(matrix.shape)
    inverse[:half, :half] = first = _inverse_factor(matrix[:half, :half])
    coupling = first @ matrix[:half, half:]
    inverse[half:, half:] = second = _inverse_factor(matrix[half:, half:] - coupling.T @ coupling)
    inverse[half:, :half] = -second @ (coupling.T @ first)
    return inverse
