"""One round of the adaptive finite elements: the eigenpairs on one space, and their errors."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from basisgen.fem.assembly import System, assemble
from basisgen.fem.deep import lowest_if_deep
from basisgen.fem.estimate import Estimate, estimate, scales
from basisgen.fem.mixed import MixedSpace, carried_over
from basisgen.fem.rounding import without_rounding
from basisgen.fem.shifts import shift_for
from basisgen.fem.space import ElementField, Space
from basisgen.mesh.refine import Refinement
from basisgen.numerics.lanczos import Eigenpairs, lowest
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError
from basisgen.support.threads import one_thread_each

FEW_MODES = 40
EIGENSOLVER_SHARE = 0.05  # of the error that a round aims at


@dataclass(frozen=True, eq=False)
class Reference:
    """A finite-element solution, with a few guard modes beyond the `count` that were asked for."""

    count: int
    refinement: Refinement
    system: System
    pairs: Eigenpairs
    estimate: Estimate
    scales: Array  # (mode,): what errors are relative to
    zeros: int  # how many eigenvalues are known to be zero

    @property
    def mixed(self) -> bool:
        """Whether the cells have orders of their own."""
        return isinstance(self.system.space, MixedSpace)

    @property
    def values(self) -> Array:
        """(mode,), without the guards."""
        return self.pairs.values[: self.count]

    @property
    def modes(self) -> ElementField:
        return self.system.space.field(self.pairs.vectors[:, : self.count])

    @property
    def errors(self) -> Array:
        """(mode,): relative. At low orders a later mode may yet fall past an earlier one, and that counts."""
        values, errors = self.pairs.values, self.estimate.total
        if self.mixed:
            least = np.append(np.zeros(self.lost), values - errors)[: len(values)]
            least[: self.zeros] = np.minimum(least[: self.zeros], 0)
            least = np.minimum.accumulate(np.minimum(least, values - errors)[::-1])[::-1]
            errors = np.maximum(errors, values - least)
        return errors[: self.count] / self.scales

    @property
    def lost(self) -> int:
        """How many rigid turns curved cells of low order have stiffened past true modes, which then shift."""
        values, errors = self.pairs.values, self.estimate.total
        return int((values > np.maximum(3 * errors, 0.01 * values[self.zeros]))[: self.zeros].sum())


def threads_for(space: Space, modes: int) -> AbstractContextManager[object]:
    """Few modes on many cells make small products, in which BLAS's threads wait long on a busy machine."""
    return (
        one_thread_each(keep_tasks=True)
        if isinstance(space, MixedSpace) and modes <= FEW_MODES
        else nullcontext()
    )


def guards(problem: Eigenproblem, count: int) -> int:
    """How many modes to carry beyond `count`: enough to pass every zero mode."""
    return max(3 + count // 25, problem.rigid_modes + 1 - count)


@dataclass(frozen=True, eq=False)
class Round:
    refinement: Refinement
    space: Space
    step: Refinement | None = None  # from the last round's mesh, if it is to start from that round's modes
    goal: float = 1.0  # the error that it aims at, over the tolerance

    def solve(
        self,
        problem: Eigenproblem,
        count: int,
        tolerance: float,
        seed: int,
        scale: float,
        last: Reference | None,
    ) -> Reference:
        """`scale` is the problem's `eigenvalue_scale`."""
        system, pairs, guess = assemble(self.space, problem), last.pairs if last else None, None
        if last and self.step:
            guess = carried_over(
                last.system.space.field(last.pairs.vectors), self.step, self.space, system.mass
            )
            margin = 0.5 * last.estimate.total.max() + 0.1 * np.ptp(last.pairs.values)
            pairs = replace(last.pairs, shift=margin - last.pairs.values[0])  # as near as they may yet fall
        closeness = max(EIGENSOLVER_SHARE * max(self.goal, 1) * tolerance, 1e-14)
        try:
            shift, rng = shift_for(problem, system, scale, pairs), np.random.default_rng(seed)
            wanted = count + guards(problem, count), shift, closeness, rng, guess
            pairs = lowest_if_deep(system, problem, *wanted) or lowest(system, *wanted)
        except np.linalg.LinAlgError as error:
            raise InputError(
                "The energy has no lower bound in floating point. Look for a pole in the potential, "
                "or a contrast in the materials beyond 1e12."
            ) from error
        pairs = without_rounding(system, problem, pairs, tolerance)
        found = estimate(system, problem, pairs)
        sizes = scales(problem, pairs.values, found.total, count)
        return Reference(count, self.refinement, system, pairs, found, sizes, problem.known_zeros)
