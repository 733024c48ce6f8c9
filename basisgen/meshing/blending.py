"""Smooth maps of a simplex from the maps of its edges and faces."""

from functools import cache
from itertools import combinations

import numpy as np

from basisgen.mesh import simplex
from basisgen.support.arrays import TINY, Array, blocks

SAMPLING = (0, 12, 12, 8)  # by dimension: the highest order of the nodes that sample a Jacobian, for the cost
INSET = 0.003  # of the way to the centre: the samples come close to a vertex, but a cusp has no volume there


@cache
def nodes_of(dimension: int, order: int, vertices: tuple[int, ...]) -> Array:
    """A cell's nodes on one of its sub-simplices, in that sub-simplex's own order."""
    lattice = simplex.lattice(dimension, order)
    number = {index: node for node, index in enumerate(map(tuple, lattice.tolist()))}
    wanted = np.zeros((len(own := simplex.lattice(len(vertices) - 1, order)), dimension + 1), dtype=int)
    wanted[:, vertices] = own
    return np.array([number[index] for index in map(tuple, wanted.tolist())])


@cache
def inner_nodes(dimension: int, order: int) -> Array:
    return np.flatnonzero(simplex.lattice(dimension, order).min(axis=1) > 0)


@cache
def raising(dimension: int, order: int, higher: int) -> Array:
    """From values at the nodes of one order to those at the nodes of another."""
    return simplex.shapes(order, simplex.nodes(dimension, higher))


@cache
def filling(dimension: int, order: int) -> Array:
    """(node, node): keeps the values on a cell's boundary, and blends those inside from them.

    An edge's departure from straight, λ_a λ_b g(s), enters the cell as the same product, with s taken along
    the edge; then a face's likewise. A term of degree k stays of degree k, so the map is as smooth as its
    boundary (Szabó and Babuška's blending).
    """
    points, lattice = simplex.nodes(dimension, order), simplex.lattice(dimension, order)
    identity = np.eye(len(points))
    result = points @ identity[lattice.argmax(axis=0)]
    for size in range(2, min(dimension, order) + 1):
        for part in combinations(range(dimension + 1), size):
            inner = nodes_of(dimension, order, part)[inner_nodes(size - 1, order)]
            own = points[:, part]
            along = own + (1 - own.sum(axis=1, keepdims=True)) / size
            rest = simplex.shapes(order - size, along) if order > size else np.ones((len(points), 1))
            bubbles = own.prod(axis=1, keepdims=True) * rest
            result = result + bubbles @ np.linalg.solve(bubbles[inner], (identity - result)[inner])
    return result


def blend(parts: Array, dimension: int, order: int) -> Array:
    """Cells' nodes from their facets' nodes, (cell, facet in the order of `combinations`, node, axis)."""
    anchor = parts[:, :1, 0]
    nodes = np.zeros((len(parts), len(simplex.lattice(dimension, order)), parts.shape[-1]))
    for number, facet in enumerate(combinations(range(dimension + 1), dimension)):
        nodes[:, nodes_of(dimension, order, facet)] = parts[:, number] - anchor
    return filling(dimension, order) @ nodes + anchor


@cache
def _slopes(dimension: int, order: int) -> Array:
    """Shape gradients at the points that sample a Jacobian."""
    points = (1 - INSET) * simplex.nodes(dimension, min(2 * order - 1, SAMPLING[dimension]))
    return simplex.shape_gradients(order, points + INSET / (dimension + 1))


def directions(tangents: Array) -> Array:
    """(…, reference axis, 3) -> (…, 3): a line's tangent, or the cross product of the first two."""
    first = tangents[..., 0, :]
    return first if tangents.shape[-2] == 1 else np.cross(first, tangents[..., 1, :])


def jacobians(nodes: Array, dimension: int, order: int) -> Array:
    """det ∂x/∂ξ all over each cell, (cell, point). A curve or surface takes its sign from its corners."""
    flat = _slopes(dimension, order).reshape(-1, nodes.shape[1]) @ (nodes - nodes[:, :1])
    tangents = flat.reshape(len(nodes), -1, dimension, 3)
    vectors = directions(tangents)
    if dimension == 3:
        return np.einsum("cpx,cpx->cp", vectors, tangents[:, :, 2])
    corners = nodes[:, simplex.lattice(dimension, order).argmax(axis=0)]
    straight = directions(corners[:, 1:] - corners[:, :1])
    return np.linalg.norm(vectors, axis=2) * np.sign(np.einsum("cpx,cx->cp", vectors, straight))


def evenness(nodes: Array, dimension: int, order: int, signs: Array | None = None) -> Array:
    """(cell,): the Jacobian ratio, least over greatest. Negative if folded, or against `signs`."""
    result = np.empty(len(nodes))
    for block in blocks(len(nodes), 1000):
        values = jacobians(nodes[block], dimension, order)
        values *= (np.sign(values.sum(axis=1)) if signs is None else signs[block])[:, None]
        result[block] = values.min(axis=1) / (np.abs(values).max(axis=1) + TINY)
    return result
