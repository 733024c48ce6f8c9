"""Finite elements that follow the loads. The basis's mesh was made for its modes, and knows none of them."""

import logging

import numpy as np
import scipy

from basisgen.kernel import Array, Deadline, Refinement, Stop, adapt, quadrature, simplex, space_for
from galerkin.data.forcing import Forcing
from galerkin.data.loads import load_points, located
from galerkin.spaces.cellwise import tails
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import norm

log = logging.getLogger(__name__)

ROUNDS = 10  # of refinement, at most
WORK = {1: 10_000, 2: 50_000, 3: 20_000}  # unknowns, over all the rounds
MARKED = 0.2  # of the roughest cell's tail, as in the usual maximum strategy
SHARE = 0.01  # of the tolerance: the roughness left in a static response, so that its gradient is good too
SMALLEST = {1: 1e-3, 2: 1e-3, 3: 1e-4}  # cells at a point load, over the domain: L2 errors go as h^(2 − d/2)
HALVINGS, NEAR = 4, 0.6  # of the cells whose centres are within this share of their length of a probe
SLIVER = 0.05  # barycentric: a load this near to a facet is approached through a vertex on that facet
ON_VERTEX = 1e-9  # barycentric: on a line, a vertex this near takes the load's kink
ADDED = {1: 10_000, 2: 50_000, 3: 15_000}  # unknowns round the point loads, at most
LOWEST = 3  # to afford them, the order may fall to this
STEPS = 60  # of cutting and grading, at most


def following(
    elements: Elements, forcing: Forcing, tolerance: float, probes: Array
) -> tuple[Elements, Forcing]:
    """Elements that resolve the static response to the load, its stress at the probes, and the data."""
    start, work, given = elements, WORK[elements.space.mesh.dimension], forcing
    elements = _round(graded(start, forcing), probes)
    with adapt("Following the loads", Stop(ROUNDS), Deadline()) as loop:
        finer = elements
        for _ in loop:
            if (refinement := (elements := finer).refinement) is not None:  # with a rule that suits the modes
                rule = quadrature(
                    refinement.mesh, start.rule.degree - 2 * (start.space.order - finer.space.order)
                )
                elements = Elements(start.problem, finer.space, rule, refinement)
                forcing = given.on(refinement, rule)
            rule, space = elements.rule, elements.space
            if not forcing.loads or not len(loads := elements.relieved(forcing.sources_at(rule))):
                break
            values = (
                space.field(elements.factor.solve(elements.test(loads))).at(rule)[0].reshape(-1, len(rule))
            )
            rough, work = tails(values, rule, space.order) / (norm(values, rule) or 1), work - space.size
            tail = float(np.linalg.norm(rough))
            loop.report(tail / (SHARE * tolerance), f"{space.size:,} unknowns, {tail:.1e} unresolved")
            if loop.done():
                break
            refinement = (refinement or Refinement.of(space.mesh)).bisect(rough > MARKED * rough.max())
            finer = start.on(refinement, space.order)
            if loop.done(False, "it can afford no finer mesh" if finer.space.size > work else ""):
                break
    return elements, forcing


def _round(elements: Elements, probes: Array) -> Elements:
    """With smaller cells round these points, as far as is affordable."""
    start = elements
    for _ in range(HALVINGS if len(probes) else 0):
        refinement = elements.refinement or Refinement.of(elements.space.mesh)
        mesh = refinement.mesh
        gaps = scipy.spatial.KDTree(mesh.frame.to_local(np.nan_to_num(probes))).query(
            mesh.corners.mean(axis=1)
        )[0]
        marked = gaps < NEAR * mesh.lengths
        marked[located(mesh, probes).cells] = True
        finer = elements.on(refinement.bisect(marked), elements.space.order)
        if finer.space.size > start.space.size + ADDED[mesh.dimension]:
            break
        elements = finer
    return elements


def graded(elements: Elements, forcing: Forcing, share: float = 1.0) -> Elements:
    """With a vertex at each point load, and layers round it down to this share of SMALLEST."""
    if not len(places := load_points(forcing.loads)):
        return elements
    start = refinement = elements.refinement or Refinement.of(elements.space.mesh)
    dimension, order = start.mesh.dimension, elements.space.order
    smallest, ends = share * SMALLEST[dimension] * start.mesh.diameter, simplex.edges(dimension)

    def fits(refinement: Refinement, order: int) -> bool:
        return space_for(elements.problem, refinement, order).size <= elements.space.size + ADDED[dimension]

    for _ in range(STEPS):
        points = located(mesh := refinement.mesh, places)
        weights, cells = points.barycentric[:, 0], points.cells
        edge = weights[:, ends].min(axis=2).argmax(axis=1)  # between the two nearest vertices
        pair = np.take_along_axis(weights, ends[edge], axis=1)
        wanted = (mesh.lengths[cells] > smallest) & ((dimension > 1) | (pair.min(axis=1) > ON_VERTEX))
        if not wanted.any():
            break
        cut, (edges, own) = wanted & (pair.min(axis=1) > SLIVER), mesh.entities(2)
        fractions = np.zeros(len(edges))
        fractions[own[cells, edge][cut]] = (pair[:, 1] / pair.sum(axis=1))[cut]
        vertices = mesh.cells[cells, weights.argmax(axis=1)][wanted & ~cut]
        finer = refinement.split(fractions).grade(vertices[:, None])
        if not fits(finer, min(order, LOWEST)):
            log.info("The point loads are too many to grade the mesh any further")
            break
        refinement = finer
    while order > LOWEST and not fits(refinement, order):
        order -= 1
    return elements if refinement is start else elements.on(refinement, order)
