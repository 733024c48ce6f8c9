"""Adam on one mode's quotient after another, with the paper's rule for when to stop."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from basisgen.solvers.job import Job
from basisgen.solvers.sequential.quotient import Quotient
from basisgen.solvers.sequential.settings import Settings
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar
from basisgen.support.threads import one_thread_each

log = logging.getLogger(__name__)

ROUND = 25  # epochs between looks at the stopping rule
BETAS, EPSILON = (0.9, 0.999), 1e-8  # Adam's published values
LEAST_SIZE = 1e-2  # a plateau is relative to the quotient, or to this for one near zero
TIME_SHARE = 0.95  # of the time left: the rest checks the modes
NOVELTY, UNTRAINED_NOVELTY = 1e-4, 0.05  # of a start, at least; one with no time to train must be well apart
NO_TIME, SAVE_EVERY = 0.1, 0.2  # seconds: too few to train in; and between checkpoints, which slow an epoch
SHARPNESSES = 2.0 ** np.arange(8)  # tried in order, as the smoothest start trains best

Accept = Callable[[list[Any], "Training"], bool]  # given the earlier modes: whether this one is good enough
_VECTORS = ("parameters", "mean", "square", "best")
_HISTORY = ("seconds", "epoch", "mode", "eigenvalue")


@dataclass(eq=False)
class Training:
    """One mode's training so far: enough to go on exactly as if it had never stopped."""

    parameters: Any
    mean: Any  # Adam's running moments of the gradient
    square: Any
    best: Any  # the parameters with the lowest quotient yet
    lowest: float = math.inf
    latest: float = math.inf
    epoch: float = 0
    last_epoch: float = math.inf  # known once the threshold is crossed or a plateau is reached
    mark: float = math.inf  # `lowest`, when it last fell by more than the plateau allows
    mark_epoch: float = 0

    def to_arrays(self) -> dict[str, Array]:
        arrays = {name: _on_host(getattr(self, name)) for name in _VECTORS}
        return arrays | {"numbers": np.array([v for name, v in vars(self).items() if name not in _VECTORS])}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array], quotient: Quotient) -> "Training":
        return Training(*(quotient.placed(arrays[name]) for name in _VECTORS), *arrays["numbers"].tolist())


def _on_host(array: Any) -> Array:
    return array if isinstance(array, np.ndarray) else array.cpu().numpy()


def _train(
    quotient: Quotient,
    state: Training,
    settings: Settings,
    mode: int,
    threshold: float,
    rng: Callable[[int], np.random.Generator],
    deadline: Deadline,
) -> Iterator[None]:
    """Advances `state`, and yields after each round of epochs, until the mode is done or time is up.

    `mode` counts from 1. `threshold` is the quotient below which the last epochs begin. `rng(epoch)` gives
    the stream that a round draws its batches from.
    """
    batched = settings.batch_size is not None and settings.batch_size < len(quotient)
    logarithmic = quotient.p != 2 if settings.logarithmic is None else settings.logarithmic
    further = settings.epochs + mode * settings.epochs_per_mode
    while (left := min(state.last_epoch, settings.max_epochs) - state.epoch) > 0:
        stream = rng(int(state.epoch)) if batched else None
        with np.errstate(all="ignore"):
            for _ in range(int(min(left, ROUND))):
                if stream is None:
                    value, loss, gradient = quotient(state.parameters)
                    _observe(state, value)
                else:
                    chosen = stream.choice(len(quotient), settings.batch_size, replace=False, shuffle=False)
                    _, loss, gradient = quotient.batch(np.asarray(chosen))(state.parameters)
                # asinh stands for the logarithm, as a quotient may be zero or negative.
                slope = gradient() / math.hypot(loss, 1) if logarithmic else gradient()
                _step(state, slope, settings, further)
                if deadline.passed:
                    break
            if batched:
                _observe(state, quotient(state.parameters)[0])
        if not math.isfinite(state.latest):
            return
        if state.mark - state.lowest > settings.plateau * max(abs(state.lowest), LEAST_SIZE):
            state.mark, state.mark_epoch = state.lowest, state.epoch
        if state.lowest <= threshold or state.epoch - state.mark_epoch >= settings.patience:
            state.last_epoch = min(state.last_epoch, state.epoch + further)
        yield
        if deadline.passed:
            return


def _observe(state: Training, value: float) -> None:
    state.latest = value
    if value < state.lowest:
        state.lowest, state.best = value, state.parameters


def _step(state: Training, gradient: Any, settings: Settings, further: int) -> None:
    if settings.schedule == "cosine":  # the end is not known until the last epochs begin, so it spans those
        end = min(state.last_epoch, settings.max_epochs)
        rate = settings.rate(max(0, state.epoch - max(0, end - further)), max(1, int(min(further, end))))
    else:
        rate = settings.rate(state.epoch, settings.max_epochs)
    state.epoch += 1
    first, second = BETAS
    state.mean = first * state.mean + (1 - first) * gradient
    state.square = second * state.square + (1 - second) * gradient * gradient
    spread = (state.square / (1 - second**state.epoch)) ** 0.5 + EPSILON
    state.parameters = state.parameters - rate / (1 - first**state.epoch) * state.mean / spread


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
    with one_thread_each(), progress_bar("Training", job.count) as bar:
        bar.advance(len(rows))
        for mode in range(len(rows) + 1, job.count + 1):
            allowance = Deadline(TIME_SHARE * job.deadline.remaining * mode / sum(range(mode, job.count + 1)))
            if saved:
                state, saved = Training.from_arrays(saved, quotient), {}
            else:
                least = NOVELTY if allowance.remaining > NO_TIME else UNTRAINED_NOVELTY
                state = _fresh(quotient, job.rng(mode), least)
            before = (job.history["epoch"] or [0])[-1] - state.epoch
            threshold, kept, reason = -math.inf, Deadline(0), ""
            if lows and settings.threshold is not None:
                threshold = lows[-1] + settings.threshold / scale
            for _ in _train(quotient, state, settings, mode, threshold, partial(job.rng, mode), allowance):
                job.note(epoch=before + state.epoch, mode=mode, eigenvalue=state.latest * scale)
                bar.describe(f"Mode {mode}, epoch {state.epoch:.0f}: {state.lowest * scale:.6g}")
                if accept is not None and accept(rows, state):
                    reason = "it has met its tolerance"
                    break
                if kept.passed:
                    arrays = {name: np.array(job.history[name]) for name in _HISTORY} | state.to_arrays()
                    done = {"rows": np.array([_on_host(row) for row in rows]), "lows": np.array(lows)}
                    job.checkpoint.save("sequential", arrays | done)
                    kept = Deadline(SAVE_EVERY)
            if not math.isfinite(state.lowest * scale):
                raise InputError(f"The quotient of mode {mode} is not finite in float64. Use --method block.")
            reason = reason or ("it has diverged" if not math.isfinite(state.latest) else "")
            reason = reason or ("its time is up" if allowance.passed else "it has taken all its epochs")
            log.info("Mode %d: %.6g after %d epochs; %s", mode, state.lowest * scale, state.epoch, reason)
            rows.append(state.best)
            lows.append(state.lowest)
            quotient = quotient.with_mode(state.best)
            bar.advance()
    return np.array([_on_host(row) for row in rows])


def _fresh(quotient: Quotient, rng: np.random.Generator, least: float) -> Training:
    """A new network is smooth. If the earlier modes all but span it, rounding would swamp what is left."""
    for sharpness in SHARPNESSES:
        parameters = quotient.placed(quotient.network.initial(rng, sharpness))
        if quotient.novelty(parameters) > least:
            break
    return Training(parameters, 0 * parameters, 0 * parameters, parameters)
