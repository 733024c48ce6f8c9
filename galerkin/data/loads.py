"""Loads on facets and at points.

Each is spread over its cells, as a source that does the same work on every polynomial that a rule tells
apart. So an equation sees one kind of load, and `tester.test(load.on(rule).sources)` is the load vector.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from basisgen import InputError
from basisgen.kernel import (
    Array,
    Eigenproblem,
    Given,
    Mesh,
    Piecewise,
    Points,
    Quadrature,
    by_group,
    entries,
    in_every_cell,
    is_elastic,
    locate,
    point_of,
    written,
)
from galerkin.data.facets import OnFacets
from galerkin.data.resolved import BUDGET, PROBES, resolve
from galerkin.data.timeline import Signal
from galerkin.spaces.cellwise import lattice, spread
from galerkin.spaces.elements import Elements

NEAR = 1e-6  # of the domain's diameter: a point this far outside is one on the boundary, typed to six digits
HELD = 1e-9  # barycentric: a point this near to a fixed facet is on it


class Spread(NamedTuple):
    sources: Array  # (time, component, point)
    sizes: (
        Array  # (component, point): the mean over each cell of the load's absolute value, at the first time
    )
    error: float  # of its integral, estimated, over its size


@dataclass(frozen=True, eq=False, kw_only=True)
class Load(ABC):
    times: Array = field(default_factory=lambda: np.zeros(1))
    _spread: WeakKeyDictionary[Quadrature, Spread] = field(default_factory=WeakKeyDictionary, init=False)

    @property
    @abstractmethod
    def timed(self) -> bool: ...

    @abstractmethod
    def signal(self, rule: Quadrature, end: float) -> Signal: ...

    @abstractmethod
    def forces(self, rule: Quadrature) -> Iterator[tuple[Points, Array, float]]:
        """Points of the rule's mesh, the (time, component, point) forces there, and their relative error."""

    def at_times(self, times: Array) -> Self:
        return replace(self, times=times) if self.timed else self

    def on(self, rule: Quadrature) -> Spread:
        """For a rule on the basis's mesh, or on any refinement of it."""
        if rule not in self._spread:
            sources, sizes, error = np.zeros(1), np.zeros(1), 0.0
            for points, forces, error in self.forces(rule):  # noqa: B007
                sources = sources + spread(forces, points, rule)
                totals = points.by_cell(np.abs(forces[0])).sum(axis=2)
                sizes = sizes + np.array([np.bincount(points.cells, row, len(rule.cells)) for row in totals])
            self._spread[rule] = Spread(sources, (sizes / rule.volumes).repeat(rule.each, axis=1), error)
        return self._spread[rule]


@dataclass(frozen=True, eq=False)
class FacetLoad(Load):
    """A flux, a traction or a pressure."""

    option: str
    values: Piecewise
    problem: Eigenproblem

    @property
    def timed(self) -> bool:
        return self.values.timed

    def facets(self, mesh: Mesh) -> Array:
        """(cell, facet). A value without a group acts on all of the boundary that can take it."""
        named = np.isin(mesh.facets, [label for labels, _ in self.values.parts for label in labels or ()])
        if self.values.parts[0][0] is not None:
            return named
        return named | (mesh.boundary & ~self.problem.fixed(mesh) & ~_joined(mesh))

    def signal(self, rule: Quadrature, end: float) -> Signal:
        data = self._data(rule, np.linspace(end, 0, 3, endpoint=False))
        return Signal(data.watch, self.values.expressions, data.coordinates)

    def forces(self, rule: Quadrature) -> Iterator[tuple[Points, Array, float]]:
        parts, error = self._data(rule, self.times).adapted
        for part in parts:
            points, side = part.located, part.side
            # ∇λ times the cell's measure is the inward normal times that of the facet where λ is zero.
            inward = points.inverse[:, :, side - 1] if side else -points.inverse.sum(axis=2)
            sides = 2 - rule.mesh.boundary[points.cells, side, None]  # an inner facet is met twice
            inward = np.moveaxis(inward, 2, 0) * points.measure * part.weights / sides
            areas = inward if self.option == "--pressure" else np.linalg.norm(inward, axis=0)
            forces = np.array([part.sample(self.values, time) * areas for time in self.times])
            yield points, forces.reshape(*forces.shape[:2], -1), error

    def _data(self, rule: Quadrature, times: Array) -> OnFacets:
        return OnFacets(self.option, rule.mesh, rule.degree // 2, self.facets(rule.mesh), self.values, times)


@dataclass(frozen=True, eq=False)
class FaceLoad(Load):
    """A pressure on a plate's upper face. It pushes against the deflection."""

    values: Piecewise

    @property
    def timed(self) -> bool:
        return self.values.timed

    def signal(self, rule: Quadrature, end: float) -> Signal:
        points = in_every_cell(rule.mesh, np.vstack([rule.barycentric[0], lattice(rule.mesh, PROBES, 1)]))
        return Signal(partial(self.values.at, points), self.values.expressions, points.coordinates)

    def forces(self, rule: Quadrature) -> Iterator[tuple[Points, Array, float]]:
        found = [resolve(self.values, rule, time, BUDGET // len(self.times)) for time in self.times]
        forces = np.array([each.at(rule) for each in found]) * rule.weights * [[-1], [0], [0]]
        yield rule, forces, max(each.error for each in found)


@dataclass(frozen=True, eq=False)
class PointLoad(Load):
    place: Array  # (user axis,)
    value: Given

    @property
    def timed(self) -> bool:
        return self.value.timed

    def signal(self, rule: Quadrature, end: float) -> Signal:
        point = located(rule.mesh, self.place[None])
        return Signal(partial(self.value.at, point), self.value.expressions, point.coordinates)

    def forces(self, rule: Quadrature) -> Iterator[tuple[Points, Array, float]]:
        point = located(rule.mesh, self.place[None])
        yield point, np.array([self.value.at(point, time) for time in self.times]), 0.0


def located(mesh: Mesh, places: Array) -> Points:
    """Those of these (point, user axis) that lie in the mesh, or all but in it."""
    return locate(mesh, places, NEAR / (1 + float(np.linalg.norm(mesh.frame.origin)) / mesh.diameter))[1]


def load_points(loads: Sequence[Load]) -> Array:
    """(point load, user axis)"""
    return np.array([load.place for load in loads if isinstance(load, PointLoad)])


def loads_of(elements: Elements, timed: bool, load: Any = None, **on_facets: Any) -> list[Load]:
    """From `load`, `flux`, `traction` and `pressure` as the user gave them. Refuses what cannot act."""
    problem, mesh = elements.problem, elements.space.mesh
    loads: list[Load] = [_at_point(place, value, elements, timed) for place, value in load_pairs(load)]
    taken: dict[str, Array] = {}
    for name, given in on_facets.items():
        if given is None or not by_group(given):
            continue
        if name == "pressure" and problem.operator.bends:
            loads.append(_on_face(given, problem, timed))
            continue
        found = _on_facets(f"--{name}", given, problem, timed)
        for other, facets in taken.items():
            if (facets & found.facets(mesh)).any():
                raise InputError(
                    f"--{other} and --{name} give two conditions on one boundary. Give it their sum, as one."
                )
        taken[name] = found.facets(mesh)
        loads.append(found)
    return loads


def _on_facets(option: str, given: Any, problem: Eigenproblem, timed: bool) -> FacetLoad:
    mesh, operator = problem.domain.mesh, problem.operator
    elastic = is_elastic(problem)
    if option == "--flux" and elastic:
        raise InputError("--flux does not apply to an elastic basis. Give --traction or --pressure.")
    if option != "--flux" and not elastic and operator.components == 1:
        raise InputError(f"{option} needs an elastic basis, and this one is scalar. Give --flux.")
    if option == "--pressure" and not operator.has_vector(mesh):
        raise InputError("--pressure needs a field with a component along each axis. Give --traction.")
    values = Piecewise.of(option, given, problem, mesh.dimension - 1, timed, scalar=option == "--pressure")
    load = FacetLoad(option, values, problem)
    for group, _ in by_group(given):
        if group in ("", "all"):
            if not load.facets(mesh).any():
                raise InputError(
                    f"{option} needs a boundary that is not fixed, and this basis has none. "
                    "Build it with --neumann GROUP or --robin GROUP=E."
                )
            continue
        own = np.isin(mesh.facets, problem.domain.labels([group], mesh.dimension - 1))
        pushes = option == "--pressure"
        faults = {
            "whose normal --hold keeps at zero. Load another": _rollers(problem, mesh) & pushes,
            f"which is fixed. Build with --neumann {group}, or give --boundary": problem.fixed(mesh),
            "which --periodic joins to another. Load a boundary": _joined(mesh),
            "which is inside the domain and has no outer side. Give --traction": ~mesh.boundary & pushes,
        }
        for fault, facets in faults.items():
            if (own & facets).any():
                raise InputError(f"{option} acts on {group}, {fault}.")
        if not own.any():
            raise InputError(
                f"{option} acts on {group}, which is not on {problem.domain.name}. Load another."
            )
    return load


def _on_face(given: Any, problem: Eigenproblem, timed: bool) -> FaceLoad:
    regions = {
        name
        for each in problem.domain.groups
        if each.dimension == 2
        for name in (each.name, str(each.number))
    }
    if stray := [group for group, _ in by_group(given) if group not in ("", "all", *regions)]:
        raise InputError(
            f"On a plate, --pressure acts on the face, or on a region of it, which '{stray[0]}' is not. "
            "Load an edge with --traction."
        )
    return FaceLoad(Piecewise.of("--pressure", given, problem, 2, timed, scalar=True))


def _joined(mesh: Mesh) -> Array:
    """(cell, facet): the periodic ones."""
    joined = np.zeros(mesh.facets.shape, dtype=bool)
    joined[mesh.ties.cells, mesh.ties.facets] = True
    return joined


def _rollers(problem: Eigenproblem, mesh: Mesh) -> Array:
    """(cell, facet): where the normal is held, so that a pressure moves nothing."""
    constraints = problem.constraints(mesh)
    return constraints.held & (constraints.supports.mirrors == 1)


def load_pairs(given: Any) -> list[tuple[Any, Any]]:
    """(point, value), from a mapping, from pairs, or from texts X,Y=VALUE."""
    if given is None or isinstance(given, Mapping):
        return list((given or {}).items())
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    pairs = [entries(item)[0] if isinstance(item, str) else item for item in items]
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2 or (isinstance(pair[0], str) and not pair[0]):
            raise InputError(
                '--load needs a point and a value, as in --load "0.5,0.5=1" or load={(0.5, 0.5): 1}.'
            )
    return pairs


def _at_point(place: Any, value: Any, elements: Elements, timed: bool) -> PointLoad:
    problem, mesh = elements.problem, elements.space.mesh
    point = located(mesh, point_of("--load", place, problem)[None])
    if not len(point):
        raise InputError(f"--load at {place} is outside the domain. Give a point in it or on its boundary.")
    position = mesh.frame.to_user(point.positions[0])
    vertices = mesh.cells[point.cells[0], point.barycentric[0, 0] > HELD]  # of the edge or face that it is in
    inside = np.isin(mesh.cells, vertices)
    if (problem.fixed(mesh) & ~inside)[inside.sum(axis=1) == len(vertices)].any():
        raise InputError(
            f"--load at {written(position)} is on a fixed boundary, where it moves nothing. "
            "Move it, or build the basis with --neumann there."
        )
    if inspect.isfunction(history := value) and list(inspect.signature(value).parameters) in (
        ["t"],
        ["time"],
    ):
        value = lambda points, t: history(t)  # noqa: E731
    return PointLoad(position, Given.of("--load", value, problem, timed))
