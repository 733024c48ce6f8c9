"""Points inside a mesh, with the cell maps' derivatives there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.support.arrays import Array

LONG_RUN = 16  # points of one cell, on average: enough for a product of their own


@dataclass(frozen=True, eq=False)
class Points:
    """The same number of points in each of some cells. Flat arrays run through them cell by cell."""

    mesh: Mesh
    cells: Array  # (cell,)
    barycentric: Array  # (cell or 1, point, vertex)

    def __len__(self) -> int:
        return len(self.cells) * self.each

    @property
    def each(self) -> int:
        return self.barycentric.shape[1]

    def take(self, cells: slice | Array) -> "Points":
        shared = len(self.barycentric) == 1
        return Points(self.mesh, self.cells[cells], self.barycentric if shared else self.barycentric[cells])

    def by_cell(self, array: Array) -> Array:
        """(…, point) -> (…, cell, point in the cell)"""
        return array.reshape(*array.shape[:-1], len(self.cells), self.each)

    def tangential(self, gradients: Array) -> Array:
        """The part of (…, local axis, point) gradients that lies in a curved line or surface."""
        if self.projector is None:
            return gradients
        return np.einsum("abp,...bp->...ap", self.projector, gradients)

    def shapes(self, order: int) -> Array:
        """(cell or 1, point, node)"""
        return self._tabulate(simplex.shapes, order)

    def shape_gradients(self, order: int) -> Array:
        """(cell or 1, point, reference axis, node)"""
        return self._tabulate(simplex.shape_gradients, order)

    def _tabulate(self, functions: Callable[[int, Array], Array], order: int) -> Array:
        table = functions(order, self.barycentric.reshape(-1, self.mesh.dimension + 1))
        return table.reshape(*self.barycentric.shape[:2], *table.shape[1:])

    @cached_property
    def runs(self) -> Array | None:
        """Where each cell's points start, if they are given one by one and many follow each other."""
        if self.each > 1 or len(self.barycentric) < LONG_RUN:
            return None
        starts = np.flatnonzero(np.diff(self.cells, prepend=-1))
        return starts if LONG_RUN * len(starts) <= len(self.cells) else None

    @cached_property
    def _along_runs(self) -> Array:
        """(point, 1 + reference axis, local axis): the position from the first node, and the tangents."""
        assert self.runs is not None
        mesh, nodes = self.mesh, self.mesh.nodes[self.cells[self.runs]]
        nodal = simplex.jets_at_nodes(mesh.dimension, mesh.order) @ (nodes - nodes[:, :1])
        found = simplex.by_runs(
            mesh.order, self.barycentric[:, 0], self.runs, nodal.reshape(*nodes.shape[:2], -1)
        )
        return found.reshape(len(self), -1, mesh.axes)

    @cached_property
    def positions(self) -> Array:
        """(point, local axis)"""
        if self.runs is not None:
            return self._along_runs[:, 0] + self.mesh.nodes[self.cells, 0]
        nodes = self.mesh.nodes[self.cells]
        anchor = nodes[:, :1]
        return (self.shapes(self.mesh.order) @ (nodes - anchor) + anchor).reshape(-1, self.mesh.axes)

    @cached_property
    def tangents(self) -> Array:
        """∂x/∂ξ: (cell, point, reference axis, local axis)"""
        if self.runs is not None:
            return self._along_runs[:, None, 1:]
        nodes = self.mesh.nodes[self.cells]
        table = self.shape_gradients(self.mesh.order)
        flat = table.reshape(len(table), -1, table.shape[-1]) @ (nodes - nodes[:, :1])
        return flat.reshape(len(self.cells), self.each, self.mesh.dimension, self.mesh.axes)

    @cached_property
    def _inverted(self) -> tuple[Array, Array]:
        if self.mesh.order == 1 and self.each > 1:  # a straight cell has one map
            inverse, measure = Points(self.mesh, self.cells, self.barycentric[:1, :1])._inverted
            return inverse.repeat(self.each, axis=1), measure.repeat(self.each, axis=1)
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
        points = self.mesh.frame.to_user(self.positions)
        zero = np.zeros(len(points))
        return {name: points[:, i] if i < points.shape[1] else zero for i, name in enumerate("xyz")}

    def describe(self, index: int) -> str:
        """One point in the user's coordinates, for a message."""
        point = self.mesh.frame.to_user(self.positions[index])
        point = np.where(np.abs(point) < 1e-9 * self.mesh.diameter, 0, point)
        return "the point (" + ", ".join(f"{x:.6g}" for x in point) + ")"


@dataclass(frozen=True, eq=False)
class Quadrature(Points):
    """One positive rule on each cell, or on the same facet of each."""

    degree: int
    facet: int | None = None

    def take(self, cells: slice | Array) -> "Quadrature":
        return Quadrature(self.mesh, self.cells[cells], self.barycentric, self.degree, self.facet)

    @cached_property
    def weights(self) -> Array:
        """(point,). A facet's measure is its cell's times |∇λ|, for the barycentric λ that is zero on it."""
        if self.facet is None:
            return (self.measure * simplex.rule(self.mesh.dimension, self.degree)[1]).ravel()
        slope = self.inverse[:, :, self.facet - 1] if self.facet else self.inverse.sum(axis=2)
        weights = simplex.rule(self.mesh.dimension - 1, self.degree)[1]
        return (self.measure * np.linalg.norm(slope, axis=2) * weights).ravel()

    @property
    def volumes(self) -> Array:
        """(cell,)"""
        return self.by_cell(self.weights).sum(axis=1)

    def on_facets(self, chosen: Array) -> list["Quadrature"]:
        """Rules of this degree that cover the chosen (cell of the mesh, facet) among its cells."""
        places, own = _facet_places(self.mesh, self.degree), chosen[self.cells]
        return [
            Quadrature(self.mesh, self.cells[own[:, facet]], places[facet, None], self.degree, facet)
            for facet in np.flatnonzero(own.any(axis=0)).tolist()
        ]


def quadrature(mesh: Mesh, degree: int) -> Quadrature:
    """The rule that is exact to `degree` on the reference cell."""
    return Quadrature(mesh, np.arange(len(mesh.cells)), simplex.rule(mesh.dimension, degree)[0][None], degree)


def in_every_cell(mesh: Mesh, barycentric: Array) -> Points:
    return Points(mesh, np.arange(len(mesh.cells)), barycentric[None])


def on_facets(mesh: Mesh, chosen: Array, degree: int) -> Points:
    """A rule's points on the chosen (cell, facet), in the order of `np.nonzero`."""
    cells, facets = np.nonzero(chosen)
    return Points(mesh, cells, _facet_places(mesh, degree)[facets])


def _facet_places(mesh: Mesh, degree: int) -> Array:
    """(facet, point, vertex)"""
    places = simplex.rule(mesh.dimension - 1, degree)[0]
    return np.array([np.insert(places, facet, 0, axis=1) for facet in range(mesh.dimension + 1)])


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


def network_inputs(points: Points) -> tuple[Array, float]:
    """Coordinates in which the bounding box is centred and its longest side is −1 to 1; and their unit."""
    return (points.positions - points.mesh.bounds.mean(axis=0)) / points.mesh.unit, points.mesh.unit
