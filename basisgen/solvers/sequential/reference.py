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

LOOSEST = (1e-4, 1e-4, 1e-3)  # by dimension: the same mesh must resolve the envelope
LINEAR_SHARE = 0.1  # of the tolerance, for p = 2, where finite elements are cheap beside training
FIRST, LATER = (0.2, 1e-5), (0.3, 1e-3)  # for p ≠ 2: a share of it, and the least that is soon reached
TIME_SHARE, MESH_SHARE = 0.3, 0.1  # of the time left, for the reference and for its first mesh


@dataclass(frozen=True, eq=False)
class ReferenceValues:
    system: System  # finite elements that resolve the modes
    values: Array  # (mode,), ascending
    scales: Array  # what errors are relative to
    errors: Array
    check: Callable[[Modes, Quadrature], Solution]


def default_tolerance(problem: Eigenproblem, count: int) -> float:
    return (fem if problem.operator.p == 2 else p_laplace).default_tolerance(problem, 1)


def reference_values(job: Job) -> ReferenceValues:
    problem = job.problem
    loosest = LOOSEST[problem.domain.mesh.dimension - 1]
    if problem.operator.p == 2:
        accuracy = max(LINEAR_SHARE * job.tolerance, min(job.tolerance, fem.default_tolerance(problem)) / 2)
        reference = fem.reference_for(job, min(accuracy, loosest), TIME_SHARE)
        check = partial(checked_solution, problem, reference=reference, mix=False)
        return ReferenceValues(reference.system, reference.values, reference.scales, reference.errors, check)

    linear = fem.reference_for(linear_job(job), loosest, MESH_SHARE)
    if saved := job.checkpoint.load("reference"):
        nonlinear = NonlinearReference.from_arrays(problem, saved)
    else:
        shares = [FIRST, *[LATER] * (job.count - 1)]
        tolerances = np.array([max(share * job.tolerance, least) for share, least in shares])
        seeds, deadline = linear.modes, job.deadline.share(TIME_SHARE)
        nonlinear = nonlinear_reference(problem, linear.refinement, seeds, tolerances, deadline, job.rng(0))
        job.checkpoint.save("reference", nonlinear.to_arrays())
    order = np.argsort(nonlinear.values)
    values, scales, errors = nonlinear.values[order], nonlinear.scales[order], nonlinear.errors[order]
    check = partial(nonlinear_solution, problem, reference=nonlinear)
    return ReferenceValues(linear.system, values, scales, errors, check)
