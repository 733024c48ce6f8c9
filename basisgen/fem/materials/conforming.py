"""Meshes whose facets follow the jumps of the materials' formulas."""

from functools import partial

import numpy as np

from basisgen.expressions.switches import is_straight
from basisgen.fem.materials.features import Side, jumps, sides
from basisgen.fem.materials.hidden import findings, varying_materials
from basisgen.mesh import bending
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.refine import Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array

MOST_SIDES = 16  # more would cut the mesh into too many cells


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
    fixed = problem.domain.fields  # an array's cells must stay where they are
    return not fixed and mesh.axes == mesh.dimension > 1 and 0 < len(_sides(problem)) <= MOST_SIDES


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
