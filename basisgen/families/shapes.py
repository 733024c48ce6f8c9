"""The geometry file at any values of the parameters, and patches over which one mesh of it deforms."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from basisgen.families.parameters import FEW, Box, Parameter, describe, named
from basisgen.families.patch import Patch, Shape, naming
from basisgen.mesh.domain import Domain
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import quadrature
from basisgen.meshing.members import Overstretched, read_members
from basisgen.meshing.reader import read_domain
from basisgen.numerics.adapt import Stop, adapt
from basisgen.numerics.interpolation import Grid, Interpolant
from basisgen.problem.statement import Statement
from basisgen.solvers.request import Request
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.workers import for_each

MOST_HALVINGS = 6  # in a row, where one mesh cannot follow the whole of the ranges
FINER = (1.0, 1.6, 2.5)  # many ranges would take too many halvings, so ever finer meshes are tried instead
MOST_NODES = (40, 150, 300, 400, 1500)  # of the shape's interpolant, by its dimension
PROBES = 4  # points besides the corners, at which the interpolated shape is compared with the file's
SEARCHED = 512  # corners of a box of many sides, among which those that squeeze a cell most become probes
TERM_SHARE = 0.2  # of the accuracy: several terms of this size may add up to it

log = logging.getLogger(__name__)


class Shapes:
    """Reads each geometry once. `first` is the domain at the middle of every parameter."""

    def __init__(
        self,
        request: Request,
        statement: Statement,
        parameters: tuple[Parameter, ...],
        first: Domain,
        accuracy: float,
    ) -> None:
        assert request.domain is not None
        self._path, self._statement, self._parameters = request.domain, statement, parameters
        self._accuracy, self._first = accuracy, first
        self._options: dict[str, Any] = {
            "trust": request.trust,
            "accuracy": accuracy,
            "periodic": statement.periodic,
        }
        self._middle = np.array([p.middle for p in parameters])
        self._geometric = np.array([p.name in first.variables for p in parameters])
        self._domains: dict[tuple[bytes, float | None, bytes], Domain] = {}
        self._fineness: dict[bytes, float] = {}
        self._shapes: dict[bytes, Shape | Overstretched] = {}

    def patches(self) -> list[Patch]:
        """One for each combination of listed values, or more where a range must be divided."""
        boxes = Box.covering(self._parameters)
        distinct = {_key(self._moving(box)): box for box in boxes}
        for_each(self._divided, distinct.values())
        patches = [patch for box in boxes for patch in self._divided(box)]
        for patch in patches:
            if _topology(patch.shape.reference) != _topology(self._first):
                raise InputError(
                    f"At {self._describe(patch.box.middle)}, {self._first.name} has other pieces, holes or "
                    f"groups than at {self._describe(self._middle)}. A family keeps one topology: "
                    "build that value by itself, with --set."
                )
        return patches

    def true(self, box: Box, points: Iterable[Array]) -> list[Domain]:
        """From the file itself, on the cells of the patch with this box."""
        moving = self._moving(box)
        points = [np.where(self._geometric, point, self._middle) for point in points]
        keys = [(_key(moving), self._fineness.get(_key(moving)), point.tobytes()) for point in points]
        missing = {key: point for key, point in zip(keys, points, strict=True) if key not in self._domains}
        if missing:
            self._domains.update(zip(missing, self._read(moving, list(missing.values())), strict=True))
        return [self._domains[key] for key in keys]

    def _describe(self, point: Array) -> str:
        return describe(self._geometric_values(point))

    def _geometric_values(self, point: Array) -> dict[str, float]:
        return {k: value for k, value in named(self._parameters, point).items() if k in self._first.variables}

    def _moving(self, box: Box) -> Box:
        """The box, flattened along the parameters that the file does not have."""
        low, high = (np.where(self._geometric, end, self._middle) for end in (box.low, box.high))
        return Box(low, high, np.zeros(len(low), dtype=bool))

    def _read(self, moving: Box, points: Sequence[Array]) -> list[Domain]:
        reference, *values = (
            {**self._statement.values, **self._geometric_values(point)} for point in (moving.middle, *points)
        )
        if moving.dimension:
            return read_members(
                self._path,
                values,
                reference=reference,
                fineness=self._fineness.get(_key(moving), 1),
                **self._options,
            )
        if np.array_equal(moving.middle, self._middle):
            return [self._first]
        with naming(self._geometric_values(moving.middle)):
            return [read_domain(self._path, values=reference, **self._options)]

    def _divided(self, box: Box, halved: tuple[str, ...] = ()) -> list[Patch]:
        moving = self._moving(box)
        key = _key(moving)
        for fineness in () if key in self._shapes else FINER if box.dimension > FEW else FINER[:1]:
            self._fineness[key] = fineness
            try:
                self._shapes[key] = self._shape(moving)
                break
            except Overstretched as error:
                self._shapes[key] = error
        if isinstance(shape := self._shapes[key], Shape):
            return [Patch(self._parameters, self._statement, box, shape)]
        name = min(shape.names, key=halved.count)
        if len(halved) >= MOST_HALVINGS or box.dimension > FEW:
            raise shape
        log.info("One mesh cannot follow the whole range of %s, so that is halved", name)
        side = np.array([parameter.name == name for parameter in self._parameters])
        halves = (
            replace(box, high=np.where(side, box.middle, box.high)),
            replace(box, low=np.where(side, box.middle, box.low)),
        )
        return [patch for half in halves for patch in self._divided(half, (*halved, name))]

    def _shape(self, moving: Box) -> Shape:
        """Interpolates the nodes until they are right at points that are not on the grid."""
        if not moving.dimension:
            (reference,) = self.true(moving, [moving.middle])
            return Shape(reference, moving, Interpolant.constant(np.zeros(1)), reference.mesh.distortion)
        probes = np.vstack([moving.corners, moving.scattered(PROBES, np.random.default_rng(0))])
        domains: list[Domain] = []

        def entries(units: Array) -> list[Array]:
            """The probes come along, as starting gmsh is the dear part."""
            domains.extend(found := self.true(moving, [*moving.from_unit(units), *probes]))
            return [Shape.entries(domain) for domain in found[: len(units)]]

        def gaps(differences: Array) -> Array:
            """(row, entry) -> (row, cell): over the cell's least height."""
            heights = np.min([_heights(domain) for domain in domains[-len(probes) :]], axis=0)
            nodes = differences[:, : domains[0].mesh.nodes.size].reshape(len(differences), len(heights), -1)
            return np.abs(nodes).max(axis=2) / heights

        grid = Grid(moving.dimension, entries, lambda found, first: gaps(found.terms[first:]).max(axis=1))
        if moving.dimension > FEW:
            probes = np.vstack([probes, _most_squeezed(domains[0].mesh, moving, grid.interpolant)])
        truth = np.array([Shape.entries(domain) for domain in self.true(moving, probes)])
        with adapt("Interpolating the shape", Stop(), Deadline()) as loop:
            for _ in loop:
                errors = gaps(grid.interpolant(moving.to_unit(probes)) - truth).max(axis=0)
                loop.report(errors.max() / self._accuracy, f"{len(grid)} values")
                room = MOST_NODES[min(moving.dimension, len(MOST_NODES)) - 1] - len(grid)
                if loop.done(giving_up="its grid is full" if room <= 0 else ""):
                    break
                wanted = grid.wanted(TERM_SHARE * self._accuracy) or grid.wanted(-1, eager=True)[: len(grid)]
                grid.add(wanted[:room])
        distortion = np.max([domain.mesh.distortion for domain in domains], axis=0) + 2 * errors
        return Shape(domains[0], moving, grid.interpolant, distortion)


def _key(box: Box) -> bytes:
    return box.low.tobytes() + box.high.tobytes()


def _most_squeezed(mesh: Mesh, box: Box, nodes: Interpolant) -> Array:
    """The corners at which the interpolated cells come nearest to folding."""
    corners = np.random.default_rng(1).choice([-1.0, 1.0], (SEARCHED, box.dimension))
    rule = quadrature(mesh, 2 * (mesh.order > 1))

    def least(weights: Array) -> float:
        moved = replace(mesh, nodes=(weights @ nodes.terms)[: mesh.nodes.size].reshape(mesh.nodes.shape))
        return float(np.linalg.det(replace(rule, mesh=moved).tangents @ rule.inverse.swapaxes(2, 3)).min())

    return box.from_unit(corners[np.argsort([*map(least, nodes.weights(corners))])[:PROBES]])


def _heights(domain: Domain) -> Array:
    return 1 / np.linalg.norm(quadrature(domain.mesh, 2).inverse, axis=3).max(axis=(1, 2))


def _topology(domain: Domain) -> tuple[object, ...]:
    mesh = domain.mesh
    groups = {(group.name, group.number, group.dimension) for group in domain.groups}
    return mesh.dimension, mesh.axes, int(mesh.pieces.max()), mesh.euler, groups
