"""The default solver for p ≠ 2, where no eigenproblem gives the last layer.

A small network finds the modes and their order, finite elements find how low each quotient can go, and then
each mode's own hidden layer grows and trains until it is that low.
"""

from dataclasses import dataclass, fields, replace
from math import ceil, log10

import numpy as np

from basisgen.fem.space import ElementField, Space
from basisgen.fem.written_envelope import written_envelope
from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import quadrature
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers import block
from basisgen.solvers.fem import reference_for
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Modes
from basisgen.solvers.p_laplace import growth
from basisgen.solvers.p_laplace.envelopes import linear_job, p_responses
from basisgen.solvers.p_laplace.layer import Layer, Member, Tables, stacked
from basisgen.solvers.p_laplace.reference import (
    NonlinearReference,
    check_size,
    element_order,
    nonlinear_reference,
    realigned,
    rule_on,
    space_on,
)
from basisgen.solvers.p_laplace.search import linear_count, search
from basisgen.solvers.p_laplace.solution import nonlinear_solution
from basisgen.solvers.p_laplace.spaces import Elements, Features
from basisgen.solvers.p_laplace.training import Trainer, first_waves, reach_for
from basisgen.solvers.solution import Solution
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline, Effort
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar
from basisgen.support.settings import check_range
from basisgen.support.threads import one_thread_each

# The default tolerance at these values of p, with a power law between them: for one mode, and for several.
EXPONENTS = (1.05, 1.2, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0)
ONE_MODE = (1e-2, 1e-3, 1e-5, 1e-5, 1e-4, 1e-3, 1e-2, 5e-2, 0.3)
SEVERAL = (3e-2, 1e-2, 1e-3, 1e-3, 2e-3, 1e-2, 5e-2, 0.2, 0.5)
# The work allowed without --max-time, in the units of `Effort`.
EFFORT, EFFORT_PER_MODE = 60.0, 4.0


@dataclass(frozen=True)
class Settings(block.Settings):
    """The width and the epochs are each mode's own."""

    starts: int = 6  # descents for each mode in the search

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "starts", at_least=1, at_most=200)


def default_tolerance(problem: Eigenproblem, count: int = 1) -> float:
    table = np.log10(ONE_MODE if count == 1 else SEVERAL)
    tolerance = 10 ** float(
        np.interp(log10(problem.operator.p - 1), np.log10(np.array(EXPONENTS) - 1), table)
    )
    if problem.domain.mesh.dimension == 3:
        tolerance = min(max(10 * tolerance, 1e-3), 0.5)
    return float(f"{tolerance:.0e}")


def solve(job: Job) -> Solution:
    with one_thread_each():  # torch and numpy take turns here, on small products
        return replace(_solve(job), answered_by=("block", job.settings))


def _solve(job: Job) -> Solution:
    if job.settings.width is not None and job.settings.width <= job.count:
        raise InputError(f"A width of {job.settings.width} cannot hold {job.count} modes. Set a larger one.")
    written_envelope(job.problem)  # refuse it before the long work
    # The first mode is the one true eigenfunction, and every later one is held orthogonal to it.
    tolerances = np.full(job.count, job.tolerance)
    if job.count > 1:
        tolerances[0] *= default_tolerance(job.problem, 1) / default_tolerance(job.problem, job.count)
        tolerances[0] = min(job.tolerance, max(tolerances[0], default_tolerance(job.problem, 1)))

    budget = _budget(job)
    if saved := job.checkpoint.load("reference"):
        spent = saved["spent"]
        reference = NonlinearReference.from_arrays(job.problem, saved)
        envelopes: Field = written_envelope(job.problem) or ElementField(
            reference.space.order, reference.space.nodes, saved["envelopes"]
        )
    else:
        reference = _reference(job, tolerances, budget)
        envelopes = _envelopes(job, reference.space, budget)
        values, spent = getattr(envelopes, "values", np.zeros(1)), _spent(budget)
        job.checkpoint.save("reference", {**reference.to_arrays(), "envelopes": values, "spent": spent})
    members: list[Member] = []
    while saved := job.checkpoint.load(f"mode_{len(members)}"):
        layer = Layer(**{field.name: saved[field.name] for field in fields(Layer)})
        members.append(Member(layer, saved["coefficients"]))
        spent = saved["spent"]
    budget.spend(float((spent - _spent(budget))[0]))  # so that a resumed build stops where a whole one would

    with progress_bar("Training", job.count) as bar:
        bar.advance(len(members))
        trainer = Trainer(job, reference, envelopes, members)
        for index in range(len(members), job.count):
            share = min(0.8, (2 if index else 3) / (job.count - index + 2))
            trainer.add_mode(tolerances[index], budget.share(share))
            weights = {**vars(members[-1].layer), "coefficients": members[-1].coefficients}
            job.checkpoint.save(f"mode_{index}", {**weights, "spent": _spent(budget)})
            bar.advance()
    modes, rule = _modes(envelopes, members), trainer.finer.rule
    solution = nonlinear_solution(job.problem, modes, rule, reference)
    if job.count > 1 and solution.errors.max() > job.tolerance and not budget.passed:
        other = realigned(job.problem, reference, modes, 0.3 * tolerances, budget.share(0.7))
        solution = replace(solution, errors=other.errors_of(solution.eigenvalues))
    return solution


def _budget(job: Job) -> Deadline:
    """The user's time or, without one, a fixed amount of work: more for a tolerance below the default."""
    if job.deadline.seconds is not None:
        return job.deadline
    demanding = job.tolerance < default_tolerance(job.problem, job.count)
    return Effort((EFFORT + EFFORT_PER_MODE * job.count) * (3 if demanding else 1))


def _spent(budget: Deadline) -> Array:
    return np.array([budget.spent if isinstance(budget, Effort) else 0.0])


def _reference(job: Job, tolerances: Array, budget: Deadline) -> NonlinearReference:
    """Searches with a small network that all modes share, and has finite elements check what it found."""
    problem, p = job.problem, job.problem.operator.p
    reference = reference_for(linear_job(job), 3e-3, share=0.1)
    mesh, linear = reference.system.space.mesh, reference.system.space
    space = space_on(problem, mesh, max(element_order(mesh, p), linear.order))
    rule = rule_on(replace(space, order=min(space.order, 4)), p)
    if len(rule) * (1 + mesh.axes) * linear_count(job.count) > limits.FEATURE_ENTRIES:
        raise InputError(
            f"{job.count} p-harmonic modes on {len(mesh.cells):,} cells are past the memory limit. "
            "Ask for fewer modes, or give a coarser mesh or a simpler shape."
        )
    envelopes = _envelopes(job, space, budget)
    needed = 40 * mesh.dimension * (job.count + 8)
    while len(rule) > 4 * needed and rule.degree > 5:
        rule = quadrature(mesh, rule.degree - 1)
    while len(rule) < needed and rule.degree < 46:
        rule = quadrature(mesh, rule.degree + 2)
    tables, rng = Tables(problem, rule, envelopes, job.device), job.rng(1)
    layer, wavenumber = first_waves(tables, Elements(linear, rule).jet(reference.pairs.vectors[:, -1]), rng)
    if layer.width < 2 * linear_count(job.count):
        layer = Layer.of(
            growth.waves(2 * linear_count(job.count), reach_for(wavenumber, mesh.dimension), tables, rng)
        )
    tolerance, deadline = 0.1 * max(tolerances[-1], 1e-3), budget.share(0.2)
    trials = Features(layer.table(tables))
    with progress_bar("Searching", job.count) as bar:
        for found in search(
            trials, tables.quotient, job.count, job.settings.starts, tolerance, deadline, rng
        ):
            bar.advance(len(found) - bar.completed)
            check_size(found[-1].state)
    modes = _modes(envelopes, [Member(layer, mode.coefficients) for mode in found])
    deadline = budget.share(0.35)
    return nonlinear_reference(problem, reference.refinement, modes, 0.35 * tolerances, deadline, job.rng(2))


def _modes(envelopes: Field, members: list[Member]) -> Modes:
    return Modes(envelopes, stacked(members), np.tile(np.eye(len(members)), (len(envelopes), 1)))


def _envelopes(job: Job, space: Space, budget: Deadline) -> Field:
    return written_envelope(job.problem) or p_responses(
        job, space, job.settings.envelopes or _loads(space), budget
    )


def _loads(space: Space) -> int:
    """Those of degree 0 and 1, and more where slots or holes make much boundary for the shape's size."""
    mesh = space.mesh
    if mesh.dimension == 1:
        return 2
    facets = np.broadcast_to(
        mesh.corners[:, None], (len(mesh.cells), mesh.dimension + 1, *mesh.corners.shape[1:])
    )
    corners = facets[mesh.boundary[..., None] & ~np.eye(mesh.dimension + 1, dtype=bool)].reshape(
        -1, mesh.dimension, mesh.axes
    )
    edges = corners[:, 1:] - corners[:, :1]
    boundary = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))).sum() / (mesh.dimension - 1)
    cubes = boundary / (2 * mesh.dimension * np.ptp(mesh.bounds, axis=0).max() ** (mesh.dimension - 1))
    return min(ceil((mesh.axes + 1) * max(1, cubes - 0.01) ** 1.2), 12)
