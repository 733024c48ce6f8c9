"""Train, estimate on an independent sample, and go on for longer while that is needed and helps."""

import logging

import numpy as np
import torch

from basisgen.numerics.adapt import Stop, adapt
from basisgen.solvers.box.job import BoxJob, BoxProblem, BoxSolution, scales, with_guards
from basisgen.solvers.box.monte_carlo.estimate import Estimate, estimate, orthonormal, ritz
from basisgen.solvers.box.monte_carlo.sampler import Sampler
from basisgen.solvers.box.monte_carlo.training import Perceptron, Trainer, perceptron, width
from basisgen.solvers.box.network import Network
from basisgen.solvers.box.spots import count_spots
from basisgen.solvers.box.wells import count_unexplored, find_wells
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar

log = logging.getLogger(__name__)

EPOCHS = 1500  # of the first round; each later one has twice as many
ROUNDS, TIMED_ROUNDS = 3, 20  # without a time limit; with one, more than it will ever allow
PROGRESS = 0.7  # a round that leaves more of the error does not earn one twice as long
RESERVE = 0.15  # of the time left, for the estimate
MOMENT = 1e-9  # seconds, for training with no time left: 0 would read as no limit
SAMPLES, LATE_SAMPLES = 2**16, 2**13  # of a first estimate, and of one made when the time is up
MOST_SAMPLES = 2**22  # bounds the time: the noise falls only as the root
NOISE = 1 / 8  # standard error, over the tolerance or the bias: SIGMAS of them then decide little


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
