"""A sparse Cholesky factorisation that works on cell matrices, by nested dissection.

High-order cells make dense blocks, so nearly all the work is in dense matrix products. SuperLU, the one
sparse solver in scipy, uses neither that nor the symmetry, and CHOLMOD has no wheel.
"""

from dataclasses import dataclass

import numpy as np

from basisgen.arrays import Array
from basisgen.elements.space import Space

LEAF = 200  # a set of cells with about this many unknowns, counted cell by cell, is not divided


@dataclass(frozen=True, eq=False)
class _Front:
    inner: Array  # the unknowns eliminated here
    outer: Array  # those coupled to them that are eliminated later
    inverse: Array  # L⁻¹ of the inner block
    coupling: Array  # L⁻¹ times the block between inner and outer


class Cholesky:
    """Factors the sum of the cell matrices. Raises LinAlgError unless it is positive definite."""

    def __init__(self, space: Space, matrices: Array) -> None:
        self._unknowns, self._matrices = space.unknowns, matrices
        self._sharing = np.bincount(space.unknowns.ravel(), minlength=space.size + 1)
        self._centres = space.mesh.corners.mean(axis=1)
        self._position = np.empty(max(space.size + 1, len(matrices)), dtype=np.int64)
        self._fronts: list[_Front] = []
        self._eliminate(np.arange(len(matrices)), space.mesh.shared_facets // (space.mesh.dimension + 1))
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

    def _eliminate(self, cells: Array, pairs: Array) -> tuple[Array, Array, Array]:
        """Removes the unknowns that only these cells have: returns the rest, their counts and matrix."""
        if len(cells) == 1 or len(cells) * self._unknowns.shape[1] <= LEAF:
            local = self._unknowns[cells]
            unknowns, counts = np.unique(local, return_counts=True)
            unknowns, counts, inner = self._order(unknowns, counts)
            size, index = len(unknowns), self._position[local]
            entries = (index[:, :, None] * size + index[:, None, :]).ravel()
            matrix: Array = np.bincount(entries, self._matrices[cells].ravel(), size * size).reshape(
                size, size
            )
            if unknowns[-1] == len(self._sharing) - 1:  # the number that stands for every fixed unknown
                unknowns, counts, matrix = unknowns[:-1], counts[:-1], matrix[:-1, :-1]
        else:
            halves = [self._eliminate(*half) for half in self._divide(cells, pairs)]
            unknowns, where = np.unique(np.concatenate([half[0] for half in halves]), return_inverse=True)
            counts = np.bincount(where, np.concatenate([half[1] for half in halves]))
            unknowns, counts, inner = self._order(unknowns, counts)
            size = len(unknowns)
            matrix = np.zeros((size, size))
            for own, _, part in halves:
                index = self._position[own]
                np.add.at(matrix.reshape(-1), (index[:, None] * size + index).ravel(), part.ravel())
        if not inner:
            return unknowns, counts, matrix
        inverse = _inverse_factor(matrix[:inner, :inner])
        coupling = inverse @ matrix[:inner, inner:]
        self._fronts.append(_Front(unknowns[:inner], unknowns[inner:], inverse, coupling))
        rest = coupling.T @ coupling
        return unknowns[inner:], counts[inner:], np.subtract(matrix[inner:, inner:], rest, out=rest)

    def _order(self, unknowns: Array, counts: Array) -> tuple[Array, Array, int]:
        """Puts first the unknowns whose every cell has been seen, and notes each one's position."""
        later = (counts < self._sharing[unknowns]) | (unknowns == len(self._sharing) - 1)
        order = np.argsort(later, kind="stable")
        self._position[unknowns[order]] = np.arange(len(order))
        return unknowns[order], counts[order], len(order) - int(later.sum())

    def _divide(self, cells: Array, pairs: Array) -> list[tuple[Array, Array]]:
        """The cut along an axis that crosses the fewest facets for its balance. Pairs index into `cells`."""
        count = len(cells)
        sizes = np.arange(1, count)
        balance = (sizes * (count - sizes)).astype(float) ** 1.5
        best = (np.inf, sizes, 0)
        for coordinate in self._centres[cells].T:
            rank = np.empty(count, dtype=np.int64)
            rank[np.argsort(coordinate, kind="stable")] = np.arange(count)
            a, b = rank[pairs]
            opened, closed = (np.bincount(end(a, b), minlength=count) for end in (np.minimum, np.maximum))
            cost = (np.cumsum(opened - closed)[:-1] + 0.5) / balance
            if cost.min() < best[0]:
                best = (cost.min(), rank, int(cost.argmin()) + 1)
        first = best[1] < best[2]
        return [(cells[s], (np.cumsum(s) - 1)[pairs[:, s[pairs].all(axis=0)]]) for s in (first, ~first)]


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
