"""Polynomials on each cell, fitted to values at quadrature points."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from basisgen.kernel import Array, Field, Mesh, Points, Quadrature, Refinement, blocks, sample, simplex

HIGHEST_ORDER = {1: 15, 2: 16, 3: 9}  # about the highest that the elements have


def highest_order(rule: Quadrature) -> int:
    """Of the polynomials that the rule tells apart."""
    return max(1, min(rule.degree // 2, HIGHEST_ORDER[rule.mesh.dimension]))


def reference_mass(dimension: int, order: int) -> Array:
    points, weights = simplex.rule(dimension, 2 * order)
    shapes = simplex.shapes(order, points)
    return (shapes.T * weights) @ shapes


def fit(values: Array, rule: Quadrature, order: int) -> Array:
    """(…, point) -> (…, cell, node): the L2 projection on the reference cell."""
    dimension = rule.mesh.dimension
    tests = rule.shapes(order)[0].T * simplex.rule(dimension, rule.degree)[1]
    projection = np.linalg.solve(reference_mass(dimension, order), tests)
    return values.reshape(*values.shape[:-1], -1, rule.each) @ projection.T


def remainders(values: Array, rule: Quadrature, order: int) -> Array:
    """(component, point) -> (cell,): the L2 norm of what polynomials of this order leave out."""
    rest = values - (fit(values, rule, order) @ rule.shapes(order)[0].T).reshape(values.shape)
    peak = np.abs(rest).max() or 1.0
    squares = (rest / peak) ** 2 * rule.weights
    return peak * np.sqrt(squares.reshape(len(rest), -1, rule.each).sum(axis=(0, 2)))


def extend(values: Array, rule: Quadrature, points: Points) -> Array:
    """(…, the rule's point) -> (…, point), by the highest polynomials that the rule tells apart."""
    own = rule.by_cell(values)[..., points.cells, :]
    own = own.reshape(*values.shape[:-1], -1)
    polynomials = fit(own, rule, order := rule.degree // 2)
    return np.einsum("...cn,cpn->...cp", polynomials, points.shapes(order)).reshape(*values.shape[:-1], -1)


def spread(forces: Array, points: Points, rule: Quadrature) -> Array:
    """(…, point) -> (…, the rule's point): sources that do the same work as these concentrated forces.

    That holds exactly for every polynomial that the rule tells apart, and so for its finite elements.
    """
    order, forces = rule.degree // 2, points.by_cell(forces)
    shapes, (cells, rows) = rule.shapes(order)[0], np.unique(points.cells, return_inverse=True)
    moments = np.zeros((len(cells), *forces.shape[:-2], shapes.shape[1]))
    for block in blocks(len(rows), points.each * shapes.shape[1]):
        own = np.einsum(
            "...cp,cpn->c...n", forces[..., block, :], points.take(block).shapes(order), optimize=True
        )
        np.add.at(moments, rows[block], own)
    duals = np.linalg.solve(reference_mass(rule.mesh.dimension, order), shapes.T)
    sources = np.zeros((*forces.shape[:-2], *rule.measure.shape))
    sources[..., cells, :] = np.moveaxis(moments @ duals, 0, -2) / rule.measure[cells]
    return sources.reshape(*forces.shape[:-2], -1)


@dataclass(frozen=True, eq=False)
class Fitted:
    """Values on a rule, as polynomials on each cell: a field that runs no network, and has no gradients."""

    order: int
    polynomials: Array  # (function, component, cell, node)

    @staticmethod
    def of(values: Array, rule: Quadrature) -> "Fitted":
        return Fitted(order := rule.degree // 2, fit(values, rule, order))

    @property
    def components(self) -> int:
        return self.polynomials.shape[1]

    def __len__(self) -> int:
        return len(self.polynomials)

    def combined(self, amounts: Array) -> "Fitted":
        """(new function, function)"""
        return Fitted(self.order, np.tensordot(amounts, self.polynomials, 1))

    def at(self, points: Points) -> tuple[Array, Array]:
        own, shapes = self.polynomials[:, :, points.cells], points.shapes(self.order)
        if len(shapes) == 1:
            values = own.reshape(-1, own.shape[3]) @ shapes[0].T
        else:
            values = np.einsum("fkcn,cpn->fkcp", own, shapes)
        shape = (*own.shape[:2], points.mesh.axes, len(points))
        return values.reshape(*own.shape[:2], len(points)), np.broadcast_to(np.nan, shape)

    def sampled(self, mesh: Mesh, places: Array) -> Array:
        """(point, user axis) -> (function, point, component); NaN outside the mesh."""
        shape = (len(self), len(places), self.components)
        return sample(mesh, self, places)[0].reshape(shape) if len(places) else np.empty(shape)


@dataclass(frozen=True, eq=False)
class Inherited:
    """A field on a mesh, as a field on a refinement of it."""

    field: Field
    refinement: Refinement

    @property
    def components(self) -> int:
        return self.field.components

    def __len__(self) -> int:
        return len(self.field)

    def at(self, points: Points) -> tuple[Array, Array]:
        refinement, cells = self.refinement, points.cells
        places = points.barycentric @ refinement.places[cells]
        return self.field.at(Points(refinement.root, refinement.parents[cells], places))


def tails(values: Array, rule: Quadrature, order: int) -> Array:
    """(component, point) -> (cell,): the L2 norm of what elements of this order hold in their highest."""
    return remainders(values, rule, max(1, order - 1 - (rule.mesh.dimension == 1)))  # symmetry can hide one


def in_parents(refinement: Refinement, barycentric: Array) -> Points:
    """These points of each refined cell, as points of the mesh that was refined."""
    return Points(refinement.root, refinement.parents, barycentric @ refinement.places)


def inherit(polynomials: Array, order: int, parents: Points) -> Array:
    """(…, coarse cell, node) -> (…, fine cell, point)"""
    own = polynomials[..., parents.cells, :]
    return np.einsum("...cn,cpn->...cp", own, parents.shapes(order), optimize=True)


def lattice(mesh: Mesh, total: float, least: int, most: float = np.inf) -> Array:
    """(point, vertex): evenly spaced inside a cell, about `total` in the mesh, in `least` to `most` steps."""
    dimension = mesh.dimension
    steps = int(np.clip((factorial(dimension) * total / len(mesh.cells)) ** (1 / dimension), least, most))
    return (simplex.lattice(dimension, steps) + 1 / (dimension + 1)) / (steps + 1)


def uncut(mesh: Mesh, cells: Array, side: int | None = None) -> Array:
    """The corners of patches that fill these cells, or this facet of each."""
    corners = np.delete(np.eye(mesh.dimension + 1), [] if side is None else side, axis=0)
    return np.tile(corners, (len(cells), 1, 1))
