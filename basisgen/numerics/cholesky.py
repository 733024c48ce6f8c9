"""A sparse Cholesky factorisation that works on cell matrices, by nested dissection.

High-order cells make dense blocks, so nearly all the work is in dense matrix products. SuperLU, the one
sparse solver in scipy, uses neither that nor the symmetry, and CHOLMOD has no wheel.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from basisgen.numerics.matrices import CellMatrices
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel, one_thread_each

LEAF = 260  # a set of cells with about this many unknowns, counted cell by cell, is not divided
WORTHWHILE = 0.15  # of a front's unknowns: removing fewer costs more in copying than it saves in arithmetic
FEW_COLUMNS = 24
STRIP = 192  # rows: enough for BLAS's full speed
BRANCHES, SMALLEST_BRANCH = 6, 20_000  # about how many the threads share, and the least unknowns worth one

Part = tuple[Array, Array]  # unknowns, and a matrix


@dataclass(frozen=True, eq=False)
class Connectivity:
    """How the cells share the unknowns."""

    unknowns: Array  # (cell, local value): the unknown's number, or `size` where there is none
    size: int
    centres: Array  # (cell, axis)
    pairs: Array  # (2, pair): cells that are neighbours
    weights: Array  # (pair,): about how many unknowns they share
    threaded: bool  # whether the fronts are large enough that Python's own lock would not hold threads back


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
    parts: list[Part]  # they add up to the Schur complement
    fronts: list[_Front]


class Cholesky:
    """Factors the sum of the cell matrices. Raises LinAlgError unless it is positive definite."""

    def __init__(self, cells: Connectivity, matrices: Array | CellMatrices) -> None:
        self._unknowns, self._size, self._threaded = cells.unknowns, cells.size, cells.threaded
        self._widths = (cells.unknowns < cells.size).sum(axis=1)
        self._matrices = {
            cell: matrix
            for numbers, batch in CellMatrices.of(matrices).batches
            for cell, matrix in zip(numbers.tolist(), batch, strict=True)
        }
        self._sharing = np.bincount(cells.unknowns.ravel(), minlength=cells.size + 1)
        self._centres = cells.centres @ _directions(cells.centres.shape[1]).T
        with one_thread_each(keep_tasks=True):
            self._fronts = self._eliminate_in_threads(
                np.arange(len(self._widths)), cells.pairs, cells.weights
            ).fronts
        del self._matrices

    def solve(self, loads: Array) -> Array:
        """(unknown, column) -> the same."""
        result = np.array(loads, order="C")
        # With few columns BLAS's threads only wait for each other, and for long on a busy machine.
        with one_thread_each() if result.size <= FEW_COLUMNS * len(result) else nullcontext():
            for front in self._fronts:
                result[front.inner] = part = front.inverse @ result.take(front.inner, axis=0)
                result[front.outer] = result.take(front.outer, axis=0) - front.coupling.T @ part
            for front in reversed(self._fronts):
                part = result.take(front.inner, axis=0) - front.coupling @ result.take(front.outer, axis=0)
                result[front.inner] = front.inverse.T @ part
        return result

    def _eliminate_in_threads(self, *whole: Array) -> _Remainder:
        """Each thread takes whole branches of the tree, and then strips of the fronts that join them."""
        most = max(self._widths.sum() / BRANCHES, SMALLEST_BRANCH) if self._threaded else np.inf
        branches: list[tuple[Array, ...]] = []

        def divided(*branch: Array) -> Any:
            """A branch's number, or a pair of such results."""
            if len(branch[0]) > 1 and self._widths[branch[0]].sum() > most:
                return [divided(*half) for half in self._divide(*branch)]
            branches.append(branch)
            return len(branches) - 1

        def joined(tree: Any) -> _Remainder:
            return self._join(*map(joined, tree)) if isinstance(tree, list) else done.pop(tree)

        tree, done = divided(*whole), dict[int, _Remainder]()
        in_parallel(
            lambda index: done.update({index: self._eliminate(*branches[index])}), range(len(branches))
        )
        return joined(tree)

    def _eliminate(self, cells: Array, pairs: Array, weights: Array) -> _Remainder:
        if len(cells) > 1 and self._widths[cells].sum() > LEAF:
            return self._join(*(self._eliminate(*half) for half in self._divide(cells, pairs, weights)))
        unknowns, counts = np.unique(self._unknowns[cells], return_counts=True)
        return self._reduce(unknowns, counts, [self._part(cell) for cell in cells], [])

    def _join(self, one: _Remainder, other: _Remainder) -> _Remainder:
        unknowns, where = np.unique(np.concatenate([one.unknowns, other.unknowns]), return_inverse=True)
        counts = np.bincount(where, np.concatenate([one.counts, other.counts]))
        parts = [side.parts.pop() for side in (one, other) for _ in range(len(side.parts))]  # to free them
        return self._reduce(unknowns, counts, parts, one.fronts + other.fronts)

    def _reduce(self, unknowns: Array, counts: Array, parts: list[Part], fronts: list[_Front]) -> _Remainder:
        """Removes the unknowns that only these cells have, if there are enough to be worth a front."""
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
        coupling = _lower_times(inverse, matrix[:inner, inner:size])
        fronts.append(_Front(unknowns[order[:inner]], unknowns[outer], inverse, coupling))
        rest = _less_gram(matrix[inner:size, inner:size], coupling)
        return _Remainder(unknowns[later], counts[later], [(unknowns[outer], rest)], fronts)

    def _part(self, cell: int) -> Part:
        matrix = self._matrices[cell]
        return self._unknowns[cell, : len(matrix)], matrix

    def _divide(self, cells: Array, pairs: Array, weights: Array) -> list[tuple[Array, ...]]:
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
        halves: list[tuple[Array, ...]] = []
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


def _lower_times(lower: Array, matrix: Array) -> Array:
    """lower @ matrix, without most of the work on the zeros above the diagonal."""
    if len(lower) <= STRIP:
        return lower @ matrix
    result = np.empty(matrix.shape)

    def fill(rows: slice) -> None:
        np.matmul(lower[rows, : rows.stop], matrix[: rows.stop], out=result[rows])

    in_parallel(fill, [*blocks(len(lower), 1, STRIP)][::-1])
    return result


def _less_gram(symmetric: Array, columns: Array) -> Array:
    """symmetric − columnsᵀ @ columns"""
    if len(symmetric) <= 2 * STRIP:
        return symmetric - columns.T @ columns
    result = np.empty(symmetric.shape)

    def fill(rows: slice) -> None:
        part = columns[:, rows].T @ columns[:, rows.start :]
        np.subtract(symmetric[rows, rows.start :], part, out=result[rows, rows.start :])
        result[rows.stop :, rows] = result[rows, rows.stop :].T

    in_parallel(fill, [*blocks(len(symmetric), 1, STRIP)])
    return result


def _inverse_factor(matrix: Array) -> Array:
    """L⁻¹, where matrix = L·Lᵀ."""
    if len(matrix) <= 64:
        lower, failed = dpotrf(matrix, lower=True)
        if failed or not np.isfinite(lower[-1, -1]):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return dtrtri(lower, lower=True, overwrite_c=True)[0]
    half = len(matrix) // 2
    inverse = np.zeros(matrix.shape)
    inverse[:half, :half] = first = _inverse_factor(matrix[:half, :half])
    coupling = _lower_times(first, matrix[:half, half:])
    inverse[half:, half:] = second = _inverse_factor(_less_gram(matrix[half:, half:], coupling))
    inverse[half:, :half] = _lower_times(second, -coupling.T @ first)
    return inverse
