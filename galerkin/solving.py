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
    Deadline,
    Field,
    MaterialInput,
    combine,
    in_user_layout,
    parse_vector,
    progress_bar,
    tolerance_of,
)
from galerkin.data.forcing import Forcing, at_the_end
from galerkin.data.given import by_group
from galerkin.equations import equation_for
from galerkin.estimate import Answer, truncation_error
from galerkin.solution import Solution, Sum
from galerkin.spaces.correction import correct, static_responses
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import BasisSource, as_basis, modes_of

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
    initial: Any = None,
    velocity: Any = None,
    time: float | None = None,
    wavenumber: float | None = None,
    p: float | None = None,
    static_correction: bool = False,
    tol: float | None = None,
    estimate: bool = True,
) -> Solution:
    """Solves an equation for u = lifting + Σ a_k mode_k by Galerkin's method, and estimates the error.

        poisson      −∇·(c ∇u) + V u = s            elasticity   −∇·(C : ε(u)) + V u = s
        helmholtz    −∇·(c ∇u) + V u − k² ρ u = s   p-laplace    −∇·(c |∇u|^(p−2) ∇u) + V |u|^(p−2) u = s
        heat         ρ u_t = ∇·(c ∇u) − V u + s     wave         ρ u_tt = ∇·(c ∇u) − V u + s

    The materials c, C, V and ρ, the fixed boundary and the units are the basis's, and so is the operator
    in place of −∇·(c ∇u). C is the elasticity tensor and L the unit of length. The lifting is a smooth field
    with the boundary values. The Solution gives u at any points, its coefficients a_k and its `error`.

    Data are each a number, an expression in x, y and z ("0, -1" for a vector), a callable f(x, y[, z]) or
    f(points) from (point, axis) to (point[, component]), or a mapping from groups to these. All but
    `boundary` may be an array (point[, component]) at `basis.points`. Data that are not given are zero.

    basis: a Basis, or the path of its store.
    source: s, per unit volume, in c·u/L². For heat and wave it may use t, as a callable's last argument.
    pde: a name above; by default heat with `time`, wave with `velocity` too, helmholtz with `wavenumber`,
        p-laplace with `p`, and else poisson or elasticity.
    modes: how many of the first to use; by default all.
    coefficient: replaces c: a number, an expression, or a mapping from regions to these.
    boundary: u on the fixed boundary, which the lifting takes on. It may use t as `source` may.
    initial, velocity: u and u_t at t = 0, for heat and wave.
    time: when heat and wave stop; in ρL²/c for heat, and in its square root for wave.
    wavenumber: k, in √(c/ρ)/L. On an elastic basis it is the load's angular frequency.
    p: above 1; by default a p-harmonic basis's own.
    static_correction: adds the responses to polynomial loads, which speeds convergence where s is not zero
        on the fixed boundary.
    tol: the relative L2 error above which a BasisWarning is given; 0.01 by default.
    estimate: False skips the check against finite elements, which takes most of the time.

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
    if all(value is None for value in data.values()):
        raise InputError("There is nothing to solve. Give --source, --boundary or --initial, or --samples.")
    options = {"time": time, "wavenumber": wavenumber, "p": p, "initial": initial, "velocity": velocity}
    equation = equation_for(basis, pde, coefficient, **options)
    _refuse_decimal_commas(data, equation.problem.operator.components)
    model, trial = basis._model, modes_of(basis, equation.problem, modes)
    count, elements = len(trial), Elements(equation.problem, model.space, model.rule)
    log.info("Solving %s in %d modes, on %d quadrature points", equation.name, count, len(model.rule))
    with progress_bar("Solving") as bar, np.errstate(over="ignore", invalid="ignore"):
        forcing = Forcing.of(elements, getattr(equation, "time", None), **data)
        correction = correct(trial, static_responses(elements)) if static_correction else None
        trial = trial if correction is None else correction.trial
        lifting = forcing.lifting(elements)
        amounts = equation.solve(trial, forcing, lifting)
        if not np.isfinite(amounts).all():
            raise InputError("The solution overflows floating point. Shorten --time, or scale the data down.")
        values, gradients = (combine(amounts[:, None], part) for part in (trial.values, trial.gradients))
        own, parts = amounts[:count, None], list[Field]()
        if correction is not None:
            own = own - correction.overlap @ amounts[count:, None]
            parts.append(replace(correction.field, values=correction.field.values @ amounts[count:, None]))
        parts.append(replace(model.modes, coefficients=model.modes.coefficients[:, :count] @ own))
        if lifting is not None and forcing.boundary is not None:
            parts.append(final := at_the_end(lifting))
            held = final.at(trial.rule)
            values, gradients = values + held[0], gradients + held[1]
            forcing.boundary.check(final, np.abs(values).max())
        bar.describe("Checking against finite elements")
        field, error = Sum(tuple(parts)), None
        if estimate:
            answer = Answer(trial, amounts, field, values)
            error = truncation_error(basis, equation, elements, forcing, answer, tolerance)
    values, gradients = in_user_layout(model.mesh.frame, values, gradients)
    stated = {name: _describe(value) for name, value in data.items() if value is not None}
    axes = model.mesh.frame.axes
    if model.modes.components > 1 and not np.array_equal(axes, np.eye(*axes.shape)):
        stated["component_axes"] = axes.tolist()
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
        _model=model,
        _field=field,
    )
    if error is not None and not np.isfinite(error):
        message = "The finite-element check broke down in floating point, so the solution's error is unknown."
        warnings.warn(message, BasisWarning, stacklevel=2)
    elif solution.converged is False:
        remedy = f"Use more modes (the basis has {len(basis)})" if count < len(basis) else "Build more modes"
        remedy += "" if static_correction else ", or add --static-correction"
        if coefficient is not None:
            remedy += ". A basis built with this --coefficient follows its jumps, and needs the fewest"
        warnings.warn(
            f"The estimated truncation error is {error:.1e} with {count} modes, "
            f"above the tolerance {tolerance:g}. {remedy}.",
            BasisWarning,
            stacklevel=2,
        )
    return solution


def _refuse_decimal_commas(data: Mapping[str, Any], components: int) -> None:
    """Where they make more components than a vector of these modes can have."""
    for name, given in data.items():
        for _, text in by_group(given):
            doubtful = isinstance(text, str) and re.search(r"\d,\d", text)
            if doubtful and (count := len(parse_vector(text))) > (3 if components > 1 else 1):
                raise InputError(
                    f"The commas in --{name} {text} make {count} components, and the modes have "
                    f"{components}. {SEPARATOR_ADVICE}"
                )


def _describe(given: Any) -> Any:
    """For the record: expressions as they are, and a word for anything else."""
    if isinstance(given, Mapping):
        return {str(group): _describe(value) for group, value in given.items()}
    if isinstance(given, list | tuple) and (len(given) <= 3 or isinstance(given[0], str)):
        return _describe(given[0]) if len(given) == 1 else [_describe(entry) for entry in given]
    if isinstance(given, str | Real) or hasattr(given, "text"):
        return str(given)
    return "a callable" if callable(given) else "an array"
