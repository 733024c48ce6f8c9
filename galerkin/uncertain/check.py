"""How far the statistics are from the truth: the first samples are solved again by finer finite elements."""

import logging
import warnings
from dataclasses import replace

import numpy as np

from basisgen import Basis, BasisWarning, InputError
from basisgen.kernel import Array, Refinement, combine, flat, progress_bar, quadrature
from galerkin.check_mesh import fitted_elements
from galerkin.data.forcing import at_the_end
from galerkin.ensemble import Truncation
from galerkin.load_mesh import graded
from galerkin.spaces.cellwise import Fitted, Inherited
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import norm
from galerkin.uncertain.experiment import Columns, Experiment
from galerkin.uncertain.separation import is_rough
from galerkin.uncertain.stated import Stated

log = logging.getLogger(__name__)

CHECKED = (6, 24)  # samples, at least and at most
WORK = {1: 100_000, 2: 150_000, 3: 60_000}  # unknowns, over all of them
SEARCHED = 256  # first samples, among which those that have a solution are taken
ROUGH_ORDER = 3  # of the elements where the coefficient jumps at random places; cells do more there
ROUGH_SIZE = {1: 4_000, 2: 12_000, 3: 8_000}  # their unknowns, at most
STILL = 1e-7  # of the solution: a smaller deviation is measured against this


def truncation(
    basis: Basis, stated: Stated, columns: Columns, experiment: Experiment, seed: int, probes: Array
) -> Truncation | None:
    """`probes` is (probe, user axis). None if too few samples have a solution."""
    inputs = stated.inputs.draw(seed, 0, SEARCHED)
    mesh, trial = stated.elements.space.mesh, columns.trial
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BasisWarning)  # the run has given them
        check = _elements(basis, stated)
        wanted = int(np.clip(WORK[mesh.dimension] // max(check.space.size, 1), *CHECKED))
        refinement, rule = check.refinement, check.rule
        functions = Fitted.of(columns.functions.values, trial.rule)
        kernel, unseen, pairs = stated.equation.kernel(rule), 0.0, []
        log.info("Checking %d samples against %d unknowns", wanted, check.space.size)
        with progress_bar("Checking against finite elements", wanted) as bar:
            for sample in inputs:
                if (result := experiment.results(sample[None]))[0, 0]:
                    continue
                amounts = experiment.coefficients(result)[0]
                try:
                    problem, forcing = (
                        stated.problem_of(sample, refinement),
                        stated.forcing_of(sample, refinement),
                    )
                    own = replace(check, problem=problem) if stated.coefficient else check
                    forcing = forcing if refinement is None else forcing.on(refinement, rule)
                    lifting, equation = forcing.lifting(own), replace(stated.equation, problem=problem)
                    field = own.space.field(
                        equation.reference(own, forcing, lifting, trial, amounts[: len(trial)])[:, None]
                    )
                except (
                    InputError,
                    np.linalg.LinAlgError,
                ) as error:  # as where c dips below zero on this rule
                    log.info("A sample cannot be checked: %s", error)
                    continue
                if lifting is not None:
                    field = replace(field, values=field.values + at_the_end(lifting).values)
                values = field.at(rule)[0]
                if len(kernel):
                    values = values - combine(
                        flat(kernel * rule.weights) @ flat(problem.inertia(rule, values)).T, kernel
                    )
                ours = functions.combined(amounts[None])
                found = (ours if refinement is None else Inherited(ours, refinement)).at(rule)[0]
                pairs.append(np.concatenate([found, values]))
                unseen = max(unseen, forcing.error(rule))
                bar.advance()
                if len(pairs) == wanted:
                    break
    if len(pairs) < CHECKED[0]:
        return None
    found, true = np.stack(pairs, axis=1)  # (sample, component, point)
    unseen += float(mesh.distortion.max()) + (check.space is stated.elements.space) * float(
        basis.errors.max()
    )
    size = norm(true, rule)
    spread = max(norm(true.std(axis=0), rule), STILL * size / np.sqrt(len(true)))
    there = [Fitted.of(each, rule).sampled(rule.mesh, probes) for each in (found, true)]
    return Truncation(
        len(pairs),
        float(size and norm(found - true, rule) / size + unseen),
        float(spread and norm(_gaps(found, true)[1], rule) / spread + unseen),
        _gaps(*there),
    )


def _gaps(found: Array, true: Array) -> Array:
    """(sample, …) -> (2, …): the differences in mean and in deviation, each plus its standard error."""
    noise = (found - true).std(axis=0, ddof=1) / np.sqrt(len(true))
    means, deviations = (found - true).mean(axis=0), found.std(axis=0, ddof=1) - true.std(axis=0, ddof=1)
    return np.abs([means, deviations]) + noise


def _elements(basis: Basis, stated: Stated) -> Elements:
    """One order higher, on a mesh that follows the median coefficient and the point loads."""
    elements, random = stated.elements, stated.inputs.laws
    mesh, order = elements.space.mesh, elements.space.order
    formulas = [each for matrix in stated.coefficient.values() for row in matrix for each in row]
    if any(is_rough(each.program, random) for each in formulas):
        check = elements.finer()
        refinement, order = Refinement.of(mesh), min(order + 1, ROUGH_ORDER)
        while True:
            refinement = refinement.bisect(np.ones(len(refinement.mesh.cells), dtype=bool))
            if (finer := elements.on(refinement, order)).space.size > max(
                ROUGH_SIZE[mesh.dimension], check.space.size
            ):
                break
            check = finer
    elif elements.problem.statement.coefficient == basis._model.statement.coefficient:
        check = elements.finer()
    else:
        check = replace(fitted_elements(elements)[0], problem=elements.problem)
    check = graded(check, stated.forcing_of(stated.inputs.median))
    return replace(check, rule=quadrature(check.space.mesh, 2 * check.space.order + 2))
