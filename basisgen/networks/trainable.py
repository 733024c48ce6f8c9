"""A small network as a function of one flat vector of parameters, with its derivatives written out.

An epoch of such a network is a few dozen small array operations, and autograd's bookkeeping would cost
several times as much as they do. The same code runs on numpy arrays and, off the CPU, on torch tensors.

A jet holds a quantity and its derivatives in space: (member, 1 + axis, channel, point).
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch

from basisgen.support.arrays import Array

Pullback = Callable[[Any], Any]  # a loss's derivative in the outputs' jet -> its derivative in the parameters


class Trainable(Protocol):
    @property
    def size(self) -> int:
        """How many numbers it holds for each entry of a jet, at most."""
        ...

    def initial(self, rng: np.random.Generator, sharpness: float = 1.0) -> Array:
        """(parameter,). A `sharpness` above 1 asks for finer features than usual."""
        ...

    def prepare(self, inputs: Array) -> Array:
        """Whatever can be worked out from the inputs' jet once and for all. The point axis stays last."""
        ...

    def apply(self, parameters: Any, prepared: Any) -> tuple[Any, Pullback]:
        """The outputs' jet, and its pullback."""
        ...

    def stack(self, parameters: Array) -> torch.nn.Module:
        """The networks with these (mode, parameter) as one of `catalogue`: an output for each envelope."""
        ...
