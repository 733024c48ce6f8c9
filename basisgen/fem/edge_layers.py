"""Strips of thin cells along a plate's edges, where its slopes have a boundary layer.

A layer far thinner than its cell is invisible to the cell's polynomials, which then look converged. So the
strips are laid beforehand, and the estimate counts a layer that has none.
"""

import numpy as np
from scipy.spatial import KDTree

from basisgen.fem.grading import SHARP_IN_2D
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, in_every_cell
from basisgen.mesh.refine import Refinement, edge_places
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import TINY, Array

# Distances from the edge, in lengths over which the layer falls by e.
STRIP = 12  # a strip's width: order 8 follows the layer across it, and e^−24 of its energy lies beyond
NEAR, FAR = 5, 30  # a cell that reaches from within the one to beyond the other needs a strip
CORNER = 40  # the cells at a corner are graded down to this first, as needles cannot be graded later
PIECES, NEIGHBOURS = 32, 4  # straight ones that stand for a curved facet; those tried for the nearest
INSET = 1e-7  # barycentric: keeps a point of a facet on its own side of a jump
MOST_PASSES = 12  # of grading or splitting: enough for a plate 1e8 times as wide as it is thick
SHARE = 4  # a layer's energy over that of an equally wide band of its cell: twice the most in a plain twist


def with_strips(problem: Eigenproblem, refinement: Refinement) -> Refinement:
    """The same refinement, if it has all that it needs."""
    if not (_fractions(problem, refinement.mesh)[0]).any():
        return refinement
    for _ in range(MOST_PASSES):
        mesh, ridges = refinement.mesh, problem.ridges(refinement.mesh)
        long = np.unique(mesh.cells[mesh.lengths > CORNER * _decays(problem, mesh)])
        corners = np.intersect1d(ridges.vertices[ridges.exponents < SHARP_IN_2D], long)
        if not len(corners):
            break
        refinement = refinement.grade(corners[:, None])
    for _ in range(MOST_PASSES):
        if not (fractions := _fractions(problem, refinement.mesh)[0]).any():
            break
        refinement = refinement.split(fractions)
    return refinement


def unseen_shares(problem: Eigenproblem, mesh: Mesh) -> Array:
    """(cell,): of its energy, what a layer that it is too wide to see may take."""
    fractions, distances = _fractions(problem, mesh)
    if not fractions.any():
        return np.zeros(len(mesh.cells))
    own = mesh.entities(2)[1]
    near, far = distances[own].min(axis=(1, 2)), distances[own].max(axis=(1, 2))
    return fractions[own].any(axis=1) * SHARE * np.exp(-2 * near) / np.maximum(far, FAR)


def _decays(problem: Eigenproblem, mesh: Mesh) -> Array:
    """(cell,): the least length over which a layer there falls by e."""
    corners = in_every_cell(mesh, (1 - 3 * INSET) * np.eye(3) + INSET)
    return corners.by_cell(problem.operator.edge_layer(corners)).min(axis=1)


def _fractions(problem: Eigenproblem, mesh: Mesh) -> tuple[Array, Array]:
    """Where to split each edge of `mesh.entities(2)`, or 0; and the distances of its ends and its middle."""
    if not problem.operator.bends:
        return np.zeros(0), np.zeros(0)
    cells, ends = edge_places(mesh)
    points = Points(mesh, cells, np.array([[1, 0], [0.5, 0.5], [0, 1]]) @ ends).positions
    distances = _distances(problem, mesh, points).reshape(-1, 3)
    first, middle, last = distances.T
    near, reach = np.minimum(first, last), np.maximum(2 * middle - np.minimum(first, last), TINY)
    fractions = np.minimum((STRIP - near) / np.maximum(reach - near, TINY), 0.5)
    fractions = np.where(
        np.maximum(first, last) < NEAR, 0.5, np.where(first < last, fractions, 1 - fractions)
    )
    return fractions * (near < NEAR) * (reach > FAR), distances


def _distances(problem: Eigenproblem, mesh: Mesh, points: Array) -> Array:
    """(point,): from the nearest boundary, support or change of material, in the layer's lengths there."""
    layered, (one, other) = mesh.boundary | (problem.constraints(mesh).supports.kinds > 0), mesh.shared_facets
    numbers = problem.part_numbers(mesh)
    layered.flat[mesh.shared_facets[:, numbers[one // 3] != numbers[other // 3]]] = True
    cells, facets = np.nonzero(layered)
    steps = np.linspace(0, 1, PIECES + 1)
    places = np.array(
        [np.insert(np.column_stack([steps, 1 - steps]), facet, 0, axis=1) for facet in range(3)]
    )
    knots = Points(mesh, cells, places[facets]).positions.reshape(len(cells), -1, 2)
    starts, spans = knots[:, :-1].reshape(-1, 2), np.diff(knots, axis=1).reshape(-1, 2)
    inside = (1 - 3 * INSET) * (places[:, 1:] + places[:, :-1]) / 2 + INSET
    decays = problem.operator.edge_layer(Points(mesh, cells, inside[facets]))
    nearest = KDTree(starts + spans / 2).query(points, NEIGHBOURS)[1]
    offsets, spans = points[:, None] - starts[nearest], spans[nearest]
    along = ((offsets * spans).sum(axis=2) / (spans**2).sum(axis=2)).clip(0, 1)
    return np.linalg.norm(offsets - along[..., None] * spans, axis=2).min(axis=1) / decays[nearest].min(
        axis=1
    )
