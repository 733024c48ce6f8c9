"""Rounds of exact solves for the last layers and training for the hidden ones, until the estimate is met.

The estimate adds what splines could gain on each axis, what the energy's variance says of the rank, what
the last round still changed, and what a finer rule changes.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from basisgen import limits
from basisgen.arrays import Array
from basisgen.box.job import BoxJob, BoxSolution
from basisgen.box.network import Network
from basisgen.box.separable.axis import Axis, factors_at
from basisgen.box.separable.fitting import fit
from basisgen.box.separable.operator import Operator
from basisgen.box.separable.residual import Residual, examine
from basisgen.box.separable.rules import Rule
from basisgen.box.separable.train import Effort, Train
from basisgen.errors import BasisWarning, InputError
from basisgen.networks.layers import Activation
from basisgen.progress import progress_bar
from basisgen.settings import check_range

SAFETY = 2.0  # the quadratic model of an axis is a little stiffer than H − λ
PATIENCE = 4  # rounds without real progress


@dataclass(frozen=True)
class Settings:
    width: int | None = None  # hidden units on each axis; without it they are added as needed
    activation: Activation = "tanh"
    rank: int | None = None  # the most products that cross any cut between axes
    epochs: int = 25  # training steps on each axis in each round
    rounds: int = 30
    panels: int = 8  # the fewest panels of each axis's rule, with 10 Gauss points each

    def __post_init__(self) -> None:
        check_range(self, "width", at_least=2, at_most=1000)
        check_range(self, "rank", "rounds", "panels", at_least=1, at_most=500)
        check_range(self, "epochs", at_least=0)


def solve(job: BoxJob, settings: Settings, operator: Operator) -> BoxSolution:
    if job.device != "cpu":
        warnings.warn("separable runs on the CPU: its matrices are small.", BasisWarning, stacklevel=2)
    with threadpool_limits(1), progress_bar("Training") as bar:  # threads only slow matrices of this size
        rng = np.random.default_rng(job.seed)
        axes = _first_axes(job, settings, operator, rng)
        guards = 2 * (job.count > 1)
        guards = min(guards, _room(job, settings, axes) - job.count)
        train = Train(operator.links, [axis.matrices for axis in axes], job.count, guards, rng)
        best, record, idle = None, math.inf, 0
        previous, strictness = np.full(job.count, np.inf), 1e-4
        scales = np.full(job.count, job.box.dimension * 2.5)
        for turn in range(settings.rounds):
            share = strictness / job.box.dimension
            rank = _rank(settings, operator, axes, job.count + guards)
            effort = Effort(max(share * 1e-2, 1e-26), share * scales.min(), rank, job.deadline)
            residuals, gap = [], math.inf
            for visit in train.sweep(effort):
                eigenvalues, gap = visit.eigenvalues, min(gap, visit.field.gap)
                residuals.append(examine(axes[visit.index], visit, scales))
            residuals.reverse()
            variances = train.variances(eigenvalues)
            of_rank = np.minimum(np.sqrt(variances), variances / gap + np.sqrt(train.discarded * variances))
            absolute = _axis_errors(residuals) + of_rank + 1e-13 * np.abs(eigenvalues)
            scales = job.scales(eigenvalues, absolute)
            # A fall that the last round's estimate did not foresee is a mode newly found; more may follow.
            absolute += np.where(np.isfinite(previous), (previous - eigenvalues).clip(min=0), scales)
            previous, errors = eigenvalues - 3 * absolute * np.isfinite(previous), absolute / scales
            error = float(errors.max())
            width = max(axis.width for axis in axes)
            job.note(eigenvalue=eigenvalues[0] / job.box.half**2, error=error, rank=train.rank, width=width)
            bar.describe(f"Training: error {error:.0e}, rank {train.rank}, width {width}")
            if (
                best is None
                or error <= best.errors.max()
                or (eigenvalues < best.eigenvalues - best.errors * scales).any()
            ):
                best = BoxSolution(_network(axes, train), eigenvalues, errors)
            record, idle = (error, 0) if error < 0.7 * record else (record, idle + 1)
            if error <= job.tolerance / 2 or idle >= PATIENCE or job.deadline.passed:
                break
            if (rank_error := float((of_rank / scales).max())) > job.tolerance / 8:
                strictness *= min(0.3, max(1e-2, job.tolerance / 20 / rank_error))
            strictness = min(
                strictness, max(job.tolerance / 10, float((_axis_errors(residuals) / scales).max()) / 100)
            )
            better = [
                _improved(residual, scales, settings, rng, untrained=not turn) for residual in residuals
            ]
            overlaps = {k: new.overlap(axes[k]) for k, new in enumerate(better) if new is not axes[k]}
            axes = better
            train.change_functions([axis.matrices for axis in axes], overlaps)
    assert best is not None
    return best


def _first_axes(job: BoxJob, settings: Settings, operator: Operator, rng: np.random.Generator) -> list[Axis]:
    width = settings.width or 6 + 2 * math.ceil(job.count ** (1 / job.box.dimension))
    even, rules, axes = Rule(np.linspace(-1, 1, settings.panels + 1)), {}, []
    for index, texts in enumerate(operator.factors):
        if texts not in rules:
            rules[texts] = even.following(partial(factors_at, job, index, texts))
        empty = Axis(job, index, texts, rules[texts], settings.activation, np.empty((2, 0)))
        axes.append(empty.widened(width, rng, even, None))
    return axes


def _room(job: BoxJob, settings: Settings, axes: list[Axis]) -> int:
    """How many modes the settings leave room for. Refuses too few."""
    functions = math.prod(axis.mixing.shape[1] for axis in axes)
    for name, room in (("width", functions), ("rank", settings.rank or functions)):
        if room < job.count:
            raise InputError(f"The setting '{name}' is too small for {job.count} modes. Raise it.")
    return min(functions, settings.rank or functions)


def _rank(settings: Settings, operator: Operator, axes: list[Axis], modes: int) -> int:
    states = max(links.shape[0] for links in operator.links)
    each = max(axis.width for axis in axes) * states * max(states, modes) * (1 if len(axes) > 2 else 1e-2)
    affordable = max(modes, math.isqrt(int(limits.BOX_ENTRIES / each)))
    return min(settings.rank or 64 + 4 * modes, affordable)


def _axis_errors(residuals: list[Residual]) -> Array:
    gains = SAFETY * np.sum([residual.errors for residual in residuals], axis=0)
    levels = sum(each.ground for each in residuals) + np.max([each.excited for each in residuals], axis=0)
    return np.maximum(gains, levels) + SAFETY * np.sum([each.quadrature for each in residuals], axis=0)


def _improved(
    residual: Residual, scales: Array, settings: Settings, rng: np.random.Generator, untrained: bool
) -> Axis:
    """Trains an axis that is new or over its share of the tolerance, and widens it if that is not enough."""
    axis, job = residual.axis, residual.axis.job
    share = job.tolerance / (8 * SAFETY * job.box.dimension)
    relative = residual.errors / scales
    error, level = float(relative.sum()), float(((residual.ground + residual.excited) / scales).max())
    extra = 0 if settings.width else min(max(4, axis.width // 3), 1000 - axis.width)
    if (residual.quadrature / scales).max() > share and len(axis.panels.edges) < 300:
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


def _network(axes: list[Axis], train: Train) -> Network:
    """Signs make each mode's mean against a lopsided weight positive."""
    arrays, means = {}, np.ones(1)
    for axis, core in zip(axes[::-1], train.cores[::-1], strict=True):
        weight = np.exp(-axis.rule.points / (1.5 + axis.index)) * np.sqrt(axis.rule.weights)
        means = core @ means @ (weight @ axis.functions(axis.rule)[0])
        means /= np.abs(means).max(initial=1e-300)
        arrays |= {
            f"hidden{axis.index}": axis.hidden,
            f"mixing{axis.index}": axis.mixing,
            f"core{axis.index}": core,
        }
    arrays["core0"] = (arrays["core0"] * np.where(means < 0, -1, 1)[:, None, None])[: train.wanted]
    return Network("separable", axes[0].activation, arrays)
