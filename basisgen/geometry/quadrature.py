"""Points inside a mesh, with the cell maps' derivatives there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from basisgen.arrays import Array
from basisgen.geometry import simplex
from basisgen.geometry.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Sites:
    """The same number of points in each of some cells. Flat arrays run through them cell by cell."""

    mesh: Mesh
    cells: Array  # (cell,)
    barycentric: Array  # (cell or 1, point, vertex)

    def __len__(self) -> int:
        return len(self.cells) * self.each

    @property
    def each(self) -> int:
        return self.barycentric.shape[1]

    def take(self, cells: slice | Array) -> "Sites":
        shared = len(self.barycentric) == 1
        return Sites(self.mesh, self.cells[cells], self.barycentric if shared else self.barycentric[cells])

    def shapes(self, order: int) -> Array:
        """(cell or 1, point, node)"""
        return self._tabulate(simplex.shapes(order, self._flat))

    def shape_gradients(self, order: int) -> Array:
        """(cell or 1, point, reference axis, node)"""
        return self._tabulate(simplex.shape_gradients(order, self._flat))

    @property
    def _flat(self) -> Array:
        return self.barycentric.reshape(-1, self.mesh.dimension + 1)

    def _tabulate(self, table: Array) -> Array:
        return table.reshape(*self.barycentric.shape[:2], *table.shape[1:])

    @cached_property
    def points(self) -> Array:
        """(point, local axis)"""
        nodes = self.mesh.nodes[self.cells]
        anchor = nodes[:, :1]
        return (self.shapes(self.mesh.order) @ (nodes - anchor) + anchor).reshape(-1, self.mesh.axes)

    @cached_property
    def tangents(self) -> Array:
        """∂x/∂ξ: (cell, point, reference axis, local axis)"""
        nodes = self.mesh.nodes[self.cells]
        table = self.shape_gradients(self.mesh.order)
        flat = table.reshape(len(table), -1, table.shape[-1]) @ (nodes - nodes[:, :1])
        return flat.reshape(len(self.cells), self.each, self.mesh.dimension, self.mesh.axes)

    @cached_property
    def _inverted(self) -> tuple[Array, Array]:
        tangents = self.tangents
        if self.mesh.axes == self.mesh.dimension:
            cofactors, determinant = _cofactors(tangents)
            return cofactors / determinant[..., None, None], np.abs(determinant)
        cofactors, determinant = _cofactors(tangents @ tangents.swapaxes(-1, -2))
        return cofactors @ tangents / determinant[..., None, None], np.sqrt(determinant)

    @property
    def inverse(self) -> Array:
        """∂ξ/∂x: (cell, point, reference axis, local axis). On a curved surface its rows are tangent."""
        return self._inverted[0]

    @property
    def measure(self) -> Array:
        """|det ∂x/∂ξ|: (cell, point)"""
        return self._inverted[1]

    @cached_property
    def projector(self) -> Array | None:
        """Onto the tangent space: (local axis, local axis, point). None where the domain is flat."""
        if self.mesh.axes == self.mesh.dimension:
            return None
        return np.einsum("cpra,cprb->abcp", self.inverse, self.tangents).reshape(*[self.mesh.axes] * 2, -1)

    @property
    def regions(self) -> Array:
        """(point,)"""
        return np.repeat(self.mesh.regions[self.cells], self.each)

    @property
    def coordinates(self) -> dict[str, Array]:
        """The user's x, y and z, for an expression."""
        points = self.mesh.frame.to_user(self.points)
        zero = np.zeros(len(points))
        return {name: points[:, i] if i < points.shape[1] else zero for i, name in enumerate("xyz")}

    def describe(self, index: int) -> str:
        """One point in the user's coordinates, for a message."""
        point = self.mesh.frame.to_user(self.points[index])
        point = np.where(np.abs(point) < 1e-9 * self.mesh.diameter, 0, point)
        return "the point (" + ", ".join(f"{x:.6g}" for x in point) + ")"


@dataclass(frozen=True, eq=False)
class Quadrature(Sites):
    """One positive rule on each cell."""

    degree: int

    def take(self, cells: slice | Array) -> "Quadrature":
        return Quadrature(self.mesh, self.cells[cells], self.barycentric, self.degree)

    @cached_property
    def weights(self) -> Array:
        """(point,)"""
        return (self.measure * simplex.rule(self.mesh.dimension, self.degree)[1]).ravel()


def quadrature(mesh: Mesh, degree: int) -> Quadrature:
    """The rule that is exact to `degree` on the reference cell."""
    return Quadrature(mesh, np.arange(len(mesh.cells)), simplex.rule(mesh.dimension, degree)[0][None], degree)


def in_every_cell(mesh: Mesh, barycentric: Array) -> Sites:
    return Sites(mesh, np.arange(len(mesh.cells)), barycentric[None])


def _cofactors(matrices: Array) -> tuple[Array, Array]:
    """Cofactor matrices and determinants, up to 3 by 3; many times quicker than a batched LAPACK call."""
    size = matrices.shape[-1]
    if size == 1:
        cofactors = np.ones_like(matrices)
    elif size == 2:
        cofactors = matrices[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        cofactors = np.cross(matrices[..., [1, 2, 0], :], matrices[..., [2, 0, 1], :])
    return cofactors, np.einsum("...a,...a->...", cofactors[..., 0, :], matrices[..., 0, :])
