"""Finite-element eigenpairs to a tolerance: solve, estimate, then grade, bisect or raise the order."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import log

import numpy as np

from basisgen import limits
from basisgen.arrays import Array
from basisgen.deadline import Deadline
from basisgen.elements import varying
from basisgen.elements.assembly import System, assemble
from basisgen.elements.estimate import Estimate, estimate, scales
from basisgen.elements.lanczos import Eigenpairs, lowest
from basisgen.elements.resolution import HIGHEST_ORDER, affordable, first_attempt, space_for
from basisgen.elements.rounding import without_rounding
from basisgen.elements.shifts import eigenvalue_scale, shift_for
from basisgen.errors import InputError
from basisgen.geometry.refine import GRADING, Refinement
from basisgen.problem import Problem

SLOW = 0.15  # of the limit on the unknowns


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
    def errors(self) -> Array:
        """(mode,): relative."""
        return self.estimate.total[: self.count] / self.scales


def guards(problem: Problem, count: int) -> int:
    """How many modes to carry beyond `count`: enough to pass every zero mode."""
    return max(3 + count // 25, problem.rigid_modes + 1 - count)


def attempts(
    problem: Problem,
    count: int,
    tolerance: float,
    deadline: Deadline,
    seed: int = 0,
    start: tuple[Refinement, int] | None = None,
) -> Iterator[Yardstick]:
    """Ever finer solutions, up to the tolerance, the deadline or the size limit; their errors say which.

    `start` is a mesh and an order to begin from.
    """
    operator, carried = problem.operator, count + guards(problem, count)
    if start is None:
        refinement, order = first_attempt(problem, carried, tolerance)
    else:
        refinement, order = varying.resumed(problem, start[0], carried, tolerance), start[1]
    scale = eigenvalue_scale(problem)
    pairs: Eigenpairs | None = None
    history: list[float] = []
    sizes: list[int] = []
    while True:
        began = deadline.elapsed
        system = assemble(space_for(problem, refinement, order), operator)
        try:
            shift = shift_for(problem, system, scale, pairs)
            pairs = lowest(system, carried, shift, max(tolerance / 20, 1e-14), np.random.default_rng(seed))
        except np.linalg.LinAlgError as error:
            raise InputError(
                "The energy has no lower bound in floating point. Look for a pole in the potential, "
                "or a contrast in the materials beyond 1e12."
            ) from error
        pairs = without_rounding(system, problem, pairs, tolerance)
        found = estimate(system, problem, pairs)
        result = Yardstick(
            count, refinement, system, pairs, found, scales(problem, pairs.values, found.total, count)
        )
        yield result
        shares = result.estimate.cells[:, :count] / result.scales
        target = np.maximum(tolerance - result.estimate.floor[:count] / result.scales, 0.3 * tolerance)
        target = np.maximum(target, 0.3 * result.estimate.floor[:count] / result.scales)
        history.append(float((shares.sum(axis=0) / target).max()))
        stalled = len(history) > 6 and history[-1] > 0.5 * min(history[:-6])
        sizes.append(system.space.size)
        stalled |= (
            deadline.remaining == np.inf
            and history[-1] > 1
            and _out_of_reach(history, sizes, system.space.mesh.dimension)
        )
        if history[-1] <= 1 or stalled or deadline.remaining < 1.5 * (deadline.elapsed - began):
            return
        target = varying.round_target(problem, refinement, shares, target)
        refinement, order = improve(problem, refinement, order, shares / target, result.estimate.ratios)
        if not affordable(space_for(problem, refinement, order), carried):
            return


def _out_of_reach(misses: list[float], sizes: list[int], dimension: int) -> bool:
    """Whether the solves have grown slow, at a rate that would not meet the tolerance within the limit."""
    if len(sizes) < 5 or sizes[-1] < SLOW * limits.UNKNOWNS[dimension]:
        return False
    rate = log(max(misses[-5:-3]) / misses[-1]) / log(max(sizes[-1] / sizes[-4], 1.1))
    return log(misses[-1]) > rate * log(limits.UNKNOWNS[dimension] / sizes[-1])


def improve(
    problem: Problem, refinement: Refinement, order: int, shares: Array, ratios: Array
) -> tuple[Refinement, int]:
    """The next mesh and order. `shares` is each cell's error over the target: (cell, mode)."""
    mesh = refinement.mesh
    worst = shares.max(axis=1)
    ranking = np.argsort(worst)
    marked = np.empty(len(worst), dtype=bool)
    marked[ranking] = np.cumsum(shares[ranking], axis=0).max(axis=1) > 0.5

    claim = varying.claim(problem, refinement, order, marked, shares)
    singular = problem.ridges(mesh)
    slow = marked & (ratios > 0.25)
    at_vertex = np.zeros((mesh.cells.max() + 1, shares.shape[1]))
    np.add.at(at_vertex, mesh.cells[slow], shares[slow, None])
    excess = at_vertex[singular.vertices].min(axis=1)  # (ridge, mode)
    excess *= singular.exponents[:, None] < 1.9 + (mesh.dimension == 2)
    allowed = 0.4 * excess.max(axis=1, initial=0).clip(max=1).sum().clip(min=1) ** -0.8
    layers = np.log(np.maximum(excess.max(axis=1, initial=0) / allowed, 1))
    layers = np.ceil(layers / (-2 * np.minimum(singular.exponents, 2) * log(GRADING))).clip(max=8)
    sizes = np.full(len(at_vertex), np.inf)
    np.minimum.at(sizes, mesh.cells, np.ptp(mesh.corners, axis=1).max(axis=1, keepdims=True))
    deepest = np.log(1e-11 * mesh.diameter / sizes[singular.vertices].min(axis=1)) / log(GRADING)
    layers = np.minimum(layers, np.floor(deepest))
    if mesh.dimension == 3:
        layers = layers.clip(max=2)

    near = np.isin(mesh.cells, singular.vertices[layers > 0]).any(axis=1) | claim.cells
    # A singularity spreads error over its neighbours, which grading it will remove.
    pollution = shares[near].sum(axis=0).max()
    marked &= ~near & (worst > max(0.1 * pollution, 1e-3 * worst.max()))
    if marked.sum() > 0.3 * len(marked) and order < HIGHEST_ORDER[mesh.dimension]:
        steps = 1
        while steps < 3 and (ratios[~near] ** steps @ shares[~near]).max() > 0.6:
            steps += 1
        steps = min(steps, HIGHEST_ORDER[mesh.dimension] - order, 1 if mesh.dimension == 3 else 3)
        marked &= (ratios > 0.4) & (worst > 0.1 * worst.max()) | (worst * ratios**steps > 30)
        order += steps
    elif not marked.any() and not near.any():
        marked = worst >= 0.5 * worst.max()
    if mesh.dimension == 2 or not near.any():  # in 3D it would split the edges that are about to be graded
        refinement = refinement.bisect(marked)
    for layer in range(int(layers.max(initial=0))):
        refinement = refinement.grade(singular.vertices[layers > layer])
    return claim.refine(refinement), order
