"""The data as a sum of terms. Each is some sure data, times amounts that are quick to find for a sample.

The sure data go through all that `galerkin.solve` does with its own, which resolves a spot or a jump.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import qr

from basisgen import InputError
from basisgen.kernel import (
    Array,
    Expression,
    Mesh,
    Points,
    on_facets,
    parse_vector,
    point_of,
    variables,
)
from galerkin.data.forcing import Forcing
from galerkin.data.loads import located
from galerkin.spaces.cellwise import Fitted
from galerkin.spaces.projection import Trial
from galerkin.uncertain.laws import Formula
from galerkin.uncertain.separation import ONE, separate
from galerkin.uncertain.stated import IN_CELLS, Entries, Stated, is_written, names_in

PILOTS = 512  # samples from which snapshots are chosen
MOST_SNAPSHOTS = 96  # of one term; the check shows what more would have added
SPANNED = 1e-5  # of the largest pilot: what the snapshots may leave of any other
WATCHED = 4000  # points and times at which a sample is fitted by the snapshots, at most
FACET_DEGREE = {1: 0, 2: 60, 3: 12}  # of the rule that gives those points, by the domain's dimension
TIMES = 200  # at which it is watched, if it changes
Amounts = Callable[[Array], Array]  # (sample, input) -> (sample, column)


@dataclass(frozen=True, eq=False)
class Term:
    """Its columns are its `forcings`. If it has none, its amounts are the moments of its `option`."""

    option: str
    forcings: list[Forcing]
    amounts: Callable[[Trial], Amounts]  # which holds plain data, for workers
    points: int = 1  # at which a sample is evaluated
    sources: Callable[[Array], Array] | None = None  # of a sample, on the rule, if no forcing holds them


def terms_of(stated: Stated) -> Iterator[Term]:
    inputs = stated.inputs
    for option, given in stated.data.items():
        if not stated.is_random(option):
            yield _scaled(stated, option, given, Expression(ONE))
            continue
        entries = []
        for place, value in stated.entries(option):
            if option == "load" and names_in(option, [(place, 0)]) & inputs.laws.keys():
                yield Term(option, [], partial(_moving, stated, place, value))
            else:
                entries.append((place, value))
        parts = [
            [separate(each, inputs.laws) for each in value] if is_written(value) else [{ONE: value}]
            for _, value in entries
        ]
        for key in dict.fromkeys(key for vector in parts for terms in vector for key in terms):
            random, zeros = Expression(key), [(place, (Expression(0),)) for place, _ in entries]
            sure = {
                number: (
                    place,
                    tuple(Expression(terms.get(key, 0)) for terms in vector) if is_written(value) else value,
                )
                for number, ((place, value), vector) in enumerate(zip(entries, parts, strict=True))
                if any(key in terms for terms in vector)
            }
            if inputs.is_number(random):
                data = [sure.get(number, zero) for number, zero in enumerate(zeros)]
                yield _scaled(stated, option, stated.fixed(option, data, inputs.median), random)
                continue
            for number, entry in sure.items():
                data = [entry, *zeros[:number], *zeros[number + 1 :]]
                timed = any("t" in each.names for each in (random, *entry[1]))
                yield (_pointwise if stated.in_cells(option) and not timed else _fitted)(
                    stated, option, data, random
                )


def _scaled(stated: Stated, option: str, given: Any, random: Expression) -> Term:
    """The random factor is one number."""
    formula = stated.inputs.formula(random)
    return Term(option, [stated.forcing({option: given})], lambda _: formula)


def _pointwise(stated: Stated, option: str, data: Entries, random: Expression) -> Term:
    """The random factor is integrated against the trial functions for each sample."""
    forcing, rule = (
        stated.forcing({option: stated.fixed(option, data, stated.inputs.median)}),
        stated.elements.rule,
    )
    if option in IN_CELLS[1:]:
        sure = stated.equation.problem.inertia(rule, getattr(forcing, option).at(rule)[None])[0]
    else:
        sure = forcing.sources_at(rule)[0]
    inside = np.flatnonzero(sure.any(axis=0))
    formula = stated.inputs.formula(random, rule).take(inside)

    def amounts(trial: Trial) -> Amounts:
        tests = np.einsum("icp,cp->pi", trial.values, sure * rule.weights)[inside]
        if random.text in formula.modes:  # a field alone is linear in its coefficients
            return _Through(
                partial(_columns, formula.columns[random.text]), formula.modes[random.text] @ tests
            )
        return _Through(formula, tests)

    def sources(sample: Array) -> Array:
        values = np.zeros((1, *sure.shape))
        values[0][:, inside] = sure[:, inside] * formula(sample[None])
        return values

    return Term(option, [], amounts, len(inside), None if option in IN_CELLS[1:] else sources)


def _fitted(stated: Stated, option: str, data: Entries, random: Expression) -> Term:
    """The random factor is a combination of a few samples of itself, by least squares."""
    (place, sure), inputs = data[0], stated.inputs
    formula = inputs.formula(random, _watched(stated, option, place))
    times = np.linspace(0, stated.time or 0, TIMES) if "t" in random.names else np.zeros(1)
    pairs = np.arange(formula.size * len(times))
    if len(pairs) > WATCHED:
        pairs = np.random.default_rng(0).choice(len(pairs), WATCHED, replace=False)
    formula = formula.take(pairs // len(times))
    formula = replace(formula, known=formula.known | {"t": times[pairs % len(times)]})
    values = formula(pilots := inputs.pilot(PILOTS))
    if not (finite := np.isfinite(values).all(axis=1)).any():
        raise InputError(f"--{option} is not finite in any of {PILOTS} samples. Correct it.")
    values, pilots = values[finite], pilots[finite]
    triangle, order = qr(values.T, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    chosen = order[: np.clip((sizes > SPANNED * sizes[0]).sum(), 1, MOST_SNAPSHOTS)]
    whole = [(place, tuple(Expression(f"({each}) * {random}") for each in sure)), *data[1:]]
    forcings = [stated.forcing({option: stated.fixed(option, whole, each)}) for each in pilots[chosen]]
    through = _Through(formula, np.linalg.pinv(values[chosen]))
    return Term(option, forcings, lambda _: through, formula.size)


def _watched(stated: Stated, option: str, place: Any) -> Points:
    """Points where the option acts, in this group or at this point."""
    problem, rule = stated.equation.problem, stated.elements.rule
    mesh, inside, everywhere = rule.mesh, stated.in_cells(option), place in ("", "all")
    if option == "load":
        stated.forcing({option: [(place, 0)]})  # refuses a point outside
        return located(mesh, point_of("--load", place, problem)[None])
    labels = [] if everywhere else problem.domain.labels([place], mesh.dimension - (not inside))
    if inside:
        return rule.take(np.isin(mesh.regions, labels) | everywhere)
    return on_facets(
        mesh, mesh.boundary if everywhere else np.isin(mesh.facets, labels), FACET_DEGREE[mesh.dimension]
    )


def _moving(stated: Stated, place: Any, value: Any, trial: Trial) -> Amounts:
    """A load at a random point."""
    inputs, known = stated.inputs, variables(stated.equation.problem)
    point = [each.substitute(known) for each in parse_vector(place)]
    if not is_written(value) or len(value) != trial.components:
        raise InputError(
            f"--load at the random point {place} needs {trial.components} expression(s) as its value."
        )
    for each in (*point, *value):
        each.require(inputs.laws.keys() - inputs.fields.keys(), "--load at a random point")
    formulas = ([inputs.formula(each) for each in part] for part in (point, value))
    return _Moving(trial.rule.mesh, Fitted.of(trial.values, trial.rule), *formulas)


def _columns(own: slice, inputs: Array) -> Array:
    return inputs[:, own]


@dataclass(frozen=True, eq=False)
class _Through:
    values: Amounts
    matrix: Array

    def __call__(self, inputs: Array) -> Array:
        return self.values(inputs) @ self.matrix


@dataclass(frozen=True, eq=False)
class _Moving:
    mesh: Mesh
    functions: Fitted
    point: list[Formula]
    value: list[Formula]

    def __call__(self, inputs: Array) -> Array:
        """NaN where the point is outside."""
        point, value = (np.hstack([each(inputs) for each in part]) for part in (self.point, self.value))
        return np.einsum("isc,sc->si", self.functions.sampled(self.mesh, point), value)
