"""Train, estimate on an independent sample, and go on for longer while that is needed and helps.

The eigenvalues and their errors come from points that training never saw.
A quotient is above its eigenvalue however many points measure it. With σ² = ‖(H − λ)·u‖², the excess is about
σ²/gap at most (Temple), and σ at most (Weinstein). The gap is that of the ground state's softest sway: for
any linear f, ∫ |∇f|² u² / ∫ (f − mean f)² u².
"""

import logging
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basisgen.numerics.adapt import Stop, adapt
from basisgen.solvers.box.job import LOPSIDED, BoxJob, BoxProblem, BoxSolution, scales, with_guards
from basisgen.solvers.box.monte_carlo.training import (
    Perceptron,
    Sampler,
    Trainer,
    gram_schmidt,
    perceptron,
    weak_energy,
    width,
)
from basisgen.solvers.box.network import Network
from basisgen.solvers.box.wells import count_spots, count_unexplored, find_wells
from basisgen.support import limits
from basisgen.support.arrays import Array, blocks
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar

GROUPS = 64  # independent parts of a sample, whose scatter gives the standard error
FEWEST_POINTS = 200  # that must carry a mode's weight, for that scatter to mean anything
SIGMAS = 3  # standard errors in an error: a normal deviate is larger 3 times in 1000
_BLOCK = 500_000  # numbers in a block's largest array; a jet with Laplacians holds several such

log = logging.getLogger(__name__)

EPOCHS = 1500  # of the first round; each later one has twice as many
ROUNDS, TIMED_ROUNDS = 3, 20  # without a time limit; with one, more than it will ever allow
PROGRESS = 0.7  # a round that leaves more of the error does not earn one twice as long
RESERVE = 0.15  # of the time left, for the estimate
MOMENT = 1e-9  # seconds, for training with no time left: 0 would read as no limit
SAMPLES, LATE_SAMPLES = 2**16, 2**13  # of a first estimate, and of one made when the time is up
MOST_SAMPLES = 2**22  # bounds the time: the noise falls only as the root
NOISE = 1 / 8  # standard error, over the tolerance or the bias: SIGMAS of them then decide little


@dataclass(frozen=True, eq=False)
class Estimate:
    samples: int
    mixing: Array  # (trial function, mode)
    eigenvalues: Array
    standard_errors: Array
    biases: Array

    @property
    def errors(self) -> Array:
        return self.biases + SIGMAS * self.standard_errors


@torch.no_grad()
def ritz(trainer: Trainer, networks: list[Perceptron], samples: int) -> Tensor:
    """The best combinations of the trial functions, in order, as (trial function, mode)."""
    sums = _sums(trainer, networks, None, samples)
    transform = gram_schmidt(sums["mass"])
    energy = transform.T @ sums["energy"] @ transform
    if not trainer.by_laplacian:
        return transform @ torch.linalg.eigh(energy)[1]
    # Made symmetric, the matrix would gain the noise of the sampled mass. Its Schur vectors have none.
    values, vectors = torch.linalg.eig(energy)
    real = torch.where(values.imag < 0, vectors.imag, vectors.real)
    return transform @ torch.linalg.qr(real[:, values.real.argsort(stable=True)])[0]


@torch.no_grad()
def estimate(trainer: Trainer, networks: list[Perceptron], mixing: Tensor, samples: int) -> Estimate:
    """The quotients of these combinations after Gram-Schmidt, on a new sample."""
    parts = [_sums(trainer, networks, mixing, samples // GROUPS) for _ in range(GROUPS)]
    total = {name: torch.stack([part[name] for part in parts]).sum(0) for name in parts[0]}

    def quotients(mass: Tensor, energy: Tensor) -> Tensor:
        transform = gram_schmidt(mass)
        return (transform.T @ energy @ transform).diagonal()

    eigenvalues = quotients(total["mass"], total["energy"])
    jackknife = torch.stack(
        [quotients(total["mass"] - p["mass"], total["energy"] - p["energy"]) for p in parts]
    )
    transform = gram_schmidt(total["mass"])
    coupling, square = transform.T @ total["coupling"] @ transform, transform.T @ total["square"] @ transform
    # What H makes of a mode among the modes before it is no error: Gram-Schmidt has dealt with that.
    variances = (square.diagonal() - (coupling.triu() ** 2).sum(0)).abs()
    mean = total["moments"][0, 1:] / total["moments"][0, 0]
    covariance = total["moments"][1:, 1:] / total["moments"][0, 0] - torch.outer(mean, mean)
    biases = torch.minimum(variances.sqrt(), variances * torch.linalg.eigvalsh(covariance)[-1].abs())
    carriers = total["mass"].diagonal() ** 2 / total["fourth"]
    biases = torch.where(carriers >= FEWEST_POINTS, biases, biases + eigenvalues.abs())
    signs = torch.where(total["lean"] @ transform < 0, -1, 1)
    standard_errors = jackknife.std(0) * (GROUPS - 1) / GROUPS**0.5
    results = mixing @ transform * signs, eigenvalues, standard_errors, biases
    order = eigenvalues.argsort(stable=True)
    return Estimate(samples, *(result[..., order].cpu().numpy() for result in results))


@torch.no_grad()
def orthonormal(trainer: Trainer, networks: list[Perceptron], mixing: Array, samples: int) -> Array:
    """Gram-Schmidt again, on quasi-random points: norms, unlike quotients, gain nothing from a good fit."""
    dimension, mass = trainer.job.problem.box.dimension, torch.zeros(())
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=trainer.job.seed % 2**31)
    for block in blocks(samples, dimension * 8 + networks[0]["weights0"].shape[1], _BLOCK):
        shares = engine.draw(block.stop - block.start, dtype=torch.float64).T.contiguous()
        points, weights = trainer.sampler.place(shares)
        values = (trainer.jet(networks, points, 0)[0] * weights.sqrt()[:, None]).cpu() @ torch.tensor(mixing)
        mass = mass + values.T @ values / samples
    return mixing @ gram_schmidt(mass).numpy()


def _sums(
    trainer: Trainer, networks: list[Perceptron], mixing: Tensor | None, count: int
) -> dict[str, Tensor]:
    """Means over the box, from `count` new points."""
    sums: dict[str, Tensor] = {}
    dimension = trainer.job.problem.box.dimension
    for block in blocks(count, dimension * networks[0]["weights0"].shape[1], _BLOCK):
        points, weights = trainer.sampler.draw(block.stop - block.start)
        root = (weights / count).sqrt()[:, None]
        values, gradients, laplacians = trainer.jet(networks, points, 2)
        if mixing is not None:
            values, laplacians = values @ mixing, laplacians @ mixing
        values, potential = values * root, trainer.job.problem.potential_at(points)[:, None]
        images = potential * values - laplacians * root
        energy = coupling = values.T @ images
        if not trainer.by_laplacian:
            gradients = gradients if mixing is None else mixing.T @ gradients
            energy = weak_energy(values, gradients * root[:, :, None], potential)
        linear = torch.cat([torch.ones_like(root), points], 1)
        lopsided = 1 / (LOPSIDED + torch.arange(dimension).to(points))
        terms = {
            "mass": values.T @ values,
            "energy": energy,
            "coupling": coupling,
            "square": images.T @ images,
            "fourth": (values**4).sum(0),
            "moments": linear.T @ (linear * values[:, :1] ** 2),
            "lean": (root[:, 0] * (-points @ lopsided).exp()) @ values,
        }
        sums = {name: sums.get(name, 0) + term for name, term in terms.items()}
    return sums


def default_tolerance(problem: BoxProblem, count: int) -> float:
    return 1e-2


def solve(job: BoxJob) -> BoxSolution:
    with torch.enable_grad():
        solution = _solve(job, *start(job))
    return count_spots(job, count_unexplored(job, solution, find_wells(job, solution)))


def start(job: BoxJob) -> tuple[Trainer, list[Perceptron]]:
    """Untrained networks."""
    settings = job.settings
    outputs = [with_guards(job.count)] if settings.together else [1] * job.count
    units = width(settings, outputs[0])
    if min(units, settings.batch_size // 2) < outputs[0] or settings.batch_size < sum(outputs):
        raise InputError(
            f"The settings 'width' and 'batch_size' are too small for {job.count} modes. Raise them."
        )
    if settings.batch_size * job.problem.box.dimension * max(units, sum(outputs)) > limits.BOX_ENTRIES:
        raise InputError(
            f"'batch_size' × 'width' × the dimension is over {limits.BOX_ENTRIES:,}. Lower a setting."
        )
    generator = torch.Generator().manual_seed(int(job.rng().integers(2**63)))
    sampler = Sampler(job.problem.envelope, settings.sampling == "importance", generator, job.device)
    return Trainer(job, sampler), [perceptron(job, count, generator) for count in outputs]


def _solve(job: BoxJob, trainer: Trainer, networks: list[Perceptron]) -> BoxSolution:
    """The best round's result."""
    settings, solutions = trainer.settings, []
    rounds = 1 if settings.epochs else TIMED_ROUNDS if job.deadline.seconds else ROUNDS
    with adapt("Training", Stop(rounds, stall=(1, PROGRESS)), job.deadline) as loop:
        for step in loop:
            epochs = settings.epochs or EPOCHS * 2**step
            averages, reserve = [], RESERVE * job.deadline.remaining if job.deadline.seconds else 0
            for index in range(len(networks)):
                time = Deadline(max(MOMENT, job.deadline.remaining - reserve) / (len(networks) - index))
                quotients = trainer.train(networks[: index + 1], epochs, time, step)
                averages.append(np.mean(quotients[-settings.average :]))
            solutions.append(_solution(trainer, networks, np.array(averages)))
            error = solutions[-1].errors.max()
            loop.report(error / job.tolerance, f"error {error:.0e} after a round of {len(quotients)} epochs")
            if loop.done(giving_up="its time is up" if job.deadline.remaining <= reserve else ""):
                break
    return min(solutions, key=lambda solution: solution.errors.max())


def _solution(trainer: Trainer, networks: list[Perceptron], averages: Array) -> BoxSolution:
    found, count = _measure(trainer, networks), trainer.job.count
    arrays = {
        f"net{index}_{name}": array.detach().cpu().numpy().copy()
        for index, network in enumerate(networks)
        for name, array in network.items()
    }
    samples = 2 * min(found.samples, SAMPLES)
    arrays["mixing"] = orthonormal(trainer, networks, found.mixing[:, :count], samples)
    eigenvalues, errors = found.eigenvalues[:count], found.errors[:count]
    return BoxSolution(
        Network("perceptrons", trainer.settings.activation, arrays),
        found.standard_errors[:count],
        averages if len(averages) == count else None,
        eigenvalues=eigenvalues,
        errors=errors / scales(trainer.job, eigenvalues, errors),
    )


def _measure(trainer: Trainer, networks: list[Perceptron]) -> Estimate:
    """Starts again on a larger sample where the noise hides whether the tolerance is met."""
    job, fixed = trainer.job, trainer.settings.samples
    samples = fixed or (LATE_SAMPLES if job.deadline.passed else SAMPLES)
    with progress_bar("Estimating on new points"):
        mixing = ritz(trainer, networks, samples)
        watch = Deadline()
        found = estimate(trainer, networks, mixing, samples)
        allowed = job.tolerance * scales(job, found.eigenvalues, found.errors)
        wanted = NOISE * np.maximum(allowed, found.biases)
        growth = float(((found.standard_errors / wanted)[: job.count] ** 2).max())
        growth = min(growth, MOST_SAMPLES / samples, job.deadline.remaining / watch.elapsed / 2)
        if fixed or growth < 2:
            return found
        samples *= 2 ** int(np.log2(growth))
        log.info("Noise hides whether the tolerance is met: estimating again on %d points", samples)
        return estimate(trainer, networks, mixing, samples)
