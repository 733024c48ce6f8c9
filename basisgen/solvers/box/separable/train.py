"""The last layers of all the axes as one tensor train, minimised exactly, one axis after another.

One core, the centre, carries the mode index. Those on either side of it are orthonormal, so that nothing
under- or overflows however many axes there are. The centre rests on the first axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from basisgen.solvers.box.separable.core import LocalProblem, MeanField, apply_half
from basisgen.support.arrays import TINY, Array
from basisgen.support.deadline import Deadline

GUARD_WEIGHT = 0.05  # guard modes only have to hold their places
_STEPS = 10  # of one axis's iteration: its neighbours will change, so more are wasted
_LEAST_GROWTH = 4  # new directions at a cut, so that a rank of 1 soon grows
_ROUNDING = 1e-13  # of the largest singular value


class OutOfTime(Exception):
    """A sweep was abandoned, and the train is of no further use."""


@dataclass(frozen=True, eq=False)
class Budget:
    negligible: float  # the weight that each cut may discard
    accuracy: float  # of each axis's eigenproblem, in energy
    rank: int
    deadline: Deadline  # past it, a sweep only hurries to its end …
    cutoff: Deadline  # … and past this one it is abandoned


@dataclass(frozen=True, eq=False)
class Visit:
    """The solved eigenproblem of one axis."""

    index: int
    local: LocalProblem
    field: MeanField
    eigenvalues: Array
    cores: Array


class Train:
    def __init__(
        self,
        links: list[Array],
        matrices: list[Array],
        cores: list[Array],
        wanted: int,
        rng: np.random.Generator,
    ) -> None:
        """The first core's rows past those `wanted` are guards."""
        self.cores, self.wanted, self._links, self._rng = list(cores), wanted, links, rng
        self._weights = np.where(np.arange(len(cores[0])) < wanted, 1.0, GUARD_WEIGHT)
        self.discarded = 0.0
        self.change_functions(matrices, {})

    @property
    def rank(self) -> int:
        return max(core.shape[2] for core in self.cores)

    def change_functions(self, matrices: list[Array], overlaps: dict[int, Array]) -> None:
        """Carries the modes over to new functions on the axes that have an overlap."""
        self._matrices = matrices
        self._sides = [np.ones((1, 1, 1))] * (len(matrices) + 1)  # the operator beyond each cut
        carried = np.ones((1, 1))
        for index in reversed(range(len(matrices))):
            core = (overlaps[index] @ self.cores[index] if index in overlaps else self.cores[index]) @ carried
            if index:
                basis, upper = np.linalg.qr(core.transpose(2, 1, 0).reshape(-1, len(core)))
                carried = upper.T / np.linalg.norm(upper)
                mirrored = basis.reshape(core.shape[2], core.shape[1], -1)
                self._sides[index] = _absorb(self._local(index, backward=True), mirrored)
                core = mirrored.transpose(2, 1, 0)
            self.cores[index] = core

    def sweep(self, budget: Budget) -> Iterator[Visit]:
        """To the last axis and back. Yields each axis on the way back, the first one last."""
        centre, last = self.cores[0][:, None], len(self.cores) - 1
        self.discarded = 0.0
        out, back = [(k, False) for k in range(last)], [(k, True) for k in range(last, -1, -1)]
        for index, backward in out + back:
            if budget.cutoff.passed:
                raise OutOfTime
            if index == last:
                centre = centre.transpose(0, 3, 2, 1)
            local = self._local(index, backward)
            field = local.mean_field(centre)
            steps = 0 if budget.deadline.passed else _STEPS
            eigenvalues, centre = local.solve(centre, field, self.wanted, budget.accuracy, steps)
            if backward:
                yield Visit(index, local, field, eigenvalues[: self.wanted], centre[: self.wanted])
                if index == 0:
                    self.cores[0] = centre[:, :, :, 0].transpose(0, 2, 1)
                    return
            core, discarded = self._split(local, centre, budget)
            self.discarded += backward * discarded
            self._sides[index + (not backward)] = _absorb(local, core)
            self.cores[index] = core.transpose(2, 1, 0) if backward else core
            neighbour = self.cores[index - 1].transpose(2, 1, 0) if backward else self.cores[index + 1]
            carried = core.reshape(-1, core.shape[2]).T @ centre.reshape(len(centre), -1, centre.shape[3])
            centre = np.tensordot(carried, neighbour, 1)

    def variances(self, eigenvalues: Array) -> Array:
        """‖(H − λ)·u‖² of each mode, within the span of the axes' functions."""
        square = np.ones((1, 1, 1, 1))  # (column, state, state, column)
        for index in reversed(range(1, len(self.cores))):
            operator, core = self._local(index, backward=True).operator, self.cores[index]
            part = np.tensordot(np.tensordot(square, core, (3, 2)), operator, ((2, 4), (2, 3)))
            part = np.tensordot(part, operator, ((1, 3), (2, 3)))
            square = np.tensordot(core, part, ((2, 1), (0, 3))).transpose(0, 3, 2, 1)
        first = self.cores[0][: self.wanted, None]
        half = apply_half(self._sides[0], self._local(0, backward=False).operator, first)
        gram = square.transpose(1, 0, 2, 3).reshape(half.shape[2], -1)
        return np.abs(((half @ gram) * half).sum(axis=(1, 2)) - eigenvalues**2)

    def _local(self, index: int, backward: bool) -> LocalProblem:
        """On the way back an axis is seen in a mirror, so that the centre always moves to the right."""
        before, links, after = self._sides[index], self._links[index], self._sides[index + 1]
        if backward:
            return LocalProblem(after, links.transpose(2, 1, 0), self._matrices[index], before)
        return LocalProblem(before, links, self._matrices[index], after)

    def _split(self, local: LocalProblem, centre: Array, budget: Budget) -> tuple[Array, float]:
        """An orthonormal core that spans the modes' left parts, and a little of what H makes of them.

        Without that little, ranks could not grow, and axes that are far apart would never feel each other.
        """
        weighted = centre * self._weights[:, None, None, None]
        matrix = weighted.transpose(1, 2, 0, 3).reshape(local.shape[0] * local.shape[1], -1)
        if matrix.shape[1] > 2 * len(matrix):
            matrix = np.transpose(np.linalg.qr(matrix.T, mode="r"))
        basis, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
        tails = np.append(np.cumsum(sizes[::-1] ** 2)[::-1], 0)
        keep = min(budget.rank, int((tails > budget.negligible).sum()))
        basis, states = basis[:, :keep], local.links.shape[2]
        if room := min(budget.rank - keep, len(basis) - keep, max(_LEAST_GROWTH, keep // 2, states)):
            mixtures = self._rng.standard_normal((min(len(centre), room), len(centre)))
            half = apply_half(local.left, local.operator, np.tensordot(mixtures, weighted, 1))
            reach: Array = half.reshape(len(half), len(basis), states, -1).transpose(1, 2, 0, 3)
            reach = reach.reshape(len(basis), states, -1)
            reach = reach / np.linalg.norm(reach, axis=(0, 2), keepdims=True).clip(min=TINY)
            reach = reach.reshape(len(basis), -1)
            reach = reach - basis @ (basis.T @ reach)
            if reach.shape[1] > 2 * room:
                reach = reach @ (reach.T @ (reach @ self._rng.standard_normal((reach.shape[1], 2 * room))))
            extra, lengths, _ = np.linalg.svd(reach, full_matrices=False)
            useful = lengths[:room] > _ROUNDING * lengths[0]
            basis = np.linalg.qr(np.hstack([basis, extra[:, :room][:, useful]]))[0]
        return basis.reshape(*local.shape[:2], -1), float(tails[keep])


def _absorb(local: LocalProblem, core: Array) -> Array:
    """The operator on everything up to and including this axis, between the core's columns."""
    columns = core.shape[2]
    half = apply_half(local.left, local.operator, core[None])[0]
    return (core.reshape(-1, columns).T @ half).reshape(columns, -1, columns)
