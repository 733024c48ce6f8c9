"""The reference line, triangle and tetrahedron: nodes, Lagrange shape functions and quadrature rules.

Points are barycentric rows (λ_0, …, λ_d). Derivatives are taken along λ_1, …, λ_d, with λ_0 = 1 − Σ λ_i.
"""

from functools import cache
from itertools import combinations, pairwise, product
from math import factorial

import modepy
import numpy as np
from scipy.special import roots_jacobi

from basisgen.support.arrays import Array

TABULATED = {2: 50, 3: 19}  # the highest degrees that are taken from modepy's tables
XIAO_GIMBUTAS = 15  # the highest degree of their tetrahedral rules


@cache
def lattice(dimension: int, order: int) -> Array:
    """The multi-indices that sum to `order`, one row a node. A node lies on facet i where entry i is 0."""
    tails = [tail for tail in product(range(order + 1), repeat=dimension) if sum(tail) <= order]
    return np.array([(order - sum(tail), *tail) for tail in tails]).reshape(-1, dimension + 1)


@cache
def edges(dimension: int) -> Array:
    """(edge, end): the vertices of each, in the order of `Mesh.entities(2)`."""
    return np.array(list(combinations(range(dimension + 1), 2)))


@cache
def nodes(dimension: int, order: int) -> Array:
    """Lobatto-like nodes, in the order of `lattice`. Those of a facet are the facet's own nodes.

    Each is a weighted mean of its images on the facets (T. Isaac, SIAM J. Sci. Comput. 42, 2020).
    """
    return np.array([_node(tuple(index)) for index in lattice(dimension, order).tolist()])


@cache
def _lobatto(order: int) -> list[float]:
    if order == 0:
        return [0.5]
    inner = (roots_jacobi(order - 1, 1, 1)[0] + 1) / 2 if order > 1 else []
    return [0.0, *inner, 1.0]


@cache
def _node(index: tuple[int, ...]) -> tuple[float, ...]:
    if len(index) == 1:
        return (1.0,)
    order = sum(index)
    weights = [_lobatto(order)[order - entry] for entry in index]
    images = []
    for i in range(len(index)):
        image = _node(index[:i] + index[i + 1 :])
        images.append((*image[:i], 0.0, *image[i:]))
    total = sum(weights)
    return tuple(
        sum(w * x for w, x in zip(weights, column, strict=True)) / total
        for column in zip(*images, strict=True)
    )


def _monomials(points: Array, exponents: Array) -> Array:
    powers = np.ones((points.shape[1], max(int(exponents.max()), 0) + 1, len(points)))
    for power in range(1, powers.shape[1]):
        powers[:, power] = powers[:, power - 1] * points.T
    result = powers[0, exponents[:, 0]]
    for axis in range(1, points.shape[1]):
        result *= powers[axis, exponents[:, axis]]
    return result.T


@cache
def _lagrange(dimension: int, order: int) -> Array:
    """Column j holds shape function j in barycentric monomials."""
    vandermonde = _monomials(nodes(dimension, order), lattice(dimension, order))
    scale = vandermonde.max(axis=0)
    return np.linalg.inv(vandermonde / scale) / scale[:, None]


def shapes(order: int, points: Array) -> Array:
    """Lagrange shape functions at barycentric points: (point, node)."""
    dimension = points.shape[1] - 1
    return _monomials(points, lattice(dimension, order)) @ _lagrange(dimension, order)


def by_runs(order: int, points: Array, starts: Array, nodal: Array) -> Array:
    """(point, column): polynomials that differ from each run of the points to the next.

    `nodal` (run, node, column) holds their values at the nodes. It spares a product for each point.
    """
    dimension = points.shape[1] - 1
    monomials, result = _monomials(points, lattice(dimension, order)), np.empty((len(points), nodal.shape[2]))
    for (start, stop), own in zip(
        pairwise([*starts, len(points)]), _lagrange(dimension, order) @ nodal, strict=True
    ):
        np.matmul(monomials[start:stop], own, out=result[start:stop])
    return result


@cache
def _derivatives(dimension: int, order: int) -> Array:
    """The shape functions' derivatives in monomials of one order less: (monomial, reference axis × node)."""
    exponents = lattice(dimension, order)
    number = {tuple(row): index for index, row in enumerate(exponents.tolist())}
    partial = []
    for axis, unit in enumerate(np.eye(dimension + 1, dtype=int)):
        raised = [number[tuple(row)] for row in (lattice(dimension, order - 1) + unit).tolist()]
        partial.append(exponents[raised, axis, None] * _lagrange(dimension, order)[raised])
    return np.hstack([slope - partial[0] for slope in partial[1:]])


def shape_gradients(order: int, points: Array) -> Array:
    """Their derivatives: (point, reference axis, node)."""
    dimension = points.shape[1] - 1
    flat = _monomials(points, lattice(dimension, order - 1)) @ _derivatives(dimension, order)
    return flat.reshape(len(points), dimension, flat.shape[1] // dimension)


@cache
def jets_at_nodes(dimension: int, order: int) -> Array:
    """(node × (1 + reference axis), node): each shape function's value and derivatives at each node."""
    slopes = shape_gradients(order, nodes(dimension, order))
    return np.concatenate([np.eye(len(slopes))[:, None], slopes], axis=1).reshape(-1, len(slopes))


@cache
def rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Barycentric points and positive weights, exact to `degree`. The weights sum to 1 / dimension!."""
    if dimension == 0:
        return np.ones((1, 1)), np.ones(1)
    if dimension > 1 and degree <= TABULATED[dimension]:
        large = dimension == 3 and degree > XIAO_GIMBUTAS
        kind = modepy.JaskowiecSukumarQuadrature if large else modepy.XiaoGimbutasSimplexQuadrature
        table = kind(max(degree, 1), dimension)
        tail, weights = (table.nodes.T + 1) / 2, table.weights
        points = np.column_stack([1 - tail.sum(axis=1), tail])
        if weights.min() > 0 and points.min() > 0:
            return points, weights / weights.sum() / factorial(dimension)
    # A Gauss-Jacobi rule from a facet toward the opposite vertex.
    base, base_weights = rule(dimension - 1, degree)
    roots, weights = roots_jacobi(degree // 2 + 1, dimension - 1, 0)
    height = (roots + 1) / 2
    points = np.column_stack([np.kron((1 - height)[:, None], base), np.repeat(height, len(base))])
    return points, np.kron(weights / 2**dimension, base_weights)
