"""Adam on one mode's quotient, with the paper's rule for when to stop."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from basisgen.solvers.sequential.quotient import Quotient
from basisgen.solvers.sequential.settings import Settings
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

ROUND = 25  # epochs between looks at the stopping rule
_BETAS, _EPSILON = (0.9, 0.999), 1e-8
_VECTORS = ("parameters", "mean", "square", "best")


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

    @staticmethod
    def start(parameters: Any) -> "Training":
        return Training(parameters, 0 * parameters, 0 * parameters, parameters)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {name: on_host(getattr(self, name)) for name in _VECTORS}
        return arrays | {"numbers": np.array([v for name, v in vars(self).items() if name not in _VECTORS])}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array], quotient: Quotient) -> "Training":
        return Training(*(quotient.placed(arrays[name]) for name in _VECTORS), *arrays["numbers"].tolist())


def on_host(array: Any) -> Array:
    return array if isinstance(array, np.ndarray) else array.cpu().numpy()


def train(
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
                _step(
                    state, gradient() / math.hypot(loss, 1) if logarithmic else gradient(), settings, further
                )
                if deadline.passed:
                    break
            if batched:
                _observe(state, quotient(state.parameters)[0])
        if not math.isfinite(state.latest):
            return
        if state.mark - state.lowest > settings.plateau * max(abs(state.lowest), 1e-2):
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
    first, second = _BETAS
    state.mean = first * state.mean + (1 - first) * gradient
    state.square = second * state.square + (1 - second) * gradient * gradient
    spread = (state.square / (1 - second**state.epoch)) ** 0.5 + _EPSILON
    state.parameters = state.parameters - rate / (1 - first**state.epoch) * state.mean / spread
