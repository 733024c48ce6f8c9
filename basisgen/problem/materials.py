"""Coefficients that vary over a domain: an expression, or one for each physical region."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from basisgen.expressions import Expression, is_matrix
from basisgen.expressions.switches import switches
from basisgen.expressions.syntax import Program
from basisgen.mesh.domain import Domain
from basisgen.mesh.mesh import Mesh, linked
from basisgen.mesh.quadrature import Points, in_every_cell
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

MaterialInput = str | float | Mapping[str, str | float] | Iterable[str]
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


@dataclass(frozen=True, eq=False)
class Material:
    """A scalar field that must stay strictly between two bounds."""

    name: str
    default: Expression
    regions: Mapping[int, Expression]
    bounds: tuple[float, float] = (0.0, inf)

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
            expression.require(COORDINATES, f"--{name}")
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
        return Material(name, parsed.get(None, Expression(elsewhere or "1")), regions, bounds)

    @property
    def varies(self) -> bool:
        """Whether it may change within a cell."""
        return any(expression.names for expression in (self.default, *self.regions.values()))

    @property
    def switches(self) -> list[Program]:
        """The parts of its formulas whose signs decide where it jumps."""
        programs = [expression.program for expression in (self.default, *self.regions.values())]
        return list(dict.fromkeys(switch for program in programs for switch in switches(program)))

    def unchecked(self, points: Points) -> Array:
        """(point,)"""
        coordinates = points.coordinates if self.varies else {}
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
