"""Adam on the sum of the quotients, with fresh points at each step and Gram-Schmidt on those same points."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basisgen.networks.mlp import MLP
from basisgen.numerics.adam import Adam
from basisgen.solvers.box.job import BoxJob
from basisgen.solvers.box.monte_carlo.sampler import Sampler
from basisgen.solvers.box.monte_carlo.settings import Settings
from basisgen.solvers.box.perceptrons import Jet, joined, trial
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar

Perceptron = dict[str, Tensor]

_PROFILE_UNITS = 6
_SAVE_EVERY = 50  # steps
_RAMP = 0.25  # the share of the first steps over which a strong potential is brought in


def perceptron(job: BoxJob, settings: Settings, outputs: int, generator: torch.Generator) -> Perceptron:
    dimension, plain = job.problem.box.dimension, settings.network == "mlp"
    network = MLP(
        dimension,
        outputs + (not plain),
        width=width(settings, outputs),
        depth=settings.depth,
        activation=settings.activation,
        output_bias=not plain,
        generator=generator,
    )
    arrays: Perceptron = {f"weights{k}": array.detach() for k, array in enumerate(network.weights)}
    arrays |= {f"biases{k}": array.detach() for k, array in enumerate(network.biases)}
    if not plain:
        arrays["weights0"] *= 2
        arrays[f"weights{settings.depth}"][:, [0, -1]] *= 0.1  # the first function starts with no node
        arrays[f"biases{settings.depth}"][0] = 1
        draws = torch.rand(2, _PROFILE_UNITS, dimension, dtype=torch.float64, generator=generator)
        arrays |= {"slopes": 1 + 2 * draws[0], "offsets": 4 * draws[1] - 2, "heights": 0 * draws[0]}
        arrays |= {name: torch.zeros(dimension, dtype=torch.float64) for name in ("centre", "zoom")}
    return {name: array.to(job.device).requires_grad_() for name, array in arrays.items()}


def width(settings: Settings, outputs: int) -> int:
    return settings.width or 22 + 2 * outputs


@dataclass(frozen=True, eq=False)
class Trainer:
    job: BoxJob
    settings: Settings
    sampler: Sampler

    @property
    def by_laplacian(self) -> bool:
        """−∫ u·Δu has no noise at an eigenfunction, but it is the energy only where u has no kink."""
        return self.settings.quotient == "laplacian" and self.job.problem.envelope.is_smooth

    def jet(self, networks: list[Perceptron], points: Tensor, order: int) -> Jet:
        shape, activation = self.job.problem.envelope.jet(points, order, torch), self.settings.activation
        return joined([trial(network, activation, shape, points, torch) for network in networks], torch)

    def train(self, networks: list[Perceptron], epochs: int, time: Deadline, turn: int) -> list[float]:
        """Trains the last network against those before it. Returns its first mode's quotient at each step."""
        job, settings, stage = self.job, self.settings, f"round_{turn}_network_{len(networks)}"
        frozen = [{name: array.detach() for name, array in network.items()} for network in networks[:-1]]
        adam = Adam(networks[-1].values(), settings, epochs)
        tensors = {name: array.detach() for name, array in networks[-1].items()} | adam.state()
        weakest = self._weakest() if not turn and settings.network != "mlp" else 1.0
        quotients, finished = self._resume(stage, tensors)
        for quotient in quotients:
            job.note(mode=len(networks), eigenvalue=quotient / job.problem.box.half**2)
        with progress_bar(f"Training network {len(networks)}", epochs) as bar:
            bar.advance(len(quotients))
            while not finished:
                # Where time is short, the schedule is run through faster. A tenth is left for warming up.
                done = max(len(quotients) / epochs, (time.elapsed / (time.seconds or np.inf) - 0.1) / 0.9)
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
        spread = self.job.problem.potential_at(self.sampler.draw(4096)[0])
        return 1 / max(1.0, float(spread.quantile(0.75) - spread.quantile(0.01)) / 10)

    def _loss(self, networks: list[Perceptron], strength: float) -> tuple[Tensor, Tensor]:
        """Something with the gradient of Σ λ, and each function's quotient after Gram-Schmidt."""
        points, weights = self.sampler.draw(self.settings.batch_size)
        root = (weights / weights.max()).sqrt()[:, None]
        potential = strength * self.job.problem.potential_at(points)[:, None]
        if self.by_laplacian:
            values = self.jet(networks, points, 0)[0] * root
            turn = gram_schmidt(values.detach().T @ values.detach())
            modes = values @ turn
            with torch.no_grad():
                images = potential * modes - (self.jet(networks, points, 2)[2] * root) @ turn
                energy = modes.T @ images
                residuals = images - modes @ energy
                # Of size 1, or Adam would remember the large early gradients and crawl ever after.
                residuals /= residuals.norm().clamp(min=1e-300)
            loss = (modes * residuals).sum()
        else:
            values, gradients = self.jet(networks, points, 1)
            values, slopes = values * root, (gradients * root[:, :, None]).transpose(0, 1).flatten(1)
            turn = gram_schmidt(values.T @ values)
            modes, energy = (
                values @ turn,
                turn.T @ (slopes @ slopes.T + values.T @ (potential * values)) @ turn,
            )
            loss = energy.trace()
        self.sampler.follow(points, (modes.detach() ** 2).sum(1))
        return loss, energy.detach().diagonal()


def gram_schmidt(mass: Tensor) -> Tensor:
    """The upper triangular T with Tᵀ·mass·T = I."""
    scale = mass.diagonal().rsqrt()
    identity = torch.eye(len(mass), dtype=mass.dtype, device=mass.device)
    upper, failure = torch.linalg.cholesky_ex(mass * scale * scale[:, None] + 1e-13 * identity, upper=True)
    if failure or not upper.isfinite().all():
        raise InputError(
            "Training broke down: the trial functions vanish or overflow on the batch. Lower the setting "
            "'learning_rate', raise 'batch_size', or choose an --extent that fits the modes more closely."
        )
    return scale[:, None] * torch.linalg.solve_triangular(upper, identity, upper=True)
