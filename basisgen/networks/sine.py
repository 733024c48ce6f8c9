"""One hidden layer of sine units for each envelope."""

import numpy as np
import torch
from torch import Tensor

from basisgen.support.arrays import Array


class SineNetwork(torch.nn.Module):
    """φ(x) = [1, sin(w_j·x), cos(w_j·x)], with trained frequencies w: (envelope, unit, axis).

    A unit gives both its sine and its cosine, so its phase is left to the last layer, which is solved for.
    """

    def __init__(self, frequencies: Tensor) -> None:
        super().__init__()
        self.frequencies = torch.nn.Parameter(frequencies)

    def forward(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        """(point, axis) -> features (envelope, feature, point), and their derivatives along each axis."""
        frequencies = self.frequencies
        units = frequencies.shape[1]
        angles = frequencies @ points.T
        sines = angles.sin()
        waves = torch.cat([angles.new_ones(len(angles), 1, len(points)), sines, angles.cos(), sines], dim=1)
        rates = torch.cat([torch.zeros_like(frequencies[:, :1]), frequencies, -frequencies], dim=1)
        return waves[:, : 2 * units + 1], [waves[:, units:] * rate[..., None] for rate in rates.unbind(2)]


def spread(count: int, axes: int, rng: np.random.Generator) -> Array:
    """Points that fill half the unit ball evenly, at random: (count, axes), outward from the centre.

    w and −w give the same features, so half is enough.
    """
    radii = ((np.arange(count) + rng.uniform(0.3, 0.7)) / count) ** (1 / axes)
    if axes == 1:
        return radii[:, None]
    steps = {2: [0.6180339887498949], 3: [0.7548776662466927, 0.5698402909980532]}[axes]
    turns = (np.arange(count)[:, None] * steps + rng.random(axes - 1)) % 1
    if axes == 2:
        return radii[:, None] * np.column_stack([np.cos(np.pi * turns), np.sin(np.pi * turns)])
    height, angle = turns[:, 0], 2 * np.pi * turns[:, 1]
    ring = np.sqrt(1 - height**2)
    return radii[:, None] * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
