"""What the boundary conditions ask of a field on a mesh: some of it is zero, and some repeats elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from basisgen.mesh.domain import Domain
from basisgen.mesh.joins import Join
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, on_facets
from basisgen.mesh.singular import Supports
from basisgen.mesh.walls import KINK, Walls, facet_normals
from basisgen.problem.operator import Operator
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

AXES = ("x", "y", "z")
TILT = 4  # an eigenvalue's error over that of the normals, as measured in a narrow cone on rollers
HELD = (KINK / 2) ** 2  # the least eigenvalue of a mean of projectors at which their directions differ


class Hold(NamedTuple):
    """Directions along which a field is zero."""

    constant: Array  # (component, component): the sum of the projectors that are the same everywhere
    normal: bool
    tangent: bool

    @staticmethod
    def of(group: str, text: str, operator: Operator, domain: Domain) -> "Hold":
        scalars, frame, size = operator.scalars, domain.mesh.frame, operator.components
        if not operator.has_vector(domain.mesh):
            raise InputError(
                "--hold needs a vector field, such as elasticity's. Fix a scalar with --dirichlet."
            )
        rows = {
            name: np.append(np.zeros(len(scalars)), axis / np.linalg.norm(axis))
            for name, axis in zip(AXES, frame.axes.T, strict=False)
            if np.linalg.norm(axis) > KINK
        } | dict(zip(scalars, np.eye(size), strict=False))
        known = [*sorted(rows), "normal", *["tangent"] * (domain.mesh.dimension > 1)]
        names = {name.strip().lower() for name in text.split(",")}
        if unknown := sorted(names - set(known)):
            raise InputError(
                f"--hold {group}={text}: a field on {domain.name} has no direction '{unknown[0]}'. "
                f"Choose from {', '.join(known)}, between commas."
            )
        chosen = np.reshape([row for name, row in rows.items() if name in names], (-1, size))
        return Hold(chosen.T @ chosen, "normal" in names, "tangent" in names)


@dataclass(frozen=True, eq=False)
class Constraints:
    """`fem/freedom.py` turns them into a space's free unknowns. The mesh knows which facets are tied."""

    mesh: Mesh
    named: Array  # (cell, facet): where the whole field is fixed by name, or by default
    kinds: Array  # (cell, facet): which of the `holds` acts there, or −1
    holds: Sequence[Hold] = ()
    walls: Walls | None = None
    turns: dict[int, Array] = field(default_factory=dict)  # of a tied field's components, by the first label

    @staticmethod
    def of(
        statement: Statement, domain: Domain, mesh: Mesh, operator: Operator, joins: Sequence[Join]
    ) -> "Constraints":
        """On the domain's mesh or a refinement of it."""
        fixed, kinds = _conditions(statement, domain, mesh)
        holds = [Hold.of(group, text, operator, domain) for group, text in statement.hold]
        walls = None
        if turning := [kind for kind, hold in enumerate(holds) if hold.normal or hold.tangent]:
            chosen = np.isin(_conditions(statement, domain, domain.mesh)[1], turning)
            walls = Walls(domain.mesh, chosen, domain.is_exact)
        turns = {
            label: block_diag(np.eye(len(operator.scalars)), join.turn)
            for join in joins
            for label in join.labels[0]
            if join.angle and operator.has_vector(mesh)
        }
        return Constraints(mesh, fixed, kinds, holds, walls, turns)

    def projectors(self, points: Points, facets: Array) -> Array:
        """(cell, point, component, component): on this held facet of each cell, P with P·u = 0."""
        kinds = self.kinds[points.cells, facets]
        constant, normal, tangent = (np.array(each)[kinds] for each in zip(*self.holds, strict=True))
        result = np.repeat(constant[:, None], points.each, axis=1)
        if self.walls is not None and (own := normal | tangent).any():
            normals, axes = self.walls.normals(points.take(own), facets[own]), self.mesh.axes
            across = normals[..., None] * normals[..., None, :]
            normal, tangent = (each[own, None, None, None] for each in (normal, tangent))
            result[own, :, -axes:, -axes:] += normal * across + tangent * (np.eye(axes) - across)
        return result

    def tie_turns(self, components: int) -> Array:
        """(pair of `Mesh.ties`, component, component): the field on the second side, from the first's."""
        result = np.tile(np.eye(components), (len(labels := self.mesh.ties.labels), 1, 1))
        for label, turn in self.turns.items():
            result[labels == label] = turn
        return result

    @cached_property
    def _middles(self) -> tuple[Points, Array, Array]:
        """Of the facets with a hold, with their numbers and projectors."""
        points, facets = on_facets(self.mesh, self.kinds >= 0, 1), np.nonzero(self.kinds >= 0)[1]
        return points, facets, self.projectors(points, facets)

    @cached_property
    def fixed(self) -> Array:
        """(cell, facet): where every component is zero."""
        if not self.holds:
            return self.named
        result = self.named.copy()
        result[self.kinds >= 0] = (np.linalg.eigvalsh(self._middles[2]) > HELD).all(axis=(1, 2))
        return result

    @cached_property
    def held(self) -> Array:
        """(cell, facet): where the field is zero along some directions, and not all."""
        return (self.kinds >= 0) & ~self.fixed

    @property
    def roughness(self) -> float:
        """The most that a held direction differs from its facet's own, in radians."""
        return self.walls.roughness if self.walls else 0.0

    @cached_property
    def distortion(self) -> Array:
        """(cell,): the mesh's, and that of held directions which a shape's facets were too rough to give."""
        if self.walls is None or not self.walls.exact:
            return self.mesh.distortion
        points, facets, _ = self._middles
        tilts = np.linalg.norm(self.walls.normals(points, facets) - facet_normals(points, facets), axis=2)[
            :, 0
        ]
        return self.mesh.distortion + TILT * np.bincount(points.cells, tilts, len(self.mesh.cells))

    @property
    def supports(self) -> Supports:
        """As the corners feel them."""
        mirrors, kinds = (
            np.zeros(self.kinds.shape, dtype=int),
            np.where(self.held, 2 + self.kinds, self.fixed),
        )
        if self.holds and self.mesh.dimension > 1:
            points, facets, projectors = self._middles
            normals = (self.walls or Walls(self.mesh, self.held & False, True)).normals(points, facets)[:, 0]
            own = projectors[:, 0, -self.mesh.axes :, -self.mesh.axes :]
            along, ranks = np.einsum("fa,fab,fb->f", normals, own, normals), np.linalg.matrix_rank(own, HELD)
            sliding = (ranks == 1) & (np.einsum("faa->f", own) - along < HELD)
            mirrors[self.kinds >= 0] = 1 * sliding - ((ranks == self.mesh.axes - 1) & (along < HELD))
        return Supports(kinds, mirrors, KINK + self.roughness)

    @property
    def scalar(self) -> "Constraints":
        """For a scalar that is zero where the whole field is, and repeats where that does."""
        return Constraints(self.mesh, self.fixed, np.full(self.kinds.shape, -1))


def _conditions(statement: Statement, domain: Domain, mesh: Mesh) -> tuple[Array, Array]:
    """(cell, facet): whether it is fixed, and which hold acts there or −1. A named group overrides `all`."""
    options = [
        *(("hold", [group]) for group, _ in statement.hold),
        ("dirichlet", list(statement.dirichlet)),
        ("neumann", list(statement.neumann)),
        ("robin", [group for group, _ in statement.robin]),
        ("periodic", [group for pair in statement.periodic for group in pair]),
    ]
    owners, dirichlet = np.full(mesh.facets.shape, -1), len(statement.hold)
    everywhere = [number for number, (_, names) in enumerate(options) if "all" in names]
    for number, (flag, names) in enumerate(options):
        groups = [name for name in names if name != "all"]
        if groups:
            facets = np.isin(mesh.facets, domain.labels(groups, mesh.dimension - 1))
            if (owners[facets] >= 0).any():
                raise _twice(options[owners[facets].max()][0], flag)
            if not (facets & (mesh.boundary | (flag != "neumann"))).any():
                raise InputError(f"--{flag} {', '.join(names)} is not on the boundary of {domain.name}.")
            owners[facets] = number
    if len(everywhere) > 1:
        raise _twice(*(options[number][0] for number in everywhere[:2]))
    rest = everywhere[0] if everywhere else -1 if statement.dirichlet or statement.hold else dirichlet
    owners[mesh.boundary & (owners < 0)] = rest
    if 0 <= rest < dirichlet and not (owners == rest).any():
        raise InputError(f"--hold all acts on no part of the boundary of {domain.name}.")
    return owners == dirichlet, np.where(owners < dirichlet, owners, -1)


def _twice(*flags: str) -> InputError:
    if flags[0] == flags[1]:
        return InputError(f"--{flags[0]} names the same piece of boundary twice. Give it one condition.")
    return InputError(f"--{flags[0]} and --{flags[1]} name the same piece of boundary. Give it to one only.")
