"""Linear spaces of trial functions on a rule: a network's features, or finite elements."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

from basisgen.fem.assembly import System
from basisgen.fem.space import Space
from basisgen.mesh.quadrature import Quadrature
from basisgen.numerics.cholesky import Cholesky
from basisgen.numerics.lanczos import definite_shift, lowest
from basisgen.problem.forms import stretch_by
from basisgen.solvers.p_laplace.condensed import Condensed
from basisgen.solvers.p_laplace.effort import Costs
from basisgen.solvers.p_laplace.quotient import Metric, Quotient
from basisgen.support.arrays import Array, blocks

Solve = Callable[[Array], Array]  # (unknown, column) -> the same


class Trials(Protocol):
    costs: Costs

    def jet(self, coefficients: Array) -> Array: ...

    def load(self, jet: Array) -> Array:
        """The transpose of `jet`."""
        ...

    def moments(self, densities: Array) -> Array:
        """(function, point) -> (unknown, function): the sums of each against the trial functions' values."""
        ...

    def factor(self, metric: Metric) -> Solve: ...

    def linear_modes(self, quotient: Quotient, count: int) -> tuple[Array, Array]:
        """The lowest eigenvalues of the like problem for p = 2, and their (unknown, mode) coefficients."""
        ...


def linear_pencil(quotient: Quotient) -> tuple[Metric, Metric]:
    """The energy and the mass of the like problem for p = 2."""
    linear = quotient.with_power(2.0)
    return linear.quadratic(1.0, 0.0 if linear.potential is None else linear.potential), linear.quadratic(
        0.0, 1.0
    )


class Features:
    """`table` holds the jet of every feature: (feature, 1 + local axis, point)."""

    def __init__(self, table: Array) -> None:
        self.table, self._flat = table, table.reshape(len(table), -1)
        self.costs = Costs.of_features(len(table), table.size, table.shape[2])

    def jet(self, coefficients: Array) -> Array:
        return (coefficients @ self._flat).reshape(self.table.shape[1:])

    def load(self, jet: Array) -> Array:
        return self._flat @ jet.ravel()

    def moments(self, densities: Array) -> Array:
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
        for block in blocks(len(metric.mass), len(self.table) * (1 + axes), 400_000):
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
        scale = 1 / np.sqrt(matrix.diagonal() + 1e-30 * matrix.diagonal().max())
        matrix *= scale * scale[:, None]
        for ridge in 10.0 ** np.arange(-12, 1):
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
        energy, mass = linear_pencil(quotient)
        shift = quotient.rate**2 - (energy.mass / mass.mass).min()
        whitener = self._whitener(replace(energy, mass=energy.mass + shift * mass.mass))
        values = whitener @ (self.table[:, 0] * np.sqrt(mass.mass))
        inverses, vectors = np.linalg.eigh(values @ values.T)
        kept = np.flatnonzero(inverses > 1e-8 * inverses[-1])[::-1][:count]
        return 1 / inverses[kept] - shift, whitener.T @ vectors[:, kept] / np.sqrt(inverses[kept])


class Elements:
    def __init__(self, space: Space, rule: Quadrature) -> None:
        self.space, self.rule = space, rule
        self.costs = Costs.of_elements(
            len(space.nodes), space.nodes.shape[1], space.mesh.dimension, len(rule)
        )
        shapes, slopes = rule.shapes(space.order)[0], rule.shape_gradients(space.order)[0]
        self._table = np.concatenate(
            [shapes[None], slopes.swapaxes(0, 1)]
        )  # (1 + reference axis, point, node)
        self._inverse = np.ascontiguousarray(
            rule.inverse.reshape(len(rule), *rule.inverse.shape[2:]).transpose(1, 2, 0)
        )

    def jet(self, coefficients: Array) -> Array:
        local = self.space.gather(coefficients[:, None])[..., 0]
        reference = (local @ self._table.swapaxes(1, 2)).reshape(len(self._table), -1)
        return np.vstack([reference[0], np.einsum("rap,rp->ap", self._inverse, reference[1:])])

    def load(self, jet: Array) -> Array:
        reference = np.vstack([jet[0], np.einsum("rap,ap->rp", self._inverse, jet[1:])])
        local = reference.reshape(len(reference), -1, self.rule.each) @ self._table
        return self.space.scatter(local.sum(axis=0))[:, 0]

    def moments(self, densities: Array) -> Array:
        local = densities.reshape(len(densities), -1, self.rule.each) @ self._table[0]
        return self.space.scatter(local.transpose(1, 2, 0))

    def matrices(self, metric: Metric) -> Array:
        """(cell, node, node)"""
        inverse, table, each = stretch_by(metric.stretch, self._inverse), self._table, self.rule.each
        turned = np.einsum("rap,ap->rp", inverse, metric.direction)
        weights, products = [metric.mass], [table[0, :, :, None] * table[0, :, None]]
        for r, s in combinations_with_replacement(range(len(inverse)), 2):
            weight = metric.across * (inverse[r] * inverse[s]).sum(axis=0)
            weights.append(weight + (metric.along - metric.across) * turned[r] * turned[s])
            product = table[1 + r, :, :, None] * table[1 + s, :, None]
            products.append(product if r == s else product + product.swapaxes(1, 2))
        rows = np.hstack([weight.reshape(-1, each) for weight in weights])
        return (rows @ np.reshape(products, (rows.shape[1], -1))).reshape(len(rows), *products[0].shape[1:])

    @cached_property
    def _condensed(self) -> Condensed:
        return Condensed(self.space)

    def factor(self, metric: Metric) -> Solve:
        matrices = self.matrices(metric)
        diagonal = np.einsum("cnn->cn", matrices)
        for ridge in 10.0 ** np.arange(-14, 1, 2):
            try:
                if self.space.mesh.dimension < 3:
                    return self._condensed.factor(matrices)
                return Cholesky(self.space.connectivity, matrices).solve
            except np.linalg.LinAlgError:
                diagonal *= 1 + ridge
        raise FloatingPointError("the finite elements are not finite")

    def linear_modes(self, quotient: Quotient, count: int) -> tuple[Array, Array]:
        system = System.of(self.space, *map(self.matrices, linear_pencil(quotient)))
        shift = definite_shift(system, 0.3 * quotient.rate**2, quotient.rate**2)
        pairs = lowest(system, min(count, self.space.size), shift, 1e-9, np.random.default_rng(0))
        return pairs.values, pairs.vectors
