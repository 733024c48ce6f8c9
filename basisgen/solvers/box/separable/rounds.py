"""Rounds of exact solves for the last layers and training for the hidden ones, until the estimate is met.

The estimate adds what splines could gain on each axis, what the energy's variance says of the rank, what
a finer rule changes, and any fall in the last round that the one before did not foresee.
"""

import math
from dataclasses import replace

import numpy as np

from basisgen.numerics.adapt import Stop, adapt
from basisgen.solvers.box.job import BoxJob, BoxSolution, scales
from basisgen.solvers.box.separable.axis import Axis
from basisgen.solvers.box.separable.fitting import fit
from basisgen.solvers.box.separable.operator import Operator
from basisgen.solvers.box.separable.residual import Residual, examine
from basisgen.solvers.box.separable.settings import WIDEST
from basisgen.solvers.box.separable.state import State
from basisgen.solvers.box.separable.train import Budget, OutOfTime, Train
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

SAFETY = 2.0  # the quadratic model of an axis is a little stiffer than H − λ
GRACE = 0.15  # the share of the time so far by which a sweep may overrun, rather than be lost
PATIENCE, PROGRESS = 4, 0.7  # rounds that may fail to cut the error to this share, since new units are random
AIM = 0.5  # of the tolerance, for the whole estimate …
SHARE = 1 / 8  # … and for the rank's part, or the axes', so that all the parts together fit in that
ROUNDING = 1e-13  # of an eigenvalue, in float64
FORESIGHT = 3  # an eigenvalue may fall by this many of its estimates without surprise

# Strictness is the relative error in energy that a sweep may leave, over all the axes.
FIRST_STRICTNESS = 1e-4  # untrained axes are not worth more
TIGHTENING = 1e-2, 0.3  # its least and greatest factor in a round: the rank should grow surely, not leap …
RANK_AIM = 1 / 20  # … towards this share of the tolerance, which is safely within SHARE
OF_TOLERANCE, OF_AXES = 0.1, 0.01  # it is at most the larger of these, or it would hide the axes' gains
CUT, LEAST_CUT = 1e-2, 1e-26  # a cut's discarded weight: of its share, as it has high energy; and ROUNDING²

RANK, RANK_A_MODE = 64, 4  # the default limit, since a sweep's cost grows as its cube
MOST_EDGES = 300  # an axis's panels are not halved past this: a singular potential would never be done
LEAST_UNITS, GROWTH = 4, 3  # an axis gains at least so many units, or one for every so many that it has
OVERSHOOT = 10  # training aims this many times below an axis's share, as its model is only quadratic
LACKING = 10  # a level this many times further off than the residual says is a state that the axis lacks


def converge(
    job: BoxJob, operator: Operator, start: State, rng: np.random.Generator
) -> tuple[BoxSolution, State]:
    """The best round's result."""
    axes, box = start.axes, job.problem.box
    train = Train(operator.links, [axis.matrices for axis in axes], start.cores, job.count, rng)
    best, record, idle, strictness = None, math.inf, 0, FIRST_STRICTNESS
    foreseen, sizes = None, np.full(job.count, box.ground_energy)
    with adapt("Training", Stop(steps=job.settings.rounds), job.deadline) as loop:
        for step in loop:
            share, rank = strictness / box.dimension, _rank(job, operator, axes, len(start.cores[0]))
            cutoff = Deadline(job.deadline.remaining + GRACE * job.deadline.elapsed if step else None)
            budget = Budget(max(share * CUT, LEAST_CUT), share * sizes.min(), rank, job.deadline, cutoff)
            try:
                eigenvalues, residuals, of_rank = _sweep(train, axes, budget, sizes)
            except OutOfTime:
                loop.done(False, "its time ran out within a sweep")
                break
            of_axes = _axis_errors(residuals)
            absolute = of_axes + of_rank + ROUNDING * np.abs(eigenvalues)
            sizes = scales(job, eigenvalues, absolute)
            # A fall that was not foreseen is a mode newly found, and more may follow.
            absolute += sizes if foreseen is None else (foreseen - eigenvalues).clip(min=0)
            foreseen, errors = eigenvalues - FORESIGHT * absolute * bool(step), absolute / sizes
            error, width = float(errors.max()), max(axis.width for axis in axes)
            job.note(eigenvalue=eigenvalues[0] / box.half**2, error=error, rank=train.rank, width=width)
            loop.report(error / job.tolerance, f"error {error:.0e}, rank {train.rank}, width {width}")
            if best is None or _is_better(eigenvalues, errors, sizes, *best[:2]):
                best = eigenvalues, errors, State(axes, list(train.cores))
                job.checkpoint.save("state", best[2].to_arrays())
            record, idle = (error, 0) if error < PROGRESS * record else (record, idle + 1)
            if loop.done(error <= AIM * job.tolerance, "it has stalled" if idle >= PATIENCE else ""):
                break
            if (rank_error := float((of_rank / sizes).max())) > SHARE * job.tolerance:
                loop.improving(f"the rank costs {rank_error:.0e}, so the next sweep discards less")
                strictness *= float(np.clip(RANK_AIM * job.tolerance / rank_error, *TIGHTENING))
            loosest = max(OF_TOLERANCE * job.tolerance, OF_AXES * float((of_axes / sizes).max()))
            strictness = min(strictness, loosest)
            better = [_improved(job, each, sizes, rng, untrained=not step) for each in residuals]
            overlaps = {k: new.overlap(axes[k]) for k, new in enumerate(better) if new is not axes[k]}
            loop.improving(f"{len(overlaps)} of {len(axes)} axes were trained or refined")
            axes = better
            train.change_functions([axis.matrices for axis in axes], overlaps)
    assert best is not None
    return BoxSolution(best[2].network(job.count), eigenvalues=best[0], errors=best[1]), best[2]


def _sweep(
    train: Train, axes: list[Axis], budget: Budget, sizes: Array
) -> tuple[Array, list[Residual], Array]:
    """The eigenvalues, each axis's residual, and the energy that the train's rank and convergence cost."""
    residuals, gap = [], math.inf
    for visit in train.sweep(budget):
        gap = min(gap, visit.field.gap)
        residuals.append(examine(axes[visit.index], visit, sizes))
    variances = train.variances(visit.eigenvalues)
    of_rank = np.minimum(np.sqrt(variances), variances / gap + np.sqrt(train.discarded * variances))
    return visit.eigenvalues, residuals[::-1], of_rank


def _is_better(eigenvalues: Array, errors: Array, sizes: Array, rival: Array, rival_errors: Array) -> bool:
    """By its estimate, or by showing that the rival's was too hopeful."""
    return bool(errors.max() <= rival_errors.max() or (eigenvalues < rival - rival_errors * sizes).any())


def _rank(job: BoxJob, operator: Operator, axes: list[Axis], modes: int) -> int:
    states = max(links.shape[0] for links in operator.links)
    each = max(axis.width for axis in axes) * states * max(states, modes)  # times the square of the rank
    affordable = math.isqrt(limits.BOX_ENTRIES // each) if len(axes) > 2 else WIDEST
    return max(modes, min(job.settings.rank or RANK + RANK_A_MODE * modes, affordable))


def _axis_errors(residuals: list[Residual]) -> Array:
    gains = SAFETY * np.sum([residual.errors for residual in residuals], axis=0)
    levels = sum(each.ground for each in residuals) + np.max([each.excited for each in residuals], axis=0)
    return np.maximum(gains, levels) + SAFETY * np.sum([each.quadrature for each in residuals], axis=0)


def _improved(
    job: BoxJob, residual: Residual, sizes: Array, rng: np.random.Generator, untrained: bool
) -> Axis:
    """Trains an axis that is new or over its share of the tolerance, and widens it if that is not enough."""
    axis, settings = residual.axis, job.settings
    if job.deadline.passed:
        return axis
    share = SHARE * job.tolerance / (SAFETY * job.problem.box.dimension)
    relative = residual.errors / sizes
    error, level = float(relative.sum()), float(((residual.ground + residual.excited) / sizes).max())
    room = 0 if settings.width else max(0, (WIDEST - axis.width) // 2)
    extra = min(room, max(LEAST_UNITS, axis.width // GROWTH))
    if (residual.quadrature / sizes).max() > share and len(axis.panels.edges) < MOST_EDGES:
        axis = replace(axis, panels=axis.panels.halved())
    if error and (untrained or relative.max() > share):
        enough = error * (1 - min(1, share / relative.max()) / OVERSHOOT)
        axis, gain = fit(axis, residual, settings.epochs, enough, job.deadline)
        if extra and relative.max() * (1 - gain / error) > share:
            wider = axis.widened(extra, rng, residual.rule, residual.need)
            axis, _ = fit(wider, residual, settings.epochs, enough, job.deadline)
    if extra and level > max(2 * SAFETY * share, LACKING * relative.max()):
        axis = axis.widened(extra, rng, residual.rule, residual.missed)
    return axis
