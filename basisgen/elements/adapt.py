"""Finite-element eigenpairs to a tolerance: solve, estimate, then grade, bisect or raise the order."""

from collections.abc import Iterator
from math import inf, log

import numpy as np

from basisgen import limits
from basisgen.arrays import Array
from basisgen.deadline import Deadline
from basisgen.elements import varying
from basisgen.elements.mixed import MixedSpace
from basisgen.elements.planning import chained, plan, round_goal
from basisgen.elements.resolution import affordable, first_attempt, is_large, space_for
from basisgen.elements.rounds import Round, Yardstick, guards, threads_for
from basisgen.elements.shifts import eigenvalue_scale
from basisgen.elements.space import Space
from basisgen.elements.uniform import improve
from basisgen.geometry.refine import Refinement
from basisgen.problem import Problem

SLOW = 0.15  # of the limit on the unknowns
MODEST = 0.62  # of the same: where the tolerance is beyond it, no round is larger unless it is given the time
FAR = 30  # times the tolerance: from there, a plan is no guide to whether it can be met
SLIGHT = 0.03  # of the tolerance: a large round is not worth so small a miss, and callers leave more room
GROWTH, FIXED_COST = 1.3, 3000  # a round's time goes as its unknowns, plus this many, to about this power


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
    scale = eigenvalue_scale(problem)
    this: Round | None = Round(refinement, space_for(problem, refinement, order))
    result: Yardstick | None = None
    misses: list[float] = []
    sizes: list[int] = []
    while this is not None:
        began, space, loose = deadline.elapsed, this.space, this.goal > 1
        if isinstance(space, MixedSpace):
            tolerance = mixed_tolerance or tolerance
        with threads_for(space, carried):
            result = this.solve(problem, count, tolerance, seed, scale, result)
        yield result
        shares, target = _shares(result, tolerance, loose)
        misses.append(float((shares.sum(axis=0) / target).max()))
        sizes.append(space.size)
        room = (deadline.remaining / (deadline.elapsed - began)) ** (1 / GROWTH)
        most = (space.size + FIXED_COST) * room - FIXED_COST
        if result.mixed and result.lost and space.orders.min() < space.mesh.order:
            exact = space_for(problem, result.refinement, space.orders.clip(min=space.mesh.order))
            if _fits(exact, result, most):  # every cell can then turn without strain
                this = Round(result.refinement, exact)
                continue
        if misses[-1] <= 1 + SLIGHT * result.mixed and not (loose and result.errors.max() > tolerance):
            return
        stalled = len(misses) > 6 and misses[-1] > 0.5 * min(misses[:-6])
        stalled |= (
            result.mixed and len(sizes) > 1 and sizes[-1] == sizes[-2] and misses[-1] > 0.99 * misses[-2]
        )
        if stalled or deadline.passed or (deadline.remaining == inf and _out_of_reach(misses, sizes, space)):
            return
        this = None if result.mixed else _one_order(problem, result, shares, target, most)
        if may_mix and (this is None or is_large(this.space, carried)):
            this = _mixed_orders(problem, result, *_shares(result, mixed_tolerance or tolerance, loose), most)


def _shares(result: Yardstick, tolerance: float, loose: bool) -> tuple[Array, Array]:
    """Each cell's relative error, (cell, mode), and the sum that each mode may keep.

    With mixed orders the guard modes count too, until they cannot fall past the last that was asked for. If
    the eigensolver was `loose`, the next round will remove its error.
    """
    values = result.pairs.values[: None if result.mixed else result.count]
    sizes = np.pad(result.scales, (0, len(values) - result.count), "edge")
    floor = (result.estimate.floor - loose * result.pairs.errors)[: len(values)] / sizes
    allowed = tolerance + np.maximum(values - values[result.count - 1], 0) / sizes
    target = np.maximum(allowed - floor, 0.3 * np.maximum(floor, tolerance))
    return result.estimate.cells[:, : len(values)] / sizes, target


def _fits(space: Space, result: Yardstick, most: float) -> bool:
    return space.size <= most and affordable(space, len(result.pairs.values))


def _one_order(
    problem: Problem, result: Yardstick, shares: Array, target: Array, most: float
) -> Round | None:
    """The next round, unless it would have more than `most` unknowns."""
    shares = shares / varying.round_target(problem, result.refinement, shares, target)
    refinement, order = improve(
        problem, result.refinement, result.system.space.order, shares, result.estimate.ratios
    )
    space = space_for(problem, refinement, order)
    return Round(refinement, space) if _fits(space, result, most) else None


def _mixed_orders(
    problem: Problem, result: Yardstick, shares: Array, target: Array, most: float
) -> Round | None:
    """The next round, or else the best that fits, if it would gain a third."""
    orders, miss = result.system.space.orders, max(float((shares.sum(axis=0) / target).max()), 1)
    dimension, size = result.refinement.mesh.dimension, result.system.space.size
    goal, limit = min(round_goal(miss, dimension), 0.6 * miss), limits.UNKNOWNS[dimension]

    def planned(goal: float) -> Round:
        step, own = plan(problem, result.refinement, orders, result.estimate, shares / target, goal)
        refinement = chained(result.refinement, step)
        return Round(refinement, space_for(problem, refinement, own), step, goal)

    if most == inf and size > SLOW * limit and (miss > FAR or planned(1).space.size > limit):
        most = MODEST * limit * (size < 0.85 * MODEST * limit)  # one round near that size is enough
    if most <= size:
        return None
    if _fits((this := planned(goal)).space, result, most):
        return this
    best, highest = None, 0.7 * miss
    while highest > 1.15 * goal:  # bisection: `goal` does not fit
        this = planned((goal * highest) ** 0.5)
        if _fits(this.space, result, most):
            best, highest = this, this.goal
        else:
            goal = this.goal
    return best


def _out_of_reach(misses: list[float], sizes: list[int], space: Space) -> bool:
    """Whether the solves have grown slow, at a rate that would not meet the tolerance within the limit."""
    limit = limits.UNKNOWNS[space.mesh.dimension]
    if len(sizes) < 5 or sizes[-1] < SLOW * limit:
        return False
    rate = log(max(misses[-5:-3]) / misses[-1]) / log(max(sizes[-1] / sizes[-4], 1.1))
    return log(misses[-1]) > rate * log(limit / sizes[-1])
