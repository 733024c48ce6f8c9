"""One problem of the user's own."""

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

TOLERANCE = 0.01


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
    """Solves an equation in the first modes of a basis. The keywords mirror the options of `galerkin solve`.

    `source`, `initial` and `velocity` are each an expression, a callable f(points) or f(x, y[, z]), a mapping
    of those by region, or an array of values at `basis.points`. `boundary` maps groups to expressions or
    callables. The materials are the basis's own unless `coefficient` replaces c. Where the estimated error
    is above `tol`, a BasisWarning says so.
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
    count, elements = len(trial), Elements.of(model, equation.problem)
    with progress_bar("Solving") as bar, np.errstate(over="ignore", invalid="ignore"):
        forcing = Forcing.of(elements, getattr(equation, "time", None), **data)
        correction = correct(trial, static_responses(elements)) if static_correction else None
        trial = trial if correction is None else correction.trial
        lifting = forcing.lifting(elements)
        amounts = equation.solve(trial, forcing, lifting)
        if not np.isfinite(amounts).all():
            raise InputError("The solution overflows floating point. Shorten --time, or scale the data down.")
        values, gradients = (
            combine(amounts[:, None], trial.values),
            combine(amounts[:, None], trial.gradients),
        )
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
