"""A matrix that is held cell by cell, and products of tall matrices that the threads share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from math import ceil

import numpy as np

from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel, one_thread_each

TALL = 16_000  # rows, from which a solve's columns are shared among the threads
FEWEST_ROWS, ROWS = 4000, 4096  # that are worth sharing; and a task's most, which stay in its cache
WORK = 8_000_000  # multiplications that are worth a task
LEAST_COLUMNS = 4  # that are worth a thread


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """Square matrices in batches of one size. They act on a cell's first local values, and the rest give 0.

    With `copies` above 1, each acts alike on that many interleaved components.
    """

    batches: list[tuple[Array, Array]]  # (cell,) ascending, and (cell, row, column)
    copies: int = 1

    @staticmethod
    def of(matrices: "Array | CellMatrices") -> "CellMatrices":
        if isinstance(matrices, CellMatrices):
            return matrices
        return CellMatrices([(np.arange(len(matrices)), matrices)])

    def __matmul__(self, local: Array) -> Array:
        """(cell, local value, column) -> the same"""
        stacked = local.reshape(len(local), -1, self.copies * local.shape[2])
        if len(self.batches) == 1:
            own, result = self.batches[0][1], np.empty(stacked.shape)
            shares = [*blocks(len(own), own[0].size * max(stacked.shape[2], 16), WORK)]
            in_parallel(lambda cells: np.matmul(own[cells], stacked[cells], out=result[cells]), shares)
            return result.reshape(local.shape)
        result = np.zeros(stacked.shape)
        for cells, matrices in self.batches:
            result[cells, : matrices.shape[1]] = matrices @ stacked[cells, : matrices.shape[1]]
        return result.reshape(local.shape)

    def plus(self, factors: float | Array, other: "CellMatrices") -> "CellMatrices":
        """self + factors · other, with one factor or one a cell."""
        batches = []
        for (cells, own), (_, more) in zip(self.batches, other.batches, strict=True):
            factor = factors[cells] if isinstance(factors, np.ndarray) else factors
            batches.append((cells, add_copies(own.copy(), np.reshape(factor, (-1, 1, 1)) * more)))
        return CellMatrices(batches, self.copies)


def add_copies(matrices: Array, more: Array) -> Array:
    """Adds in place. Where `more` is the smaller, it is added for each of the interleaved components."""
    copies = matrices.shape[1] // more.shape[1]
    for component in range(copies):
        matrices[:, component::copies, component::copies] += more
    return matrices


def inner(left: Array, right: Array) -> Array:
    """leftᵀ @ right"""
    return reduce(np.add, in_parallel(lambda rows: left[rows].T @ right[rows], _strips(len(left))))


def combined(tall: Array, small: Array, onto: Array | None = None) -> Array:
    """tall @ small, or `onto` with that added in place."""
    result = np.empty((len(tall), small.shape[1])) if onto is None else onto

    def fill(rows: slice) -> None:
        if onto is None:
            np.matmul(tall[rows], small, out=result[rows])
        else:  # BLAS is the quicker along the longer side of a narrow result
            result[rows] += (small.T @ tall[rows].T).T if tall.flags.f_contiguous else tall[rows] @ small

    in_parallel(fill, _strips(len(tall)))
    return result


def by_columns(work: Callable[[Array], Array], columns: Array) -> Array:
    """What it gives for these (row, column), each thread taking some of the columns."""
    with one_thread_each(keep_tasks=True) as threads:
        shares = blocks(count := columns.shape[1], 1, max(-(-count // threads), LEAST_COLUMNS))
        parts = in_parallel(lambda some: work(columns[:, some]), [*shares])
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _strips(rows: int) -> list[slice]:
    if rows < FEWEST_ROWS:
        return [slice(0, rows)]
    count = 2 * ceil(rows / 2 / ROWS)  # even, so that two threads end together
    return [*blocks(rows, 1, ceil(rows / count))]
