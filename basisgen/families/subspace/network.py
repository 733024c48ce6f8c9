"""A perceptron from the parameters to a few vectors of the subspace, trained with no data.

The loss is the expected Σ log(λ_k + σ) of those vectors' Ritz values. Its gradient is the pencil's residual,
so it is written out here, and neither training nor a query has to load torch.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from basisgen.families.subspace import ritz
from basisgen.networks.weights import Weights
from basisgen.solvers.job import Job
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

KIND = "subspace-mlp"  # layer_0 to layer_2: (input + 1, output), with the bias last; option: `corrections`
# Tuned on benchmarks/families.py. They decide how many corrections a query needs, never the estimate.
WIDTH, WIDTH_PER_RANGE, EPOCHS, EPOCHS_PER_RANGE, MOST_EPOCHS = 16, 6, 200, 90, 1200
BATCH = 8  # members a step
RATE, WARMING = 0.03, 0.05  # Adam's highest rate, and the share of the steps that lead up to it
MOMENTS, TINY_GRADIENT = (0.9, 0.99), 1e-12
GUARD = 0.02  # the weight in the loss of each vector beyond the wanted modes
NOTES, NOTED = 8, 32  # times in the training that the loss is recorded, always for the same so many members

Pencils = Callable[[Array], tuple[Array, Array]]  # from some members' numbers to their M and K + σM


def outputs(network: Weights, inputs: Array) -> Array:
    """(member, range) -> (member, row, vector)"""
    layers = [network.arrays[f"layer_{number}"] for number in range(3)]
    return _forward(layers, inputs)[-1].reshape(len(inputs), -1, network.options["vectors"])


def _forward(layers: list[Array], inputs: Array) -> list[Array]:
    """What enters each layer, and what leaves the last."""
    signals = [inputs]
    for layer in layers:
        total = signals[-1] @ layer[:-1] + layer[-1]
        signals.append(total if layer is layers[-1] else np.tanh(total))
    return signals


def trained(job: Job, inputs: Array, pencils: Pencils, shape: tuple[int, int], deadline: Deadline) -> Weights:
    """Its output has the `shape` (function, vector), and is at first the subspace's leading functions."""
    ranges, vectors, settings, rng = inputs.shape[1], shape[1], job.settings, job.rng(8)
    width = settings.width or WIDTH + WIDTH_PER_RANGE * ranges
    epochs = (
        min(EPOCHS + EPOCHS_PER_RANGE * ranges, MOST_EPOCHS) if settings.epochs is None else settings.epochs
    )
    shapes = pairwise((ranges, width, width, shape[0] * vectors))
    layers = [rng.standard_normal((rows + 1, columns)) / np.sqrt(rows + 1) for rows, columns in shapes]
    layers[-1] *= 0
    layers[-1][-1] = np.eye(*shape).ravel()
    rates = [1.0, 1 / np.sqrt(width), 1 / np.sqrt(width)]
    means, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    weights = np.where(np.arange(vectors) < job.count, 1, GUARD)

    def descent(members: Array) -> tuple[float, list[Array]]:
        (mass, energy), signals = pencils(members), _forward(layers, inputs[members])
        trial = signals.pop().reshape(len(members), -1, vectors)
        heavy, stiff = mass @ trial, energy @ trial
        inverses, mixes = ritz.largest(trial.swapaxes(1, 2) @ heavy, trial.swapaxes(1, 2) @ stiff, vectors)
        residuals = (stiff @ mixes - heavy @ mixes / inverses[:, None]) * weights
        back, gradients = 2 * (residuals @ mixes.swapaxes(1, 2)).reshape(len(members), -1) / len(members), []
        for layer, signal in zip(layers[::-1], signals[::-1], strict=True):
            gradients.append(np.insert(signal, signal.shape[1], 1, axis=1).T @ back)
            back = (back @ layer[:-1].T) * (1 - signal**2)
        return -float(np.log(inverses[:, : job.count]).sum(axis=1).mean()), gradients[::-1]

    for epoch in range(epochs + 1):
        if (last := epoch == epochs or deadline.passed) or epoch % -(-epochs // NOTES) == 0:
            job.note(epoch=epoch, width=width, loss=descent(np.arange(NOTED))[0])
        if last:
            break
        share, fading = (epoch + 1) / epochs, 1 - np.power(MOMENTS, epoch + 1)
        rate = RATE * min(share / WARMING, 1 - share + 1 / epochs) * np.sqrt(fading[1]) / fading[0]
        gradients = descent(rng.integers(len(inputs), size=BATCH))[1]
        for layer, own, mean, square, gradient in zip(layers, rates, means, squares, gradients, strict=True):
            mean += (1 - MOMENTS[0]) * (gradient - mean)
            square += (1 - MOMENTS[1]) * (gradient**2 - square)
            layer -= rate * own * mean / (np.sqrt(square) + TINY_GRADIENT)
    arrays = {f"layer_{number}": layer for number, layer in enumerate(layers)}
    return Weights(KIND, arrays, {"vectors": vectors, "corrections": 0})
