"""Continuous piecewise polynomials on a mesh."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from basisgen.fem.freedom import Freedom, Layout
from basisgen.mesh import simplex
from basisgen.mesh.fields import flat
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.numerics.dissection import Connectivity
from basisgen.numerics.matrices import CellMatrices
from basisgen.problem.constraints import Constraints
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel

MANY_CELLS, NARROW = 1000, 12  # see `Space.operator`; from timings


class Batch(NamedTuple):
    """Cells whose shape functions have the same highest degree."""

    cells: Array
    order: int
    functions: Array  # (node, function): their values at that order's nodes


@dataclass(frozen=True, eq=False)
class Space:
    """Lagrange elements of one order that meet the constraints."""

    mesh: Mesh
    order: int
    constraints: Constraints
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
        return self.mesh.node_numbers(self.order)

    @cached_property
    def free_nodes(self) -> Array:
        """(distinct node,): false on the fixed facets."""
        on_facet = simplex.lattice(self.mesh.dimension, self.order) == 0
        free = np.ones(self.nodes.max() + 1, dtype=bool)
        free[self.nodes[self.constraints.fixed @ on_facet.T]] = False
        return free

    @cached_property
    def _layout(self) -> Layout:
        tables = (table(self.mesh.dimension, self.order)[None] for table in (simplex.lattice, simplex.nodes))
        return Layout(self.nodes, np.broadcast_to(0, self.nodes.shape), *tables)

    @cached_property
    def _freedom(self) -> Freedom:
        return Freedom.of(self.constraints, self._layout, self.components)

    @property
    def _numbers(self) -> Array:
        return self._freedom.numbers

    @property
    def weights(self) -> csr_array | None:
        """See `Freedom`. With these, a local value is no longer just the unknown that `unknowns` names."""
        return self._freedom.weights

    @cached_property
    def size(self) -> int:
        return int(self._numbers.max()) + 1

    @cached_property
    def unknowns(self) -> Array:
        """(cell, node × component): the unknown's number, or `size` where it is fixed."""
        return flat(self._numbers[self._layout.functions] % (self.size + 1))

    @cached_property
    def connectivity(self) -> Connectivity:
        mesh = self.mesh
        pairs = mesh.shared_facets // (mesh.dimension + 1)
        weights = self.orders[pairs].max(axis=0) ** (mesh.dimension - 1)
        return Connectivity(self.unknowns, self.size, mesh.corners, pairs, weights)

    @property
    def _picking(self) -> csr_array:
        free = np.flatnonzero(self.unknowns.ravel() < self.size)
        entries = np.ones(len(free)), np.array([free, self.unknowns.ravel()[free]], dtype=np.int32)
        return csr_array(entries, shape=(self.unknowns.size, self.size))

    @cached_property
    def _spread(self) -> csr_array:
        """The constraints as one sparse map, from the free unknowns to every cell's local values."""
        return self._picking if self.weights is None else self.weights @ self._picking

    @cached_property
    def _collect(self) -> csr_array:
        return self._spread.T.tocsr()

    def gather(self, vectors: Array) -> Array:
        """(unknown, column) -> (cell, node × component, column)"""
        return (self._spread @ vectors).reshape(*self.unknowns.shape, -1)

    def scatter(self, local: Array) -> Array:
        """The transpose of `gather`: adds up the cells' contributions."""
        return self._collect @ local.reshape(self.unknowns.size, -1)

    def averaged(self, local: Array) -> Array:
        """(cell, node × component, column) -> (unknown, column): the free part of each node's mean."""
        local, frames = local.reshape(self.unknowns.size, -1), self._freedom.frames
        totals = self._picking.T @ (local if frames is None else frames.T @ local)
        return totals / np.bincount(self.unknowns.ravel())[: self.size, None]

    def apply(self, matrices: Array | CellMatrices, vectors: Array) -> Array:
        """The assembled product of cell matrices with (unknown, column) vectors."""
        return self.scatter(matrices @ self.gather(vectors))

    def on_unknowns(self, matrices: CellMatrices) -> CellMatrices:
        """From matrices with every component between local values, to those between the cells' `unknowns`."""
        if self.weights is None:
            return matrices
        rows, batches = np.arange(self.unknowns.size).reshape(self.unknowns.shape), []
        for cells, batch in matrices.batches:
            result = np.empty_like(batch)
            for block in blocks(len(cells), batch[0].size):
                own, part = rows[cells[block], : batch.shape[1]].ravel(), batch[block]
                transposed = self.weights[own][:, own].T
                for _ in range(2):
                    part = (transposed @ part.reshape(len(own), -1)).reshape(part.shape).swapaxes(1, 2)
                result[block] = part
            batches.append((cells, result))
        return CellMatrices(batches)

    def diagonal(self, matrices: CellMatrices) -> Array:
        """(unknown,): the sum of the sizes of the cells' diagonal entries."""
        total = np.zeros(self.size + 1)
        for cells, batch in matrices.batches:
            sizes = np.abs(np.einsum("cnn->cn", batch)).repeat(matrices.copies, axis=1)
            total += np.bincount(self.unknowns[cells, : sizes.shape[1]].ravel(), sizes.ravel(), len(total))
        return total[:-1]

    def operator(self, matrices: CellMatrices) -> csr_array | LinearOperator:
        """Their sum, for `@`. Many small ones are several times quicker as one sparse matrix."""
        wide = any(batch.shape[1] > NARROW for _, batch in matrices.batches)
        if len(self.mesh.cells) < MANY_CELLS or wide or self.weights is not None:
            product = partial(self.apply, matrices)
            return LinearOperator((self.size, self.size), product, matmat=product, dtype=float)
        return self.sparse(matrices)

    def sparse(self, matrices: CellMatrices) -> csr_array:
        """The sum of matrices between the cells' `unknowns`."""
        total = csr_array((self.size + 1,) * 2)
        for (cells, batch), copy in itertools.product(matrices.batches, range(matrices.copies)):
            for block in blocks(len(cells), (width := batch.shape[1]) ** 2, 20_000_000):
                own = self.unknowns[cells[block], copy :: matrices.copies][:, :width].astype(np.int32)
                places = own.repeat(width, axis=1).ravel(), np.tile(own, width).ravel()
                total += csr_array((batch[block].ravel(), places), shape=total.shape)
        total.resize(self.size, self.size)  # the last row and column are for what is fixed
        return total

    def rigid_motions(self) -> Array:
        """(unknown, motion), at order 1: the free part of each translation and, in a solid, each rotation."""
        arms, size = self.mesh.corners - self.mesh.bounds.mean(axis=0), self.components
        arms = arms[:, simplex.lattice(self.mesh.dimension, 1).argmax(axis=1)] / self.mesh.unit
        motions = [np.broadcast_to(unit, (*arms.shape[:2], size)) for unit in np.eye(size)]
        turns = (np.cross(axis, arms) for axis in np.eye(3) if size == self.mesh.axes == 3)
        return np.hstack([self.averaged(each) for each in itertools.chain(motions, turns)])

    def field(self, vectors: Array) -> "ElementField":
        if self.weights is not None:
            values = np.empty((self.nodes.max() + 1, self.components, vectors.shape[1]))
            values[self.nodes] = self.gather(vectors).reshape(*self.nodes.shape, *values.shape[1:])
            return ElementField(self.order, self.nodes, values)
        numbers = self._numbers[:-1]
        values = vectors[numbers] if self.size else np.empty((*numbers.shape, vectors.shape[1]))
        values[numbers < 0] = 0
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

    def values_at(self, points: Points) -> Array:
        """(function, component, point)"""
        table, width = flat(self.values), self.nodes.shape[1]
        if (runs := points.runs) is not None:
            found = simplex.by_runs(
                self.order, points.barycentric[:, 0], runs, table[self.nodes[points.cells[runs]]]
            )
        else:
            found = np.empty((len(points.cells), points.each, table.shape[1]))
            for block in blocks(len(points.cells), width * (table.shape[1] + points.each), 500_000):
                part = points.take(block)
                found[block] = part.shapes(self.order) @ table[self.nodes[part.cells]]
        return found.reshape(len(points), *self.values.shape[1:]).T

    def at(self, points: Points) -> tuple[Array, Array]:
        """Values (function, component, point) and gradients (function, component, local axis, point)."""
        _, components, count = self.values.shape
        axes, each, width = points.mesh.axes, points.each, self.nodes.shape[1]
        result = np.empty((count, components, 1 + axes, len(points.cells), each))
        inverse = points.inverse

        def fill(block: slice) -> None:
            part = points.take(block)
            local = self.values[self.nodes[part.cells]].reshape(len(part.cells), width, -1)
            table = np.concatenate([part.shapes(self.order)[:, :, None], part.shape_gradients(self.order)], 2)
            jet = (table.reshape(len(table), -1, width) @ local).reshape(len(local), each, table.shape[2], -1)
            jet = np.concatenate([jet[:, :, :1], inverse[block].swapaxes(2, 3) @ jet[:, :, 1:]], axis=2)
            jet = jet.reshape(len(local), each, 1 + axes, components, count)
            result[:, :, :, block] = jet.transpose(4, 3, 2, 0, 1)

        in_parallel(
            fill, [*blocks(len(points.cells), (width + 4 * each) * (count * components + 4), 500_000)]
        )
        flat = result.reshape(count, components, 1 + axes, -1)
        return flat[:, :, 0], flat[:, :, 1:]
