"""The paper's network: a multilayer perceptron with Xavier's initialisation."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from basisgen.networks.layers import Activation, Layer, propagate
from basisgen.support.arrays import Array


class MLP(torch.nn.Module):
    """y = W_L σ(… σ(W_1 x + b_1) …), with `depth` ≥ 1 hidden layers of `width` units, in float64.

    As in the paper, the last layer has no bias unless `output_bias` is set. Weights are drawn on the
    generator's device, so a seed gives the same network wherever `.to(device)` then takes it.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int = 1,
        *,
        width: int,
        depth: int,
        activation: Activation = "tanh",
        output_bias: bool = False,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.activation = activation

        def uniform(bound: float, *shape: int) -> torch.nn.Parameter:
            empty = torch.empty(shape, dtype=torch.float64, device=generator.device)
            return torch.nn.Parameter(empty.uniform_(-bound, bound, generator=generator))

        shapes = list(pairwise([inputs, *[width] * depth, outputs]))
        self.weights = torch.nn.ParameterList(uniform(math.sqrt(6 / (m + n)), m, n) for m, n in shapes)
        # Zero biases would make a tanh or sine network odd in x, and Adam is slow to break that symmetry.
        biased = shapes if output_bias else shapes[:-1]
        self.biases = torch.nn.ParameterList(uniform(1 / math.sqrt(m), n) for m, n in biased)

    def layers(self) -> list[Layer]:
        return list(zip(self.weights, [*self.biases, None], strict=False))

    def forward(self, points: Tensor, axes: int | None = None) -> tuple[Tensor, Tensor]:
        """Values (point, output), and gradients (point, output, axis) in the first `axes` inputs."""
        return propagate(self.layers(), self.activation, points, torch, axes)

    def to_numpy(self) -> list[tuple[Array, Array]]:
        """A copy of the layers, for `layers.propagate` with numpy. A missing bias becomes zeros."""
        filled = [(w, torch.zeros_like(w[0]) if b is None else b) for w, b in self.layers()]
        return [(w.detach().cpu().numpy().copy(), b.detach().cpu().numpy().copy()) for w, b in filled]
