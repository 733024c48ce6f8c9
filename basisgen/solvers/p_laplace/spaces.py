"""Linear spaces of trial functions on a rule: a network's features, or finite elements."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb, log

import numpy as np

from basisgen.fem.assembly import System
from basisgen.fem.space import Space
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.numerics.cholesky import Cholesky
from basisgen.numerics.lanczos import definite_shift, lowest
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.forms import stretch_by
from basisgen.solvers.p_laplace.condensed import Condensed
from basisgen.solvers.p_laplace.effort import Costs
from basisgen.solvers.p_laplace.quotient import Metric, Quotient
from basisgen.support.arrays import Array, blocks

POINTS = 150_000  # of the finite elements' rule, at most: every step of a descent visits them all
HIGH_ORDER, LOW_ORDER, MILD = 6, 4, (1.25, 8)  # the high order pays in 1D, and in 2D for p in this range
EXTRA_DEGREES, MOST_EXTRA = (6, 1, 0), (8, 8, 4)  # by dimension, as points grow dear: for any p; for high p
BLOCK = 400_000  # numbers at once: small enough to stay in the cache
FEATURE_RIDGES = 10.0 ** np.arange(-12, 1)  # tried in order, from just above rounding in a Gram matrix
ELEMENT_RIDGES = 10.0 ** np.arange(-14, 1, 2)  # the same, in fewer steps as each costs a factorisation
LEAST_DIAGONAL = 1e-30  # of the largest, near rounding squared: a feature that vanishes is not scaled up
NOISE = 1e-8  # of the largest 1/λ: a smaller one belongs to the ridge
SHIFT = 0.3  # of a low eigenvalue, so that a zero one converges
ACCURACY = 1e-9  # relative, of the linear eigenvalues: close ones must be told apart

Solve = Callable[[Array], Array]  # (unknown, column) -> the same


def linear_pencil(quotient: Quotient) -> tuple[Metric, Metric]:
    """The energy and the mass of the like problem for p = 2."""
    linear = quotient.with_power(2.0)
    potential = 0.0 if linear.potential is None else linear.potential
    return linear.quadratic(1.0, potential), linear.quadratic(0.0, 1.0)


class Features:
    """`table` holds the jet of every feature: (feature, 1 + local axis, point)."""

    def __init__(self, table: Array) -> None:
        self.table, self._flat = table, table.reshape(len(table), -1)
        self.costs = Costs.of_features(len(table), table.size, table.shape[2])

    def jet(self, coefficients: Array) -> Array:
        return (coefficients @ self._flat).reshape(self.table.shape[1:])

    def load(self, jet: Array) -> Array:
        """The transpose of `jet`."""
        return self._flat @ jet.ravel()

    def moments(self, densities: Array) -> Array:
        """(function, point) -> (unknown, function): the sums of each against the trial functions' values."""
        return self.table[:, 0] @ densities.T

    def _gram(self, metric: Metric) -> Array:
        # A reflection that takes the first axis to the metric's direction makes the metric diagonal.
        axes = len(metric.direction)
        mirror = metric.direction.copy()
        mirror[0] += np.where(mirror[0] < 0, -1, 1)
        root = np.zeros((1 + axes, 1 + axes, len(metric.mass)))
        root[1:, 1:] = np.eye(axes)[..., None] - 2 * mirror[:, None] * mirror / (mirror**2).sum(axis=0)
        root[1:, 1:] = stretch_by(metric.stretch, root[1:, 1:], transposed=True)
        root[0, 0] = 1
        root *= np.sqrt([metric.mass, metric.along, *[metric.across] * (axes - 1)])[:, None]
        total = np.zeros((len(self.table),) * 2)
        for block in blocks(len(metric.mass), len(self.table) * (1 + axes), BLOCK):
            part = self.table[..., block]
            rows = np.empty(part.shape)
            np.multiply(part[:, 0], root[0, 0, block], out=rows[:, 0])
            np.einsum("abp,fbp->fap", root[1:, 1:, block], part[:, 1:], out=rows[:, 1:])
            flat = rows.reshape(len(rows), -1)
            total += flat @ flat.T
        return total

    def _whitener(self, metric: Metric) -> Array:
        """Rows of coefficients, orthonormal in the metric but for a ridge: features nearly repeat."""
        matrix = self._gram(metric)
        scale = 1 / np.sqrt(matrix.diagonal() + LEAST_DIAGONAL * matrix.diagonal().max())
        matrix *= scale * scale[:, None]
        for ridge in FEATURE_RIDGES:
            np.fill_diagonal(matrix, 1 + ridge)
            try:
                return np.linalg.inv(np.linalg.cholesky(matrix).T).T * scale
            except np.linalg.LinAlgError:
                continue
        raise FloatingPointError("the trial functions are not finite")

    def factor(self, metric: Metric) -> Solve:
        whitener = self._whitener(metric)
        return lambda loads: whitener.T @ (whitener @ loads)

    def linear_modes(self, quotient: Quotient, count: int) -> tuple[Array, Array]:
        """The lowest eigenvalues of the like problem for p = 2, and their (unknown, mode) coefficients."""
        energy, mass = linear_pencil(quotient)
        shift = quotient.rate**2 - (energy.mass / mass.mass).min()
        whitener = self._whitener(replace(energy, mass=energy.mass + shift * mass.mass))
        values = whitener @ (self.table[:, 0] * np.sqrt(mass.mass))
        inverses, vectors = np.linalg.eigh(values @ values.T)
        kept = np.flatnonzero(inverses > NOISE * inverses[-1])[::-1][:count]
        return 1 / inverses[kept] - shift, whitener.T @ vectors[:, kept] / np.sqrt(inverses[kept])


class Elements:
    """Finite elements, with the methods of `Features`."""

    def __init__(self, space: Space, rule: Quadrature) -> None:
        self.space, self.rule = space, rule
        self.costs = Costs.of_elements(space.mesh, space.order, len(rule))
        shapes, slopes = rule.shapes(space.order), rule.shape_gradients(space.order)[0]
        self._table = np.concatenate([shapes, slopes.swapaxes(0, 1)])  # (1 + reference axis, point, node)
        self._inverse = rule.inverse.reshape(-1, *rule.inverse.shape[2:]).transpose(1, 2, 0).copy()

    def jet(self, coefficients: Array) -> Array:
        local = self.space.gather(coefficients[:, None])[..., 0]
        reference = (local @ self._table.swapaxes(1, 2)).reshape(len(self._table), -1)
        return np.vstack([reference[0], np.einsum("rap,rp->ap", self._inverse, reference[1:])])

    def load(self, jet: Array) -> Array:
        reference = np.vstack([jet[0], np.einsum("rap,ap->rp", self._inverse, jet[1:])])
        local = self.rule.by_cell(reference) @ self._table
        return self.space.scatter(local.sum(axis=0))[:, 0]

    def moments(self, densities: Array) -> Array:
        local = self.rule.by_cell(densities) @ self._table[0]
        return self.space.scatter(local.transpose(1, 2, 0))

    def matrices(self, metric: Metric) -> Array:
        """(cell, node, node)"""
        inverse, table = stretch_by(metric.stretch, self._inverse), self._table
        along = np.einsum("rap,ap->rp", inverse, metric.direction)
        weights, products = [metric.mass], [table[0, :, :, None] * table[0, :, None]]
        for r, s in combinations_with_replacement(range(len(inverse)), 2):
            weight = metric.across * (inverse[r] * inverse[s]).sum(axis=0)
            weights.append(weight + (metric.along - metric.across) * along[r] * along[s])
            product = table[1 + r, :, :, None] * table[1 + s, :, None]
            products.append(product if r == s else product + product.swapaxes(1, 2))
        rows = np.hstack([self.rule.by_cell(weight) for weight in weights])
        return (rows @ np.reshape(products, (rows.shape[1], -1))).reshape(len(rows), *products[0].shape[1:])

    @cached_property
    def _condensed(self) -> Condensed:
        return Condensed(self.space)

    def factor(self, metric: Metric) -> Solve:
        matrices = self.matrices(metric)
        diagonal = np.einsum("cnn->cn", matrices)
        for ridge in ELEMENT_RIDGES:
            try:
                if self.space.mesh.dimension < 3:
                    return self._condensed.factor(matrices)
                return Cholesky(self.space.connectivity, matrices).solve
            except np.linalg.LinAlgError:
                diagonal *= 1 + ridge
        raise FloatingPointError("the finite elements are not finite")

    def linear_modes(self, quotient: Quotient, count: int) -> tuple[Array, Array]:
        system = System.of(self.space, *map(self.matrices, linear_pencil(quotient)))
        shift = definite_shift(system, SHIFT * quotient.rate**2, quotient.rate**2)
        pairs = lowest(system, min(count, self.space.size), shift, ACCURACY, np.random.default_rng(0))
        return pairs.values, pairs.vectors


Trials = Features | Elements


def space_on(problem: Eigenproblem, mesh: Mesh, order: int) -> Space:
    return Space(mesh, order, problem.constraints(mesh))


def element_order(mesh: Mesh, p: float) -> int:
    """Modest, since the modes are not smooth at their peaks, and less where the mesh is already fine."""
    order = (HIGH_ORDER, HIGH_ORDER if MILD[0] < p < MILD[1] else LOW_ORDER, LOW_ORDER)[mesh.dimension - 1]
    while order > 2 and len(mesh.cells) * comb(order + mesh.dimension, order) > POINTS / 4:
        order -= 1
    return order


def rule_on(space: Space, p: float) -> Quadrature:
    """High powers of a polynomial's gradient need more points than its square."""
    extra = int(np.clip(2 * log(p, 2) - 2, 0, MOST_EXTRA[space.mesh.dimension - 1]))
    return quadrature(space.mesh, 2 * space.order + extra + EXTRA_DEGREES[space.mesh.dimension - 1])


def elements_on(problem: Eigenproblem, space: Space) -> tuple[Elements, Quotient]:
    rule = rule_on(space, problem.operator.p)
    return Elements(space, rule), Quotient.of(problem, rule)
