"""Elements whose order differs from cell to cell.

Their shape functions are hierarchical: those of one order are the first of the next. So a cell leaves out a
degree by fixing its functions at zero, as it does on a fixed facet.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import combinations, product
from math import comb

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.special import eval_jacobi

from basisgen.fem.freedom import Layout
from basisgen.fem.space import Batch, ElementField, Space
from basisgen.mesh import simplex
from basisgen.mesh.quadrature import Points
from basisgen.mesh.refine import Refinement
from basisgen.numerics.matrices import CellMatrices
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.threads import in_parallel

CARRIED_ORDER = 3  # what this leaves out is short waves, which the first solve damps


@dataclass(frozen=True, eq=False)
class MixedSpace(Space):
    """Each cell holds all polynomials of its own order. An edge or a face has the highest of its cells'.

    `order` is the highest of all. A cell's local values are coefficients, padded with zeros to that order.
    """

    own_orders: Array = field(kw_only=True)  # (cell,)

    @property
    def orders(self) -> Array:
        return self.own_orders

    @cached_property
    def _layout(self) -> Layout:
        functions, corners = _supports(self.mesh.dimension, self.order), range(self.mesh.dimension + 1)
        numbers, start = np.empty((len(self.mesh.cells), len(functions)), dtype=np.int64), 0
        kinds = np.zeros(numbers.shape, dtype=np.int8)
        for size in range(1, min(len(corners), self.order) + 1):
            entities, own = self.mesh.entities(size)
            orders, classes = np.zeros(len(entities), dtype=int), self.mesh.classes(size)
            np.maximum.at(orders, classes[own], self.orders[:, None])
            orders = orders[classes]
            counts = np.array([0] + [comb(order - 1, size - 1) for order in range(1, self.order + 1)])[orders]
            first = start + np.cumsum(counts) - counts
            for support, entity in zip(combinations(corners, size), own.T, strict=True):
                columns = [index for index, function in enumerate(functions) if function[0] == support]
                rank = np.arange(len(columns))
                numbers[:, columns] = np.where(rank < counts[entity, None], first[entity, None] + rank, -1)
                kinds[:, columns] = orders[entity, None] - 1
            start += int(counts.sum())
        return Layout(numbers, kinds, *_nodal(self.mesh.dimension, self.order))

    @cached_property
    def batches(self) -> list[Batch]:
        dimension = self.mesh.dimension
        degrees = np.array([len(s) + sum(powers) for s, powers in _supports(dimension, self.order)])
        highest = np.maximum(
            ((self.unknowns < self.size) * degrees.repeat(self.components)).max(axis=1), self.orders
        )
        return [
            Batch(np.flatnonzero(highest == order), order, hierarchy(dimension, order))
            for order in np.unique(highest).tolist()
        ]

    @cached_property
    def _spreads(self) -> list[csr_array]:
        """For each batch: `gather` without the padding."""
        rows = np.arange(self.unknowns.size).reshape(self.unknowns.shape)
        return [
            self._spread[rows[b.cells, : len(b.functions) * self.components].ravel()] for b in self.batches
        ]

    @cached_property
    def _collect_all(self) -> csr_array:
        return vstack(self._spreads).T.tocsr()

    def apply(self, matrices: Array | CellMatrices, vectors: Array) -> Array:
        batches, vectors = CellMatrices.of(matrices).batches, np.ascontiguousarray(vectors)
        starts = np.cumsum([0, *(spread.shape[0] for spread in self._spreads)])
        local = np.empty((starts[-1], vectors.shape[1]))

        def fill(index: int) -> None:
            own, out = batches[index][1], local[starts[index] : starts[index + 1]]
            shape = (*own.shape[:2], -1)
            np.matmul(own, (self._spreads[index] @ vectors).reshape(shape), out=out.reshape(shape))

        in_parallel(fill, range(len(batches))[::-1])
        return self._collect_all @ local

    def from_nodes(self, values: Array) -> Array:
        return by_node(self._from_nodes, values)

    @cached_property
    def _from_nodes(self) -> Array:
        return np.linalg.inv(hierarchy(self.mesh.dimension, self.order))

    def field(self, vectors: Array) -> ElementField:
        values = np.empty((self.nodes.max() + 1, self.components * vectors.shape[1]))
        table = hierarchy(self.mesh.dimension, self.order)
        values[self.nodes] = table @ self.gather(vectors).reshape(*self.nodes.shape, -1)
        values[~self.free_nodes] = 0  # not rounding
        return ElementField(self.order, self.nodes, values.reshape(len(values), self.components, -1))


def by_node(table: Array, arrays: Array) -> Array:
    """table @ each component of (cell, node × component, column)."""
    return (table @ arrays.reshape(len(arrays), len(table), -1)).reshape(arrays.shape)


def carried_over(functions: ElementField, step: Refinement, space: Space, mass: CellMatrices) -> Array:
    """(unknown, function): M times functions on the step's root, closely enough to start from."""
    dimension, order = space.mesh.dimension, min(space.order, CARRIED_ORDER)
    raising = simplex.shapes(order, simplex.nodes(dimension, space.order))
    local = np.empty((*space.unknowns.shape, len(functions)))
    for block in blocks(len(local), local[0].size, 500_000):
        points = Points(step.root, step.parents[block], simplex.nodes(dimension, order) @ step.places[block])
        nodal = functions.values[functions.nodes[points.cells]]
        values = raising @ (points.shapes(functions.order) @ nodal.reshape(*nodal.shape[:2], -1))
        local[block] = space.from_nodes(values.reshape(local[block].shape))
    return space.scatter(mass @ local)


@cache
def _supports(dimension: int, order: int) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """By degree: the vertices of the part that each belongs to, and its powers along that part's axes."""
    corners = range(dimension + 1)
    return [((vertex,), ()) for vertex in corners] + [
        (support, tuple(powers))
        for degree in range(2, order + 1)
        for size in range(2, min(degree, len(corners)) + 1)
        for support in combinations(corners, size)
        for powers in simplex.lattice(size - 2, degree - size).tolist()
    ]


@cache
def _nodal(dimension: int, highest: int) -> tuple[Array, Array, Array]:
    """The tables of a `Layout`, by order: a part's functions take the Lagrange nodes inside it in turn."""
    supports = [support for support, _ in _supports(dimension, highest)]
    indices = np.tile(
        [np.isin(range(dimension + 1), support) for support in supports], (highest, 1, 1)
    ).astype(int)
    places = indices / indices.sum(axis=2, keepdims=True)
    for order, support in product(range(1, highest + 1), dict.fromkeys(supports)):
        lattice = simplex.lattice(dimension, order)
        inside = np.flatnonzero(((lattice > 0) == np.isin(range(dimension + 1), support)).all(axis=1))
        inside = inside[
            np.lexsort(lattice[inside][:, support].T)
        ]  # as every cell that has the part sees them
        columns = [column for column, own in enumerate(supports) if own == support][: len(inside)]
        indices[order - 1, columns] = lattice[inside]
        places[order - 1, columns] = simplex.nodes(dimension, order)[inside]
    return indices, places, hierarchy(dimension, highest)


@cache
def hierarchy(dimension: int, order: int) -> Array:
    """(node, function). Each is its part's bubble times a Jacobi product, orthogonal to the part's others."""
    points, columns = simplex.nodes(dimension, order), []
    for support, powers in _supports(dimension, order):
        own = points[:, support]
        column, sums = own.prod(axis=1), own.cumsum(axis=1)
        for axis, power in enumerate(powers, 1):
            along = 2 * own[:, axis] / np.maximum(sums[:, axis], TINY) - 1
            weight = 2 * sum(powers[: axis - 1]) + 3 * axis - 1
            column = column * sums[:, axis] ** power * eval_jacobi(power, weight, 2, along)
        columns.append(column)
    return np.column_stack(columns)
