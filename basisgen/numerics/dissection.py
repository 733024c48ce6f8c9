"""Nested dissection: how a set of cells is cut in two, so that the halves share few unknowns."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from basisgen.support.arrays import Array, blocks

# The best cut is searched for where the cube of its unknowns is this many times the cells; from timings.
SEARCH_COST = 1000
FEW_CELLS = 3000  # a mesh of fewer is often graded, and always worth the search
SAMPLE = 3000  # vertices that are enough to show the longest axis


class Branch(NamedTuple):
    """Some of the cells."""

    cells: Array
    pairs: Array  # (2, pair): neighbours, as indices into `cells`; none once no cut will be searched for
    weights: Array  # (pair,)


@dataclass(frozen=True, eq=False)
class Connectivity:
    """How the cells share the unknowns."""

    unknowns: Array  # (cell, local value): the unknown's number, or `size` where there is none
    size: int
    corners: Array  # (cell, vertex, axis)
    pairs: Array  # (2, pair): cells that are neighbours
    weights: Array  # (pair,): about how many unknowns they share
    # For the next factor. A branch is known by its first cell and its size.
    _cuts: dict[tuple[int, int], Array] = field(default_factory=dict, init=False)

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    @property
    def whole(self) -> Branch:
        return Branch(np.arange(len(self.unknowns)), self.pairs, self.weights)

    @cached_property
    def widths(self) -> Array:
        """(cell,): how many unknowns each has."""
        return (self.unknowns < self.size).sum(axis=1)

    def divide(self, branch: Branch) -> list[Branch]:
        """Two halves. Many cells of low order are not worth a search: their longest axis is cut."""
        cells, pairs, weights = branch
        shared = (self.size * len(cells) / len(self.widths)) ** (1 - 1 / self.dimension)
        if len(self.widths) > FEW_CELLS and (not pairs.size or shared**3 < SEARCH_COST * len(cells)):
            first = self._middle_cut(cells)
            return [Branch(cells[side], pairs[:, :0], weights[:0]) for side in (first, ~first)]
        if (key := (int(cells[0]), len(cells))) not in self._cuts:
            self._cuts[key] = self._best_cut(*branch)
        halves = []
        for side in self._cuts[key], ~self._cuts[key]:
            inside = side[pairs[0]] & side[pairs[1]]
            halves.append(Branch(cells[side], (np.cumsum(side) - 1)[pairs[:, inside]], weights[inside]))
        return halves

    def _middle_cut(self, cells: Array) -> Array:
        """(cell,): true on one side. Going by each cell's farthest vertex leaves one layer of shared ones."""
        points = self.corners.take(cells, axis=0).reshape(-1, self.corners.shape[2])
        sample = points[:: 1 + len(points) // SAMPLE]
        sample = sample - np.ones(len(sample)) @ sample / len(sample)
        heights = (points @ np.linalg.eigh(sample.T @ sample)[1][:, -1]).reshape(len(cells), -1)
        tops, half = reduce(np.maximum, heights.T), len(cells) // 2
        first = tops < np.partition(tops, half)[half]
        if 2 * np.count_nonzero(first) < max(half, 1):  # a fan of cells about one vertex
            first[np.argpartition(heights.sum(axis=1), half)] = np.arange(len(cells)) < half
        return first

    @cached_property
    def _centres(self) -> Array:
        return self.corners.mean(axis=1)

    @cached_property
    def _directions(self) -> Array:
        """(direction, axis): along the axes and their diagonals."""
        steps = np.array(list(product((0, 1, -1), repeat=self.corners.shape[2])))
        return steps[[step.any() and step[step != 0][0] > 0 for step in steps]]

    def _best_cut(self, cells: Array, pairs: Array, weights: Array) -> Array:
        """(cell,): true on one side of the flat cut that crosses the fewest unknowns for its balance."""
        count = len(cells)
        order = np.argsort(self._directions @ self._centres[cells].T, axis=1, kind="stable")
        ranks = np.empty_like(order)  # (direction, cell)
        np.put_along_axis(ranks, order, np.arange(count), axis=1)
        changes = np.empty(ranks.shape)  # in the unknowns that are crossed, as the cut passes each cell
        for some in blocks(len(ranks), pairs.size, 200_000):
            one, other = (ranks[some].take(side, axis=1) for side in pairs)
            signed, starts = np.sign(other - one) * weights, count * np.arange(len(one))[:, None]
            opened, closed = (
                np.bincount((end + starts).ravel(), signed.ravel(), len(one) * count) for end in (one, other)
            )
            changes[some] = (opened - closed).reshape(-1, count)
        sizes = np.cumsum(self.widths[cells][order] + 1.0, axis=1)
        balance = (sizes[:, :-1] * (sizes[:, -1:] - sizes[:, :-1])) ** 1.5
        costs = (np.cumsum(changes, axis=1)[:, :-1] + 0.5) / balance
        direction, last = divmod(int(costs.argmin()), count - 1)
        return ranks[direction] <= last
