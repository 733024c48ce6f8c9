"""All modes at once: a sine network whose last layer is solved exactly and whose frequencies are trained.

u_i = Σ_m D_m(x) Σ_j c_mji φ_mj(x). Each round trains a network, and a larger one follows if it falls short.
"""

from dataclasses import asdict, replace
from functools import partial
from math import inf

import numpy as np

from basisgen.fem.rounds import Reference
from basisgen.fem.written_envelope import written_envelope
from basisgen.numerics.adapt import Stop, adapt
from basisgen.solvers.block import training
from basisgen.solvers.block.envelopes import resolving, untrained
from basisgen.solvers.block.sizing import Size, first_size, grown
from basisgen.solvers.block.training import FINER_RULE, MATCHING, MOST_FINER, STALL, Case, slowed
from basisgen.solvers.block.trial import CHECKING, Trial
from basisgen.solvers.fem import CHECK, reference_for
from basisgen.solvers.job import Job
from basisgen.solvers.solution import Solution
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.threads import one_thread_each

# Tuned on benchmarks/domains.py. They decide the time and the network's size, never the estimate.
ROUNDS = 12
CHEAP = 5e8  # operations in the Gram products: below this a training step takes milliseconds
DEAR = 2e12  # and past this, minutes; a network grows no further unless --max-time gives it the time
LARGE_CHECK = 0.65  # of the tolerance, for the finite elements of a large problem, where they cost the most
OVERSAMPLING = 4  # points of the training rule for each trial function, at least
RESERVE = 3  # times a step's duration: with less time left, no other is begun
LEAST_LEFT = 0.1  # of the tolerance: where the finite elements leave less, the network aims to match them
DISAGREEMENT = 0.3  # of the allowance, between the training rule and the finer one
AIM = 0.9  # of the allowance: the finer rule may find a little more
SLOWING = (10, 0.8)  # the last network's training ends where this many steps leave this much of the error
MOST_STEPS, MOST_LAST_STEPS = 8, 200  # at a width that can still grow, and at the last
CHEAP_STEPS = 3  # taken even where the first network passes, since they cost next to nothing


def solve(job: Job) -> Solution:
    job.settings.fitted(Size(1, 1, 1), job.count)  # refuse these before the long work
    written_envelope(job.problem)
    job.problem.network_axes()
    reference = reference_for(job, CHECK * job.tolerance, mixed_tolerance=LARGE_CHECK * job.tolerance)
    solution = train(job, reference)
    assert solution is not None
    return solution


def train(job: Job, reference: Reference, budget: float = inf) -> Solution | None:
    """None if no network was worth checking before its steps' costs passed the `budget`."""
    settings, spare, left = job.settings, budget, job.tolerance - reference.errors
    allowance = np.where(left > LEAST_LEFT * job.tolerance, left, MATCHING * reference.errors)
    case = Case(reference.values, reference.scales, reference.errors, allowance)
    size, extra, first = first_size(job.problem, reference, float(allowance.max())), 0, 0
    if saved := job.checkpoint.load("network"):
        size = Size(**{name: saved[name][0].item() for name in asdict(size) if name in saved})
        extra, first = int(saved["extra"][0]), int(saved["round"][0])

    def keep(weights: Array) -> None:
        state = {**asdict(size), "round": loop.step, "extra": extra}
        arrays = {name: np.array([value]) for name, value in state.items()}
        job.checkpoint.save("network", {**arrays, "frequencies": weights[0]})

    best: Solution | None = None
    stop = Stop(ROUNDS, STALL, RESERVE)
    with adapt("Network", stop, job.deadline, first) as loop, one_thread_each(keep_tasks=True):
        for step in loop:
            size = settings.fitted(size, job.count)
            system = resolving(job.problem, reference, size)
            envelopes, frequencies = untrained(job.problem, reference, system, size, job.rng(1, step))
            frequencies = saved["frequencies"] if saved and step == first else frequencies
            weights = frequencies[None]
            spectrum, rule = reference.pairs.values, (settings.degree, extra, OVERSAMPLING, job.device)
            case.trial = trial = Trial(job.problem, system.space, envelopes, weights, [1], spectrum, *rule)
            if 2 * trial.cost > spare:
                loop.reason = f"{trial.width} features would cost several times the finite elements"
                return best
            widest = settings.width is not None or size.width == limits.WIDTH
            widest |= trial.cost > DEAR and job.deadline.seconds is None
            enough = partial(_enough, trial.cost, (widest or loop.final) and budget == inf)
            steps = len(job.history["loss"])
            loop.improving(f"training {trial.width} features (envelopes times sines) while that pays")
            training.train(job, [case], weights, job.deadline, RESERVE, enough, keep)
            spare -= trial.cost * (len(job.history["loss"]) - steps)
            loop.report(case.misses.max(), f"{trial.width} features on {len(envelopes)} envelopes")
            last = loop.done(False, "it may grow no wider" if widest else "")
            if last or loop.misses[-1] <= 1 or case.too_low:
                solution = trial.solution(reference, _checking_degrees(reference))
                if best is None or solution.errors.max() < best.errors.max():
                    best = replace(solution, system=system)
                checked = (solution.errors - reference.errors) / allowance
                if loop.done(checked.max() <= 1, loop.reason):
                    break
                disagrees = (checked - case.misses).max() > DISAGREEMENT
                if disagrees and extra < MOST_FINER and settings.degree is None:
                    loop.improving("a finer rule disagrees, so the same size trains on a finer one")
                    extra += FINER_RULE
                    continue
            size = grown(size, case.misses, *loop.misses[-2:-1])
            loop.improving(f"widening, as mode {case.misses.argmax() + 1} misses most")
    return best or replace(trial.solution(reference), system=system)


def _enough(cost: float, last: bool, misses: list[float]) -> bool:
    """Training goes on while that is quicker than widening."""
    step, least = len(misses) - 1, CHEAP_STEPS if cost < CHEAP else 1
    if misses[-1] <= AIM:
        return step >= least
    if last:
        return slowed(misses, *SLOWING) or step >= min(max(DEAR / 4 / cost, 1), MOST_LAST_STEPS)
    rate = (misses[-1] / misses[-3]) ** 0.5 if step >= 2 else 0.5  # a step halves the error at first
    return misses[-1] * rate ** (2 + least) > AIM or step >= MOST_STEPS


def _checking_degrees(reference: Reference) -> int:
    """By how many the rule that judges is finer. A degree costs more points in a solid or a large problem."""
    if reference.mixed:
        return 1
    return CHECKING - (reference.refinement.mesh.dimension == 3)
