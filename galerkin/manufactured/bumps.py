"""T = D(x) Σ_j a_j exp(−|x − x_j|² / 2σ_j²), with the centres x_j uniform over the domain"""

import numpy as np

from basisgen.kernel import Array, network_inputs
from galerkin.manufactured.base import Envelope, Family, Stage

BUMPS = 3  # these three define the family, so other values give other statistics
HEIGHTS = (0.5, 1.5)  # a_j
WIDTHS = (0.2, 0.5)  # σ, over half the longest side of the bounding box


class Bumps(Family):
    name = "bumps"

    def __init__(self, stage: Stage) -> None:
        self.envelope, self.draws = Envelope(stage), BUMPS * (2 + stage.components)
        points, self.unit = network_inputs(stage.rule)
        self.points = points.T.copy()  # (local axis, point), scaled
        weights = stage.rule.weights
        self.shares = np.cumsum(weights) / weights.sum()  # of the domain, up to and including each point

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
        return self.envelope.apply(heights @ bumps, gradients)
