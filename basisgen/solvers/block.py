"""All modes at once: a sine network whose last layer is solved exactly and whose frequencies are trained.

u_i = Σ_m D_m(x) Σ_j c_mji φ_mj(x). Each round trains a network, and a larger one follows if it falls short.
"""

from dataclasses import asdict, dataclass, replace
from math import inf

import numpy as np
import torch

from basisgen import limits
from basisgen.elements.adapt import Yardstick
from basisgen.errors import InputError
from basisgen.progress import progress_bar
from basisgen.settings import check_range
from basisgen.solvers.job import CHECK, Job, Solution, linear_tolerance
from basisgen.solvers.sizing import Size, first_size, grown
from basisgen.solvers.training import DEAR, Training
from basisgen.solvers.trial import written_envelope

default_tolerance = linear_tolerance

ROUNDS = 12


@dataclass(frozen=True)
class Settings:
    """What is left as None adapts to the problem."""

    width: int | None = None  # trial functions in all
    envelopes: int | None = None  # for each piece and component
    epochs: int | None = None  # L-BFGS steps on the frequencies, for each width
    degree: int | None = None  # of the training rule

    def __post_init__(self) -> None:
        check_range(self, "width", at_least=3, at_most=limits.WIDTH)
        check_range(self, "envelopes", at_least=1, at_most=200)
        check_range(self, "epochs", at_least=0)
        check_range(self, "degree", at_least=1, at_most=50)


def solve(job: Job) -> Solution:
    settings = job.settings
    if settings.width is not None and settings.width < job.count:
        raise InputError(f"A width of {settings.width} cannot hold {job.count} modes. Set a larger one.")
    if job.problem.statement.envelope is not None:
        written_envelope(job)  # refuse it before the long work
    solution = train(job, job.yardstick(CHECK * job.tolerance))
    assert solution is not None
    return solution


def train(job: Job, yardstick: Yardstick, budget: float = inf) -> Solution | None:
    """None if no network was worth judging before its steps' costs passed the `budget`."""
    settings, spare = job.settings, budget
    # What the finite elements leave of the tolerance; where they miss it, matching them is enough.
    left = job.tolerance - yardstick.errors
    allowance = np.where(left > 0.1 * job.tolerance, left, 0.5 * yardstick.errors)
    size, extra = first_size(job.problem, yardstick, float(allowance.max())), 0
    saved = job.checkpoint.load("network")
    first = int(saved["round"][0]) if saved else 0
    if saved:
        size = Size(**{name: saved[name][0].item() for name in asdict(size)})
        extra = int(saved["extra"][0])
    best: Solution | None = None
    trail: list[float] = []
    with progress_bar("Training") as bar:
        for turn in range(first, ROUNDS):
            began = job.deadline.elapsed
            width = min(settings.width or size.width, limits.WIDTH)
            size = replace(size, width=width, loads=settings.envelopes or size.loads)
            attempt = Training(job, yardstick, size, turn, extra)
            if 2 * attempt.cost > spare:
                return best
            if turn == first and saved:
                attempt.network.frequencies.data = torch.tensor(saved["frequencies"], device=job.device)
            last = turn == ROUNDS - 1 or settings.width is not None or width == limits.WIDTH
            last |= attempt.cost > DEAR and job.deadline.seconds is None
            steps = len(job.history["loss"])
            misses = attempt.run(allowance, last and budget == inf, bar)
            spare -= attempt.cost * (len(job.history["loss"]) - steps)
            trail.append(float(misses.max()))
            stalled = len(trail) > 3 and trail[-1] > 0.5 * min(trail[:-3])
            last |= stalled or job.deadline.remaining < 3 * (job.deadline.elapsed - began)
            if last or trail[-1] <= 1 or attempt.exploits_rule(allowance):
                solution = attempt.solution()
                best = solution if best is None or solution.errors.max() < best.errors.max() else best
                judged = (solution.errors - yardstick.errors) / allowance
                if judged.max() <= 1 or last:
                    break
                if (judged - misses).max() > 0.3 and extra < 12 and settings.degree is None:
                    extra += 4  # the two rules disagree: the same size again, on a finer one
                    continue
            size = grown(size, misses, trail[-2] if len(trail) > 1 else np.inf)
    return best or attempt.solution()
