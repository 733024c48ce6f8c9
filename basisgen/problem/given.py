"""A function as the user gave it: expressions or callables, for the whole domain or by physical group."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen.expressions import Expression, parse_vector
from basisgen.mesh.fields import as_points
from basisgen.mesh.quadrature import Points
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import entries
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning, InputError

FORCES = ("--source", "--traction", "--load")  # on a plate, one value of these is the transverse force
IN_PLANE = 1e-6  # of a vector: a smaller part along the normal comes from a direction typed to six digits


def variables(problem: Eigenproblem) -> dict[str, float]:
    """Those of the geometry file and of the build, which every expression may use."""
    known = {**problem.domain.variables, **problem.statement.values}
    return {name: value for name, value in known.items() if name not in ("x", "y", "z")}


def is_elastic(problem: Eigenproblem) -> bool:
    """Whether its loads are forces."""
    return "young" in problem.operator.options


def _check_time(option: str, variable: float | None, timed: bool) -> None:
    """For an expression that uses t. `variable` is the geometry's own t, often a thickness."""
    if variable is not None:
        meaning = "the time, not" if timed else "not the time but"
        message = f"t in {option} is {meaning} the basis's variable t = {variable:g}."
        warnings.warn(message, BasisWarning, stacklevel=2)
    elif not timed:
        raise InputError(
            f"{option} cannot depend on t here. Only a source, a load and boundary values can, with --time."
        )


def written(direction: ArrayLike) -> str:
    return "(" + ", ".join(f"{entry:.9g}" for entry in np.round(np.asarray(direction), 12) + 0) + ")"


def point_of(option: str, given: Any, problem: Eigenproblem) -> Array:
    """(user axis,), from numbers or from text such as "0.5, L/2". NaN where it is off the domain's plane."""
    expressions, frame, known = parse_vector(given), problem.domain.mesh.frame, variables(problem)
    for expression in expressions:
        expression.require(known, option)
    try:
        return as_points(frame, [[float(expression(known)) for expression in expressions]])[0]
    except InputError:
        raise InputError(
            f"{option} {given} must have {len(frame.origin)} coordinates, between commas."
        ) from None


def by_group(given: Any) -> list[tuple[str, Any]]:
    """(group, function) pairs. The group "" stands for everything that no other names."""
    if isinstance(given, Mapping):
        return [(str(group), function) for group, function in given.items()]
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        pairs = list(entries(texts))
        if len(pairs) < 2 or any(group for group, _ in pairs):  # otherwise they are a vector's components
            return pairs
    return [("", given)]


@dataclass(frozen=True, eq=False)
class Given:
    option: str
    components: int
    expressions: tuple[Expression, ...] = ()
    function: Callable[..., Any] | None = None
    transverse: bool = False  # whether one value stands for the first component alone

    @staticmethod
    def of(option: str, given: Any, problem: Eigenproblem, timed: bool, scalar: bool = False) -> "Given":
        """`timed` allows it to depend on t. Unless it is a `scalar`, it has the modes' components."""
        if isinstance(given, Given):
            return given
        components = 1 if scalar else problem.operator.components
        transverse = problem.operator.bends and option in FORCES
        if callable(given) and not isinstance(given, Expression):
            result = Given(option, components, function=given, transverse=transverse)
            if result.timed and not timed:
                raise InputError(f"{option} cannot depend on t here. Give a function of the points alone.")
            return result
        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if not isinstance(given, str) and isinstance(given, Iterable) and len(given := list(given)) > 3:
            raise InputError(f"{option} cannot be an array here. Give an expression or a callable.")
        known, expressions = variables(problem), tuple(parse_vector(given))
        if any("t" in expression.names for expression in expressions):
            _check_time(option, known.get("t"), timed)
        for expression in expressions:
            expression.require({**dict.fromkeys("xyzt" if timed else "xyz"), **known}, option)
        if timed:
            known.pop("t", None)
        expressions = tuple(expression.substitute(known) for expression in expressions)
        if len(expressions) == 1 and not expressions[0].names and expressions[0]({}) == 0:
            expressions *= components
        if transverse and len(expressions) == 1:
            expressions += parse_vector([0] * (components - 1))
        elif transverse and [bool(each.names or each({})) for each in expressions] == [False, False, True]:
            message = f"On a plate, {option} is a force and two moments, so this is a moment. "
            warnings.warn(message + "For a transverse force, give one value.", BasisWarning, stacklevel=2)
        if scalar and len(expressions) > 1:
            raise InputError(f"{option} has {len(expressions)} components. Give one expression.")
        if len(expressions) != components and (components, len(expressions)) != (2, 3):
            need = f'a vector such as "{"0, " * (components - 1)}-1"' if components > 1 else "one expression"
            if problem.operator.bends:
                need = "one transverse force" if transverse else 'the deflection and two slopes, as "1, 0, 0"'
            raise InputError(
                f"{option} has {len(expressions)} component(s), and the modes have {components}. Give {need}."
            )
        return Given(option, components, expressions)

    @cached_property
    def _parameters(self) -> list[str]:
        assert self.function is not None
        try:
            found = inspect.signature(self.function).parameters.values()
        except (TypeError, ValueError):
            return ["points"]
        positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        return [p.name for p in found if p.kind in positional and p.default is p.empty] or ["points"]

    @property
    def timed(self) -> bool:
        if self.function is not None:
            return len(self._parameters) > 1 and self._parameters[-1] in ("t", "time")
        return any("t" in expression.names for expression in self.expressions)

    @property
    def uniform(self) -> bool:
        return self.function is None and all(expression.names <= {"t"} for expression in self.expressions)

    def at(self, points: Points, time: float) -> Array:
        """(component, point). Refuses a value that is not finite, naming the point."""
        if self.function is None:
            known = {**points.coordinates, "t": time}
            values = np.array([expression(known) for expression in self.expressions])
        else:
            values = self._call(self.function, points, time)
        check_finite(self.option, values, points, f" at t = {time:g}" if self.timed else "")
        return values if len(values) == self.components else self._in_plane(values, points)

    def _in_plane(self, vectors: Array, points: Points) -> Array:
        """From components along x, y and z to those along a plate's own axes."""
        axes = points.mesh.frame.axes
        axes = np.pad(axes, ((0, 0), (0, 3 - axes.shape[1])))
        normal = np.cross(*axes)
        if np.abs(normal @ vectors).max() > IN_PLANE * np.abs(vectors).max():
            raise InputError(
                f"{self.option} has a part along the plate's normal, {written(normal)}, but the plate moves "
                "only in its plane. Take that off, or give two components, "
                f"along {' and '.join(map(written, axes))}."
            )
        return axes @ vectors

    def _call(self, function: Callable[..., Any], points: Points, time: float) -> Array:
        """As f(points) or f(x, y[, z]), with t after them if it takes one."""
        count = len(self._parameters) - self.timed
        extra = self._parameters[max(1, len(points.mesh.frame.origin)) : count]  # such as a misnamed time
        if count > 3 or not {*extra} <= {"y", "z"}:
            raise InputError(
                f"{self.option} must be f(points) or f(x, y, z); a last argument for the time is named t."
            )
        frame = points.mesh.frame
        place = [frame.to_user(points.positions)] if count == 1 else list(points.coordinates.values())
        values = function(*place[:count], *[time] * self.timed)
        if isinstance(values, tuple | list) and len(values) == self.components:
            values = np.column_stack([np.broadcast_to(np.ravel(part), len(points)) for part in values])
        return as_values(self.option, values, len(points), self.components, self.transverse)


def check_finite(option: str, values: Array, points: Points, when: str = "") -> None:
    if (wrong := ~np.isfinite(values).all(axis=0)).any():
        raise InputError(
            f"{option} is not finite at {points.describe(int(wrong.argmax()))}{when}. Correct it."
        )


def as_values(option: str, given: Any, points: int, components: int, transverse: bool = False) -> Array:
    """(point[, component]), or one value for all the points -> (component, point)"""
    values = np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{option} must give real numbers, not {values.dtype}.")
    if transverse and values.shape in ((), (points,)) and values.shape != (components,):
        values = np.multiply.outer(values, np.eye(components)[0])
    shape = (points,) if components == 1 else (points, components)
    if values.shape not in (shape, shape[1:], (points, components)):
        raise InputError(
            f"{option} has the shape {values.shape}. It must be {shape}: one value at each point."
        )
    return np.array(np.broadcast_to(values.reshape(-1, components), (points, components)).T, dtype=float)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A function on each of some labelled regions or facets, and zero on the rest."""

    components: int
    parts: tuple[tuple[list[int] | None, Given], ...]  # a part without labels comes first, and covers all

    @staticmethod
    def of(
        option: str, given: Any, problem: Eigenproblem, dimension: int, timed: bool, scalar: bool = False
    ) -> "Piecewise":
        """The groups are those of this dimension."""
        parts: list[tuple[list[int] | None, Given]] = []
        taken: set[int | None] = set()
        for group, function in by_group(given):
            labels = None if group in ("", "all") else problem.domain.labels([group], dimension)
            if taken & (own := {None} if labels is None else {*labels}):
                raise InputError(f"{option} gives two values for {group or 'the same place'}. Give one.")
            taken |= own
            parts.insert(
                len(parts) if labels else 0, (labels, Given.of(option, function, problem, timed, scalar))
            )
        return Piecewise(1 if scalar else problem.operator.components, tuple(parts))

    @property
    def timed(self) -> bool:
        return any(given.timed for _, given in self.parts)

    @property
    def expressions(self) -> list[Expression]:
        return [expression for _, given in self.parts for expression in given.expressions]

    @property
    def uniform(self) -> bool:
        """Whether it is constant on each cell."""
        return all(given.uniform for _, given in self.parts)

    def owners(self, labels: Array) -> Array:
        """For each label, the number of its part, or −1."""
        owners = np.full(len(labels), -1)
        for number, (own, _) in enumerate(self.parts):
            owners[slice(None) if own is None else np.isin(labels, own)] = number
        return owners

    def at(self, points: Points, time: float = 0.0, labels: Array | None = None) -> Array:
        """(component, point). `labels` has one for each of the points' cells: by default its region's."""
        labels = points.mesh.regions[points.cells] if labels is None else labels
        owners = self.owners(labels)
        values = np.zeros((self.components, len(labels), points.each))
        for number, (_, given) in enumerate(self.parts):
            if (inside := owners == number).any():
                part = points if inside.all() else points.take(inside)
                values[:, inside] = given.at(part, time).reshape(self.components, -1, points.each)
        return values.reshape(self.components, -1)
