"""Finite-element eigenpairs to a tolerance: solve, estimate, then grade, bisect or raise the order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import inf, log

import numpy as np

from basisgen import limits
from basisgen.arrays import Array
from basisgen.deadline import Deadline
from basisgen.elements import varying
from basisgen.elements.assembly import System, assemble
from basisgen.elements.estimate import Estimate, estimate, scales
from basisgen.elements.lanczos import Eigenpairs, lowest
from basisgen.elements.mixed import MixedSpace, carried_over
from basisgen.elements.planning import plan, round_goal
from basisgen.elements.resolution import affordable, first_attempt, is_large, space_for
from basisgen.elements.rounding import without_rounding
from basisgen.elements.shifts import eigenvalue_scale, shift_for
from basisgen.elements.space import Space
from basisgen.elements.uniform import improve
from basisgen.errors import InputError
from basisgen.geometry.refine import Refinement
from basisgen.problem import Problem

SLOW = 0.15  # of the limit on the unknowns
GROWTH = 1.3  # a round's time goes as its unknowns to about this power


@dataclass(frozen=True, eq=False)
class Yardstick:
    """A finite-element solution, with a few guard modes beyond the `count` that were asked for."""

    count: int
    refinement: Refinement
    system: System
    pairs: Eigenpairs
    estimate: Estimate
    scales: Array  # (mode,): what errors are relative to

    @property
    def mixed(self) -> bool:
        """Whether the cells have orders of their own."""
        return isinstance(self.system.space, MixedSpace)

    @property
    def errors(self) -> Array:
        """(mode,): relative. At low orders a later mode may yet fall past an earlier one, and that counts."""
        errors = self.estimate.total
        if self.mixed:
            errors = self.pairs.values - np.minimum.accumulate((self.pairs.values - errors)[::-1])[::-1]
        return np.maximum(errors, self.estimate.total)[: self.count] / self.scales


def guards(problem: Problem, count: int) -> int:
    """How many modes to carry beyond `count`: enough to pass every zero mode."""
    return max(3 + count // 25, problem.rigid_modes + 1 - count)


def attempts(
    problem: Problem,
    count: int,
    tolerance: float,
    deadline: Deadline,
    seed: int = 0,
    start: tuple[Refinement, int | Array] | None = None,
    mixed_tolerance: float | None = None,
) -> Iterator[Yardstick]:
    """Ever finer solutions, up to the tolerance, the deadline or the size limit; their errors say which.

    `start` is a mesh and its order or orders, to begin from. With a `mixed_tolerance`, a problem that grows
    large gives each cell an order of its own, and aims at that tolerance from then on.
    """
    carried, may_mix = count + guards(problem, count), mixed_tolerance is not None
    if start is None:
        refinement, order = first_attempt(problem, carried, tolerance, may_mix)
    else:
        refinement, order = varying.resumed(problem, start[0], carried, tolerance), start[1]
    scale, space = eigenvalue_scale(problem), space_for(problem, refinement, order)
    result: Yardstick | None = None
    step: Refinement | None = None
    misses: list[float] = []
    sizes: list[int] = []
    while True:
        began = deadline.elapsed
        if isinstance(space, MixedSpace):
            tolerance = mixed_tolerance or tolerance
        result = _solve(problem, count, tolerance, seed, scale, refinement, space, result, step)
        yield result
        shares, target = _shares(result, tolerance)
        misses.append(float((shares.sum(axis=0) / target).max()))
        sizes.append(space.size)
        stalled = len(misses) > 6 and misses[-1] > 0.5 * min(misses[:-6])
        if misses[-1] <= 1 or stalled or (deadline.remaining == inf and _out_of_reach(misses, sizes, space)):
            return
        most = space.size * (deadline.remaining / (deadline.elapsed - began)) ** (1 / GROWTH)

        def fits(space: Space, most: float = most) -> bool:
            return space.size <= most and affordable(space, carried)

        if not result.mixed:
            target = varying.round_target(problem, refinement, shares, target)
            refinement, order = improve(
                problem, refinement, space.order, shares / target, result.estimate.ratios
            )
            if fits(space := space_for(problem, refinement, order)) and not (
                may_mix and is_large(space, carried)
            ):
                continue
        if not (may_mix or result.mixed) or not (
            planned := _planned(problem, result, mixed_tolerance or tolerance, fits)
        ):
            return
        step, space = planned
        places = step.places @ result.refinement.places[step.parents]
        refinement = replace(
            step, root=refinement.root, parents=result.refinement.parents[step.parents], places=places
        )


def _solve(
    problem: Problem,
    count: int,
    tolerance: float,
    seed: int,
    scale: float,
    refinement: Refinement,
    space: Space,
    last: Yardstick | None,
    step: Refinement | None,
) -> Yardstick:
    """One round. Where a `step` leads from the last round's mesh to this one, it starts from those modes."""
    system, pairs, guess = assemble(space, problem.operator), last.pairs if last else None, None
    if last and step:
        guess = carried_over(last.system.space.field(last.pairs.vectors), step, system.space, system.mass)
        margin = 2 * last.estimate.total.max() + 0.1 * np.ptp(last.pairs.values)
        pairs = replace(last.pairs, shift=margin - last.pairs.values[0])  # as near as they may yet fall
    try:
        shift, rng = shift_for(problem, system, scale, pairs), np.random.default_rng(seed)
        pairs = lowest(system, count + guards(problem, count), shift, max(tolerance / 20, 1e-14), rng, guess)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The energy has no lower bound in floating point. Look for a pole in the potential, "
            "or a contrast in the materials beyond 1e12."
        ) from error
    pairs = without_rounding(system, problem, pairs, tolerance)
    found = estimate(system, problem, pairs)
    return Yardstick(
        count, refinement, system, pairs, found, scales(problem, pairs.values, found.total, count)
    )


def _shares(result: Yardstick, tolerance: float) -> tuple[Array, Array]:
    """Each cell's relative error, (cell, mode), and the sum that each mode may keep.

    With mixed orders the guard modes count too, until they cannot fall past the last that was asked for.
    """
    count, values = len(result.pairs.values) if result.mixed else result.count, result.pairs.values
    sizes = np.pad(result.scales, (0, count - result.count), "edge")
    floor = result.estimate.floor[:count] / sizes
    allowed = tolerance + np.maximum(values[:count] - values[result.count - 1], 0) / sizes
    return result.estimate.cells[:, :count] / sizes, np.maximum(
        allowed - floor, 0.3 * np.maximum(floor, tolerance)
    )


def _planned(
    problem: Problem, result: Yardstick, tolerance: float, fits: Callable[[Space], bool]
) -> tuple[Refinement, Space] | None:
    """The next round with mixed orders, aiming lower until it fits. None if no worthwhile one does."""
    space, (shares, target) = result.system.space, _shares(result, tolerance)
    miss = float((shares.sum(axis=0) / target).max())
    goal = round_goal(miss, space.mesh.dimension)
    while goal < 0.7 * max(miss, 1):
        step, orders = plan(problem, result.refinement, space.orders, result.estimate, shares / target, goal)
        if fits(following := space_for(problem, step, orders)):
            return step, following
        goal = max(1.5 * goal, goal**0.7 * miss**0.3)
    return None


def _out_of_reach(misses: list[float], sizes: list[int], space: Space) -> bool:
    """Whether the solves have grown slow, at a rate that would not meet the tolerance within the limit."""
    limit = limits.UNKNOWNS[space.mesh.dimension]
    if len(sizes) < 5 or sizes[-1] < SLOW * limit:
        return False
    rate = log(max(misses[-5:-3]) / misses[-1]) / log(max(sizes[-1] / sizes[-4], 1.1))
    return log(misses[-1]) > rate * log(limit / sizes[-1])
