"""The steady response to a load that swings, over a range of frequencies."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import eigh

from basisgen import Basis, BasisWarning, InputError
from basisgen.kernel import (
    Array,
    Deadline,
    ElementField,
    Field,
    blocks,
    number,
    progress_bar,
    tolerance_of,
    whole,
)
from galerkin.data.forcing import Forcing
from galerkin.data.loads import load_points, loads_of
from galerkin.equations import Equation, equation_for
from galerkin.solution import Sum, warn_of_poles
from galerkin.solving import (
    TOLERANCE,
    following_modes,
    parts_of,
    probes_of,
    refuse_decimal_commas,
    stated_data,
)
from galerkin.spaces.correction import correct, static_responses
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import BasisSource, Trial, as_basis, finer_build, modes_of
from galerkin.stresses import coarser, warn_of_stress
from galerkin.sweep import Joined, Oscillators, Response

STEPS, MOST_STEPS = 200, 100_000  # frequencies: by default, and at most
SLIGHT = 0.1  # an eigenvalue with a larger error changes its peak's height too
HIGHEST = 1e50  # hertz: keeps ω² in range


def response(
    basis: BasisSource = "basis.zarr",
    source: Any = None,
    *,
    hertz: Any,
    damping: float,
    probe: Any,
    steps: int | None = None,
    modes: int | None = None,
    boundary: Any = None,
    flux: Any = None,
    traction: Any = None,
    pressure: Any = None,
    load: Any = None,
    tol: float | None = None,
    estimate: bool = True,
) -> Response:
    """The steady motion Re(U e^{iωt}) under the loads F cos ωt, with ω = 2π · hertz and modal damping ζ:

        U = Σ_k u_k ⟨F, u_k⟩ / (ω_k² − ω² + 2iζ ω_k ω)

    The sum runs over the modes and the finite-element responses to the actual load, which carry the static
    share of the modes left out. A free body's rigid motions are not damped.

    basis: a Basis, or the path of its store. Its units must make √λ an angular frequency, as SI does.
    hertz: a range, as "LO:HI" or a tuple (LO, HI); or the frequencies, as a number, a list or an array.
    steps: how many evenly spaced frequencies a range has, with both ends; 200 by default.
    damping: ζ, as a share of critical damping: 0.02 for 2%.
    probe: (probe, axis) in the basis's unit of length: where the response is wanted.
    source, flux, traction, pressure, load: the amplitudes of the loads, as in `solve`. All are in phase.
    boundary: the amplitude of the supports' own motion. Damping acts on the motion relative to theirs.
    modes: how many of the first to use; by default all. They should reach well past the range.
    tol: the relative error at a probe above which a BasisWarning is given; 0.01 by default.
    estimate: False skips the check against finite elements.

    >>> basis = basisgen.build("square.geo", modes=6, method="fem")
    >>> r = galerkin.response(basis, source=1, hertz=(0, 1), steps=3, damping=0.02, probe=[[0.5, 0.5]])
    >>> r.amplitude.round(3), r.resonances.round(3)
    (array([[0.074, 0.154, 0.097]]), array([0.707]))
    """
    clock, basis = Deadline(), as_basis(basis)
    model, frequencies = basis._model, _frequencies(hertz, steps)
    tolerance = TOLERANCE if tol is None else tolerance_of(tol)
    if tol is not None and not estimate:
        raise InputError("--tol is checked against the estimate. Leave out --tol or --no-estimate.")
    if not 0 <= (damping := number("--damping", damping)) <= 1:
        raise InputError(f"--damping is {damping:g}. It is a share of critical, from 0 to 1: 2% is 0.02.")
    basis._spectrum("A response")
    applied = {"flux": flux, "traction": traction, "pressure": pressure, "load": load}
    data = {"source": source, "boundary": boundary}
    if all(value is None for value in (data | applied).values()):
        raise InputError(
            "Nothing drives it. Give --source, --boundary, --flux, --traction, --pressure or --load."
        )
    equation = equation_for(basis, None, None)
    problem = equation.problem
    if not len(points := probes_of(probe, model)):
        raise InputError("A response is given at points. Name one with --probe X,Y.")
    refuse_decimal_commas(data | {"flux": flux, "traction": traction}, problem.operator.components)
    trial, elements = modes_of(basis, problem, modes), Elements(problem, model.space, model.rule)
    count = len(trial)
    with progress_bar("Solving") as bar:
        loads = loads_of(elements, False, **applied)
        forcing = Forcing.of(elements, None, loads, initial=None, velocity=None, **data)
        if not frequencies.all():
            try:
                equation.balanced(forcing, elements.rule)
            except InputError as error:
                raise InputError(f"Start --hertz above 0. {error}") from None
        trial, elements, forcing, refinement = following_modes(
            model, trial, elements, forcing, tolerance, points
        )
        rule, lifting = elements.rule, forcing.lifting(elements)
        sources = forcing.sources_at(rule)
        carried = np.zeros_like(sources) if lifting is None else problem.inertia(rule, lifting.at(rule)[0])
        correction = correct(trial, static_responses(elements, np.concatenate([sources, carried]), 0))
        trial = correction.trial
        eigenvalues, vectors = _spectrum(equation, trial)
        forces = trial.test(sources)
        if lifting is not None:
            forces -= trial.test(*equation.weak_form(rule, *lifting.at(rule)))
        held = elements.space.field(np.zeros((elements.space.size, 1))) if lifting is None else lifting
        field = Joined((Sum(tuple(parts_of(model, vectors, correction, refinement))), held))
        errors = np.pad(basis.errors[:count], (0, len(trial) - count))
        drive = vectors.T @ np.hstack([forces, trial.test(carried)])
        bar.describe("Checking against finite elements")
        checks = [elements.finer()] if estimate else []
        if checks and checks[0] is elements:
            checks.append(coarser(elements))
        recovered = tuple((_recovered(check, forcing, field), check.shift) for check in checks)
        result = Response(
            hertz=frequencies,
            points=points,
            tolerance=tolerance,
            settings={"damping": damping, "modes": count, **stated_data(model, data | applied)},
            seconds=clock.elapsed,
            _oscillators=Oscillators(eigenvalues, errors, drive[:, 0], drive[:, 1], damping),
            _basis=basis,
            _model=model if refinement is None else replace(model, mesh=refinement.mesh),
            _field=field,
            _modal=vectors[:count],
            _checks=recovered,
            _poles=load_points(forcing.loads if model.mesh.dimension > 1 else ()),
        )
    _warn(result, basis, count)
    return result


def _frequencies(hertz: Any, steps: int | None) -> Array:
    given = tuple(hertz.split(":")) if isinstance(hertz, str) else hertz
    values = np.array([number("--hertz", each) for each in np.ravel(np.array(given, dtype=object))])
    if not len(values) or not ((values >= 0) & (values < HIGHEST)).all():
        raise InputError(f"--hertz is {hertz}. Frequencies must be from 0 to {HIGHEST:g}.")
    if isinstance(hertz, str) and len(values) > 2:
        raise InputError(f"--hertz takes LO:HI, not {hertz}. Give the count with --steps.")
    if len(values) != 2 or not (isinstance(given, tuple) or steps is not None):
        if steps not in (None, len(values)):
            raise InputError("--steps divides a range. Give --hertz LO:HI.")
        return values
    if values[0] > values[1]:
        raise InputError(f"--hertz runs from {values[0]:g} down to {values[1]:g}. Give the lower first.")
    wide = bool(values[0] < values[1])
    if (count := whole("--steps", (STEPS if wide else 1) if steps is None else steps, 1 + wide)) > MOST_STEPS:
        raise InputError(f"--steps is {count:,}. It must be at most {MOST_STEPS:,}.")
    return np.linspace(values[0], values[1], count)


def _spectrum(equation: Equation, trial: Trial) -> tuple[Array, Array]:
    """Of the trial functions, with exact zeros for the rigid motions."""
    eigenvalues, vectors = eigh(*trial.matrices)
    rigid = len(trial) - equation.determined(trial).shape[1]
    if rigid < len(equation.kernel(trial.rule)):
        raise InputError("The modes in use do not hold all the free body's rigid motions. Use more modes.")
    if eigenvalues[rigid] <= 0:
        raise InputError("The basis has a negative eigenvalue, so a motion grows and is never steady.")
    eigenvalues[:rigid] = 0
    return eigenvalues, vectors


def _recovered(check: Elements, forcing: Forcing, field: Field) -> ElementField:
    """The check's static responses to the inertia of each function, and then to the load itself."""
    rule, problem = check.rule, check.problem
    cells = blocks(len(rule.cells), 4 * rule.each * len(field) * field.components)
    values = np.concatenate([field.at(rule.take(block))[0] for block in cells], axis=2)
    sources = np.concatenate([problem.inertia(rule, values), forcing.sources_at(rule)])
    found = check.space.field(check.factor.solve(check.test(sources)))
    if (lifting := forcing.lifting(check)) is not None:
        found.values[..., -1:] += lifting.values
    return found


def _warn(result: Response, basis: Basis, count: int) -> None:
    def warn(message: str) -> None:
        warnings.warn(message, BasisWarning, stacklevel=4)

    if np.isnan(result.values).all(axis=tuple(range(1, result.values.ndim))).any():
        warn("A --probe is outside the domain, so it has no value.")
    warn_of_poles(result._model.mesh, result._poles, result.points)
    remedy = f"Use more modes (the basis has {len(basis)})" if count < len(basis) else "Build more modes"
    if result.hertz.max() > (last := np.nan_to_num(basis.hertz[count - 1])):
        warn(
            f"--hertz reaches {result.hertz.max():g}, beyond the last mode in use, at {last:.6g}. "
            f"Above that, resonances are missing or false. {remedy}."
        )
    elif result.converged is False:
        assert result.error is not None
        worst = np.nanmax(result.error, axis=0)
        at, shift = result.hertz[[worst.argmax()]], basis.errors[:count].max()
        if 2 * result._oscillators.detuning(at)[0] <= worst.max():
            remedy += ", or build"
        elif shift > SLIGHT:
            remedy = "The modes themselves are too coarse. Build"
        else:
            remedy = (
                f"Most of it is in where the peak lies, by up to {shift / 2:.2%} of its "
                "frequency, and little in its height. Build"
            )
        warn(
            f"The estimated error is {worst.max():.1e} at {at[0]:g} Hz, above the tolerance "
            f"{result.tolerance:g}. {remedy} with {finer_build(basis)}."
        )
    if result.stress_error is not None:
        warn_of_stress(result.points, result.stress_error.max(axis=1), result.tolerance, True)
