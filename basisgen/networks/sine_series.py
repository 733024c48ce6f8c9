"""The paper's linear discretisation: a product of sine series on a box, with trained coefficients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basisgen.networks.trainable import Pullback
from basisgen.support.arrays import Array, library_of

SPREAD = 1e-3  # the standard deviation of the first coefficients


@dataclass(frozen=True)
class SineSeries:
    """y = Σ_k θ_k Π_a sin(k_a π t_a), for k_a = 1..terms, as a `Trainable`.

    t_a runs from 0 to 1 as input a runs from −reach_a to reach_a. The sum is taken one axis at a time, so
    no table of every term at every point is ever made.
    """

    outputs: int
    terms: int
    reach: Sequence[float]

    @property
    def size(self) -> int:
        return 4 * self.outputs * self.terms ** max(1, len(self.reach) - 1)

    def initial(self, rng: np.random.Generator, sharpness: float = 1.0) -> Array:
        return rng.normal(0, SPREAD, self.outputs * self.terms ** len(self.reach))

    def prepare(self, inputs: Any) -> Any:
        """The jet of each input's sines: (input, member, 1 + axis, term, point)."""
        library = library_of(inputs)
        counts = library.arange(1, self.terms + 1, dtype=inputs.dtype, device=inputs.device)[:, None]
        jets = []
        for index, reach in enumerate(self.reach):
            rates, jet = counts * (math.pi / (2 * reach)), inputs[:, :, index, None]
            angles = rates * (jet[:, :1] + reach)
            slopes = rates * library.cos(angles) * jet[:, 1:]
            jets.append(library.concatenate([library.sin(angles), slopes], 1))
        return library.stack(jets)

    def apply(self, parameters: Any, prepared: Any) -> tuple[Any, Pullback]:
        library, (members, rows, _, points) = library_of(parameters), prepared.shape[1:]

        def fold(jet: Any, sines: Any) -> Any:
            """Sums over one more axis, by the product rule."""
            jet = jet.reshape(members, rows, jet.shape[2] // self.terms, self.terms, points)
            result = library.einsum("mjrkp,mkp->mjrp", jet, sines[:, 0])
            result[:, 1:] += library.einsum("mrkp,mjkp->mjrp", jet[:, 0], sines[:, 1:])
            return result

        def unfold(adjoint: Any, sines: Any) -> Any:
            result = adjoint[:, :, :, None] * sines[:, :1, None]
            result[:, 0] += library.einsum("mjrp,mjkp->mrkp", adjoint[:, 1:], sines[:, 1:])
            return result.reshape(members, rows, -1, points)

        def pullback(adjoint: Any) -> Any:
            adjoint = reduce(unfold, list(prepared[1:])[::-1], adjoint)
            return (adjoint @ prepared[0].mT).sum((0, 1)).reshape(-1)

        return reduce(fold, prepared[1:], parameters.reshape(-1, self.terms) @ prepared[0]), pullback

    def stack(self, parameters: Array) -> "SineSeriesStack":
        return SineSeriesStack(torch.tensor(parameters), **vars(self))


class SineSeriesStack(torch.nn.Module):
    """Feature j is the series with row j of `rows` as its coefficients."""

    def __init__(self, rows: Tensor, **options: Any) -> None:
        super().__init__()
        self.rows, self.options = torch.nn.Parameter(rows), options

    def forward(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        """(point, axis) -> features (output, mode, point), and their derivatives along each axis."""
        series = SineSeries(**self.options)
        unit = torch.eye(points.shape[1]).to(points)[..., None].expand(-1, -1, len(points))
        sines = series.prepare(torch.cat([points.T[None], unit])[None])
        values, *slopes = torch.stack([series.apply(row, sines)[0][0] for row in self.rows], dim=2)
        return values, slopes
