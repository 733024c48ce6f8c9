"""Adam with a learning-rate schedule, for the solvers that train as the paper does."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import torch

from basisgen.support.settings import check_range

FLOOR = 0.01  # of the rate, where "cosine" ends: at zero its last epochs would be wasted


@dataclass(frozen=True)
class AdamSettings:
    """A solver's settings inherit from these, so that its settings file stays flat."""

    learning_rate: float = 5e-3
    schedule: Literal["constant", "step", "cosine"] = "constant"
    decay: float = 0.95  # "step" multiplies the rate by this …
    decay_every: int = 1000  # … once in this many epochs

    def __post_init__(self) -> None:
        check_range(self, "learning_rate", "decay_every", above=0)
        check_range(self, "decay", above=0, at_most=1)

    def rate(self, epoch: float, epochs: int) -> float:
        """The learning rate at an epoch. "cosine" falls to a hundredth of it over `epochs`."""
        if self.schedule == "step":
            return self.learning_rate * self.decay ** (epoch // self.decay_every)
        if self.schedule == "cosine":
            wave = math.cos(math.pi * min(1, epoch / epochs))
            return self.learning_rate * ((1 + FLOOR) / 2 + (1 - FLOOR) / 2 * wave)
        return self.learning_rate


class Adam:
    def __init__(self, parameters: Iterable[torch.Tensor], settings: AdamSettings, epochs: int) -> None:
        self._settings, self._epochs = settings, epochs
        self._optimiser = torch.optim.Adam(parameters, settings.learning_rate, fused=True)

    def step(self, loss: torch.Tensor, epoch: float) -> None:
        """One step down the loss, at the schedule's rate for this epoch."""
        self._optimiser.param_groups[0]["lr"] = self._settings.rate(epoch, self._epochs)
        self._optimiser.zero_grad()
        loss.backward()
        self._optimiser.step()

    def state(self) -> dict[str, torch.Tensor]:
        """The moments and the count of steps, as the tensors that `step` updates in place."""
        state = self._optimiser.state
        for parameter in self._optimiser.param_groups[0]["params"]:
            if parameter not in state:
                moments = {name: torch.zeros_like(parameter) for name in ("exp_avg", "exp_avg_sq")}
                state[parameter] = {"step": parameter.new_zeros((), dtype=torch.float32), **moments}
        return {
            f"{name}{index}": torch.atleast_1d(tensor)
            for index, parameter in enumerate(self._optimiser.param_groups[0]["params"])
            for name, tensor in state[parameter].items()
        }
