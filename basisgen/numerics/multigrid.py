"""Smoothed-aggregation multigrid, for a solid whose factor would not fit.

pyamg forms the aggregates. Its own cycle takes one vector at a time, and its set-up draws on numpy's global
generator, so those two are written here.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, kron
from scipy.sparse.linalg import eigsh

from basisgen.numerics.conjugate import Iterative
from basisgen.numerics.matrices import by_columns
from basisgen.support import libraries
from basisgen.support.arrays import Array

COARSEST = 1500  # unknowns, which are inverted as a dense matrix
DAMPING = 4 / 3  # of a Jacobi step, over the largest eigenvalue: the textbook's best smoother
LANCZOS, ROUGHLY = 10, 0.05  # vectors, and the closeness, with which that eigenvalue is found


class Multigrid(Iterative):
    """Raises LinAlgError if the matrix is found not to be positive definite.

    `soft` (unknown, motion) has the functions of least energy, such as rigid motions. A node has a `group`
    of unknowns that follow each other.
    """

    def __init__(self, matrix: csr_array, soft: Array, group: int = 1) -> None:
        self.stiffness, diagonal, self._lower = matrix, matrix.diagonal(), None
        if (diagonal < 0).any():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        used = diagonal > 0  # a small aggregate lacks motions
        roots = used / np.sqrt(np.where(used, diagonal, 1))
        if len(roots) <= COARSEST:
            unit = matrix.toarray() * roots * roots[:, None] + np.diag(roots == 0)
            half = np.linalg.inv(np.linalg.cholesky(unit + 1e-14 * np.eye(len(unit)))) * roots
            self._inverse = half.T @ half
            return
        unit, start = diags_array(roots) @ matrix @ diags_array(roots), np.sin(np.arange(len(roots)) ** 2.0)
        largest = eigsh(unit, 1, v0=start, ncv=LANCZOS, tol=ROUGHLY, return_eigenvectors=False)[0]
        self._steps = (DAMPING / largest * roots**2)[:, None]
        nodes = kron(eye_array(len(roots) // group), np.ones((group, 1)), "csr")
        links = csr_array(nodes.T @ abs(unit) @ nodes)
        del unit
        links.indices, links.indptr = links.indices.astype(np.int32), links.indptr.astype(np.int32)
        aggregation = libraries.pyamg.aggregation
        raising, soft = aggregation.fit_candidates(aggregation.standard_aggregation(links)[0], soft)
        raising = csr_array(raising)
        self._raising = csr_array(raising - diags_array(self._steps[:, 0]) @ (matrix @ raising))
        self._lowering = self._raising.T.tocsr()
        self._lower = Multigrid(self._lowering @ (matrix @ self._raising), soft, soft.shape[1])

    def precondition(self, residuals: Array) -> Array:
        return by_columns(lambda some: self._cycle(np.ascontiguousarray(some)), residuals)

    def _cycle(self, loads: Array) -> Array:
        if self._lower is None:
            return self._inverse @ loads
        result = self._steps * loads
        result += self._raising @ self._lower._cycle(self._lowering @ (loads - self.stiffness @ result))
        result += self._steps * (loads - self.stiffness @ result)
        return result
