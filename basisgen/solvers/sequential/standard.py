"""The finite-element solution that trained modes are held against. It takes no part in the loss."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from basisgen.arrays import Array
from basisgen.deadline import Deadline
from basisgen.elements.assembly import System
from basisgen.geometry.quadrature import Quadrature
from basisgen.modes import Modes
from basisgen.p_harmonic.envelopes import linear_job
from basisgen.p_harmonic.judge import judge as judge_p_harmonic
from basisgen.p_harmonic.reference import Reference, reference_for
from basisgen.problem import Problem
from basisgen.solvers import nonlinear
from basisgen.solvers.job import Job, Solution, linear_tolerance
from basisgen.solvers.judge import judge


@dataclass(frozen=True, eq=False)
class Standard:
    system: System  # finite elements that resolve the modes
    values: Array  # (mode,), ascending
    scales: Array  # what errors are relative to
    errors: Array
    judge: Callable[[Modes, Quadrature], Solution]


def default_tolerance(problem: Problem) -> float:
    return linear_tolerance(problem) if problem.operator.p == 2 else nonlinear.default_tolerance(problem)


def standard_for(job: Job) -> Standard:
    problem = job.problem
    loosest = 1e-3 if problem.domain.mesh.dimension == 3 else 1e-4
    if problem.operator.p == 2:
        accuracy = max(job.tolerance / 10, min(job.tolerance, linear_tolerance(problem)) / 2)
        yardstick = job.yardstick(min(accuracy, loosest), share=0.3)
        values = yardstick.pairs.values[: job.count]
        verdict = partial(judge, problem.operator, yardstick=yardstick, mix=False)
        return Standard(yardstick.system, values, yardstick.scales, yardstick.errors, verdict)

    linear = linear_job(job).yardstick(loosest, share=0.1)
    if saved := job.checkpoint.load("reference"):
        reference = Reference.from_arrays(problem, saved)
    else:
        seeds = linear.system.space.field(linear.pairs.vectors[:, : job.count])
        tolerances = np.full(job.count, max(0.3 * job.tolerance, 1e-3))
        tolerances[0] = max(0.2 * job.tolerance, 1e-5)
        deadline = Deadline(0.3 * job.deadline.remaining)
        reference = reference_for(problem, linear.refinement, seeds, tolerances, deadline, job.rng(0))
        job.checkpoint.save("reference", reference.to_arrays())
    order = np.argsort(reference.values)
    values, scales, errors = (
        array[order] for array in (reference.values, reference.scales, reference.errors)
    )
    return Standard(
        linear.system, values, scales, errors, partial(judge_p_harmonic, job, reference=reference)
    )
