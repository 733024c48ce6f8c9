"""Many factorisations on one space of lines or triangles, with the work that they share done once.

The unknowns inside each cell are eliminated in one batch, and SuperLU takes those on the edges in a fixed
order. On the small meshes of a descent that is several times faster than `numerics.cholesky`.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU, splu

from basisgen.fem.space import Space
from basisgen.mesh import simplex
from basisgen.support.arrays import Array


class Condensed:
    def __init__(self, space: Space) -> None:
        inside = simplex.lattice(space.mesh.dimension, space.order).all(axis=1)
        self._in, self._out = np.flatnonzero(inside), np.flatnonzero(~inside)
        self._inner, outer = space.unknowns[:, inside], space.unknowns[:, ~inside]
        self._edges = np.unique(outer[outer < space.size])
        self._number(outer, space.size)
        if len(self._edges):
            dominant = np.ones((*outer.shape, 1)) * (np.eye(outer.shape[1]) * outer.shape[1] + 1)
            self._edges = self._edges[np.argsort(self._decomposed(dominant, "MMD_AT_PLUS_A").perm_c)]
            self._number(outer, space.size)

    def _number(self, outer: Array, size: int) -> None:
        """Finds where each cell's entries go in the matrix of the edges. The fixed ones go past its end."""
        count = len(self._edges)
        numbers = np.full(size + 1, count)
        numbers[self._edges] = np.arange(count)
        self._outer = rows = numbers[outer]
        free = (rows < count)[:, :, None] & (rows < count)[:, None]
        keys = np.where(free, rows[:, :, None] * count + rows[:, None], count**2)
        keys, self._slots = np.unique(keys.ravel(), return_inverse=True)
        keys = keys[keys < count**2]
        self._pattern = keys % max(count, 1), np.searchsorted(keys, np.arange(count + 1) * count)
        entries = np.ones(rows.size), rows.ravel(), np.arange(rows.size + 1)
        self._collect = csc_array(entries, shape=(count + 1, rows.size))

    def _decomposed(self, matrices: Array, ordering: str = "NATURAL") -> SuperLU:
        entries = np.bincount(self._slots, matrices.ravel())[: len(self._pattern[0])]
        matrix = csc_array((entries, *self._pattern), shape=(len(self._edges),) * 2)
        try:
            factors = splu(matrix, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        if not (factors.U.diagonal() > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return factors

    def factor(self, matrices: Array) -> Callable[[Array], Array]:
        """The inverse of the cell matrices' sum. Raises LinAlgError unless that is positive definite."""
        inverse = np.linalg.inv(np.linalg.cholesky(matrices[:, self._in[:, None], self._in]))
        coupling = inverse @ matrices[:, self._in[:, None], self._out]
        rest = matrices[:, self._out[:, None], self._out] - coupling.swapaxes(1, 2) @ coupling
        factors = self._decomposed(rest) if len(self._edges) else None

        def solve(loads: Array) -> Array:
            inner = inverse @ loads[self._inner]
            edges = -(self._collect @ (coupling.swapaxes(1, 2) @ inner).reshape(-1, loads.shape[1]))
            edges[-1] = 0
            if factors is not None:
                edges[:-1] = factors.solve(edges[:-1] + loads[self._edges])
            result = np.empty(loads.shape)
            result[self._edges] = edges[:-1]
            result[self._inner] = inverse.swapaxes(1, 2) @ (inner - coupling @ edges[self._outer])
            return result

        return solve
