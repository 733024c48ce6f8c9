"""Finite-element eigenpairs to a tolerance: solve, estimate, then grade, bisect or raise the order."""

from collections.abc import Callable
from math import inf, log

import numpy as np

from basisgen.fem.materials import varying
from basisgen.fem.mixed import MixedSpace
from basisgen.fem.planning import plan, round_goal
from basisgen.fem.resolution import affordable, first_attempt, is_large, space_for
from basisgen.fem.rounds import Band, Reference, Round, eigenvalue_scale, guards
from basisgen.fem.space import Space
from basisgen.fem.uniform import improve
from basisgen.mesh.refine import Refinement
from basisgen.numerics.adapt import Loop, Stop, adapt
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.threads import one_thread_each

# Tuned on benchmarks/domains.py and parts.py. They decide the time and when to give up, never the estimate.
STOP = Stop(stall=(6, 0.5))
SLOW = 0.15  # of the limit on the unknowns
MODEST = 0.62  # of the same: where the tolerance is beyond it, no round is larger unless it is given the time
FAR = 30  # times the tolerance: from there, a plan is no guide to whether it can be met
SLIGHT = 0.03  # of the tolerance: a large round is not worth so small a miss, and callers leave more room
GROWTH, FIXED_COST = 1.3, 3000  # a round's time goes as its unknowns, plus this many, to about this power
ABOVE_FLOOR = 0.3  # of the error that refinement cannot remove: what it may leave besides
LEAST_GAIN, WORTHWHILE, NO_GAIN = 0.6, 0.7, 0.99  # of the miss: a plan's goal, a cut-down one's, a stall
NEAR, CLOSE = 0.85, 1.15  # sizes, and goals, in these ratios count as the same
LEAST_GROWTH = 1.1  # of the unknowns, so that a rate of convergence stays finite


def solve_to(
    problem: Eigenproblem,
    count: int,
    tolerance: float,
    deadline: Deadline,
    seed: int = 0,
    start: tuple[Refinement, int | Array] | None = None,
    mixed_tolerance: float | None = None,
    watch: Callable[[Reference], str | None] = lambda _: None,
    band: Band | None = None,
) -> Reference:
    """Solves ever more finely, up to the tolerance, the deadline or the size limit; the errors say which.

    `start` is a mesh and its order or orders, to begin from. With a `mixed_tolerance`, a problem that grows
    large gives each cell an order of its own, and aims at that tolerance from then on. `watch` sees each
    round, and may give a reason to stop. A `band` takes the place of the first `count` modes, and needs a
    `start`.
    """
    carried, may_mix = count + guards(problem, count), mixed_tolerance is not None
    if start is None:
        start = first_attempt(problem, carried, tolerance, may_mix)
    else:
        varying.check_materials(problem)
    scale, sizes = eigenvalue_scale(problem), list[int]()
    candidate: Round | None = Round(start[0], space_for(problem, *start))
    result: Reference | None = None
    with adapt("Finite elements", STOP, deadline) as loop:
        for _ in loop:
            if candidate is None:
                loop.reason = "a finer round would not fit the time or the size limit"
                break
            space, loose = candidate.space, candidate.goal > 1
            if isinstance(space, MixedSpace):
                tolerance = mixed_tolerance or tolerance
            with one_thread_each(keep_tasks=True):
                result = candidate.solve(problem, count, tolerance, seed, scale, result, band)
            shares, target = _shares(result, tolerance, loose)
            misses = shares.sum(axis=0) / target
            loop.report(misses.max(), _describe(result, problem.rigid_modes))
            sizes.append(space.size)
            rounds_left = deadline.remaining / loop.seconds
            most = (space.size + FIXED_COST) * rounds_left ** (1 / GROWTH) - FIXED_COST
            if reason := watch(result):
                loop.reason = reason
                break
            if result.mixed and result.lost and space.orders.min() < space.mesh.order:
                exact = space_for(problem, result.refinement, space.orders.clip(min=space.mesh.order))
                if _fits(exact, result, most):
                    loop.improving("raising the orders, so that every curved cell can rotate without strain")
                    candidate = Round(result.refinement, exact)
                    continue
            unsettled = loose and result.errors.max() > tolerance
            met = misses.max() <= 1 + SLIGHT * result.mixed and not unsettled
            if loop.done(met, _hopeless(loop, sizes, result)):
                break
            candidate = None if result.mixed else _one_order(problem, result, shares, target, most)
            if may_mix and (candidate is None or is_large(candidate.space, carried)):
                shares, target = _shares(result, mixed_tolerance or tolerance, loose)
                candidate = _mixed_orders(problem, result, shares, target, most)
            if candidate is not None:
                loop.improving(f"refining for mode {misses.argmax() + 1}, which misses most")
    assert result is not None
    return result


def _describe(result: Reference, rigid: int) -> str:
    space, first = result.system.space, min(max(rigid - result.pairs.below, 0), result.count - 1)
    values = ", ".join(f"{value:.5g}" for value in result.values[first:][:3])
    order = f"{'up to ' * result.mixed}{space.order}"
    size = f"{len(space.mesh.cells):,} cells of order {order}, {space.size:,} unknowns"
    number = result.pairs.below + first + 1
    return f"{size}, error {result.errors.max():.0e}; eigenvalues from number {number}: {values}"


def _shares(result: Reference, tolerance: float, loose: bool) -> tuple[Array, Array]:
    """Each cell's relative error, (cell, mode), and the sum that each mode may keep.

    With mixed orders the guard modes count too, until they cannot fall past the last that was asked for. If
    the eigensolver was `loose`, the next round will remove its error.
    """
    values = result.pairs.values[: None if result.mixed else result.count]
    sizes = np.pad(result.scales, (0, len(values) - result.count), "edge")
    floor = (result.estimate.floor - loose * result.pairs.errors)[: len(values)] / sizes
    allowed = tolerance + np.maximum(values - values[result.count - 1], 0) / sizes
    target = np.maximum(allowed - floor, ABOVE_FLOOR * np.maximum(floor, tolerance))
    return result.estimate.cells[:, : len(values)] / sizes, target


def _fits(space: Space, result: Reference, most: float) -> bool:
    return space.size <= most and affordable(space, len(result.pairs.values))


def _one_order(
    problem: Eigenproblem, result: Reference, shares: Array, target: Array, most: float
) -> Round | None:
    """The next round, unless it would have more than `most` unknowns."""
    shares = shares / varying.round_target(problem, result.refinement, shares, target)
    order, ratios = result.system.space.order, result.estimate.ratios
    refinement, order = improve(problem, result.refinement, order, shares, ratios)
    space = space_for(problem, refinement, order)
    return Round(refinement, space) if _fits(space, result, most) else None


def _mixed_orders(
    problem: Eigenproblem, result: Reference, shares: Array, target: Array, most: float
) -> Round | None:
    """The next round, or else the best that fits, if it would gain a third."""
    orders, miss = result.system.space.orders, max(float((shares.sum(axis=0) / target).max()), 1)
    dimension, size = result.refinement.mesh.dimension, result.system.space.size
    goal, limit = min(round_goal(miss, dimension), LEAST_GAIN * miss), limits.UNKNOWNS[dimension]

    def planned(goal: float) -> Round:
        step, own = plan(problem, result.refinement, orders, result.estimate, shares / target, goal)
        refinement = result.refinement.then(step)
        return Round(refinement, space_for(problem, refinement, own), step, goal)

    if most == inf and size > SLOW * limit and (miss > FAR or planned(1).space.size > limit):
        most = MODEST * limit * (size < NEAR * MODEST * limit)  # one round near that size is enough
    if most <= size:
        return None
    if _fits((candidate := planned(goal)).space, result, most):
        return candidate
    best, highest = None, WORTHWHILE * miss
    while highest > CLOSE * goal:  # bisection: `goal` does not fit
        candidate = planned((goal * highest) ** 0.5)
        if _fits(candidate.space, result, most):
            best, highest = candidate, candidate.goal
        else:
            goal = candidate.goal
    return best


def _hopeless(loop: Loop, sizes: list[int], result: Reference) -> str:
    """Why to give up early: the plan adds nothing, or slow solves gain too little to end within the limit."""
    misses, limit = loop.misses, limits.UNKNOWNS[result.refinement.mesh.dimension]
    if result.mixed and len(sizes) > 1 and sizes[-1] == sizes[-2] and misses[-1] > NO_GAIN * misses[-2]:
        return "it has stalled"
    if loop.deadline.remaining < inf or len(sizes) < 5 or sizes[-1] < SLOW * limit:
        return ""
    rate = log(max(misses[-5:-3]) / misses[-1]) / log(max(sizes[-1] / sizes[-4], LEAST_GROWTH))
    beyond = log(misses[-1]) > rate * log(limit / sizes[-1])
    return "at its rate so far the tolerance is beyond the size limit" if beyond else ""
