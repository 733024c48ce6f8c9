"""Curved high-order finite elements: no network."""

from dataclasses import dataclass

import numpy as np

from basisgen.fem import dense
from basisgen.fem.adaptive import solve_to
from basisgen.fem.assembly import rule_for
from basisgen.fem.fixed_order import Discrete
from basisgen.fem.materials.conforming import has_curves
from basisgen.fem.rounds import Reference
from basisgen.mesh.refine import Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers import fixed_order
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Modes
from basisgen.solvers.solution import Solution, checked_solution, covering_zeros
from basisgen.support.errors import InputError
from basisgen.support.threads import one_thread_each

CHECK = 0.45  # the share of the tolerance that a network leaves to the finite elements that check it
MARGIN = 0.95  # of the tolerance; the rest is for the stored rule


@dataclass(frozen=True)
class Settings:
    """It has none: the order and the mesh follow from the tolerance."""


def default_tolerance(problem: Eigenproblem, count: int = 1) -> float:
    """For a linear problem."""
    usual = _usual_tolerance(problem)
    return dense.TOLERANCE if dense.is_dense(problem, count, usual) else usual


def _usual_tolerance(problem: Eigenproblem) -> float:
    """Singular edges in 3D make each digit several times dearer."""
    mesh = problem.domain.mesh
    if mesh.dimension < 3:
        return 1e-6
    if problem.operator.components > 1 or has_curves(problem):
        return 1e-3
    return 1e-4 if problem.ridges(mesh).singular.any() else 1e-5


def solve(job: Job) -> Solution:
    refuse_envelope(job.problem)
    problem, tolerance = job.problem, MARGIN * job.tolerance
    if is_dense(job) and (
        found := dense.solve_dense(problem, job.count, job.tolerance, job.seed, job.deadline)
    ):
        return fixed_order.answer(job, found)
    return answer(job, reference_for(job, tolerance, 1, tolerance))


def is_dense(job: Job) -> bool:
    return dense.is_dense(job.problem, job.count, _usual_tolerance(job.problem))


def refuse_envelope(problem: Eigenproblem) -> None:
    if problem.statement.envelope is not None:
        raise InputError("--method fem has no use for an envelope. Leave out --envelope, or use a network.")


def reference_for(
    job: Job, tolerance: float, share: float = 0.5, mixed_tolerance: float | None = None
) -> Reference:
    """`solve_to` in at most this share of the time that is left, from and into the job's checkpoint."""
    start = None
    if saved := job.checkpoint.load("elements"):
        order = saved["orders"] if "orders" in saved else int(saved["order"][0])
        start = (Refinement.from_arrays(job.problem.domain.mesh, saved), order)

    def keep(result: Reference) -> None:
        space = result.system.space
        orders = {"orders": space.orders} if result.mixed else {"order": np.array([space.order])}
        job.checkpoint.save("elements", {**result.refinement.to_arrays(), **orders})

    deadline = job.deadline.share(share)
    return solve_to(job.problem, job.count, tolerance, deadline, job.seed, start, mixed_tolerance, keep)


def answer(job: Job, reference: Reference) -> Solution:
    """The finite elements' own modes."""
    space, operator = reference.system.space, job.problem.operator
    if reference.pairs.diagonal and not reference.mixed:
        vectors = reference.pairs.vectors[:, : job.count]
        values, scales = reference.values, reference.scales
        errors = covering_zeros(reference.errors, values, scales, scales > np.abs(values))
        found = Discrete(space, reference.system, values, vectors, errors, scales)
        return fixed_order.answer(job, found)
    # Few cells have the highest mixed order, and little in its top degree; the rule sets the store's size.
    lower = not operator.varies and space.order > max(space.usual_order + 1, 5)
    rule = rule_for(space, operator, space.order - lower)
    with one_thread_each(keep_tasks=True):
        return checked_solution(job.problem, Modes(reference.modes, None, np.eye(job.count)), rule, reference)
