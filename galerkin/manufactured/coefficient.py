"""The polynomial family, with the coefficient multiplied by a random field Σ_m exp(g_m) B_m(x).

The B_m are cubic B-splines on a grid over the bounding box, and g is Gaussian at the grid's nodes, with
the covariance DEVIATION² · exp(−distance² / 2·LENGTH²).
"""

from functools import reduce

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from basisgen.kernel import Array, network_inputs
from galerkin.manufactured.base import Family, Stage
from galerkin.manufactured.polynomial import Polynomial

DEVIATION = 0.7  # of g: about a factor of 2 in the coefficient
LENGTH = 0.5  # over half the longest side of the bounding box
INTERVALS = 8  # of the grid, along that side
JITTER = 1e-9  # on the covariance's diagonal, which is singular to rounding without it
LEAST_DRAW = 2.0**-60  # added to each, since the normal quantile of 0 is infinite


class RandomCoefficient(Family):
    name = "coefficient"

    def __init__(self, stage: Stage) -> None:
        points = network_inputs(stage.rule)[0]
        nodes = np.linspace(-1 - 2 / INTERVALS, 1 + 2 / INTERVALS, INTERVALS + 3)
        splines = splines_at(points)
        self.nodes = np.flatnonzero(splines.sum(axis=1) > 0)  # those whose splines reach the domain
        self.polynomial, self.splines = Polynomial(stage), splines[self.nodes]
        # A Cholesky factor, unlike eigenvectors, has no signs that could differ between machines.
        line = np.exp(-(np.subtract.outer(nodes, nodes) ** 2) / (2 * LENGTH**2)) + JITTER * np.eye(len(nodes))
        root = reduce(np.kron, [np.linalg.cholesky(line).T] * points.shape[1])
        self.root = DEVIATION * root[:, self.nodes]  # of the covariance: (normal variable, node)
        self.draws = self.polynomial.draws + len(root)

    def amounts(self, draws: Array) -> tuple[Array, Array]:
        """Of the polynomial's terms (sample, term), and of the splines (sample, node)."""
        terms = self.polynomial.draws
        return draws[:, :terms], np.exp(ndtri(draws[:, terms:] + LEAST_DRAW) @ self.root)

    def solutions(self, draws: Array) -> tuple[Array, Array]:
        return self.polynomial.solutions(draws[:, : self.polynomial.draws])

    def factors(self, draws: Array) -> Array:
        return self.amounts(draws)[1] @ self.splines


def splines_at(points: Array) -> csr_array:
    """(node of the whole grid, point), for scaled (point, axis) coordinates. Each column sums to 1."""
    nodes, values = np.zeros((1, len(points)), dtype=int), np.ones((1, len(points)))
    for coordinate in points.T:
        position = (np.clip(coordinate, -1, 1) + 1) * INTERVALS / 2
        near = np.minimum(position.astype(int), INTERVALS - 1) + np.arange(4)[:, None]
        distance = np.abs(position + 1 - near)
        own = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
        nodes = (nodes[:, None] * (INTERVALS + 3) + near).reshape(-1, len(points))
        values = (values[:, None] * own).reshape(nodes.shape)
    columns = np.broadcast_to(np.arange(len(points)), nodes.shape)
    shape = ((INTERVALS + 3) ** points.shape[1], len(points))
    return csr_array((values.ravel(), (nodes.ravel(), columns.ravel())), shape=shape)
