"""A matrix that is held cell by cell."""

from dataclasses import dataclass

import numpy as np

from basisgen.support.arrays import Array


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
            return (self.batches[0][1] @ stacked).reshape(local.shape)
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
