"""One hidden layer of sine units for each envelope."""

from math import ceil
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basisgen.mesh.wrapping import Wrapping
from basisgen.support.arrays import Array

# By the number of axes: 1/g, or 1/ρ and 1/ρ², for the golden and plastic ratios. Their multiples never bunch.
LOW_DISCREPANCY = {2: [0.6180339887498949], 3: [0.7548776662466927, 0.5698402909980532]}
JITTER = (0.3, 0.7)  # a radius's place within its shell: at 0 the first unit would repeat the constant


class SineNetwork(torch.nn.Module):
    """φ(x) = [1, sin(w_j·x), cos(w_j·x)], with trained frequencies w: (envelope, unit, axis).

    A unit gives both its sine and its cosine, so its phase is left to the last layer, which is solved for.
    """

    def __init__(self, frequencies: Tensor) -> None:
        super().__init__()
        self.frequencies = torch.nn.Parameter(frequencies)

    def forward(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        return sine_features(self.frequencies, points)

    def values(self, points: Tensor) -> Tensor:
        """The features alone."""
        angles = self.frequencies @ points.T
        return torch.cat([angles.new_ones(len(angles), 1, len(points)), angles.sin(), angles.cos()], dim=1)


class PeriodicNetwork(SineNetwork):
    """The same, of a `Wrapping`'s coordinates in place of x. Every feature repeats on periodic walls."""

    def __init__(self, frequencies: Tensor, **wrapping: Any) -> None:
        super().__init__(frequencies)
        for name, array in wrapping.items():
            self.register_buffer(name, torch.as_tensor(array).to(frequencies))

    def forward(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        return sine_features(self.frequencies, *Wrapping(**dict(self.named_buffers()))(points, torch))


def sine_features(
    frequencies: Tensor, points: Tensor, slopes: Tensor | None = None
) -> tuple[Tensor, list[Tensor]]:
    """(point, axis) -> features (envelope, feature, point), and their derivatives along each axis.

    With `slopes` (point, axis, coordinate), the points are other coordinates, which have those derivatives.
    """
    units = frequencies.shape[1]
    angles = frequencies @ points.T
    sines = angles.sin()
    waves = torch.cat([angles.new_ones(len(angles), 1, len(points)), sines, angles.cos(), sines], dim=1)
    rates = torch.cat([torch.zeros_like(frequencies[:, :1]), frequencies, -frequencies], dim=1)
    along = rates[..., None].unbind(2) if slopes is None else [rates @ slope.T for slope in slopes.unbind(1)]
    return waves[:, : 2 * units + 1], [waves[:, units:] * rate for rate in along]


def first_frequencies(
    width: float, envelopes: int, axes: int, reach: float, rng: np.random.Generator, tail: float = 0.0
) -> Array:
    """(envelope, unit, axis), for about `width` features. All but the share `tail` lie within the `reach`.

    One even spread is dealt out among the envelopes, so none repeats another.
    """
    units = max(1, ceil((width / envelopes - 1) / 2))
    points = spread(units * envelopes, axes, rng)
    share = np.linalg.norm(points, axis=1, keepdims=True) ** axes
    beyond = np.maximum(share - (1 - tail), 0) / tail if tail else 0
    points *= reach * (1 - tail) ** (-1 / axes) * (1 + beyond**2)
    owners = rng.permuted(np.tile(np.arange(envelopes), (units, 1)), axis=1)
    return points.reshape(units, envelopes, axes)[np.arange(units)[:, None], owners].swapaxes(0, 1).copy()


def spread(count: int, axes: int, rng: np.random.Generator) -> Array:
    """Points that fill half the unit ball evenly, at random: (count, axes), outward from the centre.

    w and −w give the same features, so half is enough.
    """
    radii = ((np.arange(count) + rng.uniform(*JITTER)) / count) ** (1 / axes)
    if axes == 1:
        return radii[:, None]
    if axes not in LOW_DISCREPANCY:
        directions = rng.normal(size=(count, axes))
        return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    fractions = (np.arange(count)[:, None] * LOW_DISCREPANCY[axes] + rng.random(axes - 1)) % 1
    if axes == 2:
        angle = np.pi * fractions
        return radii[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    height, angle = fractions[:, 0], 2 * np.pi * fractions[:, 1]
    ring = np.sqrt(1 - height**2)
    return radii[:, None] * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
