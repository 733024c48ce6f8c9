"""Coefficients that vary over a domain: an expression, or one for each physical region."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen.expressions import Expression, is_matrix
from basisgen.expressions.switches import switches
from basisgen.expressions.syntax import Program
from basisgen.mesh.domain import Domain
from basisgen.mesh.listed import listed_values
from basisgen.mesh.mesh import Mesh, linked
from basisgen.mesh.quadrature import Points, in_every_cell
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

MaterialInput = str | float | Mapping[str, str | float] | Iterable[str] | ArrayLike
TensorInput = MaterialInput | Mapping[str, Any] | Iterable[Iterable[str | float]]
Entries = tuple[tuple[str, str], ...]  # (region, expression); the region "" stands for all others

COORDINATES = frozenset("xyz")
MOST_ROWS = 6  # of a tensor: Voigt's matrix in 3D
INSET = 1e-7  # barycentric: how far inside a facet its two sides are probed
JUMP = 0.01  # a relative difference between the sides, far above what a smooth material shows there


def entries(given: TensorInput | None) -> Entries:
    """From an expression, a mapping by region, or strings of the form REGION=EXPRESSION.

    An expression has no lone "=", so the last one ends the region's name.
    """
    if given is None:
        return ()
    given = (
        {key: _written(part) for key, part in given.items()}
        if isinstance(given, Mapping)
        else _written(given)
    )
    for part in given.values() if isinstance(given, Mapping) else [given]:
        if (callable(part) and not isinstance(part, Expression)) or getattr(part, "shape", None):
            raise InputError('A material is an expression, such as "1 + x", not a function or an array.')
    if isinstance(given, Mapping):
        return tuple((str(region), str(text)) for region, text in given.items())
    texts = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    matches = [(re.fullmatch(r"(.*[^=<>!])=(?!=)(.*)", str(text), re.DOTALL), str(text)) for text in texts]
    return tuple((match[1].strip(), match[2]) if match else ("", text) for match, text in matches)


def _written(given: Any) -> Any:
    """A tensor's rows as text. Anything else is left as it is."""
    rows = given.tolist() if isinstance(given, np.ndarray) and given.ndim == 2 else given
    if not (isinstance(rows, list | tuple) and 0 < len(rows) <= MOST_ROWS):
        return given
    if not all(isinstance(row, list | tuple) or np.ndim(row) == 1 for row in rows):
        return given
    return "[" + ", ".join(f"[{', '.join(map(str, row))}]" for row in rows) + "]"


def take_arrays(**given: Any) -> tuple[dict[str, Any], dict[str, Array]]:
    """Each material's entries, in which a name stands for an array; and the arrays by those names."""
    arrays = {}
    for name, values in given.items():
        kind, rows = "array", _written(values)
        if (
            isinstance(rows, str)
            and rows is not values
            and all(len(row) == len(values) > 1 for row in values)
        ):
            continue  # a square is a tensor
        if (
            isinstance(values, Mapping)
            and [*values] in (["vertices"], ["cells"])
            and _is_array(*values.values())
        ):
            ((kind, values),) = values.items()
        if _is_array(values) and not _is_tensor(values):
            parts = values if isinstance(values, list | tuple) and np.ndim(values[0]) else [values]
            array = np.concatenate([np.asarray(part) for part in parts])  # meshio has one for each block
            if array.dtype.kind not in "biuf" or array.size != len(array):
                raise InputError(
                    f"{name} is {array.dtype} of shape {array.shape}. Give a list of real numbers."
                )
            given[name], arrays[f"{name}_{kind}"] = f"{name}_{kind}", array.ravel().astype(float)
    return {name: entries(each) for name, each in given.items()}, arrays


def _is_tensor(given: Any) -> bool:
    return 1 < len(given) <= MOST_ROWS and all(np.shape(row) == (len(given),) for row in given)


def _is_array(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return len(given) > 0 and (_is_array(given[0]) or (len(given) > 1 and isinstance(given[0], Real)))
    return bool(getattr(given, "shape", None))


@dataclass(frozen=True, eq=False)
class Material:
    """A scalar field that must stay strictly between two bounds."""

    name: str
    default: Expression
    regions: Mapping[int, Expression]
    bounds: tuple[float, float] = (0.0, inf)
    domain: Domain | None = None  # if its formulas name any of the domain's `fields`

    @staticmethod
    def of(
        name: str,
        given: Entries,
        domain: Domain,
        values: Mapping[str, float],
        bounds: tuple[float, float] = (0.0, inf),
        elsewhere: str | None = None,
    ) -> "Material":
        """With no entries it is 1. `elsewhere` serves the regions left out; without it they are refused."""
        parsed: dict[int | None, Expression] = {}
        for region, text in given or (("", "1"),):
            if is_matrix(text):
                raise InputError(f"--{name} takes one number or expression here, not a matrix.")
            expression = Expression(text).substitute(values)
            expression.require(COORDINATES | domain.fields.keys(), f"--{name}")
            labels: list[int | None] = [*domain.labels([region], domain.mesh.dimension)] if region else [None]
            for label in labels:
                if parsed.setdefault(label, expression).text != expression.text:
                    raise InputError(f"--{name} gives two values for {region or 'the domain'}. Give one.")
        regions = {label: expression for label, expression in parsed.items() if label is not None}
        missing = set(np.unique(domain.mesh.regions).tolist()) - set(regions)
        if None not in parsed and elsewhere is None and missing:
            groups = [g for g in domain.groups if g.dimension == domain.mesh.dimension]
            names = ", ".join(str(group) for group in groups if missing & set(group.labels))
            raise InputError(
                f"--{name} has no value for {names or 'part of the domain'}. "
                f"Add one, or a plain --{name} VALUE for all other regions."
            )
        default = parsed.get(None, Expression(elsewhere or "1"))
        if not (material := Material(name, default, regions, bounds, domain))._fields:
            return Material(name, default, regions, bounds)
        if not material.varies:
            with np.errstate(invalid="ignore"):
                material.at(in_every_cell(domain.mesh, np.eye(domain.mesh.dimension + 1)))
        return material

    @property
    def _fields(self) -> list[str]:
        names = self.default.names.union(*(expression.names for expression in self.regions.values()))
        return [name for name in self.domain.fields if name in names] if self.domain else []

    @property
    def tables(self) -> list[Array]:
        """The array behind it, if there is one: see `Domain.fields`."""
        return [self.domain.fields[name] for name in self._fields] if self.domain else []

    @property
    def varies(self) -> bool:
        """Whether it is a formula that may change within a cell, and so hide features there."""
        return any(expression.names & COORDINATES for expression in (self.default, *self.regions.values()))

    @property
    def switches(self) -> list[Program]:
        """The parts of its formulas whose signs decide where it jumps."""
        programs = [expression.program for expression in (self.default, *self.regions.values())]
        return list(dict.fromkeys(switch for program in programs for switch in switches(program)))

    def unchecked(self, points: Points) -> Array:
        """(point,)"""
        coordinates = points.coordinates if self.varies else {}
        if self.domain:
            coordinates |= {name: listed_values(self.domain, name, points) for name in self._fields}
        values = np.array(np.broadcast_to(self.default(coordinates), len(points)), dtype=float)
        for label, expression in self.regions.items():
            inside = points.regions == label
            values[inside] = expression({name: axis[inside] for name, axis in coordinates.items()})
        return values

    def at(self, points: Points) -> Array:
        """(point,). Refuses a value that is out of bounds, naming the point."""
        values = self.unchecked(points)
        wrong = ~((values > self.bounds[0]) & (values < self.bounds[1]))
        if wrong.any():
            raise self.refusal(points, int(wrong.argmax()), float(values[wrong][0]))
        return values

    def refusal(self, points: Points, index: int, value: float) -> InputError:
        low, high = self.bounds
        need = (
            f"between {low:g} and {high:g}" if high < inf else "positive and finite" if low == 0 else "finite"
        )
        return InputError(
            f"--{self.name} is {value:.6g} at {points.describe(index)}. It must be {need} everywhere."
        )


def parts(material: Material, mesh: Mesh) -> Array:
    """(cell,): equal where cells are joined by facets across which the material is continuous."""
    sides = mesh.dimension + 1
    middles = np.where(np.eye(sides), INSET, (1 - INSET) / mesh.dimension)
    values = material.unchecked(in_every_cell(mesh, middles))
    one, other = mesh.shared_facets
    jump = np.abs(values[one] - values[other]) > JUMP * np.abs(values[one])
    if not jump.any():
        return np.zeros(len(mesh.cells), dtype=int)
    return linked(len(mesh.cells), one[~jump] // sides, other[~jump] // sides)
