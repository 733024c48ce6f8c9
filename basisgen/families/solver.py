"""A family's solver: survey, fit each patch by one of two designs, check, and go round again if need be."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from basisgen.expressions import Expression
from basisgen.families.interpolated import solver as interpolated
from basisgen.families.interpolated.solver import method_for
from basisgen.families.parameters import FEW, Parameter, named, parse
from basisgen.families.patch import CHECK, Patch, naming
from basisgen.families.shapes import Shapes
from basisgen.families.spectrum import Spectrum, eigenvalues_of
from basisgen.families.subspace import solver as subspace
from basisgen.families.subspace.reduced import Reduced
from basisgen.families.survey import Indefinite, Survey, survey
from basisgen.fem.resolution import first_attempt
from basisgen.mesh.wrapping import UNWRAPPED
from basisgen.meshing.reader import start_reading
from basisgen.networks.weights import Weights
from basisgen.numerics.adapt import Stop, adapt
from basisgen.operators import check_names
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import COORDINATES
from basisgen.problem.statement import Statement
from basisgen.solvers import block, fem
from basisgen.solvers.auto import hand_over, missed, too_slow
from basisgen.solvers.job import Answer, Job
from basisgen.solvers.request import Request
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar
from basisgen.support.workers import for_each

log = logging.getLogger(__name__)

# Tuned on benchmarks/families.py. They decide the time, never the estimate.
ROUNDS, RETRIES = 3, 3  # and more, after a point at which the shift proved too small
STALL, RESERVE = (1, 0.7), 1.5
TIGHTENING = 0.6  # of the network's share of the tolerance, from each round to the next
SHAPE_SHARE, SHAPE_ERROR = 1 / 50, 1e-5  # of the tolerance, and at most: the error of each member's shape
PHASE = 0.25  # of the time that is left: for the survey
MODERATE = 12  # ranges: more have the looser default tolerance
LIST_TOL, RANGE_TOL, LOOSE_TOL = 1e-6, 1e-4, 1e-3  # see `default_tolerance`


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
        return method_for(self.method).Settings if self.method in ("fem", "sequential") else block.Settings

    def default_tolerance(self, problem: FamilyProblem, count: int) -> float:
        """A list is solved as closely as one domain is. Each digit costs far more over a range."""
        patch = problem.patches[0]
        with naming(named(patch.parameters, patch.box.middle)):
            plain = fem.default_tolerance(problem.middle)
        if not patch.box.dimension:
            return plain
        # A few ranges may have to be interpolated, and each of them then makes a digit far dearer.
        easy = (
            patch.box.dimension in (1, *range(FEW + 1, MODERATE + 1))
            and problem.middle.domain.mesh.dimension < 3
        )
        return RANGE_TOL if easy else max(LOOSE_TOL, plain)

    def solve(self, job: Job[FamilyProblem]) -> FamilySolution:
        middle: Job = replace(job, problem=job.problem.middle)  # type: ignore[arg-type, assignment]
        family, fitted = job.problem, None
        if (reason := _unsuited(middle, family, self.method)) is None:
            try:
                fitted = _solve(middle, family, self.method, shared=True)
            except subspace.Unsuited as refusal:
                reason = str(refusal)
        if family.patches[0].box.dimension > FEW and not fitted:
            raise InputError(
                f"A family may have up to {FEW} ranges where {reason}. Fix the others with --set."
            )
        if fitted and (family.patches[0].box.dimension > FEW or _will_do(middle, fitted)):
            return _named(middle, fitted, self.method)
        log.info("The spectrum is interpolated, since %s", reason or "one subspace missed the tolerance")
        history = dict(job.history)
        job.history.clear()
        if self.method == "block":
            middle.problem.network_axes()  # refuses before the survey
        found = _auto(middle, family) if self.method == "auto" else _solve(middle, family, self.method)
        if fitted and fitted.errors.max() <= found.errors.max():
            job.history.clear()
            job.history.update(history)
            return _named(middle, fitted, self.method)
        return found


def _unsuited(job: Job, family: FamilyProblem, method: str) -> str | None:
    """Why one subspace cannot serve, as far as is known before any solve."""
    patch, given = (
        family.patches[0],
        {key for key, value in asdict(job.settings).items() if value is not None},
    )
    if not patch.box.dimension:
        return "its parameters are all lists"
    if method == "sequential" or patch.statement.envelope is not None:
        return "it has --method sequential or an --envelope"
    if given - ({"width", "epochs"} if patch.box.dimension > FEW else set()):
        return "its --settings are for the sine network"
    return "it has a --device" if job.device != "cpu" else None


def _will_do(job: Job, found: FamilySolution) -> bool:
    """Or else there is no time for another try."""
    return bool(found.errors.max() <= job.tolerance or job.deadline.remaining < job.deadline.elapsed)


def _named(job: Job, found: FamilySolution, method: str) -> FamilySolution:
    """For `auto`, the subspace's own eigenproblem answers where the network would be no quicker."""
    spectra = [each for each in found.spectra if isinstance(each, Reduced)]
    if method != "auto" or all(each.is_quicker for each in spectra):
        return found
    job.history.clear()
    hand_over("it would need so many vectors or corrections that it is no quicker")
    plain = tuple(replace(each, network=None) for each in spectra)
    middle = np.array([[parameter.middle for parameter in found.patches[0].parameters]])
    return replace(
        found,
        spectra=plain,
        eigenvalues=eigenvalues_of(plain, middle)[0],
        answered_by=("fem", fem.Settings()),
    )


def _auto(job: Job, family: FamilyProblem) -> FamilySolution:
    """The sine network, unless the shape has too many cells for it or the finite elements come closer."""
    refinement, order = first_attempt(job.problem, job.count, job.tolerance, may_mix=True)
    trained, reason = None, too_slow(refinement.mesh) if job.problem.suits_network else UNWRAPPED
    if isinstance(order, int) and job.problem.suits_network:
        if _will_do(job, trained := _solve(job, family, "block")):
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


def _solve(job: Job, family: FamilyProblem, name: str, shared: bool = False) -> FamilySolution:
    """The best of a few rounds, in a `shared` subspace or else by interpolation.

    A point at which one round fell short is among the next one's members.
    """
    shapes, patches = family.shapes, family.patches
    rounds = 1 if name == "sequential" else ROUNDS
    hard: list[list[Array]] = [[] for _ in patches]
    best, network = None, None
    with adapt("Family", Stop(rounds + RETRIES, STALL, RESERVE), job.deadline) as loop:
        for step in loop:
            surveys, share = _surveys(job, None if shared else shapes, patches, hard, step), TIGHTENING**step
            try:
                if shared:
                    fits = subspace.fits_of(job, shapes, surveys, name, share)
                else:
                    network = interpolated.trained(job, method_for(name), surveys, step, share, network)
                    fits = interpolated.fits_of(job, shapes, surveys, method_for(name), network, share)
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
                    answered_by=("fem", fem.Settings())
                    if name == "fem"
                    else (name.replace("auto", "block"), job.settings),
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
    job: Job, shapes: Shapes | None, patches: list[Patch], hard: list[list[Array]], step: int
) -> list[Survey]:
    deadline, ranged = job.deadline.share(PHASE), patches[0].box.dimension > 0
    accuracy = (CHECK if ranged else fem.CHECK) * job.tolerance

    def look(index: int) -> Survey:
        return survey(job, shapes, patches[index], accuracy, hard[index], step, deadline)

    with progress_bar("Surveying with finite elements", len(patches) if not ranged else None) as bar:
        return [*map(look, range(len(patches)))] if ranged else for_each(look, range(len(patches)), bar)
