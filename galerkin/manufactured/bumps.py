"""T = D(x) Σ_j a_j exp(−|x − x_j|² / 2σ_j²), with the centres x_j uniform over the domain"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from basisgen.kernel import Array, network_inputs
from galerkin.manufactured.base import Envelope, Family, Stage

BUMPS = 3
HEIGHTS = (0.5, 1.5)
WIDTHS = (0.2, 0.5)  # σ, over half the longest side of the bounding box


@dataclass(frozen=True, eq=False)
class Bumps(Family):
    name = "bumps"

    envelope: Envelope
    points: Array  # (local axis, point), scaled
    unit: float
    shares: Array  # (point,): of the domain, up to and including each point
    projector: Array | None
    components: int

    @classmethod
    def of(cls, stage: Stage) -> Self:
        rule = stage.rule
        points, unit = network_inputs(rule)
        shares = np.cumsum(rule.weights) / rule.weights.sum()
        return cls(stage.envelope(), points.T.copy(), unit, shares, rule.projector, stage.components)

    @property
    def draws(self) -> int:
        return BUMPS * (2 + self.components)

    def solutions(self, draws: Array) -> tuple[Array, Array]:
        draws = draws.reshape(len(draws), BUMPS, -1)
        centres = self.points.T[np.searchsorted(self.shares[:-1], draws[..., 0])]  # (sample, bump, axis)
        rates = np.interp(draws[..., 1:2], (0, 1), WIDTHS) ** -2
        heights = np.interp(draws[..., 2:], (0, 1), HEIGHTS).swapaxes(1, 2)  # (sample, component, bump)
        distances = (centres**2).sum(axis=2, keepdims=True) + (self.points**2).sum(axis=0)
        bumps = np.exp((centres @ self.points - distances / 2) * rates)
        pulls = heights * rates.swapaxes(1, 2) / self.unit
        gradients = (pulls[:, :, None] * centres.swapaxes(1, 2)[:, None]) @ bumps[:, None]
        gradients -= (pulls @ bumps)[:, :, None] * self.points
        if self.projector is not None:
            gradients = np.einsum("abp,scbp->scap", self.projector, gradients)
        return self.envelope.apply(heights @ bumps, gradients)
