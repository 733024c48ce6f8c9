"""One round of the adaptive finite elements: the eigenpairs on one space, and their errors."""

import logging
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from basisgen.fem import slices
from basisgen.fem.assembly import System, assemble, rule_for
from basisgen.fem.deep import lowest_if_deep
from basisgen.fem.estimate import Estimate, estimate, scales
from basisgen.fem.materials.hidden import varying_potential
from basisgen.fem.materials.zoom import weyl_level
from basisgen.fem.mixed import MixedSpace, carried_over
from basisgen.fem.space import ElementField, Space
from basisgen.mesh.quadrature import quadrature
from basisgen.mesh.refine import Refinement
from basisgen.numerics.lanczos import MOST_GUESSED, Eigenpairs, definite_shift, lowest
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.errors import InputError

EIGENSOLVER_SHARE = 0.05  # of the error that a round aims at
CLOSEST = 1e-14  # that the eigensolver is asked to come: the precision of float64
LARGEST_SCALE = 1e120  # of the eigenvalues: their squares must stay well within float64
GUARDS, MODES_PER_GUARD = 3, 25  # enough to pass a usual multiple eigenvalue, and more in a denser spectrum
LOST_ERRORS, LOST_SHARE = 3, 0.01  # a zero mode is lost above both: of its error, and of the first true mode
FREE_SHIFT = 5  # times the eigenvalues' scale, for a loose piece: of the order of its first true eigenvalue
SHIFT_STEP, LEAST_STEP = 0.1, 1e-9  # of the modes' spread, and of their scale: a shift's margin below them
MARGIN, SHARPER = (
    2,
    1e-3,
)  # tolerances that a band is widened by; and its slices' closeness, for they must agree
FEWER = 0.1  # modes: Weyl's law puts this many a little below the lowest eigenvalue
ROUNDING_SHARE = 0.03  # of the tolerance: less rounding is only added to the errors
VECTOR_SAFETY, VECTOR_CAP = 10, 0.1  # on the vector's rounding, which enters squared only while it is small
NOISE_SAFETY = 2  # on the most by which the matrix and the strains differ, between a mode and any other
STRAIN_SAFETY = 30  # on the rounding of the strains themselves, which is known only in its order

log = logging.getLogger(__name__)
Band = tuple[float, float]  # the lowest and the highest eigenvalue that are wanted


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

    def only(self, chosen: Array) -> "Reference":
        """Of a band: these of its modes, which follow each other, and no guards."""
        pairs, own = self.pairs, self.estimate
        pairs = Eigenpairs(
            pairs.values[chosen],
            pairs.vectors[:, chosen],
            pairs.errors[chosen],
            pairs.shift,
            pairs.below + int(chosen[0]),
        )
        floor = (self.errors * self.scales - own.cells.sum(axis=0))[chosen]
        own = replace(own, cells=own.cells[:, chosen], floor=floor)
        return replace(
            self, count=len(chosen), pairs=pairs, estimate=own, scales=self.scales[chosen], zeros=0
        )

    @property
    def lost(self) -> int:
        """How many rigid rotations low-order curved cells have stiffened past true modes, which shift."""
        values, errors = self.pairs.values, self.estimate.total
        return int(
            (values > np.maximum(LOST_ERRORS * errors, LOST_SHARE * values[self.zeros]))[: self.zeros].sum()
        )


def guards(problem: Eigenproblem, count: int) -> int:
    """How many modes to carry beyond `count`: enough to pass every zero mode."""
    return max(GUARDS + count // MODES_PER_GUARD, problem.rigid_modes + 1 - count)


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
        band: Band | None = None,
    ) -> Reference:
        """`scale` is the problem's `eigenvalue_scale`. A `band` gets its modes and their neighbours."""
        system, pairs, guess = assemble(self.space, problem), last.pairs if last else None, None
        closeness = max(EIGENSOLVER_SHARE * max(self.goal, 1) * tolerance, CLOSEST)
        if band:
            margin = MARGIN * tolerance * max(*np.abs(band), scale)
            pairs = _without_rounding(
                system, problem, slices.around(system, band, margin, SHARPER * closeness, seed), tolerance
            )
            count = len(pairs.values)
        else:
            if last and self.step:
                modes = last.system.space.field(last.pairs.vectors)
                guess = carried_over(modes, self.step, self.space, system.mass)
                margin = 0.5 * last.estimate.total.max() + SHIFT_STEP * np.ptp(last.pairs.values)
                pairs = replace(
                    last.pairs, shift=margin - last.pairs.values[0]
                )  # as near as they may yet fall
            carried, rng = count + guards(problem, count), np.random.default_rng(seed)
            pairs = eigenpairs(system, problem, carried, closeness, tolerance, rng, scale, pairs, guess)
        found, zeros = estimate(system, problem, pairs), max(problem.known_zeros - pairs.below, 0)
        sizes = scales(problem, pairs.values, found.total, count, pairs.below)
        return Reference(
            count, self.refinement, system, pairs, found, sizes, min(zeros, len(pairs.values) - 1)
        )


def eigenvalue_scale(problem: Eigenproblem) -> float:
    """The order of the low eigenvalues without a potential. Refuses one that float64 cannot work with."""
    scale = problem.usual_eigenvalue(quadrature(problem.domain.mesh, 4))
    if not 1 / LARGEST_SCALE < scale < LARGEST_SCALE:
        raise InputError(
            f"The eigenvalues would be of the order of {scale:.0e}, and their squares beyond float64. "
            "Choose units in which the materials and the domain's size are nearer 1."
        )
    return scale


def _shift(problem: Eigenproblem, system: System, scale: float, last: Eigenpairs | None) -> float:
    """A σ that makes K + σM positive definite, or a LinAlgError. `last` is of the round before."""
    if last is None:
        shift, step = 0.0 if problem.anchored(problem.domain.mesh).all() else FREE_SHIFT * scale, scale
        if varying_potential(problem):  # spare the failed factorisations
            rule = quadrature(system.space.mesh, 4)
            below, above = (weyl_level(problem, rule, modes) for modes in (FEWER, 1))
            shift, step = max(shift, -below), max(step, above - below)
        return definite_shift(system, shift, step)
    return definite_shift(
        system, last.shift, max(SHIFT_STEP * (last.values[-1] + last.shift), LEAST_STEP * scale)
    )


def _without_rounding(
    system: System, problem: Eigenproblem, pairs: Eigenpairs, tolerance: float
) -> Eigenpairs:
    """Adds rounding to the errors. Where it would count, the quotients are taken again from the strains.

    uᵀKu cancels large terms wherever u is nearly rigid, as in a slender or very stiff part. A sum of squared
    strains cancels far less, which leaves the error of the vector, and that enters squared.
    """
    space, eps, sizes = system.space, np.finfo(float).eps, np.abs(pairs.values)
    bound = eps * np.einsum("u,um,um->m", space.diagonal(system.stiffness), pairs.vectors, pairs.vectors)
    if (bound <= ROUNDING_SHARE * tolerance * sizes)[0 if problem.springs else problem.rigid_modes :].all():
        return replace(pairs, errors=pairs.errors + bound)
    log.info("Rounding in the stiffness matrix counts, so the eigenvalues are taken from the strains")
    field, rule = space.field(pairs.vectors), rule_for(space, problem.operator)
    some = blocks(len(rule.cells), rule.each * len(field) * space.components, 10_000_000)
    energy, mass = reduce(np.add, (np.array(problem.pencil(field, rule.take(cells))) for cells in some))
    values = energy.diagonal() / mass.diagonal()
    order = np.argsort(values, kind="stable")
    gaps = np.abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    coupling = np.abs(energy - mass * values[:, None])
    mixing = (coupling**2 / np.maximum(gaps, coupling + TINY)).sum(axis=1)
    noise = bound
    if problem.operator.bends:  # its shear terms round at random, so what shows is far below their sum
        noise = np.minimum(bound, NOISE_SAFETY * np.abs(energy - mass * pairs.values).max(axis=1))
    left = VECTOR_SAFETY * noise * np.minimum(noise / sizes.max(), VECTOR_CAP)
    left += STRAIN_SAFETY * np.sqrt(eps * bound * sizes)
    errors = pairs.errors + mixing + np.minimum(left, bound)
    return replace(pairs, values=values[order], vectors=pairs.vectors[:, order], errors=errors[order])


def eigenpairs(
    system: System,
    problem: Eigenproblem,
    count: int,
    closeness: float,
    tolerance: float,
    rng: np.random.Generator,
    scale: float,
    last: Eigenpairs | None = None,
    guess: Array | None = None,
) -> Eigenpairs:
    """The eigensolver aims at `closeness`, and rounding is kept well below `tolerance`."""
    try:
        wanted = count, _shift(problem, system, scale, last), closeness, rng, guess
        pairs = lowest_if_deep(system, problem, *wanted)
        if guess is None or count > MOST_GUESSED:
            pairs = pairs or slices.lowest_if_many(system, problem, *wanted[:-1])
        pairs = pairs or lowest(system, *wanted)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The energy has no lower bound in floating point. Look for a pole in the potential, "
            "a contrast in the materials beyond 1e12, or a plate thinner than 1e-5 of its width."
        ) from error
    if problem.springs or problem.operator.bends:
        # Their stiff terms magnify the traces of the random start, which one more solve removes.
        smoothed = system.factor(pairs.shift).solve(system.times_mass(pairs.vectors))
        pairs = replace(pairs, vectors=smoothed * (pairs.values + pairs.shift))
    return _without_rounding(system, problem, pairs, tolerance)
