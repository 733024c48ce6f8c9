"""Polynomials on each cell, fitted to values at quadrature points."""

from math import factorial

import numpy as np

from basisgen.kernel import Array, Mesh, Points, Quadrature, Refinement, simplex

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
