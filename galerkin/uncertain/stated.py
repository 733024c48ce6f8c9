"""The problem as the user stated it, and one sample of it as a problem with no chance in it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from basisgen import InputError
from basisgen.kernel import (
    FORCES,
    Array,
    Eigenproblem,
    Expression,
    Given,
    Material,
    Points,
    Refinement,
    Tensor,
    by_group,
    parse_vector,
    variables,
)
from galerkin.data.forcing import Forcing
from galerkin.data.loads import load_pairs, loads_of
from galerkin.equations import Equation
from galerkin.spaces.cellwise import Inherited
from galerkin.spaces.elements import Elements
from galerkin.uncertain.laws import Inputs

IN_CELLS = ("source", "initial", "velocity")
LOADS = ("flux", "traction", "pressure", "load")
Matrix = list[list[Expression]]  # a scalar is 1 × 1
Entries = list[tuple[Any, Any]]  # (group or point, a vector of Expressions or whatever else was given)


def entries_of(option: str, given: Any) -> Entries:
    return [(place, _vector(value)) for place, value in (load_pairs if option == "load" else by_group)(given)]


def names_in(option: str, given: Any) -> set[str]:
    """Of the variables in its expressions, and in the points of a load."""
    found = entries_of(option, given)
    vectors = [value for _, value in found] + [_vector(place) for place, _ in found if option == "load"]
    return {name for vector in vectors if is_written(vector) for each in vector for name in each.names}


def is_written(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(each, Expression) for each in value)


def _vector(value: Any) -> Any:
    listed = isinstance(value, list | tuple) and len(value) <= 3 and all(np.ndim(each) == 0 for each in value)
    return parse_vector(value) if listed or isinstance(value, str | Expression | int | float) else value


@dataclass(frozen=True, eq=False)
class Stated:
    equation: Equation  # with the coefficient of the median inputs
    elements: Elements
    inputs: Inputs
    data: Mapping[str, Any]  # by option, those that are given
    coefficient: Mapping[int | None, Matrix]  # by region, with None for the rest; empty unless random

    @property
    def time(self) -> float | None:
        return getattr(self.equation, "time", None)

    def is_random(self, option: str) -> bool:
        return bool(names_in(option, self.data[option]) & self.inputs.laws.keys())

    def in_cells(self, option: str) -> bool:
        return option in IN_CELLS or (option == "pressure" and self.equation.problem.operator.bends)

    def entries(self, option: str) -> Entries:
        """With the basis's variables put in."""
        known: dict[str, Any] = variables(self.equation.problem)
        if self.time is not None and option not in IN_CELLS[1:]:
            known["t"] = "t"
        found = entries_of(option, self.data[option])
        if option != "load" and len({group for group, _ in found}) < len(found):
            raise InputError(f"--{option} gives two values for the same place. Give one.")
        for _, value in found:
            for each in value if is_written(value) else ():
                each.require([*"xyz", *self.inputs.laws, *known, *"t" * ("t" in each.names)], f"--{option}")
        if self.equation.problem.operator.bends and f"--{option}" in FORCES:
            moments = parse_vector([0, 0])
            found = [
                (place, value + moments if is_written(value) and len(value) == 1 else value)
                for place, value in found
            ]
        return [
            (place, tuple(each.substitute(known) for each in value) if is_written(value) else value)
            for place, value in found
        ]

    def forcing(self, data: Mapping[str, Any]) -> Forcing:
        """Of data that are not random."""
        loads = loads_of(self.elements, self.time is not None, **{name: data.get(name) for name in LOADS})
        others = {name: data.get(name) for name in (*IN_CELLS, "boundary")}
        return Forcing.of(self.elements, self.time, loads, **others)

    def fixed(self, option: str, found: Entries, sample: Array, refinement: Refinement | None = None) -> Any:
        """These entries for one sample's inputs, as `galerkin.solve` takes them."""
        numbers, fields, result = self.inputs.numbers(sample), self.inputs.fields, []
        for place, value in found:
            if option == "load":
                place = [each.substitute(numbers) for each in parse_vector(place)]
            if is_written(value):
                value = tuple(each.substitute(numbers) for each in value)
                if any(each.names & fields.keys() for each in value):
                    plain = [each.substitute(dict.fromkeys(fields, "x")) for each in value]
                    timed = self.time is not None and option not in IN_CELLS[1:]
                    shape = Given.of(f"--{option}", plain, self.equation.problem, timed, option == "pressure")
                    function = partial(self._values, value, sample, refinement)
                    value = _Drawn(shape.option, shape.components, (), function, shape.timed)
            result.append((place, value))
        return result if option == "load" else dict(result)

    def forcing_of(self, sample: Array, refinement: Refinement | None = None) -> Forcing:
        """It can be moved onto this refinement."""
        random = filter(self.is_random, self.data)
        drawn = {option: self.fixed(option, self.entries(option), sample, refinement) for option in random}
        return self.forcing({**self.data, **drawn})

    def problem_of(self, sample: Array, refinement: Refinement | None = None) -> Eigenproblem:
        problem = self.equation.problem
        if not self.coefficient:
            return problem

        def values(row: int, column: int, points: Points) -> Array:
            result = np.empty(len(points))
            for matrix, cells in self.regions(points):
                own = self._values((matrix[row][column],), sample, refinement, points.take(cells))
                points.by_cell(result)[cells] = own.reshape(-1, points.each)
            return result

        def entry(row: int, column: int) -> Material:
            bounds, own = (0 if row == column else -np.inf, np.inf), partial(values, row, column)
            return _DrawnMaterial("coefficient", Expression("x"), {}, bounds, values=own)

        if (tensor := problem.operator.tensor) is None:
            return problem.altered(coefficient=entry(0, 0))
        rows = [[entry(row, column) for column in range(len(tensor))] for row in range(len(tensor))]
        return problem.altered(coefficient=Tensor("coefficient", rows, rows[0][:1]))

    def regions(self, points: Points) -> Iterator[tuple[Matrix, Array]]:
        """Each matrix of the coefficient, and which of the points' cells it covers."""
        labels = points.mesh.regions[points.cells]
        named = np.isin(labels, [label for label in self.coefficient if label is not None])
        for label, matrix in self.coefficient.items():
            if (cells := ~named if label is None else labels == label).any():
                yield matrix, cells

    def _values(
        self,
        vector: tuple[Expression, ...],
        sample: Array,
        refinement: Refinement | None,
        points: Points,
        time: float = 0.0,
    ) -> Array:
        """(component, point)"""
        known: dict[str, Any] = {**points.coordinates, "t": time, **self.inputs.by_name(sample)}
        for name, modes in self.inputs.fields.items():
            field = modes.combined(known[name][None])
            inherits = refinement is not None and points.mesh is not self.elements.space.mesh
            known[name] = (Inherited(field, refinement) if refinement and inherits else field).at(points)[0][
                0, 0
            ]
        return np.array([expression(known) for expression in vector])


@dataclass(frozen=True, eq=False)
class _Drawn(Given):
    """Data with a random field in them, which no formula can hold. `function` takes Points and the time."""

    changes: bool = False

    @property
    def timed(self) -> bool:
        return self.changes

    def _call(self, function: Callable[..., Any], points: Points, time: float) -> Array:
        return np.asarray(function(points, time))


@dataclass(frozen=True, eq=False, kw_only=True)
class _DrawnMaterial(Material):
    values: Callable[[Points], Array]

    def unchecked(self, points: Points) -> Array:
        return self.values(points)
