"""One problem of the user's own."""

import logging
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from basisgen import BasisWarning, InputError
from basisgen.kernel import (
    SEPARATOR_ADVICE,
    Array,
    Deadline,
    Field,
    MaterialInput,
    Model,
    Refinement,
    Stress,
    as_points,
    by_group,
    combine,
    in_user_layout,
    is_elastic,
    parse_vector,
    point_of,
    progress_bar,
    sample,
    tolerance_of,
)
from galerkin.data.forcing import Forcing, at_the_end
from galerkin.data.loads import load_points, loads_of
from galerkin.equations import equation_for
from galerkin.equations.p_laplace import PLaplace
from galerkin.estimate import Answer, truncation_error
from galerkin.load_mesh import following
from galerkin.solution import Solution, Sum
from galerkin.spaces.cellwise import Inherited
from galerkin.spaces.correction import DEGREE, Correction, correct, static_responses
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import BasisSource, Trial, as_basis, modes_of, remedy_for

log = logging.getLogger(__name__)

TOLERANCE = 0.01  # by default: a percent, in L2


def solve(
    basis: BasisSource = "basis.zarr",
    source: Any = None,
    *,
    pde: str | None = None,
    modes: int | None = None,
    coefficient: MaterialInput | None = None,
    boundary: Any = None,
    flux: Any = None,
    traction: Any = None,
    pressure: Any = None,
    load: Any = None,
    initial: Any = None,
    velocity: Any = None,
    time: float | None = None,
    wavenumber: float | None = None,
    p: float | None = None,
    static_correction: bool = False,
    tol: float | None = None,
    estimate: bool = True,
    probe: Any = None,
) -> Solution:
    """Solves an equation for u = lifting + Σ a_k mode_k by Galerkin's method, and estimates the error.

        poisson      −∇·(c ∇u) + V u = s            elasticity   −∇·(C : ε(u)) + V u = s
        helmholtz    −∇·(c ∇u) + V u − k² ρ u = s   p-laplace    −∇·(c |∇u|^(p−2) ∇u) + V |u|^(p−2) u = s
        heat         ρ u_t = ∇·(c ∇u) − V u + s     wave         ρ u_tt = ∇·(c ∇u) − V u + s

    The materials c, C, V and ρ, the fixed boundary and the units are the basis's, and so is the operator
    in place of −∇·(c ∇u). C is the elasticity tensor and L the unit of length. The lifting is a smooth field
    with the boundary values. The Solution gives u at any points, its coefficients a_k and its `error`.

    Data are each a number, an expression in x, y and z ("0, -1" for a vector), a callable f(x, y[, z]) or
    f(points) from (point, axis) to (point[, component]), or a mapping from groups to these. Data that are
    not given are zero. `source`, `initial` and `velocity` may be an array (point[, component]) at
    `basis.points`.

    basis: a Basis, or the path of its store.
    source: s, per unit volume, in c·u/L². For heat and wave it may use t, as a callable's last argument.
    pde: a name above; by default heat with `time`, wave with `velocity` too, helmholtz with `wavenumber`,
        p-laplace with `p`, and else poisson or elasticity.
    modes: how many of the first to use; by default all.
    coefficient: replaces c: a number, an expression, or a mapping from regions to these.
    boundary: u on the fixed boundary, which the lifting takes on. It may use t as `source` may.
    flux: c ∂u/∂n + βu on groups that are not fixed, in c·u/L, with n outward and β the basis's `robin`.
    traction, pressure: force per area on such groups: a vector, and a scalar that pushes into the body.
        On a plate, a source, traction or load of one value is a transverse force, and `pressure` acts on
        the upper face of a region, against the deflection.
    load: point sources or forces, as {(x, y[, z]): value} or "x,y=value"; a value may be a callable f(t).
        In 2D and 3D, u and its energy are infinite at such a point. All four may use t as `source` may.
    initial, velocity: u and u_t at t = 0, for heat and wave.
    time: when heat and wave stop; in ρL²/c for heat, and in its square root for wave.
    wavenumber: k, in √(c/ρ)/L. On an elastic basis it is the load's angular frequency.
    p: above 1; by default a p-harmonic basis's own.
    static_correction: adds the finite-element responses to the actual load and to polynomial ones. Without
        them, a load on the boundary or at a point converges slowly.
    tol: the relative L2 error above which a BasisWarning is given; 0.01 by default.
    estimate: False skips the check against finite elements, which takes most of the time.
    probe: (point, axis), where a stress will be wanted. The static correction's mesh is refined there.

    >>> basis = basisgen.build("square.geo", modes=10, method="fem")
    >>> u = galerkin.solve(basis, source=1, static_correction=True)
    >>> u([[0.5, 0.5]]).round(5), u.converged
    (array([0.07367]), True)
    """
    clock, basis = Deadline(), as_basis(basis)
    tolerance = TOLERANCE if tol is None else tolerance_of(tol)
    if tol is not None and not estimate:
        raise InputError("--tol is checked against the estimate. Leave out --tol or --no-estimate.")
    data = {"source": source, "boundary": boundary, "initial": initial, "velocity": velocity}
    applied = {"flux": flux, "traction": traction, "pressure": pressure, "load": load}
    if all(value is None for value in (data | applied).values()):
        raise InputError(
            "There is nothing to solve. Give --source, --boundary, --initial, a load (--flux, --traction, "
            "--pressure or --load), or --samples."
        )
    options = {"time": time, "wavenumber": wavenumber, "p": p, "initial": initial, "velocity": velocity}
    equation = equation_for(basis, pde, coefficient, **options)
    refuse_decimal_commas(data | {"flux": flux, "traction": traction}, equation.problem.operator.components)
    model, trial = basis._model, modes_of(basis, equation.problem, modes)
    count, elements = len(trial), Elements(equation.problem, model.space, model.rule)
    log.info("Solving %s in %d modes, on %d quadrature points", equation.name, count, len(model.rule))
    with progress_bar("Solving") as bar, np.errstate(over="ignore", invalid="ignore"):
        end, correction, refinement = getattr(equation, "time", None), None, None
        forcing = Forcing.of(elements, end, loads_of(elements, end is not None, **applied), **data)
        if static_correction:
            if forcing.loads:
                equation.balanced(forcing, elements.rule)  # so that a refusal comes first
            followed = following_modes(model, trial, elements, forcing, tolerance, probes_of(probe, model))
            trial, elements, forcing, refinement = followed
        mesh, degree = elements.space.mesh, DEGREE if refinement is None else 1  # more would take much memory
        if static_correction and equation.name == "elasticity" and _has_mixed_orders(model):
            model, trial, refinement = *_evened(model, trial, elements), None
        lifting = forcing.lifting(elements)
        if static_correction:
            responses = static_responses(elements, forcing.sources_at(elements.rule), degree)
            if isinstance(equation, PLaplace) and forcing.loads:  # its response is no linear one
                guess = equation.solve(trial, forcing, lifting)
                found = elements.space.field(
                    equation.reference(elements, forcing, lifting, trial, guess)[:, None]
                )
                responses = replace(responses, values=np.dstack([responses.values, found.values]))
            correction = correct(trial, responses)
            trial = correction.trial
        amounts = equation.solve(trial, forcing, lifting)
        if not np.isfinite(amounts).all():
            raise InputError("The solution overflows floating point. Shorten --time, or scale the data down.")
        values, gradients = (combine(amounts[:, None], part) for part in (trial.values, trial.gradients))
        parts = parts_of(model, amounts[:, None], correction, refinement)
        if lifting is not None and forcing.boundary is not None:
            parts.append(final := at_the_end(lifting))
            held = final.at(trial.rule)
            values, gradients = values + held[0], gradients + held[1]
            forcing.boundary.check(final, np.abs(values).max())
        bar.describe("Checking against finite elements")
        field, error, checks = Sum(tuple(parts)), None, tuple[Stress, ...]()
        if estimate:
            answer = Answer(trial, amounts, field, values)
            error, checks = truncation_error(basis, equation, elements, forcing, answer, tolerance)
    if mesh is basis._model.mesh:
        values, gradients = in_user_layout(mesh.frame, values, gradients)
    else:
        values, gradients = sample(mesh, field, basis.points)
    stated = stated_data(model, data | applied)
    solution = Solution(
        coefficients=amounts[:count],
        error=error,
        tolerance=tolerance,
        points=basis.points,
        weights=basis.weights,
        values=values[0],
        gradients=gradients[0],
        settings={**equation.settings(), **stated, "static_correction": bool(static_correction)},
        seconds=clock.elapsed,
        _model=model if mesh is model.mesh else replace(model, mesh=mesh),
        _poles=load_points(forcing.loads if model.mesh.dimension > 1 else ()),
        _field=field,
        _checks=checks,
    )
    if error is not None and not np.isfinite(error):
        message = "The finite-element check broke down in floating point, so the solution's error is unknown."
        warnings.warn(message, BasisWarning, stacklevel=2)
    elif solution.converged is False:
        remedy = remedy_for(basis, count, error or 0)
        remedy += "" if static_correction else ", or add --static-correction"
        if len(solution._poles):
            remedy += ". A point load has infinite energy, so the modes alone converge slowly"
        if coefficient is not None:
            remedy += ". A basis built with this --coefficient follows its jumps, and needs the fewest"
        warnings.warn(
            f"The estimated truncation error is {error:.1e} with {count} modes, "
            f"above the tolerance {tolerance:g}. {remedy}.",
            BasisWarning,
            stacklevel=2,
        )
    return solution


def probes_of(given: Any, model: Model) -> Array:
    """(probe, axis), from points or from texts such as "0, L/2"."""
    given = [given] if isinstance(given, str) else given
    if given is None or not np.size(np.array(given, dtype=object)):
        return np.empty((0, len(model.mesh.frame.origin)))
    if isinstance(given, list | tuple):
        given = [
            point_of("--probe", each, model.problem) if isinstance(each, str) else each for each in given
        ]
    return as_points(model.mesh.frame, given)


def following_modes(
    model: Model, trial: Trial, elements: Elements, forcing: Forcing, tolerance: float, probes: Array
) -> tuple[Trial, Elements, Forcing, Refinement | None]:
    """On the mesh that follows the loads, which from here on stands for the basis's."""
    probes = probes if is_elastic(elements.problem) else probes[:0]
    if forcing.loads or len(probes):
        elements, forcing = following(elements, forcing, tolerance, probes)
    if (refinement := elements.refinement) is not None:
        values, gradients = Inherited(_combined(model, np.eye(len(trial))), refinement).at(elements.rule)
        trial = Trial(elements.rule, values.copy(), gradients.copy(), problem=trial.problem)
        elements = replace(elements, refinement=None)
    return trial, elements, forcing, refinement


def _has_mixed_orders(model: Model) -> bool:
    return model.modes.network is None and getattr(model.modes.envelopes, "order", 0) > model.order


def _evened(model: Model, trial: Trial, elements: Elements) -> tuple[Model, Trial]:
    """With the nearest modes that the elements hold. Their own cells of low order would spoil a stress."""
    problem, rule = elements.problem, elements.rule
    loads = elements.test(problem.inertia(rule, trial.values))
    vectors = elements.factor.solve(loads)
    vectors /= np.einsum("uk,uk->k", vectors, loads)
    for _ in range(2):  # each is made orthonormal to those before it
        vectors = (
            vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ elements.system.times_mass(vectors))).T
        )
    modes = replace(model.modes, envelopes=elements.space.field(vectors), coefficients=np.eye(len(trial)))
    return replace(model, modes=modes), Trial(rule, *modes.at(rule), problem=problem)


def parts_of(
    model: Model, amounts: Array, correction: Correction | None, refinement: Refinement | None
) -> list[Field]:
    """Fields that add up to these (trial function, function) combinations."""
    parts = list[Field]()
    if correction is not None:
        own, added = np.split(amounts, [len(correction.overlap)])
        amounts = own - correction.overlap @ added
        parts.append(replace(correction.field, values=correction.field.values @ added))
    modal = _combined(model, amounts)
    return [*parts, modal if refinement is None else Inherited(modal, refinement)]


def stated_data(model: Model, data: Mapping[str, Any]) -> dict[str, Any]:
    stated = {name: describe(value) for name, value in data.items() if value is not None}
    axes = model.mesh.frame.axes
    if model.modes.components > 1 and not np.array_equal(axes, np.eye(*axes.shape)):
        stated["component_axes"] = axes.tolist()
    return stated


def _combined(model: Model, amounts: Array) -> Field:
    """These (mode, function) combinations of the first modes."""
    return replace(model.modes, coefficients=model.modes.coefficients[:, : len(amounts)] @ amounts)


def refuse_decimal_commas(data: Mapping[str, Any], components: int) -> None:
    """Where they make more components than a vector of these modes can have."""
    for name, given in data.items():
        for _, text in by_group(given):
            doubtful = isinstance(text, str) and re.search(r"\d,\d", text)
            if doubtful and (count := len(parse_vector(text))) > (3 if components > 1 else 1):
                raise InputError(
                    f"The commas in --{name} {text} make {count} components, and the modes have "
                    f"{components}. {SEPARATOR_ADVICE}"
                )


def describe(given: Any) -> Any:
    """For the record: expressions as they are, and a word for anything else."""
    if isinstance(given, Mapping):
        return {str(group): describe(value) for group, value in given.items()}
    if isinstance(given, list | tuple) and (len(given) <= 3 or isinstance(given[0], str)):
        return describe(given[0]) if len(given) == 1 else [describe(entry) for entry in given]
    if isinstance(given, str | Real) or hasattr(given, "text"):
        return str(given)
    return "a callable" if callable(given) else "an array"
