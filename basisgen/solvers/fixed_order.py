"""Finite elements of a given order on the mesh as it is."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from basisgen.fem.assembly import rule_for
from basisgen.fem.fixed_order import Discrete, solve_at
from basisgen.fem.resolution import HIGHEST_ORDER
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Modes
from basisgen.solvers.solution import Solution, element_signs, with_zeros
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar


@dataclass(frozen=True)
class Settings:
    order: int = 1


def default_tolerance(problem: Eigenproblem, count: int) -> float:
    return inf


def solve(job: Job) -> Solution:
    order, dimension = job.settings.order, job.problem.domain.mesh.dimension
    if order > HIGHEST_ORDER[dimension]:
        raise InputError(f"--order {order} is past the limit of {HIGHEST_ORDER[dimension]} in {dimension}D.")
    with progress_bar(f"Finite elements of order {order}"):
        found = solve_at(job.problem, job.count, order, job.seed, job.deadline)
    return replace(answer(job, found), answered_by=("fem", job.settings))


def answer(job: Job, found: Discrete) -> Solution:
    """The modes are orthonormal on the rule that assembled them, so nothing is evaluated until it is used."""
    space = found.space
    rule = rule_for(space, job.problem.operator)
    field = space.field(found.vectors)
    field.values[...] *= element_signs(rule, field)
    modes, eigenvalues = (
        Modes(field, None, np.eye(job.count)),
        with_zeros(found.values, found.scales, found.scales > np.abs(found.values)),
    )
    return Solution(
        modes, rule, None, None, found.system, order=space.order, eigenvalues=eigenvalues, errors=found.errors
    )
