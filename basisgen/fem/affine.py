"""A term on straight cells, with one weight in each: a short sum of the reference cell's matrices."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from basisgen.mesh import simplex
from basisgen.mesh.quadrature import Points, Quadrature
from basisgen.problem.forms import times
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel


@dataclass(frozen=True, eq=False)
class Affine:
    """A jet is the value or a reference derivative. With one component, the term acts alike on all."""

    factors: Array  # (cell, jet, component, jet, component)
    table: Array  # (point, jet, function), times the roots of the rule's weights

    @staticmethod
    def of(rule: Quadrature, table: Array, strain: Array, weight: Array) -> "Affine":
        """`table` is (point, 1 + reference axis, function), and `weight` has a last axis of cells."""
        cells = Points(rule.mesh, rule.cells, rule.barycentric[:, :1])
        slopes = np.tensordot(strain[..., 1:], cells.inverse[:, 0], (2, 2)).transpose(3, 1, 0, 2)
        strains = np.concatenate([np.broadcast_to(strain[..., 0].T[..., None], slopes[:1].shape), slopes])
        used = slice(0 if strain[..., 0].any() else 1, None if strain[..., 1:].any() else 1)
        strains = np.ascontiguousarray(strains[used])  # (jet, component, row, cell)
        factors = np.einsum("aikc,bjkc->aibjc", strains, times(weight * cells.measure[:, 0], strains))
        roots = np.sqrt(simplex.rule(rule.mesh.dimension, rule.degree)[1])
        return Affine(np.ascontiguousarray(np.moveaxis(factors, 4, 0)), table[:, used] * roots[:, None, None])

    @cached_property
    def _references(self) -> Array:
        """(jet, function, jet, function)"""
        return np.tensordot(self.table, self.table, (0, 0))

    def matrices(self) -> Array:
        """(cell, function × component, function × component)"""
        cells = np.tensordot(self.factors, self._references, ((1, 3), (0, 2))).transpose(0, 3, 1, 4, 2)
        return cells.reshape(len(cells), cells.shape[1] * cells.shape[2], -1)

    def diagonals(self) -> Array:
        """(cell, function, component)"""
        own, references = np.einsum("caibi->ciab", self.factors), np.einsum("anbn->abn", self._references)
        return np.tensordot(own, references, 2).swapaxes(1, 2)

    @cached_property
    def _least_table(self) -> Array:
        """(row × jet, function): the same products from the fewest rows."""
        _, sizes, rows = np.linalg.svd(self.table.reshape(len(self.table), -1), full_matrices=False)
        return (sizes[:, None] * rows)[sizes > 1e-12 * sizes[0]].reshape(-1, self.table.shape[2])

    def times(self, cells: slice, local: Array) -> Array:
        """Those cells' matrices times (cell, function, component × column), without forming them."""
        factors, table = self.factors[cells], self._least_table
        if (width := factors.shape[1] * factors.shape[2]) == 1:
            return factors[:, 0, 0] * (table.T @ table @ local)
        jets = (table @ local).reshape(len(local), len(table) // factors.shape[1], width, -1)
        return table.T @ (factors.reshape(-1, 1, width, width) @ jets).reshape(len(local), len(table), -1)


def product(terms: list[Affine], unknowns: Array, vectors: Array) -> Array:
    """(cell, function × component, column): the terms' sum times (unknown, column) vectors."""
    padded = np.zeros((len(vectors) + 1, vectors.shape[1]))  # the last row is for what is fixed
    padded[:-1] = vectors
    result = np.empty((*unknowns.shape, vectors.shape[1]))

    def fill(cells: slice) -> None:
        local = padded.take(unknowns[cells], axis=0).reshape(len(result[cells]), terms[0].table.shape[2], -1)
        result[cells] = reduce(np.add, (term.times(cells, local) for term in terms)).reshape(
            result[cells].shape
        )

    in_parallel(fill, [*blocks(len(result), result[0].size, 60_000)])
    return result
