"""A basis on a box as a torch module."""

from dataclasses import replace
from typing import Any

import torch

from basisgen.solvers.box.envelope import Envelope
from basisgen.solvers.box.network import Network
from basisgen.support.arrays import rounding_of


class BoxModule(torch.nn.Module):
    """(point, axis) -> (mode, point); NaN outside the box. Autograd gives derivatives of any order."""

    def __init__(self, envelope: Envelope, network: Network) -> None:
        super().__init__()
        self._envelope, self._network = envelope, network
        for name, array in network.arrays.items():
            self.register_buffer(name, torch.tensor(array))

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        box = self._envelope.box
        arrays: dict[str, Any] = dict(self.named_buffers())
        unit = box.to_unit(box.rows(points.to(next(self.buffers()))))
        inside = box.contains(unit, rounding_of(points))[:, None]
        [values] = replace(self._network, arrays=arrays).jet(self._envelope, unit.where(inside, 0), 0, torch)
        return (values * box.amplitude).where(inside, torch.nan).T
