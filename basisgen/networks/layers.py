"""A multilayer perceptron's values and input gradients, in closed form, on numpy arrays or torch tensors.

Training and the evaluation of a stored network share this code, and only training needs torch.
"""

from collections.abc import Sequence
from typing import Any, Literal

Activation = Literal["tanh", "sigmoid", "sin"]
Layer = tuple[Any, Any]  # weights (input, output), and biases (output,) or None


def activate(activation: Activation, argument: Any, library: Any) -> tuple[Any, Any]:
    """σ(z) and σ'(z). `library` is numpy or torch."""
    if activation == "sin":
        return library.sin(argument), library.cos(argument)
    if activation == "sigmoid":
        value = (1 + library.tanh(argument / 2)) / 2
        return value, value * (1 - value)
    value = library.tanh(argument)
    return value, 1 - value * value


def curvature(activation: Activation, value: Any, slope: Any) -> Any:
    """σ''(z), from what `activate` gave."""
    if activation == "sin":
        return -value
    return slope * (1 - 2 * value) if activation == "sigmoid" else -2 * value * slope


def propagate(layers: Sequence[Layer], activation: Activation, inputs: Any, library: Any) -> tuple[Any, Any]:
    """y = W_L σ(… σ(W_1 x + b_1) …) + b_L as (point, output), and ∂y/∂x as (point, output, axis).

    The chain rule runs from whichever end is narrower.
    """
    values, slopes = inputs, []
    for index, (weights, biases) in enumerate(layers):
        values = values @ weights if biases is None else values @ weights + biases
        if index < len(layers) - 1:
            values, slope = activate(activation, values, library)
            slopes.append(slope)
    matrices = [weights for weights, _ in layers]
    forward = len(matrices[0]) <= values.shape[1]
    if not forward:
        matrices, slopes = [matrix.T for matrix in reversed(matrices)], slopes[::-1]
    chain = matrices[0][:, None, :]
    for slope, matrix in zip(slopes, matrices[1:], strict=True):
        chain = (chain * slope) @ matrix
    return values, library.moveaxis(chain, 0, 2 if forward else 1)
