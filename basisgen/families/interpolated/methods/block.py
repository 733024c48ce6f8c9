"""One sine network of (x, a), trained on the expected quotient of all the modes at once.

Its outputs are D_m(x, a) · sin or cos(w_mj(a) · x), with w(a) = w⁰ + Σ_k a_k wᵏ. They span a subspace at each
a, and the last layer orders it there exactly, so the modes stay in order where eigenvalues cross.
"""

from dataclasses import asdict, replace
from functools import partial
from math import inf

import numpy as np

from basisgen.families.interpolated import resolvent
from basisgen.families.parameters import describe
from basisgen.families.patch import Member, naming
from basisgen.families.survey import Survey, training_sample
from basisgen.fem.envelopes import static_responses
from basisgen.fem.written_envelope import written_envelope
from basisgen.mesh.fields import Field
from basisgen.networks.sine import first_frequencies
from basisgen.networks.weights import Weights
from basisgen.numerics.adapt import Stop, adapt
from basisgen.operators import eigenproblem
from basisgen.solvers.block import training
from basisgen.solvers.block.envelopes import material_parts
from basisgen.solvers.block.settings import Settings
from basisgen.solvers.block.sizing import Size, first_size, grown
from basisgen.solvers.block.training import FINER_RULE, MATCHING, MOST_FINER, STALL, Case, slowed
from basisgen.solvers.block.trial import Trial
from basisgen.solvers.job import Job
from basisgen.solvers.solution import Solution
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.workers import for_each

__all__ = ["Settings", "sampler", "solve", "train"]

KIND = "sine-family"  # frequencies: (1 + parameter, envelope, unit, axis); options: a Size, `extra`, `degree`
# Tuned on benchmarks/families.py. They decide the time and the network's size, never the estimate.
ROUNDS = 14
DEAR = 5e11  # members × points × width²: without --max-time, a network is not widened beyond this
WITHIN_REACH = 4  # an error this many times too large is quicker trained away than widened away
OVERSAMPLING = 10  # points of the rule for each trial function: members that were not trained on need more
TIME_SHARE = 0.4  # of the time that is left; interpolation takes the rest
ALLOWANCE = 0.18  # of the tolerance, over a range: interpolation and the finite elements take the rest
NARROWER, FEWER_LOADS = 0.7, 0.6  # than for one domain: every node pays for width; too little costs one solve
SPARE_WIDTH, FEWEST_LOADS = 6, 3  # but the width exceeds the modes, and a plane keeps the loads 1, x and y
AIM, SLOWING = 0.8, (5, 0.8)  # as in the solver for one domain
MOST_STEPS, MOST_LAST_STEPS = 10, 200  # at a width that can still grow, and at the last
MOST_FAILING = 4  # members that join the training sample because they miss: each adds to every step's cost
ROUND_RESERVE, STEP_RESERVE = 4, 2  # the time that must be left: in solves of each member, and in steps


def _envelopes(member: Member, loads: int) -> Field:
    problem = member.problem
    with naming(member.values):
        if written := written_envelope(problem):
            return written
    # Every member must part its materials alike, even where two parameters happen to be equal.
    distinct = {name: index + 0.5 for index, name in enumerate(sorted(problem.statement.values))}
    generic = eigenproblem(problem.domain, replace(problem.statement, values=distinct))
    parts = material_parts(generic, member.system.space.mesh)
    return static_responses(member.system, member.shift, loads, parts, problem)


def _trial(job: Job, member: Member, network: Weights) -> Trial:
    """The network at one member."""
    options, space, weights = network.options, member.system.space, network.arrays["frequencies"]
    spectrum = None if member.solved is None else member.solved.pairs.values
    envelopes = _envelopes(member, options["loads"])
    rule = options["degree"], options["extra"], OVERSAMPLING, job.device
    return Trial(member.problem, space, envelopes, weights, [1, *member.inputs], spectrum, *rule)


def sampler(job: Job, survey: Survey, network: Weights, loss: float, deadline: Deadline) -> resolvent.Sampler:
    return resolvent.sampler(job, survey, lambda member: _trial(job, member, network), loss, deadline)


def solve(job: Job, member: Member, network: Weights) -> Solution:
    trial = _trial(job, member, network)
    trial.solve(job.count)
    return trial.solution(member.reference)


class _Case(Case):
    def __init__(self, job: Job, survey: Survey, member: Member, share: float) -> None:
        own, values = survey.own_errors(member), member.reference.values
        wanted = share * (ALLOWANCE * job.tolerance if survey.patch.box.dimension else job.tolerance - own)
        super().__init__(values, survey.code.scales(values), own, np.maximum(wanted, MATCHING * own))
        self.job, self.member = job, member

    def use(self, network: Weights) -> None:
        self.trial = _trial(self.job, self.member, network)
        self.measure()

    def miss(self) -> float:
        return float(self.misses.max())


def train(job: Job, surveys: list[Survey], share: float, previous: Weights | None) -> Weights:
    """Widens the network until its worst member is within reach, and trains it the rest of the way."""
    settings, deadline = job.settings, job.deadline.share(TIME_SHARE)
    cases = [_Case(job, survey, member, share) for survey in surveys for member in survey.members]
    members = training_sample(surveys)
    sample = [each for each in cases if each.member in members]
    sizes = [first_size(e.member.problem, e.member.reference, float(e.allowance.max())) for e in cases]
    size = max(sizes, key=lambda size: size.width)
    hardest, extra = cases[sizes.index(size)], 0
    width = max(round(NARROWER * size.width), job.count + SPARE_WIDTH)
    loads = max(round(FEWER_LOADS * size.loads), min(size.loads, FEWEST_LOADS))
    size = replace(size, width=width, loads=loads, reach=max(size.reach for size in sizes))
    if previous is not None:
        size = Size(**{name: previous.options[name] for name in asdict(size) if name in previous.options})
        extra = previous.options["extra"]

    best: tuple[float, Weights] | None = None
    with adapt("Network", Stop(ROUNDS, STALL, ROUND_RESERVE * len(cases)), deadline) as loop:
        for step in loop:
            size = settings.fitted(size, job.count)
            network, previous = previous or _untrained(job, hardest.member, size, extra, step), None
            hardest.use(network)
            loop.report(hardest.miss(), f"{size.width} features, at {describe(hardest.member.values)}")
            widest = settings.width is not None or size.width == limits.WIDTH
            cost = len(hardest.trial.rule) * hardest.trial.width**2 * len(sample)
            widest |= cost > DEAR and job.deadline.seconds is None
            last = loop.done(False, "it may grow no wider" if widest else "")
            if last or (hardest.miss() <= WITHIN_REACH and not hardest.too_low):
                for_each(partial(_Case.use, network=network), [e for e in cases if e is not hardest])
                if last or max(map(_Case.miss, cases)) <= WITHIN_REACH:
                    failing = [each for each in cases if each not in sample and each.miss() > 1]
                    trained = sample + sorted(failing, key=lambda each: -each.miss())[:MOST_FAILING]
                    start, enough = network.arrays["frequencies"], partial(_enough, last)
                    weights = training.train(job, trained, start, deadline, STEP_RESERVE, enough)
                    for_each(partial(_Case.measure, weights=weights), [e for e in cases if e not in trained])
                    miss = max(map(_Case.miss, cases))
                    if best is None or miss < best[0]:
                        best = miss, replace(network, arrays={"frequencies": weights})
                    if (last or best[0] <= 1) and loop.done(best[0] <= 1, loop.reason):
                        break
                hardest = max(cases, key=_Case.miss)
                loop.misses[-1] = max(loop.misses[-1], hardest.miss())
            if hardest.too_low and extra < MOST_FINER and settings.degree is None:
                loop.improving("an eigenvalue is below the reference, so the rule is raised")
                extra += FINER_RULE
            else:
                loop.improving(f"widening, as the member at {describe(hardest.member.values)} misses most")
                size = _grown(job, size, hardest.misses, *loop.misses[-2:-1])
    assert best is not None
    return best[1]


def _enough(last: bool, misses: list[float]) -> bool:
    step = len(misses) - 1
    if misses[-1] <= AIM:
        return step >= 2
    if last:
        return step >= MOST_LAST_STEPS or slowed(misses, *SLOWING)
    return step >= 3 and (misses[-1] * (misses[-1] / misses[-3]) ** 2 > 1 or step >= MOST_STEPS)


def _grown(job: Job, size: Size, misses: Array, before: float = inf) -> Size:
    """A written envelope has no companions to carry the shape's detail, so shorter waves must."""
    larger = grown(size, misses, before)
    if job.problem.statement.envelope is None:
        return larger
    shortening = (larger.width / size.width) ** (1 / job.problem.domain.mesh.axes)
    return replace(larger, reach=size.reach * shortening)


def _untrained(job: Job, member: Member, size: Size, extra: int, step: int) -> Weights:
    envelopes, axes = len(_envelopes(member, size.loads)), member.problem.network_axes()
    first = first_frequencies(size.width, envelopes, axes, size.reach, job.rng(1, step), size.tail)
    frequencies = np.stack([first, *[np.zeros_like(first)] * len(member.inputs)])
    options = {name: np.asarray(value).item() for name, value in asdict(size).items()}
    options |= {"extra": extra, "degree": job.settings.degree}
    return Weights(KIND, {"frequencies": frequencies}, options)
