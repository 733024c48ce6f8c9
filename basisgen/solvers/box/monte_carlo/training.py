"""Adam on the sum of the quotients, with fresh points at each step and Gram-Schmidt on those same points."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from basisgen.networks.layers import Activation
from basisgen.networks.perceptron import xavier
from basisgen.numerics.adam import Adam, AdamSettings
from basisgen.solvers.box.job import BoxJob
from basisgen.solvers.box.network import Jet, trials
from basisgen.solvers.box.region import Envelope
from basisgen.support.arrays import TINY, Array
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar
from basisgen.support.settings import check_range

_CELLS = 128  # of a histogram: fewer blur a narrow mode, and more are noisy
_MEMORY = 0.98  # a histogram averages about fifty batches
_MOST_UNIFORM = 0.2  # of an axis's points; in many dimensions 1/d, or hardly a point would be all in the mode
_INSIDE = 1e-12  # of a cell: no point lies on the boundary, where a potential may be infinite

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


class Sampler:
    """Random points from a product of histograms, one an axis, that follow the modes as they are trained."""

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


@dataclass(frozen=True)
class Settings(AdamSettings):
    learning_rate: float = 1e-2
    schedule: Literal["constant", "step", "cosine"] = "cosine"
    network: Literal["exponential", "mlp"] = "exponential"  # "mlp" is the paper's: envelope times perceptron
    width: int | None = None  # 24, and more for several modes
    depth: int = 2
    activation: Activation = "tanh"
    epochs: int | None = None  # for each network; without it, more follow while they are needed and help
    batch_size: int = 512
    sampling: Literal["importance", "uniform"] = "importance"
    quotient: Literal["laplacian", "gradient"] = "laplacian"  # the energy as −∫ u·Δu, or as ∫ |∇u|²
    together: bool = True  # one network for all the modes, or one each, in turn
    average: int = 200  # the last steps whose mean quotient is reported beside the estimate
    samples: int | None = None  # points of the final estimate; without it, as many as are needed

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "width", at_least=1, at_most=1000)
        check_range(self, "depth", at_least=1, at_most=20)
        check_range(self, "epochs", "average", at_least=1)
        check_range(self, "batch_size", at_least=2)
        check_range(self, "samples", at_least=4096)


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
