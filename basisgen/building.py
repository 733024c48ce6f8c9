"""From the user's options to a basis. Solvers are loaded by name here, so that only a build imports torch."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from importlib import import_module
from typing import Any

import numpy as np

from basisgen.basis import Basis, in_user_layout
from basisgen.checkpoint import Checkpoint
from basisgen.deadline import Deadline
from basisgen.elements.torsion import torsion
from basisgen.elements.varying import warn_of_spots
from basisgen.errors import BasisWarning, InputError
from basisgen.geometry.domain import Domain
from basisgen.geometry.reader import start_reading
from basisgen.materials import MaterialInput, entries
from basisgen.model import Model
from basisgen.problem import Problem
from basisgen.request import Request, assignments, number, whole
from basisgen.settings import SettingsSource, read_settings
from basisgen.solvers.auto import chosen_method
from basisgen.solvers.job import Job, Solution
from basisgen.statement import Statement

Names = str | int | Iterable[str | int]

# For each method, the module that solves linear quotients and the one that solves the others.
SOLVERS = {
    "auto": ("auto", "nonlinear"),
    "block": ("block", "nonlinear"),
    "sequential": ("sequential", "sequential"),
    "fem": ("fem", None),
}


def build(
    domain: str | os.PathLike[str] | None = None,
    *,
    modes: int | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    method: str | None = None,
    dirichlet: Names = (),
    neumann: Names = (),
    operator: str = "laplace",
    p: float = 2.0,
    coefficient: MaterialInput | None = None,
    potential: MaterialInput | None = None,
    density: MaterialInput | None = None,
    young: MaterialInput | None = None,
    poisson: MaterialInput | None = None,
    plane_strain: bool = False,
    set: Mapping[str, float] | str | Iterable[str] = (),
    param: Mapping[str, Any] | str | Iterable[str] = (),
    box: int | None = None,
    extent: tuple[float, float] | str | None = None,
    envelope: str | None = None,
    settings: SettingsSource = None,
    trust: bool = False,
    seed: int = 0,
    device: str = "cpu",
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """Learns the first modes of a domain: a Basis, a Family with `param`, or a BoxBasis with `box`.

    The keywords mirror the options of `basisgen build`. Nothing is written, unless `checkpoint` names a
    place to keep a long build's state. A missed tolerance is a BasisWarning, with `converged` false.
    """
    request = Request(domain, modes, tol, max_time, method, settings, trust, seed, device, checkpoint)
    statement = Statement(
        operator=operator,
        p=number("--p", p),
        coefficient=entries(coefficient),
        potential=entries(potential),
        density=entries(density),
        young=entries(young),
        poisson=entries(poisson),
        plane_strain=bool(plane_strain),
        dirichlet=_names(dirichlet),
        neumann=_names(neumann),
        envelope=None if envelope is None else str(envelope),
        values={name: number(f"--set {name}", value) for name, value in assignments("--set", set).items()},
    )
    if (box is None) == (domain is None):
        raise InputError("Give either a geometry file or --box D.")
    if box is not None:
        result = _build_box(request, statement, box, extent, bool(param))
    elif extent is not None:
        raise InputError("--extent goes with --box. A geometry file has its own size.")
    elif param:
        parameters = assignments("--param", param)
        result = import_module("basisgen.families.build").build_family(request, statement, parameters)
    else:
        result = _build_basis(request, statement)
    if not result.converged:
        remedy = "Allow more --max-time" if max_time else "Ask for fewer modes, give a long --max-time"
        warnings.warn(
            f"The estimated error {result.errors.max():.1e} misses the tolerance {result.tolerance:g}. "
            f"{remedy}, or accept it with a larger --tol.",
            BasisWarning,
            stacklevel=2,
        )
    return result


def _build_basis(request: Request, statement: Statement) -> Basis:
    assert request.domain is not None
    deadline, count = Deadline(request.max_time), request.modes or 15
    method = chosen_method(request, statement)
    if method not in SOLVERS:
        raise InputError(
            f"There is no method '{method}' for a geometry file. Choose from {', '.join(SOLVERS)}."
        )
    if (name := SOLVERS[method][statement.p != 2]) is None:
        raise InputError(f"--method {method} solves linear problems only. With --p, use block or sequential.")
    accuracy = min(1e-5, (request.tol or 1e-6) / 20)
    for_parts = min(5e-5, (request.tol or (1e-4 if statement.operator == "laplace" else 1e-3)) / 20)
    with start_reading(
        request.domain, values=statement.values, trust=request.trust, accuracy=accuracy, for_parts=for_parts
    ) as reading:
        solver = import_module(f"basisgen.solvers.{name}")  # torch loads while gmsh meshes
        settings = read_settings(solver.Settings, request.settings)
        problem = pose(reading.result(), statement)
    default = (
        solver.default_tolerance(problem, count) if name == "nonlinear" else solver.default_tolerance(problem)
    )
    tolerance = request.tol or default
    identity = [
        problem.domain.sha256,
        asdict(statement),
        count,
        tolerance,
        name,
        request.seed,
        asdict(settings),
    ]
    checkpoint = Checkpoint(request.checkpoint, identity)
    job = Job(problem, count, tolerance, settings, request.seed, request.device, deadline, checkpoint)
    solution = solver.solve(job)
    if method == "auto":
        method = "block" if solution.modes.network else "fem"
    if solution.errors.max() > tolerance:
        warn_of_spots(problem, solution.rule)
    return to_basis(job, solution, method)


def pose(domain: Domain, statement: Statement) -> Problem:
    """Refuses a variable that nothing uses. Expressions see the geometry file's variables too."""
    known = {*domain.variables, *statement.variables}
    if unknown := sorted(statement.values.keys() - known):
        raise InputError(
            f"Neither {domain.name} nor any expression has a variable '{unknown[0]}'. "
            f"Those that can be set: {', '.join(sorted(known)) or 'none'}."
        )
    shared = {name: value for name, value in domain.variables.items() if name in statement.variables}
    problem = Problem(domain, statement.with_values({**shared, **statement.values}))
    problem.fixed(domain.mesh)
    return problem


def to_basis(job: Job, solution: Solution, method: str) -> Basis:
    problem, rule = job.problem, solution.rule
    values, gradients = in_user_layout(rule.mesh.frame, solution.values, solution.gradients)
    order = solution.system.space.usual_order
    return Basis(
        _model=Model(
            problem, rule.mesh, order, rule.degree, solution.modes, torsion(problem, solution.system)
        ),
        eigenvalues=solution.eigenvalues,
        errors=solution.errors,
        residuals=solution.residuals,
        points=rule.mesh.frame.to_user(rule.points),
        weights=rule.weights,
        density=problem.operator.density.at(rule),
        values=values,
        gradients=gradients,
        tolerance=job.tolerance,
        method=method,
        settings={"seed": job.seed, **asdict(solution.settings or job.settings)},
        history={name: np.array(column) for name, column in job.history.items()},
        seconds=job.deadline.elapsed,
    )


def _build_box(request: Request, statement: Statement, box: int, extent: Any, parametric: bool) -> Any:
    plain = Statement(potential=statement.potential, envelope=statement.envelope, values=statement.values)
    extra = [name for name, value in asdict(statement).items() if value != asdict(plain)[name]]
    if extra := extra + ["param"] * parametric:
        raise InputError(f"--{extra[0].replace('_', '-')} does not go with --box. Use a geometry file.")
    if len(statement.potential) > 1 or any(region for region, _ in statement.potential):
        raise InputError("A box has no regions. Give --potential as one expression.")
    ends = extent.split(":") if isinstance(extent, str) else (0, 1) if extent is None else extent
    if np.shape(ends) != (2,):
        raise InputError(f"--extent is {extent!r}. Write it as LO:HI.")
    return import_module("basisgen.box.build").build_box(
        whole("--box", box, 1),
        extent=tuple(number("--extent", end) for end in ends),
        modes=request.modes or 1,
        tol=request.tol,
        max_time=request.max_time,
        method=None if request.method == "auto" else request.method,
        potential=statement.potential[0][1] if statement.potential else None,
        envelope=statement.envelope,
        settings=request.settings,
        values=statement.values,
        seed=request.seed,
        checkpoint=request.checkpoint,
        device=request.device,
    )


def _names(given: Names | None) -> tuple[str, ...]:
    return () if given is None else (str(given),) if isinstance(given, str | int) else tuple(map(str, given))
