"""The modes in turn: train one, store it, and go on to the next."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from threadpoolctl import threadpool_limits

from basisgen.arrays import Array
from basisgen.deadline import Deadline
from basisgen.elements.adapt import Yardstick
from basisgen.elements.assembly import rule_for
from basisgen.errors import InputError
from basisgen.geometry.quadrature import Quadrature, quadrature
from basisgen.modes import Modes
from basisgen.networks.catalogue import to_weights
from basisgen.operators import Operator
from basisgen.problem import Problem
from basisgen.progress import progress_bar
from basisgen.solvers.job import Job, Solution, linear_tolerance
from basisgen.solvers.judge import judge
from basisgen.solvers.sequential.quotient import Points, Quotient
from basisgen.solvers.sequential.setup import training_rule, trial_functions
from basisgen.solvers.sequential.training import ROUND, Training, on_host, train

Accept = Callable[[list[Any], Training], bool]  # given the earlier modes: whether this one is accurate enough
_HISTORY = ("seconds", "epoch", "mode", "eigenvalue")


def default_tolerance(problem: Problem) -> float:
    return linear_tolerance(problem) if problem.operator.p == 2 else 1e-3


def solve(job: Job) -> Solution:
    problem, operator, settings = job.problem, job.problem.operator, job.settings
    accuracy = max(job.tolerance / 10, min(job.tolerance, linear_tolerance(problem)) / 2)
    yardstick = job.yardstick(min(accuracy, 1e-3 if problem.domain.mesh.dimension == 3 else 1e-4), share=0.3)
    space = yardstick.system.space
    envelope, network = trial_functions(problem, yardstick.system, settings)
    unit = float(yardstick.scales.min())
    scale = unit ** (operator.p / 2)
    points = Points.of(*training_rule(space.mesh, settings, job.count, network), envelope, operator, unit)
    quotient = Quotient.of(network, points, operator, job.device, settings.penalty / scale)
    rule = quadrature(space.mesh, rule_for(space, operator).degree + 4)
    accept = None
    if operator.p == 2:
        accept = _Referee(job, yardstick, unit, lambda: Quotient.of(
            network, Points.of(rule, rule.weights, envelope, operator, unit), operator, job.device
        ))  # fmt: skip
    rows = train_in_turn(job, quotient, scale, accept)
    together = np.tile(np.eye(job.count), (operator.components, 1))
    modes = _orthonormal(Modes(envelope, to_weights(network.stack(rows)), together), operator, rule)
    return judge(operator, modes, rule, yardstick, mix=False)


def train_in_turn(job: Job, quotient: Quotient, scale: float, accept: Accept | None = None) -> Array:
    """The parameters of each mode's network: (mode, parameter). The quotient is in units of `scale`.

    Keeps the job's history and checkpoint, and shares the time that is left among the modes that are left.
    """
    settings, saved = job.settings, job.checkpoint.load("sequential")
    rows = [quotient.placed(row) for row in saved.get("rows", ())]
    lows = saved["lows"].tolist() if saved else []
    for name in _HISTORY if saved else ():
        job.history[name][:] = saved[name].tolist()
    for row in rows:
        quotient = quotient.with_mode(row)
    # An epoch's matrices are too small to gain from threads, which would only wait for each other.
    with threadpool_limits(1, "blas"), progress_bar("Training", job.count) as bar:
        bar.advance(len(rows))
        for mode in range(len(rows) + 1, job.count + 1):
            fresh = Training.start(quotient.placed(quotient.network.initial(job.rng(mode))))
            state, saved = Training.from_arrays(saved, quotient) if saved else fresh, {}
            before = (job.history["epoch"] or [0])[-1] - state.epoch
            allowance = Deadline(0.95 * job.deadline.remaining * mode / sum(range(mode, job.count + 1)))
            threshold = (
                lows[-1] + settings.threshold / scale
                if lows and settings.threshold is not None
                else -math.inf
            )
            kept = Deadline(0)
            for _ in train(quotient, state, settings, mode, threshold, partial(job.rng, mode)):
                job.note(epoch=before + state.epoch, mode=mode, eigenvalue=state.latest * scale)
                bar.describe(f"Mode {mode}, epoch {state.epoch:.0f}: {state.lowest * scale:.6g}")
                if (accept is not None and accept(rows, state)) or allowance.passed:
                    break
                if kept.passed:
                    arrays = {name: np.array(job.history[name]) for name in _HISTORY} | state.to_arrays()
                    done = {"rows": np.array([on_host(row) for row in rows]), "lows": np.array(lows)}
                    job.checkpoint.save("sequential", arrays | done)
                    kept = Deadline(0.2)
            if not math.isfinite(state.lowest * scale):
                raise InputError(f"The quotient of mode {mode} is not finite in float64. Use --method block.")
            rows.append(state.best)
            lows.append(state.lowest)
            quotient = quotient.with_mode(state.best)
            bar.advance()
    return np.array([on_host(row) for row in rows])


class _Referee:
    """Accepts a mode that is well within the tolerance of finite elements, on the rule that judges it."""

    def __init__(self, job: Job, yardstick: Yardstick, unit: float, make: Callable[[], Quotient]) -> None:
        self._targets = yardstick.pairs.values[: job.count] / unit
        self._scales = yardstick.scales / unit
        # A mode's error passes into the later ones, so each may use only part of the tolerance.
        self._margins = 0.5 * (job.tolerance - yardstick.errors) * self._scales
        self._make = make
        self._quotient: Quotient | None = None

    def __call__(self, rows: list[Any], state: Training) -> bool:
        index = len(rows)
        target, margin = self._targets[index], self._margins[index]
        near = state.lowest <= target + margin
        if not near and (
            state.epoch % (20 * ROUND) or state.lowest > target + margin + 0.05 * self._scales[index]
        ):
            return False
        if state.epoch % (4 * ROUND):
            return False
        quotient = self._quotient or self._make()
        for row in rows[quotient.modes.shape[1] :]:
            quotient = quotient.with_mode(row)
        self._quotient = quotient
        return bool(quotient(state.best)[0] <= target + margin)


def _orthonormal(modes: Modes, operator: Operator, rule: Quadrature) -> Modes:
    """Gram-Schmidt, as a QR factorisation: the networks may be too nearly dependent for their Gram matrix."""
    values = modes.at(rule)[0] * np.sqrt(rule.weights * operator.density.at(rule))
    columns = values.reshape(len(values), -1).T
    sizes = np.linalg.norm(columns, axis=0)
    upper = np.linalg.qr(columns / sizes, mode="r")
    turn = solve_triangular(upper + 1e-300 * np.eye(len(upper)), np.eye(len(upper)), check_finite=False)
    if (lost := ~(np.abs(turn).max(axis=0) < 1e9)).any():
        raise InputError(
            f"The sequential solver found only {lost.argmax()} independent modes. "
            "Ask for fewer, allow more time or a wider network, or use --method block."
        )
    return replace(modes, coefficients=modes.coefficients @ (turn / sizes[:, None]))
