"""The default solver for p ≠ 2, where no eigenproblem gives the last layer.

A small network finds the modes and their order, finite elements find how low each quotient can go, and then
each mode's own hidden layer grows and trains until it is that low.
"""

import logging
from dataclasses import dataclass, fields, replace
from math import log10

import numpy as np

from basisgen.fem.space import ElementField
from basisgen.fem.written_envelope import written_envelope
from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import quadrature
from basisgen.networks.sine import first_frequencies
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers import block
from basisgen.solvers.block.trial import HIGHEST_DEGREE
from basisgen.solvers.fem import reference_for
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Modes
from basisgen.solvers.p_laplace.envelopes import envelopes_for, linear_job
from basisgen.solvers.p_laplace.layer import Layer, ModeNetwork, Tables, stacked
from basisgen.solvers.p_laplace.quotient import check_size
from basisgen.solvers.p_laplace.reference import NonlinearReference, nonlinear_reference, realigned
from basisgen.solvers.p_laplace.search import linear_count, search
from basisgen.solvers.p_laplace.solution import nonlinear_solution
from basisgen.solvers.p_laplace.spaces import Elements, Features, element_order, rule_on, space_on
from basisgen.solvers.p_laplace.training import Trainer, first_waves, reach_for
from basisgen.solvers.solution import Solution
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline, Effort
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar
from basisgen.support.settings import check_range
from basisgen.support.threads import one_thread_each

log = logging.getLogger(__name__)

# The default tolerance at these values of p, with a power law between them: for one mode, and for several.
EXPONENTS = (1.05, 1.2, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0)
ONE_MODE = (1e-2, 1e-3, 1e-5, 1e-5, 1e-4, 1e-3, 1e-2, 5e-2, 0.3)
SEVERAL = (3e-2, 1e-2, 1e-3, 1e-3, 2e-3, 1e-2, 5e-2, 0.2, 0.5)
SOLID, SOLID_RANGE = 10, (1e-3, 0.5)  # times that in 3D, where each digit is dearer, and within these
EFFORT, EFFORT_PER_MODE = 60.0, 4.0  # the work allowed without --max-time, in the units of `Effort`
DEMANDING = 3  # times that, for a tolerance below the default
MESH_TIME, SEARCH_TIME, REFERENCE_TIME = 0.1, 0.2, 0.35  # of what is left: training needs the most
MODE_TIME, REALIGNING_TIME = 0.8, 0.7  # of what is left, at most: the check must follow
MESH_TOLERANCE = 3e-3  # for p = 2: that mesh only has to show the modes, and is refined later
SEARCH_SHARE, SEARCH_FLOOR = 0.1, 1e-3  # of the tolerance or of this: enough to tell local minima apart
REFERENCE_SHARE, REALIGNING_SHARE = 0.35, 0.3  # of the tolerance: the network has the rest
SEARCH_POINTS, SPARE_MODES = 40, 8  # for each dimension and mode: on fewer, a descent exploits the rule
SEARCH_ORDER, LEAST_DEGREE = 4, 5  # its rule begins as this order's, and is thinned no further than this


@dataclass(frozen=True)
class Settings(block.Settings):
    """The width and the epochs are each mode's own."""

    starts: int = 6  # descents for each mode in the search

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "starts", at_least=1, at_most=200)


def default_tolerance(problem: Eigenproblem, count: int = 1) -> float:
    table, logs = np.log10(ONE_MODE if count == 1 else SEVERAL), np.log10(np.array(EXPONENTS) - 1)
    tolerance = 10 ** float(np.interp(log10(problem.operator.p - 1), logs, table))
    if problem.domain.mesh.dimension == 3:
        tolerance = min(max(SOLID * tolerance, SOLID_RANGE[0]), SOLID_RANGE[1])
    return float(f"{tolerance:.0e}")


def solve(job: Job) -> Solution:
    with one_thread_each():  # torch and numpy take turns here, on small products
        return replace(_solve(job), answered_by=("block", job.settings))


def _solve(job: Job) -> Solution:
    if job.settings.width is not None and job.settings.width <= job.count:
        raise InputError(f"A width of {job.settings.width} cannot hold {job.count} modes. Set a larger one.")
    written_envelope(job.problem)  # refuse it before the long work
    tolerances, usual = np.full(job.count, job.tolerance), default_tolerance(job.problem, job.count)
    if job.count > 1:  # the first mode is the one true eigenfunction, and the rest are held orthogonal to it
        alone = default_tolerance(job.problem, 1)
        tolerances[0] = min(job.tolerance, max(job.tolerance * (alone / usual), alone))
    work = (EFFORT + EFFORT_PER_MODE * job.count) * (DEMANDING if job.tolerance < usual else 1)
    budget = Effort(work) if job.deadline.seconds is None else job.deadline

    if saved := job.checkpoint.load("reference"):
        spent = saved["spent"]
        reference = NonlinearReference.from_arrays(job.problem, saved)
        envelopes: Field = written_envelope(job.problem) or ElementField(
            reference.space.order, reference.space.nodes, saved["envelopes"]
        )
    else:
        reference = _reference(job, tolerances, budget)
        envelopes = envelopes_for(job, reference.space, budget)
        values, spent = getattr(envelopes, "values", np.zeros(1)), _spent(budget)
        job.checkpoint.save("reference", {**reference.to_arrays(), "envelopes": values, "spent": spent})
    networks: list[ModeNetwork] = []
    while saved := job.checkpoint.load(f"mode_{len(networks)}"):
        layer = Layer(**{field.name: saved[field.name] for field in fields(Layer)})
        networks.append(ModeNetwork(layer, saved["coefficients"]))
        spent = saved["spent"]
    budget.spend(float((spent - _spent(budget))[0]))  # so that a resumed build stops where a whole one would

    with progress_bar("Training", job.count) as bar:
        bar.advance(len(networks))
        trainer = Trainer(job, reference, envelopes, networks)
        for index in range(len(networks), job.count):
            share = min(MODE_TIME, (2 if index else 3) / (job.count - index + 2))
            trainer.add_mode(tolerances[index], budget.share(share))
            weights = {**vars(networks[-1].layer), "coefficients": networks[-1].coefficients}
            job.checkpoint.save(f"mode_{index}", {**weights, "spent": _spent(budget)})
            bar.advance()
    modes, rule = _modes(envelopes, networks), trainer.finer.rule
    solution = nonlinear_solution(job.problem, modes, rule, reference)
    if job.count > 1 and solution.errors.max() > job.tolerance and not budget.passed:
        log.info("The tolerance is missed, so the finite elements descend again from the network's modes")
        deadline = budget.share(REALIGNING_TIME)
        other = realigned(job.problem, reference, modes, REALIGNING_SHARE * tolerances, deadline)
        solution = replace(solution, errors=other.errors_of(solution.eigenvalues))
    return solution


def _spent(budget: Deadline) -> Array:
    return np.array([budget.spent if isinstance(budget, Effort) else 0.0])


def _reference(job: Job, tolerances: Array, budget: Deadline) -> NonlinearReference:
    """Searches with a small network that all modes share, and has finite elements check what it found."""
    problem, p = job.problem, job.problem.operator.p
    reference = reference_for(linear_job(job), MESH_TOLERANCE, MESH_TIME)
    mesh, linear = reference.system.space.mesh, reference.system.space
    space = space_on(problem, mesh, max(element_order(mesh, p), linear.order))
    rule = rule_on(replace(space, order=min(space.order, SEARCH_ORDER)), p)
    if len(rule) * (1 + mesh.axes) * linear_count(job.count) > limits.FEATURE_ENTRIES:
        raise InputError(
            f"{job.count} p-harmonic modes on {len(mesh.cells):,} cells are past the memory limit. "
            "Ask for fewer modes, or give a coarser mesh or a simpler shape."
        )
    envelopes = envelopes_for(job, space, budget)
    needed = SEARCH_POINTS * mesh.dimension * (job.count + SPARE_MODES)
    while len(rule) > 4 * needed and rule.degree > LEAST_DEGREE:
        rule = quadrature(mesh, rule.degree - 1)
    while len(rule) < needed and rule.degree < HIGHEST_DEGREE:
        rule = quadrature(mesh, rule.degree + 2)
    tables, rng = Tables(problem, rule, envelopes, job.device), job.rng(1)
    layer, wavenumber = first_waves(tables, Elements(linear, rule).jet(reference.pairs.vectors[:, -1]), rng)
    if layer.width < 2 * linear_count(job.count):
        width, reach = 2 * linear_count(job.count), reach_for(wavenumber, mesh.dimension)
        layer = Layer.of(first_frequencies(width, len(envelopes), mesh.axes, reach, rng))
    tolerance, deadline = SEARCH_SHARE * max(tolerances[-1], SEARCH_FLOOR), budget.share(SEARCH_TIME)
    trials, starts = Features(layer.table(tables)), job.settings.starts
    log.info("Searching for the modes among %d features, with %d starts for each", layer.width, starts)
    with progress_bar("Searching", job.count) as bar:
        for found in search(trials, tables.quotient, job.count, starts, tolerance, deadline, rng):
            bar.advance(len(found) - bar.completed)
            check_size(found[-1].state)
    modes = _modes(envelopes, [ModeNetwork(layer, mode.coefficients) for mode in found])
    tolerances, deadline = REFERENCE_SHARE * tolerances, budget.share(REFERENCE_TIME)
    return nonlinear_reference(problem, reference.refinement, modes, tolerances, deadline, job.rng(2))


def _modes(envelopes: Field, networks: list[ModeNetwork]) -> Modes:
    return Modes(envelopes, stacked(networks), np.tile(np.eye(len(networks)), (len(envelopes), 1)))
