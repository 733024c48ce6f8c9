"""A hidden layer for each mode: sine units, and localised ones for peaks where the mode is not smooth."""

from collections.abc import Sequence
from itertools import accumulate, combinations_with_replacement

import torch
from torch import Tensor

BLOCK, FEWEST_POINTS = 200_000, 64  # angles at once, to stay in the cache; on fewer points overhead rules
LEAST_EXPONENT = -100  # of a bell: far below rounding, yet its products are never subnormal, which is slow


def bumps(centres: Tensor, shapes: Tensor, points: Tensor) -> Tensor:
    """exp(−|y|²/2) times 1, y_a and y_a·y_b, where y = shape·(x − centre).

    Returns the values and then the derivatives along each axis: (unit, monomial, 1 + axis, point).
    """
    axes = points.shape[1]
    y = shapes @ (points.T - centres[..., None])
    bell = (-0.5 * (y * y).sum(dim=1, keepdim=True)).clamp(min=LEAST_EXPONENT).exp()
    rates = -shapes.mT @ y
    base = torch.cat([bell, bell * rates], dim=1)
    rows = torch.cat([torch.zeros_like(shapes[..., :1]), shapes], dim=2)[..., None]  # the derivatives of y

    def times(jet: Tensor, axis: int) -> Tensor:
        return torch.addcmul(jet * y[:, axis, None], jet[:, :1], rows[:, axis])

    linear = [times(base, a) for a in range(axes)]
    quadratic = [times(linear[a], b) for a, b in combinations_with_replacement(range(axes), 2)]
    return torch.stack([base, *linear, *quadratic], dim=1)


class PeakedNetwork(torch.nn.Module):
    """net_mi(x) = bias_mi + Σ (a sin w·x + b cos w·x) + Σ amplitudes·bumps, for envelope m and mode i.

    Mode i has the next `waves[i]` sine units of every envelope, and the next `peaks[i]` localised units.
    """

    def __init__(
        self,
        biases: Tensor,  # (envelope, mode)
        frequencies: Tensor,  # (envelope, unit, axis)
        sines: Tensor,  # (envelope, unit)
        cosines: Tensor,
        centres: Tensor,  # (unit, axis)
        shapes: Tensor,  # (unit, axis, axis)
        amplitudes: Tensor,  # (unit, monomial)
        carriers: Tensor,  # (envelope, unit): 1 for the envelope that the unit multiplies
        waves: Sequence[int],
        peaks: Sequence[int],
    ) -> None:
        super().__init__()
        self.options = {"waves": list(waves), "peaks": list(peaks)}
        self.biases, self.frequencies, self.sines, self.cosines = map(
            torch.nn.Parameter, (biases, frequencies, sines, cosines)
        )
        self.centres, self.shapes, self.amplitudes, self.carriers = map(
            torch.nn.Parameter, (centres, shapes, amplitudes, carriers)
        )

    def forward(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        """(point, axis) -> outputs (envelope, mode, point), and their derivatives along each axis."""
        step = max(FEWEST_POINTS, BLOCK // (len(self.biases) * max(self.options["waves"]) + 1))
        jets = torch.cat([self._jets(part) for part in points.split(step)], dim=-1)
        return jets[:, :, 0] + self.biases[..., None], list(jets[:, :, 1:].unbind(2))

    def _jets(self, points: Tensor) -> Tensor:
        """(envelope, mode, 1 + axis, point)"""
        outputs = []
        for waves, peaks in zip(*map(_slices, (self.options["waves"], self.options["peaks"])), strict=True):
            rates, a, b = self.frequencies[:, waves], self.sines[:, waves, None], self.cosines[:, waves, None]
            angles = rates @ points.T
            jets = torch.cat([a, -b * rates], dim=2).mT @ angles.sin()
            jets = jets + torch.cat([b, a * rates], dim=2).mT @ angles.cos()
            units = bumps(self.centres[peaks], self.shapes[peaks], points).flatten(2).flatten(0, 1)
            readout = (self.carriers[:, peaks, None] * self.amplitudes[peaks]).flatten(1)
            outputs.append(jets + (readout @ units).view_as(jets))
        return torch.stack(outputs, dim=1)


def _slices(counts: Sequence[int]) -> list[slice]:
    return [slice(stop - count, stop) for count, stop in zip(counts, accumulate(counts), strict=True)]
