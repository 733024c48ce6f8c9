"""One multilayer perceptron for each mode: training one, and evaluating them all."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basisgen.networks.layers import Activation, Layer, activate, propagate
from basisgen.networks.mlp import MLP
from basisgen.networks.trainable import Pullback, library_of
from basisgen.support.arrays import Array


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

    def initial(self, rng: np.random.Generator, sharpness: float = 1.0) -> Array:
        generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        network = MLP(self.inputs, self.outputs, width=self.width, depth=self.depth, generator=generator)
        parameters = np.concatenate([array.ravel() for layer in network.to_numpy() for array in layer][:-1])
        parameters[: (self.inputs + 1) * self.width] *= sharpness
        return parameters

    def layers(self, parameters: Any) -> list[Layer]:
        """Views of the flat vector: each layer's weights (input, output) and, but for the last, biases."""
        layers: list[Layer] = []
        start = 0
        for rows, columns in pairwise([self.inputs, *[self.width] * self.depth, self.outputs]):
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
