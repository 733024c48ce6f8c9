"""From the user's options to a family: survey, train, interpolate, check, and go round again if need be."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from basisgen.arrays import Array
from basisgen.checkpoint import Checkpoint
from basisgen.deadline import Deadline
from basisgen.elements.resolution import first_attempt
from basisgen.errors import InputError
from basisgen.expressions import Expression
from basisgen.families.family import METHODS, Family, middle_eigenvalues
from basisgen.families.fitting import Fit, Fitter
from basisgen.families.parameters import Parameter, named, parse
from basisgen.families.patch import Patch, naming
from basisgen.families.shapes import Shapes
from basisgen.families.sparse import Interpolant
from basisgen.families.spectrum import Spectrum
from basisgen.families.survey import Indefinite, Survey, survey
from basisgen.families.workers import for_each
from basisgen.geometry.domain import Domain
from basisgen.geometry.reader import start_reading
from basisgen.materials import COORDINATES
from basisgen.modes import Weights
from basisgen.problem import Problem
from basisgen.progress import progress_bar
from basisgen.request import Request
from basisgen.settings import read_settings
from basisgen.solvers.auto import chosen_method, hand_over, missed, too_slow
from basisgen.solvers.job import Job, linear_tolerance
from basisgen.statement import MATERIALS, Statement

TURNS = 3
Outcome = tuple[list[Patch], Weights | None, list[Fit]]


def default_tolerance(problem: Problem, ranges: int) -> float:
    """A list is solved as closely as one domain is. Each digit costs far more over a range."""
    plain = linear_tolerance(problem)
    return (
        plain
        if not ranges
        else 1e-4
        if ranges == 1 and problem.domain.mesh.dimension < 3
        else max(1e-3, plain)
    )


def build_family(request: Request, statement: Statement, given: Mapping[str, Any]) -> Family:
    assert request.domain is not None
    deadline, count, name = Deadline(request.max_time), request.modes or 15, chosen_method(request, statement)
    parameters = parse(given)
    _check_options(name, statement, parameters)
    ranges = sum(not parameter.listed for parameter in parameters)
    middle = named(parameters, np.array([parameter.middle for parameter in parameters]))
    accuracy = min(1e-5, (request.tol or (1e-4 if ranges else 1e-6)) / 50)
    values = {**statement.values, **middle}
    with (
        naming(middle),
        start_reading(request.domain, values=values, trust=request.trust, accuracy=accuracy) as reading,
    ):
        method = _method("block" if name == "auto" else name)  # torch loads while gmsh meshes
        first = reading.result()
    settings = read_settings(method.Settings, request.settings)
    _check_names(first, statement, values)
    shapes = Shapes(request, statement, parameters, first, accuracy)
    with progress_bar("Meshing the family"):
        patches = shapes.patches()
    with naming(named(parameters, patches[0].box.middle)):
        problem = patches[0].problem(patches[0].box.middle)
        tolerance = request.tol or default_tolerance(problem, ranges)
    identity = [first.sha256, asdict(statement), [*map(asdict, parameters)], count, tolerance, name]
    checkpoint = Checkpoint(request.checkpoint, [*identity, request.seed, asdict(settings)])
    job = Job(problem, count, tolerance, settings, request.seed, request.device, deadline, checkpoint)
    if name == "auto":
        name, (patches, network, fits) = _auto(job, shapes, patches)
    else:
        patches, network, fits = _solve(job, shapes, patches, method, TURNS if name != "sequential" else 1)
    spectra = tuple(fit.spectrum for fit in fits)
    return Family(
        eigenvalues=middle_eigenvalues(parameters, spectra),
        errors=np.max([fit.errors for fit in fits], axis=0),
        tolerance=tolerance,
        method=name,
        seconds=deadline.elapsed,
        settings={"seed": job.seed, **(asdict(settings) if network else {})},
        history={column: np.array(entries) for column, entries in job.history.items()},
        _patches=tuple(patches),
        _spectra=spectra,
        _network=network,
    )


def _method(name: str) -> ModuleType:
    return import_module(f"basisgen.families.methods.{name}")


def _auto(job: Job, shapes: Shapes, patches: list[Patch]) -> tuple[str, Outcome]:
    """The network, unless the shape has too many cells for it or the finite elements come closer."""
    refinement, order = first_attempt(job.problem, job.count, job.tolerance, may_mix=True)
    trained, error, reason = None, np.inf, too_slow(refinement.mesh)
    if isinstance(order, int):
        trained = _solve(job, shapes, patches, _method("block"), TURNS)
        error = max(fit.errors.max() for fit in trained[2])
        if error <= job.tolerance or job.deadline.remaining < job.deadline.elapsed:
            return "block", trained
        reason = missed(error)
    plain = _solve(job, shapes, patches, _method("fem"), TURNS)
    if trained and error <= max(fit.errors.max() for fit in plain[2]):
        return "block", trained
    job.history.clear()
    hand_over(reason)
    return "fem", plain


def _check_options(method: str, statement: Statement, parameters: tuple[Parameter, ...]) -> None:
    if method not in (known := ["auto", *METHODS]):
        raise InputError(f"There is no method '{method}' for a family. Choose from {', '.join(known)}.")
    if statement.p != 2 or statement.operator == "p-laplace":
        raise InputError("--param goes with the linear operators, not with --p. Build each value with --set.")
    texts = [text for name in MATERIALS for _, text in getattr(statement, name)] + [statement.envelope or "0"]
    for name in (parameter.name for parameter in parameters):
        if name in statement.values:
            raise InputError(f"'{name}' is given by both --set and --param. Give it by one only.")
        if name in COORDINATES and any(name in Expression(text).names for text in texts):
            raise InputError(f"'{name}' is a coordinate, so it cannot be a parameter. Give it another name.")


def _check_names(domain: Domain, statement: Statement, values: Mapping[str, float]) -> None:
    known = {*domain.variables, *statement.variables}
    if unknown := sorted(values.keys() - known):
        raise InputError(
            f"Neither {domain.name} nor any expression has a variable '{unknown[0]}'. "
            f"Those that can be set: {', '.join(sorted(known)) or 'none'}."
        )


def _solve(job: Job, shapes: Shapes, patches: list[Patch], method: ModuleType, turns: int) -> Outcome:
    """The best of a few turns. A point at which the solver fell short is trained on in the next."""
    hard: list[list[Array]] = [[] for _ in patches]
    best: tuple[float, list[Patch], Weights | None, list[Fit]] | None = None
    network = None
    for turn in range(turns + 3):
        began, share = job.deadline.elapsed, 0.6**turn
        surveys = _surveys(job, shapes, patches, hard, turn)
        network = _trained(job, method, surveys, turn, network)
        try:
            fits = _fits(job, shapes, surveys, method, network, share)
        except Indefinite as failure:
            for patch, points in zip(patches, hard, strict=True):
                points += [failure.point] * bool(patch.box.holds(failure.point))
            continue
        error = max(float(fit.errors.max()) for fit in fits)
        stalled = best is not None and error > 0.7 * best[0]
        if best is None or error < best[0]:
            best = error, [each.patch for each in surveys], network, fits
        late = job.deadline.remaining < 1.5 * (job.deadline.elapsed - began)
        if (
            error <= job.tolerance
            or turn + 1 >= turns
            or stalled
            or late
            or not any(fit.hard for fit in fits)
        ):
            break
        for points, fit in zip(hard, fits, strict=True):
            points += fit.hard
    if best is None:
        raise InputError(
            "The lowest eigenvalue has no bound over the range. Narrow it, or check the potential."
        )
    return best[1:]


def _surveys(
    job: Job, shapes: Shapes, patches: list[Patch], hard: list[list[Array]], turn: int
) -> list[Survey]:
    deadline, ranged = Deadline(0.25 * job.deadline.remaining), patches[0].box.dimension > 0
    accuracy = (0.12 if ranged else 0.45) * job.tolerance

    def look(index: int) -> Survey:
        return survey(job, shapes, patches[index], accuracy, hard[index], turn, deadline)

    with progress_bar("Surveying with finite elements", len(patches) if not ranged else None) as bar:
        return [*map(look, range(len(patches)))] if ranged else for_each(look, range(len(patches)), bar)


def _trained(
    job: Job, method: ModuleType, surveys: list[Survey], turn: int, previous: Weights | None
) -> Weights | None:
    stage = f"network_{turn}"
    if method is not _method("fem") and (saved := job.checkpoint.load(stage)):
        about = json.loads(saved.pop("about").tobytes())
        job.history.clear()
        job.history.update(about.pop("history"))
        return Weights(arrays=saved, **about)
    network = method.train(job, surveys, 0.6**turn, previous)
    if network is not None:
        about = {"kind": network.kind, "options": network.options, "history": job.history}
        job.checkpoint.save(
            stage, {**network.arrays, "about": np.frombuffer(json.dumps(about).encode(), np.uint8)}
        )
    return network


def _fits(
    job: Job, shapes: Shapes, surveys: list[Survey], method: ModuleType, network: Weights | None, share: float
) -> list[Fit]:
    def listed(each: Survey) -> Fit:
        solution = method.solve(job, each.members[0], network)
        spectrum = Spectrum(each.patch.box, each.code, Interpolant.constant(solution.eigenvalues))
        return Fit(
            spectrum, solution.errors, [each.members[0].point] * int(solution.errors.max() > job.tolerance)
        )

    if not surveys[0].patch.box.dimension:
        with progress_bar("Checking each listed value", len(surveys)) as bar:
            return for_each(listed, surveys, bar)
    fits: list[Fit] = []
    for each in surveys:
        deadline = Deadline(job.deadline.remaining / (len(surveys) - len(fits)))
        loss = 0.3 * share**2 * job.tolerance
        sample = method.sampler(job, each, network, loss, Deadline(0.25 * deadline.remaining))
        fits.append(Fitter(job, shapes, each, sample, deadline).fit())
    return fits
