"""The network of `sine.py` as a torch module, for autograd."""

from typing import Any

import torch
from torch import Tensor

from basisgen.mesh.wrapping import Wrapping


class SineNetwork(torch.nn.Module):
    def __init__(self, frequencies: Tensor) -> None:
        super().__init__()
        self.frequencies = torch.nn.Parameter(frequencies)

    def forward(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        return sine_features(self.frequencies, points)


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
