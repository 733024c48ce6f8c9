"""Random inputs, and formulas of them. A sample's are one row, of numbers and fields' coefficients."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from basisgen import Basis, InputError
from basisgen.kernel import Array, Expression, Parameter, Points, assignments, number, parse_vector, variables
from galerkin.spaces.cellwise import Fitted
from galerkin.uncertain.matern import Spectrum, spectrum_for

LEAST_DRAW = 2.0**-60  # added to each, since the normal quantile of 0 is infinite
PILOT_SEED = (0, 1)  # of the samples that a run is prepared on: no --seed gives them
_ARGUMENTS: dict[str, dict[str, float | None]] = {  # and their defaults
    "normal": {"mean": None, "std": None},
    "matern": {"length": None, "smoothness": 1.5, "std": 1.0},
}
_LAWS = "LO:HI, a list A,B,C, normal(mean, std) or matern(length, smoothness, std)"


class Law(NamedTuple):
    """Uniform on `among`, or else Gaussian. A field is Σ_k coefficient_k · mode_k."""

    text: str
    among: Parameter | None = None
    mean: float = 0.0
    deviations: Array = np.ones(1)  # (number or coefficient,)
    modes: Fitted | None = None
    left_out: float = 0.0  # the share of a field's variance that lies beyond its modes

    def quantile(self, shares: Array) -> Array:
        if self.among is not None:
            return self.among.quantile(shares)
        return self.mean + self.deviations * ndtri(shares + LEAST_DRAW)


@dataclass(frozen=True, eq=False)
class Inputs:
    laws: dict[str, Law]  # by name, in the alphabet's order
    columns: dict[str, slice]

    @staticmethod
    def of(given: Any, basis: Basis, on_walls: Collection[str]) -> "Inputs":
        """The fields `on_walls` must not vanish on the fixed boundary."""
        stated, known = assignments("--random", given), variables(basis._model.problem)
        if not stated:
            raise InputError(f"--random names no input. Give NAME=LAW, where LAW is {_LAWS}.")
        laws, columns, start, spectra = {}, {}, 0, dict[bool, Spectrum]()
        for name in sorted(stated):
            _check_name(name, known)
            kind, numbers = _parse(name, stated[name], known)
            text = f"{kind}({', '.join(f'{value:.12g}' for value in numbers)})"
            if kind == "matern":
                if (free := name in on_walls) not in spectra:
                    spectra[free] = spectrum_for(basis, free)
                variances, left_out = spectra[free].variances(*numbers)
                law = Law(text, deviations=np.sqrt(variances), modes=spectra[free].modes, left_out=left_out)
            elif kind == "normal":
                law = Law(text, mean=numbers[0], deviations=np.array(numbers[1:]))
            else:
                among = Parameter(name, numbers, listed=kind == "list")
                law = Law(str(among).partition("=")[2], among)
            laws[name], columns[name] = law, slice(start, start := start + len(law.deviations))
        return Inputs(laws, columns)

    @property
    def size(self) -> int:
        return max(own.stop for own in self.columns.values())

    @property
    def fields(self) -> dict[str, Fitted]:
        return {name: law.modes for name, law in self.laws.items() if law.modes is not None}

    @property
    def median(self) -> Array:
        return self._quantile(np.full((1, self.size), 0.5))[0]

    def draw(self, seed: Any, first: int, count: int) -> Array:
        """(sample, input). Each depends on nothing but the seed and its own number."""
        stream = np.random.PCG64(seed).advance(first * self.size)
        return self._quantile(np.random.Generator(stream).random((count, self.size)))

    def pilot(self, count: int) -> Array:
        return self.draw(PILOT_SEED, 0, count)

    def by_name(self, inputs: Array) -> dict[str, Array]:
        """(…, input) -> (…) for a number, and (…, mode) for a field."""
        fields = self.fields
        return {name: inputs[..., own if name in fields else own.start] for name, own in self.columns.items()}

    def numbers(self, sample: Array) -> dict[str, float]:
        return {name: float(value) for name, value in self.by_name(sample).items() if not value.ndim}

    def is_number(self, expression: Expression) -> bool:
        """Whether it is the same at every point and time."""
        return expression.names <= self.laws.keys() - self.fields.keys()

    def formula(self, expression: Expression, points: Points | None = None) -> "Formula":
        """Without points it may hold only the random numbers."""
        names = expression.names
        columns = {name: own for name, own in self.columns.items() if name in names}
        if points is None:
            return Formula(expression, columns, {}, {}, 1)
        known = {name: axis for name, axis in points.coordinates.items() if name in names}
        modes = {name: field.at(points)[0][:, 0] for name, field in self.fields.items() if name in names}
        return Formula(expression, columns, known, modes, len(points))

    def _quantile(self, shares: Array) -> Array:
        return np.hstack([law.quantile(shares[:, self.columns[name]]) for name, law in self.laws.items()])


@dataclass(frozen=True, eq=False)
class Formula:
    """An expression of the random inputs, at some points."""

    expression: Expression
    columns: dict[str, slice]
    known: dict[str, Array]  # (point,): the coordinates, and the time
    modes: dict[str, Array]  # (mode, point), for each field
    size: int

    def __call__(self, inputs: Array) -> Array:
        """(sample, input) -> (sample, point)"""
        drawn = {name: inputs[:, own] for name, own in self.columns.items()}
        drawn |= {name: drawn[name] @ modes for name, modes in self.modes.items()}
        return np.broadcast_to(self.expression(self.known | drawn), (len(inputs), self.size))

    def take(self, points: Array) -> "Formula":
        """By their numbers."""
        known, modes = (
            {name: part[..., points] for name, part in each.items()} for each in (self.known, self.modes)
        )
        return Formula(self.expression, self.columns, known, modes, len(points))


def _check_name(name: str, known: Mapping[str, float]) -> None:
    if name in known:
        raise InputError(
            f"--random {name} is a variable of the basis, which was built with {name} = {known[name]:g}. "
            "Choose another name."
        )
    if name in (*"xyzt", "Pi", "PI") or not name.isidentifier() or Expression(name).names != {name}:
        raise InputError(f"--random {name} is a coordinate, the time, a constant or no name. Choose another.")


def _parse(name: str, given: Any, known: Mapping[str, float]) -> tuple[str, tuple[float, ...]]:
    """The law's kind and its numbers, which may be expressions of the basis's variables."""
    option = f"--random {name}"

    def value(text: Any) -> float:
        return number(f"Each number in {option}", str(Expression(text).substitute(known)))

    call = (
        re.fullmatch(r"\s*(normal|mat[eé]rn)\s*\((.*)\)\s*", given, re.IGNORECASE)
        if isinstance(given, str)
        else None
    )
    if call is None:
        kind, parts = "range" if isinstance(given, tuple) else "list", given
        if isinstance(given, str):
            if re.match(r"\s*\w+\s*\([^()]*,", given) and ":" not in given:
                raise InputError(f"{option} has the unknown law {given.strip()}. Give {_LAWS}.")
            kind, parts = ("range", given.split(":")) if ":" in given else ("list", parse_vector(given))
        values = tuple(map(value, parts)) if np.iterable(parts) else ()
        if len(set(values)) < 2 or (kind == "range" and (len(values) > 2 or values[0] > values[1])):
            raise InputError(f"{option} is {given}, which is no law. Give {_LAWS}, with LO below HI.")
        return kind, values
    kind = call[1].lower().replace("é", "e")
    names, found = list(_ARGUMENTS[kind]), dict(_ARGUMENTS[kind])
    usage = InputError(f"{option} is {given.strip()}. Write {kind}({', '.join(names)}).")
    parts, taken = re.split(r",(?![^()]*\))", call[2]), set()
    for place, part in enumerate(parts):
        key, _, text = part.rpartition("=")
        key = key.strip() or names[min(place, len(names) - 1)]
        if key not in names or key in taken or not text.strip():
            raise usage
        found[key] = value(text)
        taken.add(key)
    numbers = tuple(math.nan if each is None else each for each in found.values())
    if np.isnan(numbers).any():
        raise usage
    if numbers[-1] < 0:
        raise InputError(f"{option} has the std {numbers[-1]:g}. Give 0 or more.")
    return kind, numbers
