"""One multilayer perceptron for each mode: training one, and evaluating them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from math import sqrt
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basisgen.networks.layers import Activation, Layer, activate, propagate
from basisgen.networks.trainable import Pullback
from basisgen.support.arrays import Array, library_of


def xavier(
    sizes: Sequence[int], generator: torch.Generator, output_bias: bool = False
) -> tuple[list[Tensor], list[Tensor]]:
    """Xavier's first weights and biases, for layers of these sizes from the inputs to the outputs.

    As in the paper, the last layer has no bias unless `output_bias` is set. They are drawn on the
    generator's device, so a seed gives the same network wherever it is then taken.
    """

    def uniform(bound: float, *shape: int) -> Tensor:
        empty = torch.empty(shape, dtype=torch.float64, device=generator.device)
        return empty.uniform_(-bound, bound, generator=generator)

    shapes = list(pairwise(sizes))
    weights = [uniform(sqrt(6 / (m + n)), m, n) for m, n in shapes]
    # Zero biases would make a tanh or sine network odd in x, and Adam is slow to break that symmetry.
    return weights, [uniform(1 / sqrt(m), n) for m, n in (shapes if output_bias else shapes[:-1])]


@dataclass(frozen=True)
class Perceptron:
    """y = W_L σ(… σ(W_1 x + b_1) …), as a `Trainable`."""

    inputs: int
    outputs: int
    width: int
    depth: int
    activation: Activation

    @property
    def size(self) -> int:
        return 4 * self.width * self.depth

    @property
    def _sizes(self) -> list[int]:
        return [self.inputs, *[self.width] * self.depth, self.outputs]

    def initial(self, rng: np.random.Generator, sharpness: float = 1.0) -> Array:
        weights, biases = xavier(self._sizes, torch.Generator().manual_seed(int(rng.integers(2**63))))
        arrays = [*chain(*zip(weights, biases, strict=False)), weights[-1]]
        parameters = torch.cat([array.ravel() for array in arrays]).numpy()
        parameters[: (self.inputs + 1) * self.width] *= sharpness
        return parameters

    def layers(self, parameters: Any) -> list[Layer]:
        """Views of the flat vector: each layer's weights (input, output) and, but for the last, biases."""
        layers: list[Layer] = []
        start = 0
        for rows, columns in pairwise(self._sizes):
            middle, stop = start + rows * columns, start + (rows + 1) * columns
            biases = parameters[middle:stop] if len(layers) < self.depth else None
            layers.append((parameters[start:middle].reshape(rows, columns), biases))
            start = stop
        return layers

    def prepare(self, inputs: Array) -> Array:
        return inputs

    def apply(self, parameters: Any, prepared: Any) -> tuple[Any, Pullback]:
        library, layers = library_of(parameters), self.layers(parameters)
        jets, slopes = [prepared], []
        for weights, biases in layers[:-1]:
            jet = weights.T @ jets[-1]
            jet[:, 0], slope = activate(self.activation, jet[:, 0] + biases[:, None], library)
            jets.append(jet)
            slopes.append((slope, jet[:, 1:] * 1 if self.activation == "sin" else None))
            jet[:, 1:] *= slope[:, None]

        def pullback(adjoint: Any) -> Any:
            pieces = []
            for index in range(self.depth, 0, -1):
                jet, (slope, tangents) = jets[index], slopes[index - 1]
                pieces.append((jet @ adjoint.mT).sum((0, 1)).reshape(-1))
                weights = layers[index][0]
                adjoint = weights * adjoint if weights.shape[1] == 1 else weights @ adjoint
                # The tangents σ'(z) ∂z depend on z too. But for the sine, σ'' is σ' times a function of σ.
                bend = library.einsum(
                    "mawp,mawp->mwp", adjoint[:, 1:], jet[:, 1:] if tangents is None else tangents
                )
                value = jet[:, 0]
                bend *= value - 0.5 if self.activation == "sigmoid" else value
                if tangents is None:
                    bend *= 2
                adjoint *= slope[:, None]
                adjoint[:, 0] -= bend
                pieces.append(adjoint[:, 0].sum((0, 2)))
            pieces.append((prepared @ adjoint.mT).sum((0, 1)).reshape(-1))
            return library.concatenate(pieces[::-1])

        return layers[-1][0].T @ jets[-1], pullback

    def stack(self, parameters: Array) -> "PerceptronStack":
        return PerceptronStack(torch.tensor(parameters), **vars(self))


class PerceptronStack(torch.nn.Module):
    """Feature j is the perceptron with row j of `rows` as its parameters."""

    def __init__(self, rows: Tensor, **options: Any) -> None:
        super().__init__()
        self.rows, self.options = torch.nn.Parameter(rows), options

    def forward(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        """(point, axis) -> features (output, mode, point), and their derivatives along each axis."""
        shape = Perceptron(**self.options)
        values, gradients = zip(
            *(propagate(shape.layers(row), shape.activation, points, torch) for row in self.rows), strict=True
        )
        return torch.stack(values).permute(2, 0, 1), list(torch.stack(gradients).permute(3, 2, 0, 1))
