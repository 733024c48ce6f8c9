"""A sparse Cholesky factorisation that works on cell matrices, by nested dissection.

High-order cells make dense blocks, so nearly all the work is in dense matrix products. SuperLU, the one
sparse solver in scipy, uses neither that nor the symmetry, and CHOLMOD has no wheel.
"""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dsyconv, dsytrf, dtrtri

from basisgen.numerics.dissection import Branch, Connectivity
from basisgen.numerics.fronts import Factor, Front
from basisgen.numerics.matrices import TALL, CellMatrices, by_columns
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel, one_thread_each

LEAF = 150  # a set of cells with about this many unknowns, counted cell by cell, is not divided
LEAF_SIZE = 80  # nor is one with about this many distinct unknowns
WORTHWHILE = 0.15  # of a front's unknowns: removing fewer costs more in copying than it saves in arithmetic
FEW_COLUMNS = 24
STRIP = 192  # rows: enough for BLAS's full speed
BRANCHES, SMALLEST_BRANCH = 6, 20_000  # about how many the threads share, and the least unknowns worth one

Part = tuple[Array, Array]  # (matrix, unknown), and (matrix, row, column)


class _Remainder(NamedTuple):
    """Of a set of cells, once some of its unknowns are gone."""

    unknowns: Array  # ascending
    counts: Array  # how many of the cells have each
    parts: list[Part]  # they add up to the Schur complement
    height: int  # of the last front among them


class Cholesky:
    """Factors the sum of the cell matrices. Raises LinAlgError unless it is positive definite.

    If it may be `indefinite`, it is L·S·Lᵀ for signs S, and has as many `negative` eigenvalues as signs.
    """

    def __init__(self, cells: Connectivity, matrices: Array | CellMatrices, indefinite: bool = False) -> None:
        self._indefinite = indefinite
        self._cells, self._batches, self._fronts = cells, CellMatrices.of(matrices).batches, list[Front]()
        self._places = np.empty((2, len(cells.widths)), dtype=int)  # each cell's batch, and its row there
        for batch, (numbers, _) in enumerate(self._batches):
            self._places[0, numbers], self._places[1, numbers] = batch, np.arange(len(numbers))
        self._sharing = np.bincount(cells.unknowns.ravel(), minlength=cells.size + 1)
        self._sharing[-1] += 1  # the number for all that are fixed is never eliminated
        self._leaf = max(LEAF, LEAF_SIZE * cells.widths.sum() / max(cells.size, 1))
        with one_thread_each(keep_tasks=True):
            self._eliminate_in_threads()
        del self._batches, self._places, self._sharing
        self.negative = sum(int((front.signs < 0).sum()) for front in self._fronts if front.signs is not None)
        self._factor = Factor(cells.size, self._fronts)
        self.entries = self._factor.entries

    def solve(self, loads: Array) -> Array:
        """(unknown[, column]) -> the same."""
        if not loads.size:
            return np.array(loads)
        columns, substitute = loads.reshape(len(loads), -1), self._factor.substitute
        if len(loads) >= TALL:
            return by_columns(substitute, columns).reshape(loads.shape)
        # With few columns BLAS's threads only wait for each other, and for long on a busy machine.
        with one_thread_each() if columns.shape[1] <= FEW_COLUMNS else nullcontext():
            return substitute(columns).reshape(loads.shape)

    precondition = solve  # as an `Iterative` has

    def correlated(self, noise: Array) -> Array:
        """L⁻ᵀ times (unknown, column): of white noise, vectors whose covariance is the matrix's inverse."""
        return self._factor.substitute(noise, forward=False)

    def _eliminate_in_threads(self) -> None:
        """Each thread takes whole branches of the tree, and then strips of the fronts that join them."""
        widths, branches = self._cells.widths, list[Branch]()
        # Below three dimensions the fronts are so small that Python's own lock would hold threads back.
        most = max(widths.sum() / BRANCHES, SMALLEST_BRANCH) if self._cells.dimension == 3 else np.inf

        def divided(branch: Branch) -> Any:
            """A branch's number, or a pair of such results."""
            if len(branch.cells) > 1 and widths[branch.cells].sum() > most:
                return [divided(half) for half in self._cells.divide(branch)]
            branches.append(branch)
            return len(branches) - 1

        def joined(tree: Any) -> _Remainder:
            return self._join(*map(joined, tree)) if isinstance(tree, list) else done.pop(tree)

        tree = divided(self._cells.whole)
        done = dict(enumerate(in_parallel(self._eliminate, branches)))
        joined(tree)

    def _eliminate(self, branch: Branch) -> _Remainder:
        cells = branch.cells
        if len(cells) > 1 and self._cells.widths[cells].sum() > self._leaf:
            return self._join(*map(self._eliminate, self._cells.divide(branch)))
        unknowns, (batches, rows), parts = self._cells.unknowns[cells], self._places[:, cells], []
        for batch in set(batches.tolist()):
            matrices, own = self._batches[batch][1], batches == batch
            chosen = (
                slice(rows[0], rows[0] + 1) if len(cells) == 1 else rows[own]
            )  # a large one is not copied
            parts.append((unknowns[own, : matrices.shape[1]], matrices[chosen]))
        return self._reduce(unknowns.ravel(), None, parts, 0)

    def _join(self, one: _Remainder, other: _Remainder) -> _Remainder:
        parts = [side.parts.pop() for side in (one, other) for _ in range(len(side.parts))]  # to free them
        unknowns, counts = map(np.concatenate, zip(one[:2], other[:2], strict=True))
        return self._reduce(unknowns, counts, parts, max(one.height, other.height))

    def _reduce(self, listed: Array, times: Array | None, parts: list[Part], height: int) -> _Remainder:
        """Removes the unknowns that only these cells have, if there are enough to be worth a front."""
        if not len(listed):  # whole pieces, of which nothing is left
            return _Remainder(listed, listed, [], height)
        unknowns = np.sort(listed)
        unknowns = unknowns[np.concatenate(([True], unknowns[1:] != unknowns[:-1]))]
        counts = np.bincount(unknowns.searchsorted(listed), times)
        later = counts < self._sharing[unknowns]
        inner, size = len(later) - np.count_nonzero(later), len(later) - int(unknowns[-1] == self._cells.size)
        if not inner or inner < WORTHWHILE * size:
            return _Remainder(unknowns, counts, parts, height)
        order = later.argsort(kind="stable")  # the number for all that are fixed stays last
        matrix, position = np.zeros((len(order), len(order))), order.argsort()
        while parts:
            own, part = parts.pop()
            _add(matrix, position[unknowns.searchsorted(own)], part)
        pivot, outer, signs = matrix[:inner, :inner], unknowns[order[inner:size]], None
        try:
            coupling = _lower_times(inverse := _inverse_factor(pivot), matrix[:inner, inner:size])
            rest = _less_gram(matrix[inner:size, inner:size], coupling)
        except np.linalg.LinAlgError:
            if not self._indefinite:
                raise
            inverse, signs = _signed_factor(pivot)
            coupling = inverse @ matrix[:inner, inner:size]
            rest = matrix[inner:size, inner:size] - (coupling.T * signs) @ coupling
        self._fronts.append(Front(unknowns[order[:inner]], outer, inverse, coupling, height + 1, signs))
        return _Remainder(unknowns[later], counts[later], [(outer[None], rest[None])], height + 1)


def _add(matrix: Array, index: Array, parts: Array) -> None:
    """matrix[index, index] += part for each, a few rows at a time, to keep their addresses in the cache."""
    for rows in blocks(index.shape[1], index.size, 40_000):
        addresses = index[:, rows, None] * len(matrix) + index[:, None]
        np.add.at(matrix.reshape(-1), addresses.ravel(), parts[:, rows].ravel())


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


def _signed_factor(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ and the signs S, where matrix = L·S·Lᵀ, from Bunch and Kaufman's pivoting."""
    sizes = np.abs(matrix).max(axis=1) ** -0.5  # so that a graded mesh's rounding is each row's own
    packed, pivots, _ = dsytrf(matrix * sizes * sizes[:, None], lower=True, lwork=64 * len(matrix))
    lower, beside, _ = dsyconv(packed, pivots, lower=True)
    pairs, order = np.flatnonzero(pivots < 0).reshape(-1, 2), list(range(len(matrix)))
    pivots[pairs[:, 0]] = pairs[:, 0] + 1  # of a pair, the second row is the one that was swapped
    for row, other in enumerate((np.abs(pivots) - 1).tolist()):
        order[row], order[other] = order[other], order[row]
    values, inverse = lower.diagonal().copy(), np.tril(dtrtri(lower, lower=True, unitdiag=True)[0])
    np.fill_diagonal(inverse, 1)
    squares = values[pairs, None] * np.eye(2) + beside[pairs[:, :1], None] * (1 - np.eye(2))
    values[pairs], turns = np.linalg.eigh(squares)
    inverse[pairs] = turns.swapaxes(1, 2) @ inverse[pairs]
    inverse = inverse[:, np.argsort(order)] * sizes / np.sqrt(np.abs(values).clip(min=1e-15))[:, None]
    return inverse, np.where(values < 0, -1.0, 1.0)
