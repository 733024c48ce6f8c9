"""Adam on the sum of the quotients, with fresh points at each step and Gram-Schmidt on those same points."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basisgen.networks.perceptron import xavier
from basisgen.numerics.adam import Adam
from basisgen.solvers.box.job import BoxJob
from basisgen.solvers.box.monte_carlo.sampler import Sampler
from basisgen.solvers.box.monte_carlo.settings import Settings
from basisgen.solvers.box.perceptrons import Jet, trials
from basisgen.support.arrays import TINY
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar

Perceptron = dict[str, Tensor]

_PROFILE_UNITS = 6  # in each axis's part of the exponent, which only corrects a Gaussian
_UNITS = 22  # in a layer, besides two for each output
_SHARPNESS = 2  # of the first layer, over the usual: the modes fill only part of the box
_FLATNESS = 0.1  # of the first and last outputs, over the usual: the first function starts with no node
_SAVE_EVERY = 50  # steps, so that copying the state costs little
_RAMP = 0.25  # the share of the first steps over which a strong potential is brought in
_WARM_UP = 0.1  # the share of a time limit that does not hurry the schedule, since first steps are slow
_SPREAD_POINTS, _SPREAD = 4096, (0.01, 0.75)  # quantiles that gauge a potential and leave out its spikes
_WALLS = 10  # in unit energies: about the second level of an axis, π²
_RIDGE = 1e-13  # on a unit diagonal, for rounding


def perceptron(job: BoxJob, outputs: int, generator: torch.Generator) -> Perceptron:
    settings = job.settings
    dimension, plain = job.problem.box.dimension, settings.network == "mlp"
    sizes = [dimension, *[width(settings, outputs)] * settings.depth, outputs + (not plain)]
    weights, biases = xavier(sizes, generator, output_bias=not plain)
    arrays: Perceptron = {f"weights{k}": array for k, array in enumerate(weights)}
    arrays |= {f"biases{k}": array for k, array in enumerate(biases)}
    if not plain:
        arrays["weights0"] *= _SHARPNESS
        arrays[f"weights{settings.depth}"][:, [0, -1]] *= _FLATNESS
        arrays[f"biases{settings.depth}"][0] = 1
        draws = torch.rand(2, _PROFILE_UNITS, dimension, dtype=torch.float64, generator=generator)
        arrays |= {"slopes": 1 + 2 * draws[0], "offsets": 4 * draws[1] - 2, "heights": 0 * draws[0]}
        arrays |= {name: torch.zeros(dimension, dtype=torch.float64) for name in ("centre", "zoom")}
    return {name: array.to(job.device).requires_grad_() for name, array in arrays.items()}


def width(settings: Settings, outputs: int) -> int:
    return settings.width or _UNITS + 2 * outputs


@dataclass(frozen=True, eq=False)
class Trainer:
    job: BoxJob
    sampler: Sampler

    @property
    def settings(self) -> Settings:
        return self.job.settings

    @property
    def by_laplacian(self) -> bool:
        """−∫ u·Δu has no noise at an eigenfunction, but it is the energy only where u has no kink."""
        return self.settings.quotient == "laplacian" and self.job.problem.envelope.is_smooth

    def jet(self, networks: list[Perceptron], points: Tensor, order: int) -> Jet:
        envelope = self.job.problem.envelope.jet(points, order, torch)
        return trials(networks, self.settings.activation, envelope, points, torch)

    def train(self, networks: list[Perceptron], epochs: int, time: Deadline, round_: int) -> list[float]:
        """Trains the last network against those before it. Returns its first mode's quotient at each step."""
        job, settings, stage = self.job, self.settings, f"round_{round_}_network_{len(networks)}"
        frozen = [{name: array.detach() for name, array in network.items()} for network in networks[:-1]]
        adam = Adam(networks[-1].values(), settings, epochs)
        tensors = {name: array.detach() for name, array in networks[-1].items()} | adam.state()
        weakest = self._weakest() if not round_ and settings.network != "mlp" else 1.0
        quotients, finished = self._resume(stage, tensors)
        for quotient in quotients:
            job.note(mode=len(networks), eigenvalue=quotient / job.problem.box.half**2)
        with progress_bar(f"Training network {len(networks)}", epochs) as bar:
            bar.advance(len(quotients))
            while not finished:
                # Where time is short, the schedule is run through faster.
                spent = (time.elapsed / (time.seconds or np.inf) - _WARM_UP) / (1 - _WARM_UP)
                done = max(len(quotients) / epochs, spent)
                strength = weakest ** max(0, 1 - done / _RAMP)
                loss, each = self._loss([*frozen, networks[-1]], strength)
                adam.step(loss, done * epochs)
                quotients.append(float(each[len(frozen)]))
                job.note(mode=len(networks), eigenvalue=quotients[-1] / job.problem.box.half**2)
                bar.advance()
                finished = len(quotients) >= epochs or time.passed
                if finished or len(quotients) % _SAVE_EVERY == 0:
                    self._save(stage, tensors, quotients, finished)
        return quotients

    def _save(self, stage: str, tensors: dict[str, Tensor], quotients: list[float], finished: bool) -> None:
        arrays = {name: tensor.cpu().numpy().copy() for name, tensor in tensors.items()}
        arrays |= {"quotients": np.array(quotients), "finished": np.array([int(finished)])}
        self.job.checkpoint.save(stage, arrays | self.sampler.to_arrays())

    def _resume(self, stage: str, tensors: dict[str, Tensor]) -> tuple[list[float], bool]:
        """Puts back what `_save` kept, if anything."""
        if not (saved := self.job.checkpoint.load(stage)):
            return [], False
        for name, tensor in tensors.items():
            tensor.copy_(torch.tensor(saved[name]))
        self.sampler.restore(saved)
        return saved["quotients"].tolist(), bool(saved["finished"][0])

    def _weakest(self) -> float:
        """The factor that makes the potential no stronger than the walls.

        Starting there, the modes narrow gradually and keep a part in every well that they should.
        """
        values = self.job.problem.potential_at(self.sampler.draw(_SPREAD_POINTS)[0])
        low, high = (values.quantile(share) for share in _SPREAD)
        return 1 / max(1.0, float(high - low) / _WALLS)

    def _loss(self, networks: list[Perceptron], strength: float) -> tuple[Tensor, Tensor]:
        """Something with the gradient of Σ λ, and each function's quotient after Gram-Schmidt."""
        points, weights = self.sampler.draw(self.settings.batch_size)
        root = (weights / weights.max()).sqrt()[:, None]
        potential = strength * self.job.problem.potential_at(points)[:, None]
        if self.by_laplacian:
            values = self.jet(networks, points, 0)[0] * root
            transform = gram_schmidt(values.detach().T @ values.detach())
            modes = values @ transform
            with torch.no_grad():
                images = potential * modes - (self.jet(networks, points, 2)[2] * root) @ transform
                energy = modes.T @ images
                residuals = images - modes @ energy
                # Of size 1, or Adam would remember the large early gradients and crawl ever after.
                residuals /= residuals.norm().clamp(min=TINY)
            loss = (modes * residuals).sum()
        else:
            values, gradients = self.jet(networks, points, 1)
            values = values * root
            transform = gram_schmidt(values.T @ values)
            modes = values @ transform
            energy = transform.T @ weak_energy(values, gradients * root[:, :, None], potential) @ transform
            loss = energy.trace()
        self.sampler.update(points, (modes.detach() ** 2).sum(1))
        return loss, energy.detach().diagonal()


def weak_energy(values: Tensor, gradients: Tensor, potential: Tensor) -> Tensor:
    """∫ ∇u_i·∇u_j + V·u_i·u_j, from a jet times the roots of the weights."""
    slopes = gradients.transpose(0, 1).flatten(1)
    return slopes @ slopes.T + values.T @ (potential * values)


def gram_schmidt(mass: Tensor) -> Tensor:
    """The upper triangular T with Tᵀ·mass·T = I."""
    scale = mass.diagonal().rsqrt()
    identity = torch.eye(len(mass), dtype=mass.dtype, device=mass.device)
    upper, failure = torch.linalg.cholesky_ex(mass * scale * scale[:, None] + _RIDGE * identity, upper=True)
    if failure or not upper.isfinite().all():
        raise InputError(
            "Training broke down: the trial functions vanish or overflow on the batch. Lower the setting "
            "'learning_rate', raise 'batch_size', or choose an --extent that fits the modes more closely."
        )
    return scale[:, None] * torch.linalg.solve_triangular(upper, identity, upper=True)
