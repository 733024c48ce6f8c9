"""Rounds of exact solves for the last layers and training for the hidden ones, until the estimate is met.

The estimate adds what splines could gain on each axis, what the energy's variance says of the rank, what
a finer rule changes, and any fall in the last round that the one before did not foresee.
"""

import math
from dataclasses import replace

import numpy as np

from basisgen.solvers.box.job import BoxJob, BoxSolution, scales
from basisgen.solvers.box.separable.axis import Axis
from basisgen.solvers.box.separable.fitting import fit
from basisgen.solvers.box.separable.operator import Operator
from basisgen.solvers.box.separable.residual import Residual, examine
from basisgen.solvers.box.separable.settings import WIDEST, Settings
from basisgen.solvers.box.separable.state import State
from basisgen.solvers.box.separable.train import Effort, OutOfTime, Train
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.progress import progress_bar

SAFETY = 2.0  # the quadratic model of an axis is a little stiffer than H − λ
GRACE = 0.15  # the share of the time so far by which a sweep may overrun, rather than be lost
PATIENCE = 4  # rounds without real progress


def converge(
    job: BoxJob, settings: Settings, operator: Operator, start: State, rng: np.random.Generator
) -> tuple[BoxSolution, State]:
    """The best round's result."""
    axes, dimension = start.axes, job.problem.box.dimension
    train = Train(operator.links, [axis.matrices for axis in axes], start.cores, job.count, rng)
    best, record, idle, strictness = None, math.inf, 0, 1e-4
    foreseen, sizes = None, np.full(job.count, dimension * math.pi**2 / 4)
    with progress_bar("Training") as bar:
        for turn in range(settings.rounds):
            share, rank = strictness / dimension, _rank(settings, operator, axes, len(start.cores[0]))
            cutoff = Deadline(job.deadline.remaining + GRACE * job.deadline.elapsed if turn else None)
            effort = Effort(max(share * 1e-2, 1e-26), share * sizes.min(), rank, job.deadline, cutoff)
            try:
                eigenvalues, residuals, of_rank = _sweep(train, axes, effort, sizes)
            except OutOfTime:
                break
            of_axes = _axis_errors(residuals)
            absolute = of_axes + of_rank + 1e-13 * np.abs(eigenvalues)
            sizes = scales(job, eigenvalues, absolute)
            # A fall that was not foreseen is a mode newly found, and more may follow.
            absolute += sizes if foreseen is None else (foreseen - eigenvalues).clip(min=0)
            foreseen, errors = eigenvalues - 3 * absolute * bool(turn), absolute / sizes
            error, width = float(errors.max()), max(axis.width for axis in axes)
            job.note(
                eigenvalue=eigenvalues[0] / job.problem.box.half**2, error=error, rank=train.rank, width=width
            )
            bar.describe(f"Training: error {error:.0e}, rank {train.rank}, width {width}")
            if best is None or _is_better(eigenvalues, errors, sizes, *best[:2]):
                best = eigenvalues, errors, State(axes, list(train.cores))
                job.checkpoint.save("state", best[2].to_arrays())
            record, idle = (error, 0) if error < 0.7 * record else (record, idle + 1)
            finished = error <= job.tolerance / 2 or idle >= PATIENCE or turn + 1 == settings.rounds
            if finished or job.deadline.passed:
                break
            if (rank_error := float((of_rank / sizes).max())) > job.tolerance / 8:
                strictness *= min(0.3, max(1e-2, job.tolerance / 20 / rank_error))
            strictness = min(strictness, max(job.tolerance / 10, float((of_axes / sizes).max()) / 100))
            better = [_improved(each, sizes, settings, rng, untrained=not turn) for each in residuals]
            overlaps = {k: new.overlap(axes[k]) for k, new in enumerate(better) if new is not axes[k]}
            axes = better
            train.change_functions([axis.matrices for axis in axes], overlaps)
    assert best is not None
    return BoxSolution(best[2].network(job.count), eigenvalues=best[0], errors=best[1]), best[2]


def _sweep(
    train: Train, axes: list[Axis], effort: Effort, sizes: Array
) -> tuple[Array, list[Residual], Array]:
    """The eigenvalues, each axis's residual, and the energy that the train's rank and convergence cost."""
    residuals, gap = [], math.inf
    for visit in train.sweep(effort):
        gap = min(gap, visit.field.gap)
        residuals.append(examine(axes[visit.index], visit, sizes))
    variances = train.variances(visit.eigenvalues)
    of_rank = np.minimum(np.sqrt(variances), variances / gap + np.sqrt(train.discarded * variances))
    return visit.eigenvalues, residuals[::-1], of_rank


def _is_better(eigenvalues: Array, errors: Array, sizes: Array, rival: Array, rival_errors: Array) -> bool:
    """By its estimate, or by showing that the rival's was too hopeful."""
    return bool(errors.max() <= rival_errors.max() or (eigenvalues < rival - rival_errors * sizes).any())


def _rank(settings: Settings, operator: Operator, axes: list[Axis], modes: int) -> int:
    states = max(links.shape[0] for links in operator.links)
    each = max(axis.width for axis in axes) * states * max(states, modes)  # times the square of the rank
    affordable = math.isqrt(limits.BOX_ENTRIES // each) if len(axes) > 2 else WIDEST
    return max(modes, min(settings.rank or 64 + 4 * modes, affordable))


def _axis_errors(residuals: list[Residual]) -> Array:
    gains = SAFETY * np.sum([residual.errors for residual in residuals], axis=0)
    levels = sum(each.ground for each in residuals) + np.max([each.excited for each in residuals], axis=0)
    return np.maximum(gains, levels) + SAFETY * np.sum([each.quadrature for each in residuals], axis=0)


def _improved(
    residual: Residual, sizes: Array, settings: Settings, rng: np.random.Generator, untrained: bool
) -> Axis:
    """Trains an axis that is new or over its share of the tolerance, and widens it if that is not enough."""
    axis, job = residual.axis, residual.axis.job
    if job.deadline.passed:
        return axis
    share = job.tolerance / (8 * SAFETY * job.problem.box.dimension)
    relative = residual.errors / sizes
    error, level = float(relative.sum()), float(((residual.ground + residual.excited) / sizes).max())
    extra = 0 if settings.width else max(0, min(max(4, axis.width // 3), (WIDEST - axis.width) // 2))
    if (residual.quadrature / sizes).max() > share and len(axis.panels.edges) < 300:
        axis = replace(axis, panels=axis.panels.halved())
    if error and (untrained or relative.max() > share):
        enough = error * (1 - min(1, share / relative.max()) / 10)
        axis, gain = fit(axis, residual, settings.epochs, enough)
        if extra and relative.max() * (1 - gain / error) > share:
            wider = axis.widened(extra, rng, residual.rule, residual.need)
            axis, _ = fit(wider, residual, settings.epochs, enough)
    if extra and level > max(2 * SAFETY * share, 10 * relative.max()):
        axis = axis.widened(extra, rng, residual.rule, residual.missed)
    return axis
