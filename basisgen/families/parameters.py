"""Parameters, the values that they may take, and boxes of those values.

A point is one value for each parameter, in the user's units: (parameter,).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from basisgen.expressions.options import assignments, number
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

MOST_PARAMETERS = 20
FEW = 4  # ranges: up to here every corner can be visited, and a sparse grid can interpolate the spectrum
SOME_CORNERS = 10  # that stand for all, beyond that
MOST_COMBINATIONS = 256  # of listed values
_ROUNDING = 1e-12  # relative: `Parameter.__str__` shows 12 digits


@dataclass(frozen=True)
class Parameter:
    name: str
    values: tuple[float, ...]  # ascending: the ends of a range, or a whole list
    listed: bool

    @staticmethod
    def of(name: str, given: Any) -> "Parameter":
        """The text LO:HI and a tuple are ranges; the text A,B,C, a list and an array are lists."""
        option = f"--param {name}"
        if isinstance(given, str):
            listed = ":" not in given
            given = given.rstrip(", ").split("," if listed else ":")
        else:
            listed = not isinstance(given, tuple)
        parts = list(given) if isinstance(given, Iterable) else [given]
        values = [number(f"Each value of {option}", part) for part in parts]
        if not listed and len(values) != 2:
            raise InputError(
                f"{option} is a range, which has two ends, not {len(values)}. "
                "Write LO:HI or A,B,C; from Python, a tuple (lo, hi) or a list [a, b, c]."
            )
        if len(set(values)) < 2:
            raise InputError(
                f"{option} needs two different values or more: LO:HI, or A,B,C. For one value, use --set."
            )
        if len(set(values)) < len(values):
            raise InputError(f"{option} lists a value twice. Give each once.")
        if not listed and values[0] > values[1]:
            raise InputError(f"{option} runs downward. Write {name}={values[1]:g}:{values[0]:g}.")
        return Parameter(name, tuple(sorted(values)), listed)

    def __str__(self) -> str:
        return f"{self.name}=" + ("," if self.listed else ":").join(f"{value:.12g}" for value in self.values)

    @property
    def middle(self) -> float:
        return self.values[(len(self.values) - 1) // 2] if self.listed else sum(self.values) / 2

    def quantile(self, shares: Array) -> Array:
        values = np.array(self.values)
        if self.listed:
            return values[np.minimum((shares * len(values)).astype(int), len(values) - 1)]
        return np.clip(values[0] + shares * (values[1] - values[0]), *values)

    def checked(self, given: Any, rounding: float = 0.0) -> Array:
        """Refuses a value outside the range or off the list; mere rounding is forgiven."""
        try:
            array = np.asarray(given, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{self.name} must be a number or an array of numbers, not {given!r}.") from None
        values = np.array(self.values)
        if self.listed:
            nearest = values[np.searchsorted((values[1:] + values[:-1]) / 2, array)]
        else:
            nearest = np.clip(array, *values)
        slack = max(rounding, _ROUNDING) * np.maximum(np.abs(nearest), np.diff(values).min())
        wrong = ~(np.abs(array - nearest) <= slack)
        if wrong.any():
            place = "not on the list" if self.listed else "outside the range"
            raise InputError(
                f"{self.name} = {array[wrong][0]:.12g} is {place} that this family was built for, {self}. "
                "Choose a value from that, or build again with another --param."
            )
        return nearest


Parameters = Sequence[Parameter]


def parse(given: Mapping[str, Any]) -> tuple[Parameter, ...]:
    if len(given) > MOST_PARAMETERS:
        raise InputError(
            f"{len(given)} parameters are past the limit of {MOST_PARAMETERS}. Fix the others with --set."
        )
    parameters = tuple(Parameter.of(name, value) for name, value in given.items())
    if (count := prod(len(p.values) for p in parameters if p.listed)) > MOST_COMBINATIONS:
        raise InputError(
            f"The lists make {count} combinations, past the limit of {MOST_COMBINATIONS}. Use a range, LO:HI."
        )
    return parameters


def checked_points(parameters: Parameters, given: Mapping[str, Any]) -> Array:
    """(…, parameter), from a number or an array for each name, broadcast together."""
    given = assignments("--at", given)
    names, known = [p.name for p in parameters], ", ".join(map(str, parameters))
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"This family has no parameter '{unknown[0]}'. Its parameters: {known}.")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"No value was given for {', '.join(missing)}. This family needs each of {known}.")
    columns = [p.checked(given[p.name]) for p in parameters]
    try:
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
    except ValueError:
        shapes = ", ".join(f"{name} {column.shape}" for name, column in zip(names, columns, strict=True))
        raise InputError(f"The parameters' arrays do not broadcast together: {shapes}.") from None


def named(parameters: Parameters, point: Array) -> dict[str, float]:
    return {p.name: float(value) for p, value in zip(parameters, point, strict=True)}


def describe(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in values.items())


def network_inputs(parameters: Parameters, point: Array) -> Array:
    """Each parameter scaled to run from −1 to 1."""
    low, high = np.array([(p.values[0], p.values[-1]) for p in parameters]).T
    return 2 * (point - low) / (high - low) - 1


@dataclass(frozen=True, eq=False)
class Box:
    """The points between `low` and `high`. Unit coordinates run from −1 to 1 along each `free` side."""

    low: Array
    high: Array
    logarithmic: Array  # (parameter,): whether the unit coordinate is even in the value's logarithm

    @staticmethod
    def covering(parameters: Parameters) -> list["Box"]:
        """One for each combination of listed values."""
        sides = [[(v, v) for v in p.values] if p.listed else [p.values] for p in parameters]
        ends = [np.array(choice).T for choice in product(*sides)]
        return [Box(low, high, np.zeros(len(low), dtype=bool)) for low, high in ends]

    @property
    def free(self) -> Array:
        return self.high > self.low

    @property
    def dimension(self) -> int:
        return int(self.free.sum())

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def corners(self) -> Array:
        """(corner, parameter). Opposite corners come in pairs. A box of many sides gives only some."""
        if self.dimension > FEW:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (SOME_CORNERS // 2, self.dimension))
            signs[0], signs[1] = -1, (-1) ** np.arange(self.dimension)
            return self.from_unit(np.stack([signs, -signs], axis=1).reshape(-1, self.dimension))
        half = [(-1, *rest) for rest in product((-1, 1), repeat=max(self.dimension - 1, 0))]
        pairs = np.array([[corner, np.negative(corner)] for corner in half], dtype=float)
        return self.from_unit(pairs.reshape(-1, self.dimension)) if self.dimension else self.low[None]

    def holds(self, points: Array) -> Array:
        return np.asarray(((points >= self.low) & (points <= self.high)).all(axis=-1))

    def _warped(self, points: Array) -> Array:
        return np.log(points, where=self.logarithmic, out=np.array(points, dtype=float))[..., self.free]

    def to_unit(self, points: Array) -> Array:
        low, high = self._warped(self.low), self._warped(self.high)
        return 2 * (self._warped(points) - low) / (high - low) - 1

    def from_unit(self, units: Array) -> Array:
        """(point, side) -> (point, parameter)"""
        low, high, free = self._warped(self.low), self._warped(self.high), self.free
        inner = low + (units + 1) / 2 * (high - low)
        inner = np.exp(inner, where=self.logarithmic[free], out=inner)
        points = np.tile(self.low, (len(units), 1))
        points[:, free] = np.select([units <= -1, units >= 1], [self.low[free], self.high[free]], inner)
        return points

    def scattered(self, count: int, rng: np.random.Generator, skip: int = 0) -> Array:
        """An even spread that later draws extend: a Kronecker sequence from a random start."""
        if self.dimension > FEW:  # the sequence's steps would be too alike
            return self.from_unit(rng.uniform(-1, 1, (skip + count, self.dimension))[skip:])
        ratio = 2.0
        for _ in range(40):
            ratio = (1 + ratio) ** (1 / (self.dimension + 1))
        steps = ratio ** -np.arange(1.0, self.dimension + 1)
        shares = (rng.random(self.dimension) + np.arange(skip, skip + count)[:, None] * steps) % 1
        return self.from_unit(2 * shares - 1)

    def searching(self, count: int, rng: np.random.Generator) -> Array:
        """Random points among which to seek the worst: by turns a corner, near the sides, and anywhere."""
        units = rng.uniform(-1, 1, (count, self.dimension))
        units[1::3] = np.sin(np.pi / 2 * units[1::3])
        corners = slice(0, 3 * 2 ** (self.dimension + 2), 3)  # enough to meet each
        units[corners] = np.sign(units[corners])
        return self.from_unit(units)
