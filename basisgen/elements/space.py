"""Continuous piecewise polynomials on a mesh."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from basisgen.arrays import Array, blocks
from basisgen.elements.matrices import CellMatrices
from basisgen.geometry import simplex
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import Sites
from basisgen.threads import in_parallel


class Batch(NamedTuple):
    """Cells whose shape functions have the same highest degree."""

    cells: Array
    order: int
    functions: Array  # (node, function): their values at that order's nodes


@dataclass(frozen=True, eq=False)
class Space:
    """Lagrange elements of one order, zero on the fixed facets."""

    mesh: Mesh
    order: int
    fixed: Array  # (cell, facet)
    components: int = 1

    @property
    def orders(self) -> Array:
        """(cell,)"""
        return np.full(len(self.mesh.cells), self.order)

    @property
    def usual_order(self) -> int:
        """The one order that would give about as many unknowns."""
        dimension = self.mesh.dimension
        return round(float(np.mean(self.orders**dimension)) ** (1 / dimension))

    @cached_property
    def batches(self) -> list[Batch]:
        count = len(simplex.lattice(self.mesh.dimension, self.order))
        return [Batch(np.arange(len(self.mesh.cells)), self.order, np.eye(count))]

    def from_nodes(self, values: Array) -> Array:
        """Local values as `gather` gives them, from those at the nodes: (cell, node × component, column)."""
        return values

    @cached_property
    def nodes(self) -> Array:
        """(cell, node): one number for each distinct node, fixed or not."""
        lattice = simplex.lattice(self.mesh.dimension, self.order)
        numbers = np.empty((len(self.mesh.cells), len(lattice)), dtype=np.int64)
        start, vertices = 0, range(self.mesh.dimension + 1)
        for size in range(1, min(len(vertices), self.order) + 1):
            entities, own = self.mesh.entities(size)
            for column, support in enumerate(combinations(vertices, size)):
                inside = np.flatnonzero(((lattice > 0) == np.isin(vertices, support)).all(axis=1))
                inside = inside[np.lexsort(lattice[inside][:, support].T)]
                numbers[:, inside] = start + own[:, column, None] * len(inside) + np.arange(len(inside))
            start += len(entities) * len(inside)
        return numbers

    @cached_property
    def free_nodes(self) -> Array:
        """(distinct node,): false on the fixed facets."""
        on_facet = simplex.lattice(self.mesh.dimension, self.order) == 0
        free = np.ones(self.nodes.max() + 1, dtype=bool)
        free[self.nodes[self.fixed @ on_facet.T]] = False
        return free

    @cached_property
    def size(self) -> int:
        return int(self.free_nodes.sum()) * self.components

    @cached_property
    def unknowns(self) -> Array:
        """(cell, node × component): the unknown's number, or `size` where it is fixed."""
        first = ((np.cumsum(self.free_nodes) - 1) * self.components)[self.nodes, None]
        numbers = np.where(self.free_nodes[self.nodes, None], first + np.arange(self.components), self.size)
        return numbers.reshape(len(self.nodes), -1)

    @cached_property
    def _spread(self) -> csr_array:
        free = np.flatnonzero(self.unknowns.ravel() < self.size)
        entries = (np.ones(len(free)), (free, self.unknowns.ravel()[free]))
        return csr_array(entries, shape=(self.unknowns.size, self.size))

    @cached_property
    def _collect(self) -> csr_array:
        return self._spread.T.tocsr()

    def gather(self, vectors: Array) -> Array:
        """(unknown, column) -> (cell, node × component, column)"""
        return (self._spread @ vectors).reshape(*self.unknowns.shape, -1)

    def scatter(self, local: Array) -> Array:
        """The transpose of `gather`: adds up the cells' contributions."""
        return self._collect @ local.reshape(self.unknowns.size, -1)

    def apply(self, matrices: Array | CellMatrices, vectors: Array) -> Array:
        """The assembled product of cell matrices with (unknown, column) vectors."""
        return self.scatter(matrices @ self.gather(vectors))

    def field(self, vectors: Array) -> "ElementField":
        values = np.zeros((len(self.free_nodes), self.components, vectors.shape[1]))
        values[self.free_nodes] = vectors.reshape(-1, *values.shape[1:])
        return ElementField(self.order, self.nodes, values)


@dataclass(frozen=True, eq=False)
class ElementField:
    """Several finite-element functions."""

    order: int
    nodes: Array  # (cell, node)
    values: Array  # (distinct node, component, function)

    @property
    def components(self) -> int:
        return self.values.shape[1]

    def __len__(self) -> int:
        return self.values.shape[2]

    def at(self, sites: Sites) -> tuple[Array, Array]:
        """Values (function, component, point) and gradients (function, component, local axis, point)."""
        _, components, count = self.values.shape
        axes, each, width = sites.mesh.axes, sites.each, self.nodes.shape[1]
        result = np.empty((count, components, 1 + axes, len(sites.cells), each))
        inverse = sites.inverse

        def fill(block: slice) -> None:
            part = sites.take(block)
            local = self.values[self.nodes[part.cells]].reshape(len(part.cells), width, -1)
            table = np.concatenate([part.shapes(self.order)[:, :, None], part.shape_gradients(self.order)], 2)
            jet = (table.reshape(len(table), -1, width) @ local).reshape(len(local), each, table.shape[2], -1)
            jet = np.concatenate([jet[:, :, :1], inverse[block].swapaxes(2, 3) @ jet[:, :, 1:]], axis=2)
            jet = jet.reshape(len(local), each, 1 + axes, components, count)
            result[:, :, :, block] = jet.transpose(4, 3, 2, 0, 1)

        in_parallel(fill, [*blocks(len(sites.cells), (width + 4 * each) * (count * components + 4), 500_000)])
        flat = result.reshape(count, components, 1 + axes, -1)
        return flat[:, :, 0], flat[:, :, 1:]
