"""The default solver for p ≠ 2, where no eigenproblem gives the last layer.

A small network finds the modes and their order, finite elements find how low each quotient can go, and then
each mode's own hidden layer grows and trains until it is that low.
"""

from dataclasses import dataclass, fields, replace
from math import ceil, log10

import numpy as np

from basisgen import limits
from basisgen.arrays import Array
from basisgen.deadline import Deadline
from basisgen.elements.space import Space
from basisgen.errors import InputError
from basisgen.geometry.quadrature import quadrature
from basisgen.modes import Field, Modes
from basisgen.p_harmonic import growth
from basisgen.p_harmonic.effort import Effort, share_of, spend
from basisgen.p_harmonic.envelopes import linear_job, p_responses
from basisgen.p_harmonic.judge import judge
from basisgen.p_harmonic.layer import Ground, Layer, Member, stacked
from basisgen.p_harmonic.reference import (
    Reference,
    check_range,
    element_order,
    realigned,
    reference_for,
    rule_on,
    space_on,
)
from basisgen.p_harmonic.search import linear_count, search
from basisgen.p_harmonic.spaces import Elements, Features
from basisgen.p_harmonic.training import Trainer, first_waves, reach_for
from basisgen.problem import Problem
from basisgen.progress import progress_bar
from basisgen.settings import check_range as check_setting
from basisgen.solvers.job import Job, Solution
from basisgen.threads import one_thread_each
from basisgen.written_envelope import WrittenEnvelope

# The default tolerance at these values of p, with a power law between them: for one mode, and for several.
EXPONENTS = (1.05, 1.2, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0)
ONE_MODE = (1e-2, 1e-3, 1e-5, 1e-5, 1e-4, 1e-3, 1e-2, 5e-2, 0.3)
SEVERAL = (3e-2, 1e-2, 1e-3, 1e-3, 2e-3, 1e-2, 5e-2, 0.2, 0.5)
# The work allowed without --max-time, in the units of `Effort`.
EFFORT, EFFORT_PER_MODE = 60.0, 4.0


@dataclass(frozen=True)
class Settings:
    """What is left as None adapts to the problem."""

    width: int | None = None  # trial functions of each mode
    envelopes: int | None = None  # polynomial loads on each piece
    epochs: int | None = None  # L-BFGS steps on the hidden weights, for each mode and width
    degree: int | None = None  # of the training rule
    starts: int = 6  # descents for each mode in the search

    def __post_init__(self) -> None:
        check_setting(self, "width", at_least=3, at_most=limits.WIDTH)
        check_setting(self, "envelopes", "starts", at_least=1, at_most=200)
        check_setting(self, "epochs", at_least=0)
        check_setting(self, "degree", at_least=1, at_most=50)


def default_tolerance(problem: Problem, count: int = 1) -> float:
    table = np.log10(ONE_MODE if count == 1 else SEVERAL)
    tolerance = 10 ** float(
        np.interp(log10(problem.operator.p - 1), np.log10(np.array(EXPONENTS) - 1), table)
    )
    if problem.domain.mesh.dimension == 3:
        tolerance = min(max(10 * tolerance, 1e-3), 0.5)
    return float(f"{tolerance:.0e}")


def solve(job: Job) -> Solution:
    with one_thread_each():  # torch and numpy take turns here, on small products
        return _solve(job)


def _solve(job: Job) -> Solution:
    if job.settings.width is not None and job.settings.width <= job.count:
        raise InputError(f"A width of {job.settings.width} cannot hold {job.count} modes. Set a larger one.")
    if job.problem.statement.envelope is not None:
        _envelopes_as_written(job)
    # The first mode is the one true eigenfunction, and every later one is held orthogonal to it.
    tolerances = np.full(job.count, job.tolerance)
    if job.count > 1:
        tolerances[0] *= default_tolerance(job.problem, 1) / default_tolerance(job.problem, job.count)
        tolerances[0] = min(job.tolerance, max(tolerances[0], default_tolerance(job.problem, 1)))

    budget = _budget(job)
    if saved := job.checkpoint.load("reference"):
        spent = saved["spent"]
        reference = Reference.from_arrays(job.problem, saved)
        envelopes = _saved_envelopes(job, reference.space, saved)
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
    spend(budget, float((spent - _spent(budget))[0]))  # so that a resumed build stops where a whole one would

    with progress_bar("Training", job.count) as bar:
        bar.advance(len(members))
        trainer = Trainer(job, reference, envelopes, members, bar)
        for index in range(len(members), job.count):
            share = min(0.8, (2 if index else 3) / (job.count - index + 2))
            trainer.add_mode(tolerances[index], share_of(budget, share))
            weights = {**vars(members[-1].layer), "coefficients": members[-1].coefficients}
            job.checkpoint.save(f"mode_{index}", {**weights, "spent": _spent(budget)})
            bar.advance()
    modes, rule = _modes(envelopes, members), trainer.finer.rule
    solution = judge(job, modes, rule, reference)
    if job.count > 1 and solution.errors.max() > job.tolerance and not budget.passed:
        other = realigned(job.problem, reference, modes, 0.3 * tolerances, share_of(budget, 0.7))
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


def _reference(job: Job, tolerances: Array, budget: Deadline) -> Reference:
    """Searches with a small network that all modes share, and has finite elements check what it found."""
    problem, p = job.problem, job.problem.operator.p
    yardstick = linear_job(job).yardstick(3e-3, share=0.1)
    mesh, linear = yardstick.system.space.mesh, yardstick.system.space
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
    ground, rng = Ground(problem.operator, rule, envelopes, job.device), job.rng(1)
    layer, wavenumber = first_waves(ground, Elements(linear, rule).jet(yardstick.pairs.vectors[:, -1]), rng)
    if layer.width < 2 * linear_count(job.count):
        layer = Layer.of(
            growth.waves(2 * linear_count(job.count), reach_for(wavenumber, mesh.dimension), ground, rng)
        )
    tolerance, deadline = 0.1 * max(tolerances[-1], 1e-3), share_of(budget, 0.2)
    trials = Features(layer.table(ground))
    with progress_bar("Searching", job.count) as bar:
        for found in search(
            trials, ground.quotient, job.count, job.settings.starts, tolerance, deadline, rng
        ):
            bar.advance(len(found) - bar.completed)
            check_range(found[-1].state)
    modes = _modes(envelopes, [Member(layer, mode.coefficients) for mode in found])
    deadline = share_of(budget, 0.35)
    return reference_for(problem, yardstick.refinement, modes, 0.35 * tolerances, deadline, job.rng(2))


def _modes(envelopes: Field, members: list[Member]) -> Modes:
    return Modes(envelopes, stacked(members), np.tile(np.eye(len(members)), (len(envelopes), 1)))


def _envelopes_as_written(job: Job) -> WrittenEnvelope:
    assert job.problem.statement.envelope is not None
    return WrittenEnvelope.checked(job.problem.statement.envelope, job.problem, job.problem.domain.mesh)


def _envelopes(job: Job, space: Space, budget: Deadline) -> Field:
    if job.problem.statement.envelope is not None:
        return _envelopes_as_written(job)
    return p_responses(job, space, job.settings.envelopes or _loads(space), budget)


def _saved_envelopes(job: Job, space: Space, saved: dict[str, Array]) -> Field:
    if job.problem.statement.envelope is not None:
        return _envelopes_as_written(job)
    return replace(space.field(np.zeros((space.size, 1))), values=saved["envelopes"])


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
