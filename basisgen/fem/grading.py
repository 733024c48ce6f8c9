"""Layers of cells round the corners and edges at which a mode is singular."""

from dataclasses import replace
from math import log

import numpy as np

from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, in_every_cell
from basisgen.mesh.refine import GRADING, Refinement
from basisgen.mesh.singular import Ridges, least_at
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array, blocks

SHARP = (0.95, 0.76)  # a scalar's and a vector's exponent at an edge of 190 degrees; a flatter is barely felt
SQUEEZE = 0.9  # 1 gives the quarter point, where the map cannot be inverted on the edge itself
SQUEEZED_EXPONENT = 1.5  # times the edge's own. The quarter point would double it
SHARP_IN_2D, STEEPEST = 2.9, 2  # exponents: up to which a corner is graded, and the most that is counted on
THINNEST = 1e-11  # of the diameter: a thinner cell is blurred by rounding
CROWDED, MOST_CELLS = 1.5, 0.7  # margin on a squeezed vertex's measure; the share of its cells that show it


def sharp_ridges(problem: Eigenproblem, mesh: Mesh) -> Ridges:
    """Those that are worth grading. In 3D the tolerance is looser, and a layer much dearer."""
    ridges = problem.ridges(mesh)
    sharp = ridges.exponents < (SHARP_IN_2D if mesh.dimension < 3 else SHARP[problem.operator.components > 1])
    sharp &= ridges.rough
    return Ridges(ridges.vertices[sharp], np.minimum(ridges.exponents[sharp], STEEPEST))


def deepest_layers(mesh: Mesh, ridges: Array) -> Array:
    """(ridge,): how many more layers rounding leaves room for."""
    sizes = least_at(mesh.cells, np.ptp(mesh.corners, axis=1).max(axis=1)[:, None], mesh.cells.max() + 1)
    return np.floor(np.log(THINNEST * mesh.diameter / sizes[ridges].min(axis=1)) / log(GRADING))


def with_layers(refinement: Refinement, ridges: Array, layers: Array) -> Refinement:
    """`layers` says how many each ridge gets."""
    for layer in range(int(layers.max(initial=0))):
        refinement = refinement.grade(ridges[layers > layer])
    return refinement


def untouched(refinement: Refinement) -> Array:
    """The vertices of the cells that have never been split."""
    return np.unique(refinement.mesh.cells[np.bincount(refinement.parents)[refinement.parents] == 1])


def squeezed(problem: Eigenproblem, refinement: Refinement) -> Mesh:
    """Its cells' maps crowd toward the sharp edges that have been refined, as quarter-point elements do.

    The distance from the edge is then nearly the square of a reference coordinate, which makes r^a smoother.
    That is worth about one layer, and adds no cell. Each facet keeps its place and its shape.
    """
    mesh = refinement.mesh
    classes = mesh.classes(1)  # periodic walls must crowd alike
    sharp = np.setdiff1d(classes[sharp_ridges(problem, mesh).vertices], classes[untouched(refinement)])
    held = np.isin(classes[mesh.cells], sharp)
    if not len(cells := np.flatnonzero(held.any(axis=1))):
        return mesh
    order = max(mesh.order, 2)
    places = simplex.nodes(mesh.dimension, order)
    nodes = simplex.shapes(mesh.order, places) @ mesh.nodes if order > mesh.order else mesh.nodes.copy()
    for block in blocks(len(cells), len(places) ** 2):
        own = held[cells[block], None]
        moved = places * (1 + SQUEEZE * (own - (places * own).sum(axis=2, keepdims=True)))
        nodes[cells[block]] = Points(mesh, cells[block], moved).positions.reshape(len(own), len(places), -1)
    return replace(mesh, nodes=nodes, order=order)


def squeezed_vertices(mesh: Mesh) -> Array:
    """(vertex,): whether the maps crowd toward it. At a cusp, only one cell's does."""
    with np.errstate(all="ignore"):
        measures = in_every_cell(mesh, np.eye(mesh.dimension + 1)).measure
    crowded = measures < CROWDED * (1 - SQUEEZE) * measures.max(axis=1, keepdims=True)
    return np.bincount(mesh.cells.ravel(), crowded.ravel() - MOST_CELLS) > 0
