"""The finite-element solution that trained modes are held against. It takes no part in the loss."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from basisgen.fem.assembly import System
from basisgen.mesh.quadrature import Quadrature
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers import fem, p_laplace
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Modes
from basisgen.solvers.p_laplace.envelopes import linear_job
from basisgen.solvers.p_laplace.reference import NonlinearReference, nonlinear_reference
from basisgen.solvers.p_laplace.solution import nonlinear_solution
from basisgen.solvers.solution import Solution, checked_solution
from basisgen.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Standard:
    system: System  # finite elements that resolve the modes
    values: Array  # (mode,), ascending
    scales: Array  # what errors are relative to
    errors: Array
    check: Callable[[Modes, Quadrature], Solution]


def default_tolerance(problem: Eigenproblem, count: int) -> float:
    return (fem if problem.operator.p == 2 else p_laplace).default_tolerance(problem, 1)


def standard_for(job: Job) -> Standard:
    problem = job.problem
    loosest = 1e-3 if problem.domain.mesh.dimension == 3 else 1e-4
    if problem.operator.p == 2:
        accuracy = max(job.tolerance / 10, min(job.tolerance, fem.default_tolerance(problem)) / 2)
        reference = fem.reference_for(job, min(accuracy, loosest), share=0.3)
        check = partial(checked_solution, problem, reference=reference, mix=False)
        return Standard(reference.system, reference.values, reference.scales, reference.errors, check)

    linear = fem.reference_for(linear_job(job), loosest, share=0.1)
    if saved := job.checkpoint.load("reference"):
        nonlinear = NonlinearReference.from_arrays(problem, saved)
    else:
        seeds = linear.modes
        tolerances = np.full(job.count, max(0.3 * job.tolerance, 1e-3))
        tolerances[0] = max(0.2 * job.tolerance, 1e-5)
        deadline = job.deadline.share(0.3)
        nonlinear = nonlinear_reference(problem, linear.refinement, seeds, tolerances, deadline, job.rng(0))
        job.checkpoint.save("reference", nonlinear.to_arrays())
    order = np.argsort(nonlinear.values)
    values, scales, errors = (
        array[order] for array in (nonlinear.values, nonlinear.scales, nonlinear.errors)
    )
    return Standard(
        linear.system, values, scales, errors, partial(nonlinear_solution, problem, reference=nonlinear)
    )
