"""Meshes whose facets follow the jumps of the materials' formulas, and their thin layers.

Across a thin layer a material changes steeply but smoothly, as at a tanh interface.
Cells that lie along such a layer resolve it with several times fewer unknowns than bisected ones do.
"""

from functools import partial

import numpy as np

from basisgen.expressions.switches import is_straight
from basisgen.fem.materials.features import Side, jumps, sides
from basisgen.fem.materials.hidden import findings, varying_materials
from basisgen.mesh import bending
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.mesh.refine import Refinement, edge_places
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array

MOST_SIDES = 16  # more would cut the mesh into too many cells

FLANK = 0.07  # a layer ends where the slope has fallen to this share of its peak
THIN = 0.3  # of an edge's length: a layer that covers more of every edge is left to the order
_SAMPLES, _PER_EDGE = 100_000, (17, 401)  # of the slope: in all, for speed; and the range on one edge
_INSET, _STEP = 1e-4, 1e-6  # barycentric; keeps a difference from reaching across a jump that a facet follows
LEAST_CHANGE, LEAST_POTENTIAL = 0.3, 10  # that matter: relative; and against the lowest kinetic energy
CENTRAL = 0.485  # of an edge, from its middle: a split nearer to an end would make a sliver


def first_jumps(problem: Eigenproblem, refinement: Refinement, zoomed: bool) -> Refinement:
    """The whole of each straight side is followed, so that the corners become vertices.

    In a mesh that has been `zoomed` toward a spot, that is done only near the jumps.
    """
    for material in problem.operator.materials:
        lines = sides(material)
        for side in lines if 1 < len(lines) <= MOST_SIDES else ():
            if is_straight(side.switch) or not _can_bend(problem):
                near = _steep_edges(material, refinement.mesh) if zoomed else 1
                refinement = refinement.split(near * jumps(side, refinement.mesh))
    if has_curves(problem) and (refinement := _bend(problem, refinement, fresh=True)).bent:
        return refinement
    followed = _split(problem, _split(problem, refinement))
    if _can_bend(problem) and _jumps_curve(problem, followed):  # a straight line is a curve in a curved cell
        return _bend(problem, refinement, fresh=True)
    return followed


def follow_jumps(problem: Eigenproblem, refinement: Refinement, zoomed: bool) -> Refinement:
    """After a round's refinement, which may have `zoomed` toward a curve that is yet to be followed."""
    if refinement.bent or has_curves(problem):
        refinement = _bend(problem, refinement, fresh=zoomed)
    return refinement if refinement.bent else _split(problem, refinement)


def piece_by_piece(problem: Eigenproblem, refinement: Refinement) -> bool:
    """Whether a jump curves where cells cannot be bent, as on a curved surface."""
    return not _can_bend(problem) and _jumps_curve(problem, refinement)


def _steep_edges(material: Material, mesh: Mesh) -> Array:
    """(edge,): those of the cells in which it may jump."""
    found, own = findings(material, mesh, 0), mesh.entities(2)[1]
    return np.isin(np.arange(own.max() + 1), own[found.cells[found.steep]])


def _sides(problem: Eigenproblem) -> list[Side]:
    found = {side.switch: side for material in problem.operator.materials for side in sides(material)}
    return list(found.values())


def _can_bend(problem: Eigenproblem) -> bool:
    mesh = problem.domain.mesh
    return mesh.axes == mesh.dimension > 1 and 0 < len(_sides(problem)) <= MOST_SIDES


def has_curves(problem: Eigenproblem) -> bool:
    """Whether a formula switches on a curve or a curved surface, which cells can be bent along."""
    return _can_bend(problem) and not all(is_straight(side.switch) for side in _sides(problem))


def _bend(problem: Eigenproblem, refinement: Refinement, fresh: bool) -> Refinement:
    ordered = sorted(_sides(problem), key=lambda side: not is_straight(side.switch))
    levels: list[bending.Level] = [partial(side.level, refinement.mesh.frame) for side in ordered]
    for index, level in enumerate(levels):
        if fresh and not is_straight(ordered[index].switch):
            refinement = bending.resolve(refinement, level, levels[:index])
        refinement = bending.follow(refinement, level, levels[:index])
    return refinement


def _split(problem: Eigenproblem, refinement: Refinement) -> Refinement:
    for material in varying_materials(problem):
        refinement = refinement.split(jumps(material, refinement.mesh))
    return refinement


def _jumps_curve(problem: Eigenproblem, refinement: Refinement) -> bool:
    """Whether halving the cells of a mesh that follows the jumps finds more of them."""
    if not any(map(sides, problem.operator.materials)):
        return False
    finer = refinement.bisect(np.ones(len(refinement.mesh.cells), dtype=bool))
    return _split(problem, finer) is not finer


def follow_layers(problem: Eigenproblem, refinement: Refinement) -> Refinement:
    """Splits the edges along both flanks of each material's steepest layer, if that is thin."""
    for material in varying_materials(problem):
        refinement = _follow(material, refinement)
    return refinement


def _follow(material: Material, refinement: Refinement) -> Refinement:
    slopes, diameter = _slopes(material, refinement.mesh), refinement.mesh.diameter
    level = FLANK * np.minimum(slopes[:, 1:], slopes[:, :-1]).max()
    if level * diameter < (LEAST_CHANGE if material.bounds[0] > -np.inf else LEAST_POTENTIAL / diameter**2):
        return refinement
    through_peak = slopes.max(axis=1) > 0.5 * level / FLANK
    if (slopes[through_peak] > level).mean(axis=1).min() > THIN:
        return refinement
    refinement = refinement.split(_crossings(slopes / level))
    return refinement.split(_crossings(_slopes(material, refinement.mesh) / level))  # the other flank


def _slopes(material: Material, mesh: Mesh) -> Array:
    """(edge, sample): the size of the gradient along each edge of `mesh.entities(2)`."""
    (cells, ends), corners = edge_places(mesh), np.eye(mesh.dimension + 1)
    fractions = np.linspace(0, 1, int(np.clip(_SAMPLES // len(cells), *_PER_EDGE)))[:, None]
    result = np.empty((len(cells), len(fractions)))
    for start, stop in np.unique(ends, axis=0):  # edges that lie alike in their cells share their points
        alike = (ends == [start, stop]).all(axis=(1, 2))
        chosen = cells[alike]
        places = (1 - _INSET) * ((1 - fractions) * start + fractions * stop) + _INSET / len(corners)
        points = [Points(mesh, chosen, (places + _STEP * step)[None]) for step in corners - corners[0]]
        with np.errstate(all="ignore"):
            values = np.array([material.unchecked(each) for each in points])
            values = np.log(values) if material.bounds[0] == 0 else values
            along = ((values[1:] - values[0]) / _STEP).T.reshape(len(chosen), -1, 1, mesh.dimension)
            result[alike] = np.linalg.norm(along @ points[0].inverse, axis=(2, 3))
    return np.nan_to_num(result, posinf=0)


def _crossings(ratios: Array) -> Array:
    """(edge,): the first fraction, clear of both ends, at which each row passes 1; or 0."""
    heights = np.log(ratios + 1e-30)
    steps = heights.shape[1] - 1
    before, after = heights[:, :-1], heights[:, 1:]
    fractions = (np.arange(steps) + before / np.where(before * after < 0, before - after, np.inf)) / steps
    found = (before * after < 0) & (np.abs(fractions - 0.5) < CENTRAL)
    return np.where(found.any(axis=1), fractions[np.arange(len(found)), found.argmax(axis=1)], 0)
