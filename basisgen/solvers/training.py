"""Training one network's frequencies by L-BFGS, with the last layer solved for at every step."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, replace

import numpy as np
import torch
from torch import Tensor

from basisgen.arrays import Array
from basisgen.elements.adapt import Yardstick
from basisgen.geometry.quadrature import Quadrature, quadrature
from basisgen.modes import Modes, network_inputs
from basisgen.networks.catalogue import to_weights
from basisgen.networks.features import Batch, WeightedBatches
from basisgen.networks.sine import SineNetwork, spread
from basisgen.progress import Bar
from basisgen.solvers import ritz
from basisgen.solvers.job import Job, Solution
from basisgen.solvers.judge import judge
from basisgen.solvers.lbfgs import descend
from basisgen.solvers.sizing import Size
from basisgen.solvers.trial import envelopes_for, resolving

CHEAP = 5e8  # operations in the Gram products: below this a training step takes milliseconds
DEAR = 2e12  # and past this, minutes; a network grows no further unless --max-time gives it the time


class Training:
    """One network of a given size, with the rule that it trains on."""

    def __init__(self, job: Job, yardstick: Yardstick, size: Size, turn: int, extra: int) -> None:
        self.job, self.yardstick = job, yardstick
        self.state = {**asdict(size), "round": turn, "extra": extra}
        self.system = resolving(job.problem, yardstick, size)
        space = self.system.space
        self.envelopes, widths = envelopes_for(job, yardstick, self.system, size)
        rng, unit = job.rng(1, turn), network_inputs(quadrature(space.mesh, 1))[1]
        frequencies = size.frequencies(len(self.envelopes), space.mesh.axes, rng)
        for row, width in zip(frequencies[::-1], widths[::-1], strict=False):
            row[:] = spread(len(row), space.mesh.axes, rng) * 2 * unit / width
        self.network = SineNetwork(torch.tensor(frequencies, device=job.device))
        self.width = len(frequencies) * (2 * frequencies.shape[1] + 1)
        self.rule = self._training_rule(extra)
        terms = len(job.problem.operator.strain(space.mesh.axes)) + space.components
        self.cost = terms * len(self.rule) * self.width**2
        self.batches: Iterable[Batch] = WeightedBatches(
            self.rule, self.envelopes, job.problem.operator, self.width, torch.device(job.device)
        )
        values = yardstick.pairs.values
        # With λ + shift nearly equal for all modes, rounding in the mass cannot pass for a mode.
        self.shift = float(max(values[-1] - 2 * values[0], 0.1 * abs(values[0]) - values[0]))
        self.layer: ritz.LastLayer

    def _training_rule(self, extra: int) -> Quadrature:
        space = self.system.space
        if self.job.settings.degree is not None:
            return quadrature(space.mesh, self.job.settings.degree)
        degree = 2 * space.order + extra
        while len(rule := quadrature(space.mesh, degree)) * space.components < 4 * self.width and degree < 46:
            degree += 2
        return rule

    def _objective(self, frequencies: Tensor) -> tuple[float, Callable[[], Tensor]]:
        """Σ log(λ_i + σ), for the best last layer."""
        parameter = self.network.frequencies
        parameter.data = frequencies.view_as(parameter)
        self.layer = layer = ritz.last_layer(
            *ritz.gram(self.batches, self.network), self.job.count, self.shift
        )
        levels = layer.eigenvalues + layer.eigenvalues.new_tensor(self._offsets)

        def gradient() -> Tensor:
            parameter.grad = None
            ritz.accumulate_gradient(self.batches, self.network, layer, 1 / levels)
            assert parameter.grad is not None
            return parameter.grad.ravel()

        return float(levels.log().sum().nan_to_num(torch.inf)), gradient

    @property
    def _offsets(self) -> Array:
        """σ for each mode: 0 for a positive eigenvalue, and otherwise what makes it its error's scale."""
        return self.yardstick.scales - self.yardstick.pairs.values[: self.job.count]

    def _gaps(self) -> Array:
        eigenvalues = self.layer.eigenvalues.cpu().numpy()
        return (eigenvalues - self.yardstick.pairs.values[: self.job.count]) / self.yardstick.scales

    def run(self, allowance: Array, last: bool, bar: Bar) -> Array:
        """Goes on while that is quicker than widening. Gives each mode's error over its allowance."""
        job, epochs = self.job, self.job.settings.epochs
        least = 3 if self.cost < CHEAP else 1
        trail: list[float] = []
        began = job.deadline.elapsed
        start = self.network.frequencies.detach().ravel()
        for step, (frequencies, loss) in enumerate(descend(self._objective, start, 0.3, 1.5)):
            kept = frequencies, self.layer
            misses = np.abs(self._gaps()) / allowance
            trail.append(float(misses.max()))
            job.note(width=self.width, loss=loss, error=float((misses * allowance).max()))
            bar.describe(f"Training {self.width} features: error {(misses * allowance).max():.0e}")
            state = {name: np.array([value]) for name, value in self.state.items()}
            state["frequencies"] = self.network.frequencies.detach().cpu().numpy()
            job.checkpoint.save("network", state)
            if job.deadline.remaining < 3 * (job.deadline.elapsed - began) / (step + 1):
                break
            if epochs is not None:
                done = step >= epochs
            elif trail[-1] <= 0.9:
                done = step >= least
            elif last:
                stalled = step > 10 and trail[-1] > 0.8 * trail[-11]
                done = stalled or step >= np.clip(DEAR / 4 / self.cost, 1, 200)
            else:  # a step buys a factor of two at first, and less and less after
                rate = (trail[-1] / trail[-3]) ** 0.5 if step >= 2 else 0.5
                done = trail[-1] * rate ** (2 + least) > 0.9 or step >= 8
            if done or self.exploits_rule(allowance):
                break
        self.network.frequencies.data, self.layer = kept[0].view_as(self.network.frequencies), kept[1]
        return misses

    def exploits_rule(self, allowance: Array) -> bool:
        """Whether an eigenvalue is below the truth, which only too coarse a rule allows."""
        return bool((self._gaps() < -self.yardstick.errors - allowance).any())

    def solution(self) -> Solution:
        """Judged on a finer rule, which training never saw."""
        modes = Modes(self.envelopes, to_weights(self.network), self.layer.coefficients.cpu().numpy())
        space = self.system.space
        degree = max(self.rule.degree, 2 * space.order) + (2 if space.mesh.dimension == 3 else 3)
        solution = judge(self.job.problem.operator, modes, quadrature(space.mesh, degree), self.yardstick)
        return replace(solution, system=self.system)
