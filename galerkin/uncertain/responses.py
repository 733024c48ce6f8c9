"""The static correction of a random problem."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from basisgen import BasisWarning, InputError
from basisgen.kernel import Array, ElementField, combine, flat
from galerkin.equations.linear import Linear
from galerkin.spaces.correction import correct, static_responses
from galerkin.spaces.projection import Trial, norm
from galerkin.uncertain.experiment import Columns, experiment_for
from galerkin.uncertain.stated import Stated
from galerkin.uncertain.terms import Term

PILOTS = 3  # samples for each mode, from which the further responses are found
LEAST_PILOTS = 64
ROUGHLY = 0.02  # of their deviation: how well those samples need to be integrated
ACTUAL = 32  # sure loads whose static responses are added, at most
NEGLIGIBLE = 1e-6  # of those responses: a combination that adds less is left out


def responses_for(stated: Stated, terms: Sequence[Term], modes: Trial) -> ElementField:
    """To polynomial loads and to the terms' own; and at most one more for each mode.

    Those are the leading combinations of the median medium's responses to pilot samples: to their sources
    that no term holds, and to their fluxes c ∇u.
    """
    elements, rule = stated.elements, modes.rule
    actual = [
        load for term in terms for each in term.forcings for load in each.sources_at(rule) if load.any()
    ]
    responses = static_responses(elements, np.array(actual[:ACTUAL]) if actual else None)
    known, pilots = (
        correct(modes, responses).trial,
        stated.inputs.pilot(max(PILOTS * len(modes), LEAST_PILOTS)),
    )
    sources = (term.sources(sample) for term in terms if term.sources for sample in pilots)
    loads = [
        elements.test(own)
        for each in sources
        if np.isfinite(each).all() and len(own := elements.relieved(each))
    ]
    if stated.coefficient and isinstance(stated.equation, Linear):
        loads += _fluxes(stated, Columns.of(stated, terms, known), pilots)
    if not loads:
        return responses
    added = elements.space.field(elements.factor.solve(np.hstack(loads)))
    least = NEGLIGIBLE * norm(values := added.at(rule)[0], rule)
    held = np.linalg.solve(known.matrices[1], known.test(elements.problem.inertia(rule, values)))
    values = values - combine(held, known.values)
    squares, vectors = np.linalg.eigh(flat(values * rule.weights) @ flat(values).T)
    leading = vectors[:, squares > least**2][:, -len(modes) :]
    return replace(responses, values=np.concatenate([responses.values, added.values @ leading], axis=2))


def _fluxes(stated: Stated, columns: Columns, pilots: Array) -> list[Array]:
    """Of each sample's solution, as loads on the elements."""
    functions, loads = columns.functions, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BasisWarning)  # the run gives them
        experiment = experiment_for(stated, columns, False, ROUGHLY)
    for sample, amounts in zip(pilots, experiment.coefficients(experiment.results(pilots)), strict=True):
        if np.isfinite(amounts).all():
            solution = (combine(amounts[:, None], part) for part in (functions.values, functions.gradients))
            with suppress(InputError):  # a tensor that is singular to rounding
                stiffness = stated.problem_of(sample).energy.stiffness
                loads.append(stated.elements.test(*stiffness.apply(functions.rule, *solution)))
    return loads
