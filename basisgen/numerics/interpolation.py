"""Polynomial interpolation on an adaptive sparse grid of Leja points.

Each term has one node, and adding a term changes no earlier one, so a term's size says whether to go on
beyond it (Chkifa, Cohen and Schwab, Found. Comput. Math. 14, 2014). In one variable the nodes crowd toward
the ends as Chebyshev's do.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from basisgen.support.arrays import Array

HIGHEST_DEGREE = 256
MIXED_AT_FIRST = 4  # with more axes, the first grid has no term in two of them
Index = tuple[int, ...]


@cache
def leja() -> Array:
    """0, −1, 1, …: each as far as can be from those before it."""
    candidates = np.cos(np.linspace(np.pi, 0, 20_001))
    nodes, distances = [0.0], np.ones(len(candidates))
    while len(nodes) <= HIGHEST_DEGREE:
        distances *= 2 * np.abs(candidates - nodes[-1])
        nodes.append(candidates[np.argmax(distances > (1 - 1e-9) * distances.max())])
    return np.array(nodes)


@dataclass(frozen=True, eq=False)
class Interpolant:
    """f(t) = Σ_n terms_n Π_k P_{degrees_nk}(t_k), where P_j is 1 at node j and 0 at the nodes before it."""

    nodes: Array  # (degree,)
    degrees: Array  # (term, axis)
    terms: Array  # (term, entry)

    @staticmethod
    def constant(value: Array) -> "Interpolant":
        return Interpolant(np.zeros(1), np.zeros((1, 0), dtype=np.int64), value[None])

    def _products(self, values: Array) -> Array:
        factors = np.concatenate([np.ones((*values.shape, 1)), 2 * (values[..., None] - self.nodes[:-1])], -1)
        return factors.cumprod(axis=-1)

    @cached_property
    def _peaks(self) -> Array:
        return self._products(self.nodes).diagonal()

    def weights(self, units: Array) -> Array:
        """(point, axis) -> (point, term)"""
        table = self._products(units) / self._peaks
        return table[:, np.arange(units.shape[1]), self.degrees].prod(axis=2)

    def __call__(self, units: Array) -> Array:
        """(point, axis) -> (point, entry)"""
        return self.weights(units) @ self.terms

    def through(self, function: Callable[[Array], Array]) -> "Interpolant":
        """Another function's interpolant on the same grid."""
        grid = self.nodes[self.degrees]
        return Interpolant(self.nodes, self.degrees, np.linalg.solve(self.weights(grid), function(grid)))


class Grid:
    """An interpolant that grows. `function` takes (point, axis) and gives an (entry,) for each.

    `size(interpolant, first)` says how much each term from `first` on matters.
    """

    def __init__(
        self,
        dimension: int,
        function: Callable[[Array], Sequence[Array]],
        size: Callable[[Interpolant, int], Array],
    ) -> None:
        self._function, self._size, self._dimension = function, size, dimension
        self._sizes: dict[Index, float] = {}
        first = [(0,) * dimension]
        for _ in range(4 if dimension == 1 else 2):
            first = sorted({*first, *(child for index in first for child in _steps(index, 1))})
        first = [i for i in first if dimension <= MIXED_AT_FIRST or max(i) == sum(i)]
        self.interpolant: Interpolant
        self.add(sorted(first, key=sum))

    def __len__(self) -> int:
        return len(self._sizes)

    def add(self, indices: Sequence[Index]) -> None:
        known = len(self)
        degrees = np.array([*self._sizes, *indices], dtype=np.int64)
        nodes = leja()[: degrees.max() + 1]
        values = np.array(self._function(nodes[degrees[known:]]))
        terms = np.concatenate([self.interpolant.terms, values]) if known else values
        self.interpolant = Interpolant(nodes, degrees, terms)
        for row, weights in enumerate(self.interpolant.weights(nodes[degrees[known:]]), known):
            terms[row] -= weights[:row] @ terms[:row]
        self._sizes.update(zip(indices, self._size(self.interpolant, known).tolist(), strict=True))

    def wanted(self, threshold: float, eager: bool = False) -> list[Index]:
        """The terms to add next, weightiest first: those all of whose parents matter or, if `eager`, any."""
        if self._dimension == 1:  # a term may be small by accident, so the last few all have a say
            count = len(self)
            if max(list(self._sizes.values())[-2 - count // 12 :]) <= threshold:
                return []
            return [(i,) for i in range(count, min(count + 2 + 2 * (count // 16), HIGHEST_DEGREE + 1))]
        scores = {}
        for index in {child for known in self._sizes for child in _steps(known, 1)} - self._sizes.keys():
            parents = list(_steps(index, -1))
            if max(index) <= HIGHEST_DEGREE and all(parent in self._sizes for parent in parents):
                sizes = [self._sizes[parent] for parent in parents]
                if len(parents) == 1:
                    sizes[0] = max([sizes[0], *(0.1 * self._sizes[i] for i in _steps(parents[0], -1))])
                scores[index] = max(sizes) if eager else max(min(sizes), 0.1 * max(sizes))
        return sorted((i for i in scores if scores[i] > threshold), key=lambda i: (-scores[i], i))


def _steps(index: Index, step: int) -> Iterator[Index]:
    for axis, degree in enumerate(index):
        if degree + step >= 0:
            yield (*index[:axis], degree + step, *index[axis + 1 :])
