"""The driver of `galerkin.sample` with `random`."""

import logging
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from basisgen import Basis, BasisWarning, InputError
from basisgen.kernel import (
    Array,
    Deadline,
    Expression,
    array_hash,
    entries,
    flat,
    one_thread_each,
    parse_matrix,
    point_of,
    progress_bar,
    store,
    tolerance_of,
    variables,
)
from galerkin.ensemble import Ensemble
from galerkin.equations import equation_for
from galerkin.solving import TOLERANCE, describe, refuse_decimal_commas
from galerkin.spaces.cellwise import Fitted
from galerkin.spaces.correction import correct
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import modes_of, remedy_for
from galerkin.statistics import KEPT
from galerkin.studies.running import Run, Runner, identity_of
from galerkin.uncertain.check import truncation
from galerkin.uncertain.experiment import Columns, Experiment, Steady, experiment_for
from galerkin.uncertain.laws import Inputs
from galerkin.uncertain.responses import responses_for
from galerkin.uncertain.stated import Matrix, Stated, names_in
from galerkin.uncertain.terms import terms_of

log = logging.getLogger(__name__)

RULE = 0.2  # of the tolerance: the error that a coarser rule for the coefficient may add
PROBED = 2**22  # values at the probes that stay in memory, at most
LEFT_OUT = 0.05  # of a field's variance: more is warned of
RESONANCE = 64  # pilot samples whose eigenvalues below k² are counted
TRIED = 2  # samples that are put to the checks of a single solve, before any work


def random_study(
    runner: Runner,
    basis: Basis,
    samples: int,
    seed: int,
    random: Any,
    data: Mapping[str, Any],
    equation: Mapping[str, Any],
    clock: Deadline,
    *,
    modes: int | None,
    static_correction: bool,
    probe: Any,
    tol: float | None,
    estimate: bool,
    keep: bool,
    output: str | os.PathLike[str] | None,
    force: bool,
) -> Ensemble:
    tolerance = TOLERANCE if tol is None else tolerance_of(tol)
    if tol is not None and not estimate:
        raise InputError("--tol is checked against the estimate. Leave out --tol or --no-estimate.")
    if output is not None:
        store.check_target(output, force, "samples")
    with one_thread_each(), progress_bar("Preparing"), np.errstate(over="ignore", invalid="ignore"):
        stated = _state(
            basis, random, {name: given for name, given in data.items() if given is not None}, **equation
        )
        points, trial = _points(probe, stated), modes_of(basis, stated.equation.problem, modes)
        count, terms = len(trial), list(terms_of(stated))
        _try(stated, seed)
        if static_correction:
            trial = correct(trial, responses_for(stated, terms, trial)).trial
        columns = Columns.of(stated, terms, trial)
        experiment = experiment_for(stated, columns, keep, RULE * tolerance)
        _warn_of_resonance(stated, experiment)
        functions = Fitted.of(columns.functions.values, trial.rule)
        at_probes = functions.sampled(trial.rule.mesh, points)
    for point in points[np.isnan(at_probes).any(axis=(0, 2))]:
        message = f"--probe {','.join(f'{x:g}' for x in point)} is outside the domain, so it has no value."
        warnings.warn(message, BasisWarning, stacklevel=3)
    checked = truncation(basis, stated, columns, experiment, seed, points) if estimate else None
    settings = stated.equation.settings() | {name: describe(given) for name, given in stated.data.items()}
    if stated.coefficient:
        settings["coefficient"] = [
            f"{region}={text}".lstrip("=") for region, text in entries(equation["coefficient"])
        ]
    settings |= {"random": {name: law.text for name, law in stated.inputs.laws.items()}, "seed": seed}
    settings["static_correction"] = bool(static_correction)
    axes = trial.rule.mesh.frame.axes
    if trial.components > 1 and not np.array_equal(axes, np.eye(*axes.shape)):
        settings["component_axes"] = axes.tolist()
    probing, whole = flat(at_probes), keep and output is None
    first = min(KEPT, PROBED // probing.shape[1]) if len(points) else 0
    run, journal = Run(experiment, runner, samples, seed, samples if whole else first), None
    if output is not None:
        known = [
            array_hash(each)
            for each in (columns.functions.values, *(piece.loads for piece in columns.pieces))
        ]
        known += [array_hash(piece.starts) for piece in columns.pieces]
        identity = identity_of(settings, samples, keep, tolerance, known, basis._model.statement.to_json())
        journal = run.journal(output, identity, force)

    def pick(results: Array) -> Array:
        return results if whole else np.einsum("sf,fp->sp", experiment.coefficients(results), probing)

    with run.outcomes(journal) as outcomes:
        moments, kept = run.gather(outcomes, pick)
        results = kept if whole else journal.results() if journal is not None and keep else None
        ensemble = Ensemble(
            modes=count,
            tolerance=tolerance,
            points=basis.points,
            weights=basis.weights,
            settings=settings,
            seconds=clock.elapsed,
            variance_left_out={name: stated.inputs.laws[name].left_out for name in stated.inputs.fields},
            inputs=None if results is None else stated.inputs.by_name(results[:, 1 + experiment.width :]),
            _coefficients=None if results is None else experiment.coefficients(results),
            _moments=moments,
            _model=basis._model,
            _functions=functions,
            _extras=(columns.functions.values[count:], columns.functions.gradients[count:]),
            _fields=stated.inputs.fields,
            _probes=points,
            _probed=np.einsum("sf,fp->sp", experiment.coefficients(kept[:first]), probing) if whole else kept,
            _truncation=checked,
        )
        if output is not None:
            ensemble.save(output, force)
            ensemble = replace(ensemble, inputs=None, _coefficients=None)  # they are in the store
    _warn(ensemble, stated, basis, seed, estimate)
    return ensemble


def _state(
    basis: Basis, random: Any, data: dict[str, Any], pde: str | None, coefficient: Any, **options: Any
) -> Stated:
    if not data:
        raise InputError(
            "There is nothing to solve. Give --source, --boundary, --initial or a load with --random."
        )
    inputs = Inputs.of(random, basis, names_in("boundary", data.get("boundary", 0)))
    model, known = basis._model, variables(basis._model.problem)
    own = [(region, _matrix(text, known, inputs)) for region, text in entries(coefficient)]
    in_medium = {name for _, matrix in own for row in matrix for each in row for name in each.names}
    in_medium &= inputs.laws.keys()
    if unused := inputs.laws.keys() - in_medium.union(*(names_in(*each) for each in data.items())):
        raise InputError(f"No expression uses --random {min(unused)}. Use it, or leave it out.")
    medians = inputs.numbers(inputs.median) | dict.fromkeys(inputs.fields, 0.0)
    if in_medium:
        coefficient = [f"{region}={_written(each, medians)}".lstrip("=") for region, each in own]
    try:
        equation = equation_for(
            basis, pde, coefficient, **options, initial=data.get("initial"), velocity=data.get("velocity")
        )
        for material in equation.problem.operator.materials:
            material.at(model.rule)
    except InputError as error:
        if not in_medium or not str(error).startswith("--coefficient is"):
            raise
        raise InputError(
            f"With each random input at its median, {error} A log-normal one, exp(g), always is."
        ) from None
    vectors = {name: given for name, given in data.items() if name not in ("pressure", "load")}
    refuse_decimal_commas(vectors, equation.problem.operator.components)
    span, regions = range(len(equation.problem.operator.tensor or [0])), dict[int | None, Matrix]()
    for region, matrix in own if in_medium else ():
        if len(matrix) == 1:  # a multiple of the unit
            matrix = [[matrix[0][0] if i == j else Expression(0) for j in span] for i in span]
        labels = model.domain.labels([region], model.mesh.dimension) if region else [None]
        regions |= dict.fromkeys(labels, matrix)
    return Stated(equation, Elements(equation.problem, model.space, model.rule), inputs, data, regions)


def _matrix(text: str, known: Mapping[str, float], inputs: Inputs) -> Matrix:
    matrix = [[Expression(each).substitute(known) for each in row] for row in parse_matrix(text)]
    for i, j in product(range(len(matrix)), repeat=2):
        (entry := matrix[i][j]).require([*"xyz", *inputs.laws], "--coefficient")
        if entry.names & inputs.laws.keys() and entry.program != matrix[j][i].program:
            raise InputError(f"--coefficient must be symmetric. Write {entry} on both sides of its diagonal.")
    return matrix


def _written(matrix: Matrix, values: Mapping[str, float]) -> str:
    rows = [", ".join(str(each.substitute(values)) for each in row) for row in matrix]
    return rows[0] if len(rows) == 1 else f"[[{'], ['.join(rows)}]]"


def _points(probe: Any, stated: Stated) -> Array:
    """(probe, user axis), from points or texts."""
    problem, given = (
        stated.equation.problem,
        [] if probe is None else [probe] if np.isscalar(probe) else list(probe),
    )
    axes = len(problem.domain.mesh.frame.origin)
    if axes > 1 and given and all(np.isscalar(each) and not isinstance(each, str) for each in given):
        given = [given]  # the coordinates of one
    return np.array([point_of("--probe", each, problem) for each in given]).reshape(-1, axes)


def _try(stated: Stated, seed: int) -> None:
    """The terms of a free piece's load need not balance, but each sample's sum must."""
    if len(stated.equation.kernel(rule := stated.elements.rule)):
        for sample in stated.inputs.draw(seed, 0, TRIED):
            stated.equation.balanced(stated.forcing_of(sample), rule)


def _warn_of_resonance(stated: Stated, experiment: Experiment) -> None:
    if isinstance(experiment, Steady) and experiment.beside and (medium := experiment.medium) is not None:
        pilots = stated.inputs.pilot(RESONANCE)
        matrices = (medium.stiffness(pilots[medium.positive(pilots)]) + experiment.sure)[
            ..., : experiment.count
        ]
        below = (np.linalg.eigvalsh(matrices[np.isfinite(matrices).all(axis=(1, 2))]) < 0).sum(axis=1)
        if len(set(below)) > 1:
            warnings.warn(
                "The random --coefficient carries an eigenvalue through resonance, where the solution is "
                "infinite. It then has no mean or deviation, whatever the samples give: go by the quantiles.",
                BasisWarning,
                stacklevel=4,
            )


def _warn(result: Ensemble, stated: Stated, basis: Basis, seed: int, estimate: bool) -> None:
    messages = [
        f"The modes leave out {share:.0%} of the variance of the field {name}, and its longer waves take "
        "that over. Build more modes, or give a greater length or smoothness."
        for name, share in result.variance_left_out.items()
        if share > LEFT_OUT
    ]
    if (first := result._moments.first_failure) is not None:
        numbers = stated.inputs.numbers(stated.inputs.draw(seed, first, 1)[0])
        values = ", ".join(f"{name} = {value:.6g}" for name, value in numbers.items())
        others = result.failed - result.not_positive
        counts = {
            "a --coefficient that is not positive everywhere": result.not_positive,
            "no finite solution (an undefined formula, a load outside, or a failed solve)": others,
        }
        causes = " and ".join(f"{count:,} have {cause}" for cause, count in counts.items() if count)
        remedy = " A log-normal coefficient, exp(g), is always positive." if result.not_positive else ""
        messages.append(
            f"Of {result.samples:,} samples, {causes}. The first is number {first}"
            f"{values and f', with {values}'}. The statistics leave them out, so they are not those of "
            f"the laws given.{remedy}"
        )
    if estimate and result.converged is None:
        messages.append(
            "Too few samples could be checked by finite elements: the truncation error is unknown."
        )
    elif result.converged is False:
        remedy = remedy_for(basis, result.modes, max(result.error or 0, result.std_error or 0))
        remedy += "" if result.settings["static_correction"] else ", or add --static-correction"
        messages.append(
            f"The estimated truncation error is {result.error:.1e} in the samples and {result.std_error:.1e} "
            f"in their deviation with {result.modes} modes, above the tolerance {result.tolerance:g}. "
            f"More samples will not reduce it. {remedy}."
        )
    for message in messages:
        warnings.warn(message, BasisWarning, stacklevel=4)
