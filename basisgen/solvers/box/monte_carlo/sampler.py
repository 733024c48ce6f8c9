"""Random points from a product of histograms, one an axis, that follow the modes as they are trained."""

from collections.abc import Mapping

import torch
from torch import Tensor

from basisgen.solvers.box.envelope import Envelope
from basisgen.support.arrays import Array

_CELLS = 128  # of a histogram: fewer blur a narrow mode, and more are noisy
_MEMORY = 0.98  # a histogram averages about fifty batches
_MOST_UNIFORM = 0.2  # of an axis's points; in many dimensions 1/d, or hardly a point would be all in the mode
_INSIDE = 1e-12  # of a cell: no point lies on the boundary, where a potential may be infinite


class Sampler:
    def __init__(self, envelope: Envelope, adaptive: bool, generator: torch.Generator, device: str) -> None:
        self.generator, self._adaptive, self._device = generator, adaptive, device
        dimension = envelope.box.dimension
        self._floor = min(_MOST_UNIFORM, 1 / dimension)  # the share of an axis kept uniform, for the tails
        self._masses = torch.ones(dimension, _CELLS, dtype=torch.float64)
        if adaptive:
            centres = (torch.arange(_CELLS, dtype=torch.float64) + 0.5) * (2 / _CELLS) - 1
            shape = envelope if envelope.is_product else Envelope(envelope.box)
            self._masses = shape.by_axis(centres[:, None].expand(-1, dimension), 0, torch)[0].T ** 2
        self._masses = self._masses / self._masses.sum(1, keepdim=True)

    def to_arrays(self) -> dict[str, Array]:
        return {"generator": self.generator.get_state().numpy(), "masses": self._masses.numpy()}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        self.generator.set_state(torch.tensor(arrays["generator"]))
        self._masses = torch.tensor(arrays["masses"])

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Points (point, axis), and weights whose mean against a function estimates its mean over the box."""
        return self.place(torch.rand(len(self._masses), count, dtype=torch.float64, generator=self.generator))

    def place(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The points and weights that stand for these (axis, point), uniform on the unit cube."""
        count = shares.shape[1]
        if not self._adaptive:
            return (2 * shares - 1).T.contiguous().to(self._device), shares.new_ones(count).to(self._device)
        masses = (1 - self._floor) * self._masses + self._floor / _CELLS
        ends = masses.cumsum(1)
        cells = torch.searchsorted(ends, shares).clamp(max=_CELLS - 1)
        chosen = masses.gather(1, cells)
        places = cells + 1 - ((ends.gather(1, cells) - shares) / chosen).clamp(_INSIDE, 1 - _INSIDE)
        points = (places * (2 / _CELLS) - 1).T.contiguous()
        return points.to(self._device), (1 / (chosen * _CELLS).prod(0)).to(self._device)

    def update(self, points: Tensor, masses: Tensor) -> None:
        """Moves a little towards the marginals of these weighted points."""
        if self._adaptive:
            cells = ((points.T.cpu() + 1) * (_CELLS / 2)).long().clamp(max=_CELLS - 1)
            shares = (masses / masses.sum()).cpu().expand_as(cells)
            self._masses = (_MEMORY * self._masses).scatter_add(1, cells, (1 - _MEMORY) * shares)
