"""A family's solver: survey, train, interpolate, check, and go round again if need be."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import numpy as np

from basisgen.expressions import Expression
from basisgen.families import methods
from basisgen.families.fitting import Fit, Fitter
from basisgen.families.parameters import Parameter, named, parse
from basisgen.families.patch import CHECK, Member, Patch, naming
from basisgen.families.resolvent import Sampler
from basisgen.families.shapes import Shapes
from basisgen.families.spectrum import Spectrum, eigenvalues_of
from basisgen.families.survey import Indefinite, Survey, survey
from basisgen.fem.resolution import first_attempt
from basisgen.mesh.wrapping import UNWRAPPED
from basisgen.meshing.reader import start_reading
from basisgen.networks.weights import Weights
from basisgen.numerics.adapt import Stop, adapt
from basisgen.numerics.interpolation import Interpolant
from basisgen.operators import check_names
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import COORDINATES
from basisgen.problem.statement import Statement
from basisgen.solvers import fem
from basisgen.solvers.auto import hand_over, missed, too_slow
from basisgen.solvers.job import Answer, Job
from basisgen.solvers.request import Request
from basisgen.solvers.solution import Solution
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar
from basisgen.support.workers import for_each

# Tuned on benchmarks/families.py. They decide the time, never the estimate.
ROUNDS, RETRIES = 3, 3  # and more, after a point at which the shift proved too small
STALL, RESERVE = (1, 0.7), 1.5
TIGHTENING = 0.6  # of the network's share of the tolerance, from each round to the next
SHAPE_SHARE, SHAPE_ERROR = 1 / 50, 1e-5  # of the tolerance, and at most: the error of each member's shape
LOSS = 0.3  # of the tolerance: the share of a mode that the loads may miss
PHASE = 0.25  # of the time that is left: for the survey, and for finding the loads
LIST_TOL, RANGE_TOL, LOOSE_TOL = 1e-6, 1e-4, 1e-3  # see `default_tolerance`


class Method(Protocol):
    @property
    def Settings(self) -> type: ...

    def train(self, job: Job, surveys: list[Survey], share: float, previous: Any) -> Weights | None:
        """The network, to a share of the tolerance, from an earlier one if there is any."""

    def sampler(self, job: Job, survey: Survey, network: Any, loss: float, deadline: Deadline) -> Sampler:
        """The function from a member to its small matrix."""

    def solve(self, job: Job, member: Member, network: Any) -> Solution:
        """One member's modes, with no training."""


def method_for(name: str) -> Method:
    return methods.fem if name == "fem" else methods.sequential if name == "sequential" else methods.block


@dataclass(frozen=True, eq=False)
class FamilyProblem:
    shapes: Shapes
    patches: list[Patch]
    middle: Eigenproblem  # of the first patch
    identity: list[Any]  # what a checkpoint must match


@dataclass(frozen=True, eq=False)
class FamilySolution(Answer):
    patches: tuple[Patch, ...]
    spectra: tuple[Spectrum, ...]
    network: Weights | None


@contextmanager
def pose_family(request: Request, statement: Statement) -> Iterator[tuple[str, Callable[[], FamilyProblem]]]:
    assert request.domain is not None
    parameters = parse(request.param)
    _check_options(statement, parameters)
    middle = named(parameters, np.array([parameter.middle for parameter in parameters]))
    listed = all(parameter.listed for parameter in parameters)
    accuracy = min(SHAPE_ERROR, SHAPE_SHARE * (request.tol or (LIST_TOL if listed else RANGE_TOL)))
    values = {**statement.values, **middle}

    def posed() -> FamilyProblem:
        with naming(middle):
            first = reading.result()
        check_names(values, first, statement)
        if (request.extras.names or request.extras.solid) and middle.keys() & first.variables.keys():
            raise InputError(f"--name and --solid need a shape that stays fixed. Put them in {first.name}.")
        shapes = Shapes(request, statement, parameters, first, accuracy)
        with progress_bar("Meshing the family"):
            patches = shapes.patches()
        with naming(named(parameters, patches[0].box.middle)):
            problem = patches[0].problem(patches[0].box.middle)
        identity = [first.sha256, statement.to_json(), [*map(asdict, parameters)]]
        return FamilyProblem(shapes, patches, problem, identity)

    with ExitStack() as stack:
        with naming(middle):
            reading = stack.enter_context(
                start_reading(
                    request.domain,
                    values=values,
                    trust=request.trust,
                    accuracy=accuracy,
                    periodic=statement.periodic,
                    extras=request.extras,
                    sliding=statement.sliding,
                )
            )
        yield request.method, posed


@dataclass(frozen=True)
class FamilySolver:
    method: str

    @property
    def Settings(self) -> type:
        return method_for(self.method).Settings

    def default_tolerance(self, problem: FamilyProblem, count: int) -> float:
        """A list is solved as closely as one domain is. Each digit costs far more over a range."""
        patch = problem.patches[0]
        with naming(named(patch.parameters, patch.box.middle)):
            plain = fem.default_tolerance(problem.middle)
        if not patch.box.dimension:
            return plain
        easy = patch.box.dimension == 1 and problem.middle.domain.mesh.dimension < 3
        return RANGE_TOL if easy else max(LOOSE_TOL, plain)

    def solve(self, job: Job[FamilyProblem]) -> FamilySolution:
        middle: Job = replace(job, problem=job.problem.middle)  # type: ignore[arg-type, assignment]
        if self.method == "auto":
            return _auto(middle, job.problem)
        if self.method == "block":
            middle.problem.network_axes()  # refuses before the survey
        return _solve(middle, job.problem, self.method)


def _auto(job: Job, family: FamilyProblem) -> FamilySolution:
    """The network, unless the shape has too many cells for it or the finite elements come closer."""
    refinement, order = first_attempt(job.problem, job.count, job.tolerance, may_mix=True)
    trained, reason = None, too_slow(refinement.mesh) if job.problem.suits_network else UNWRAPPED
    if isinstance(order, int) and job.problem.suits_network:
        trained = _solve(job, family, "block")
        if trained.errors.max() <= job.tolerance or job.deadline.remaining < job.deadline.elapsed:
            return trained
        reason = missed(trained.errors.max())
    plain = _solve(job, family, "fem")
    if trained and trained.errors.max() <= plain.errors.max():
        return trained
    job.history.clear()
    hand_over(reason)
    return plain


def _check_options(statement: Statement, parameters: tuple[Parameter, ...]) -> None:
    if statement.p != 2 or statement.operator == "p-laplace":
        raise InputError("--param goes with the linear operators, not with --p. Build each value with --set.")
    texts = [*statement.formulas, statement.envelope or "0"]
    for name in (parameter.name for parameter in parameters):
        if name in statement.values:
            raise InputError(f"'{name}' is given by both --set and --param. Give it by one only.")
        if name in COORDINATES and any(name in Expression(text).names for text in texts):
            raise InputError(f"'{name}' is a coordinate, so it cannot be a parameter. Give it another name.")


def _solve(job: Job, family: FamilyProblem, name: str) -> FamilySolution:
    """The best of a few rounds. A point at which the solver fell short is trained on in the next."""
    method, shapes, patches = method_for(name), family.shapes, family.patches
    rounds = 1 if name == "sequential" else ROUNDS
    hard: list[list[Array]] = [[] for _ in patches]
    best, network = None, None
    with adapt("Family", Stop(rounds + RETRIES, STALL, RESERVE), job.deadline) as loop:
        for step in loop:
            surveys = _surveys(job, shapes, patches, hard, step)
            network = _trained(job, method, surveys, step, network)
            try:
                fits = _fits(job, shapes, surveys, method, network, TIGHTENING**step)
            except Indefinite as failure:
                loop.improving("the lowest eigenvalue falls further than the survey found")
                for patch, points in zip(patches, hard, strict=True):
                    points += [failure.point] * bool(patch.box.holds(failure.point))
                continue
            errors = np.max([fit.errors for fit in fits], axis=0)
            spectra = tuple(fit.spectrum for fit in fits)
            if best is None or errors.max() < best.errors.max():
                middle = np.array([[parameter.middle for parameter in patches[0].parameters]])
                best = FamilySolution(
                    tuple(each.patch for each in surveys),
                    spectra,
                    network,
                    eigenvalues=eigenvalues_of(spectra, middle)[0],
                    errors=errors,
                    answered_by=(name, job.settings if network else fem.Settings()),
                )
            loop.report(errors.max() / job.tolerance, f"error {errors.max():.0e}")
            futile = step + 1 >= rounds or not any(fit.hard for fit in fits)
            if loop.done(giving_up="more training would not help" if futile else ""):
                break
            for points, fit in zip(hard, fits, strict=True):
                points += fit.hard
    if best is None:
        raise InputError(
            "The lowest eigenvalue has no bound over the range. Narrow it, or check the potential."
        )
    return best


def _surveys(
    job: Job, shapes: Shapes, patches: list[Patch], hard: list[list[Array]], step: int
) -> list[Survey]:
    deadline, ranged = job.deadline.share(PHASE), patches[0].box.dimension > 0
    accuracy = (CHECK if ranged else fem.CHECK) * job.tolerance

    def look(index: int) -> Survey:
        return survey(job, shapes, patches[index], accuracy, hard[index], step, deadline)

    with progress_bar("Surveying with finite elements", len(patches) if not ranged else None) as bar:
        return [*map(look, range(len(patches)))] if ranged else for_each(look, range(len(patches)), bar)


def _trained(
    job: Job, method: Method, surveys: list[Survey], step: int, previous: Weights | None
) -> Weights | None:
    stage = f"network_{step}"
    if method is not methods.fem and (saved := job.checkpoint.load(stage)):
        about = json.loads(saved.pop("about").tobytes())
        job.history.clear()
        job.history.update(about.pop("history"))
        return Weights(arrays=saved, **about)
    network = method.train(job, surveys, TIGHTENING**step, previous)
    if network is not None:
        about = {"kind": network.kind, "options": network.options, "history": job.history}
        job.checkpoint.save(
            stage, {**network.arrays, "about": np.frombuffer(json.dumps(about).encode(), np.uint8)}
        )
    return network


def _fits(
    job: Job, shapes: Shapes, surveys: list[Survey], method: Method, network: Weights | None, share: float
) -> list[Fit]:
    def listed(each: Survey) -> Fit:
        solution = method.solve(job, each.members[0], network)
        spectrum = Spectrum(each.patch.box, each.code, Interpolant.constant(solution.eigenvalues))
        missing = solution.errors.max() > job.tolerance
        return Fit(spectrum, solution.errors, [each.members[0].point] if missing else [])

    if not surveys[0].patch.box.dimension:
        with progress_bar("Checking each listed value", len(surveys)) as bar:
            return for_each(listed, surveys, bar)
    fits: list[Fit] = []
    for each in surveys:
        deadline = Deadline(job.deadline.remaining / (len(surveys) - len(fits)))
        loss = LOSS * share**2 * job.tolerance
        sample = method.sampler(job, each, network, loss, deadline.share(PHASE))
        fits.append(Fitter(job, shapes, each, sample, deadline).fit())
    return fits
