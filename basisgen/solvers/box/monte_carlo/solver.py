"""Train, estimate on an independent sample, and go on for longer while that is needed and helps."""

import numpy as np
import torch

from basisgen.solvers.box.job import BoxJob, BoxProblem, BoxSolution, scales
from basisgen.solvers.box.monte_carlo.estimate import Estimate, estimate, orthonormal, ritz
from basisgen.solvers.box.monte_carlo.sampler import Sampler
from basisgen.solvers.box.monte_carlo.settings import Settings
from basisgen.solvers.box.monte_carlo.training import Perceptron, Trainer, perceptron, width
from basisgen.solvers.box.network import Network
from basisgen.solvers.box.spots import count_spots
from basisgen.solvers.box.wells import confess, doubt, find_wells
from basisgen.support import limits
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar

EPOCHS = 1500  # of the first round; each later one has twice as many
ROUNDS = 3  # unless there is a time limit
SAMPLES = 2**16
MOST_SAMPLES = 2**22


def default_tolerance(problem: BoxProblem, count: int) -> float:
    return 1e-2


def solve(job: BoxJob) -> BoxSolution:
    with torch.enable_grad():
        solution = _solve(job, *start(job, job.settings))
    wells = find_wells(job, solution)
    return count_spots(job, confess(job, doubt(job, solution, wells), wells))


def start(job: BoxJob, settings: Settings) -> tuple[Trainer, list[Perceptron]]:
    """Untrained networks. One for several modes has two more outputs, so that none is at the edge."""
    outputs = [job.count + 2 * (job.count > 1)] if settings.together else [1] * job.count
    units = width(settings, outputs[0])
    if min(units, settings.batch_size // 2) < outputs[0] or settings.batch_size < sum(outputs):
        raise InputError(
            f"The settings 'width' and 'batch_size' are too small for {job.count} modes. Raise them."
        )
    if settings.batch_size * job.problem.box.dimension * max(units, sum(outputs)) > limits.BOX_ENTRIES:
        raise InputError(
            f"'batch_size' × 'width' × the dimension is over {limits.BOX_ENTRIES:,}. Lower a setting."
        )
    generator = torch.Generator().manual_seed(int(np.random.default_rng(job.seed).integers(2**63)))
    sampler = Sampler(job.problem.envelope, settings.sampling == "importance", generator, job.device)
    return Trainer(job, settings, sampler), [perceptron(job, settings, count, generator) for count in outputs]


def _solve(job: BoxJob, trainer: Trainer, networks: list[Perceptron]) -> BoxSolution:
    settings, best = trainer.settings, None
    for turn in range(1 if settings.epochs else 20 if job.deadline.seconds else ROUNDS):
        epochs = settings.epochs or EPOCHS * 2**turn
        averages, reserve = [], 0.15 * job.deadline.remaining if job.deadline.seconds else 0
        for index in range(len(networks)):
            time = Deadline(max(1e-9, job.deadline.remaining - reserve) / (len(networks) - index))
            quotients = trainer.train(networks[: index + 1], epochs, time, turn)
            averages.append(np.mean(quotients[-settings.average :]))
        found = _measure(trainer, networks)
        arrays = {
            f"net{index}_{name}": array.detach().cpu().numpy().copy()
            for index, network in enumerate(networks)
            for name, array in network.items()
        }
        count = job.count
        eigenvalues, errors = found.eigenvalues[:count], found.errors[:count]
        mixing = orthonormal(trainer, networks, found.mixing[:, :count], 2 * min(found.samples, SAMPLES))
        solution = BoxSolution(
            Network("perceptrons", settings.activation, arrays | {"mixing": mixing}),
            found.standard_errors[:count],
            np.array(averages) if len(averages) == count else None,
            eigenvalues=eigenvalues,
            errors=errors / scales(job, eigenvalues, errors),
        )
        helped = best is None or solution.errors.max() < 0.7 * best.errors.max()
        if best is None or solution.errors.max() < best.errors.max():
            best = solution
        if best.errors.max() <= job.tolerance or not helped or job.deadline.remaining <= reserve:
            break
    assert best is not None
    return best


def _measure(trainer: Trainer, networks: list[Perceptron]) -> Estimate:
    """Starts again on a larger sample where the noise hides whether the tolerance is met."""
    job, fixed = trainer.job, trainer.settings.samples
    samples = fixed or (SAMPLES // 8 if job.deadline.passed else SAMPLES)
    with progress_bar("Estimating on new points"):
        mixing = ritz(trainer, networks, samples)
        watch = Deadline()
        found = estimate(trainer, networks, mixing, samples)
        wanted = np.maximum(job.tolerance * scales(job, found.eigenvalues, found.errors), found.biases) / 8
        growth = float(((found.standard_errors / wanted)[: job.count] ** 2).max())
        growth = min(growth, MOST_SAMPLES / samples, job.deadline.remaining / watch.elapsed / 2)
        if fixed or growth < 2:
            return found
        return estimate(trainer, networks, mixing, samples * 2 ** int(np.log2(growth)))
