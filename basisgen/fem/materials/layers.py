"""Thin layers across which a material changes steeply but smoothly, as at a tanh interface.

Cells that lie along such a layer resolve it with several times fewer unknowns than bisected ones do.
"""

from itertools import combinations

import numpy as np

from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.mesh.refine import Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array

FLANK = 0.07  # a layer ends where the slope has fallen to this share of its peak
THIN = 0.3  # of an edge's length: a layer that covers more of every edge is left to the order
_SAMPLES = 100_000
_INSET, _STEP = 1e-4, 1e-6  # barycentric; keeps a difference from reaching across a jump that a facet follows


def follow_layers(problem: Eigenproblem, refinement: Refinement) -> Refinement:
    """Splits the edges along both flanks of each material's steepest layer, if that is thin."""
    for material in problem.operator.materials:
        if material.varies:
            refinement = _follow(material, refinement)
    return refinement


def _follow(material: Material, refinement: Refinement) -> Refinement:
    slopes = _slopes(material, refinement.mesh)
    level = FLANK * np.minimum(slopes[:, 1:], slopes[:, :-1]).max()
    if level * refinement.mesh.diameter < _significant(material, refinement.mesh):
        return refinement
    through_peak = slopes.max(axis=1) > 0.5 * level / FLANK
    if (slopes[through_peak] > level).mean(axis=1).min() > THIN:
        return refinement
    for turn in range(2):
        slopes = _slopes(material, refinement.mesh) if turn else slopes
        refinement = refinement.split(_crossings(np.log(slopes / level + 1e-30)))
    return refinement


def _significant(material: Material, mesh: Mesh) -> float:
    """The least change that matters: relative, or for a potential against the lowest kinetic energy."""
    return 0.3 if material.bounds[0] > -np.inf else 10 / mesh.diameter**2


def _slopes(material: Material, mesh: Mesh) -> Array:
    """(edge, sample): the size of the gradient along each edge of `mesh.entities(2)`."""
    _, own = mesh.entities(2)
    cells, local = np.divmod(np.unique(own, return_index=True)[1], own.shape[1])
    corners = np.eye(mesh.dimension + 1)
    ends = corners[np.array(list(combinations(range(len(corners)), 2)))]
    fractions = np.linspace(0, 1, int(np.clip(_SAMPLES // len(cells), 17, 401)))[:, None]
    result = np.empty((len(cells), len(fractions)))
    for side, (start, stop) in enumerate(ends):
        if not len(chosen := cells[local == side]):
            continue
        places = (1 - _INSET) * ((1 - fractions) * start + fractions * stop) + _INSET / len(corners)
        points = [Points(mesh, chosen, (places + _STEP * step)[None]) for step in corners - corners[0]]
        with np.errstate(all="ignore"):
            values = np.array([material.unchecked(each) for each in points])
            values = np.log(values) if material.bounds[0] == 0 else values
            along = ((values[1:] - values[0]) / _STEP).T.reshape(len(chosen), -1, 1, mesh.dimension)
            result[local == side] = np.linalg.norm(along @ points[0].inverse, axis=(2, 3))
    return np.nan_to_num(result, posinf=0)


def _crossings(heights: Array) -> Array:
    """(edge,): the first fraction, clear of both ends, at which each row changes sign; or 0."""
    steps = heights.shape[1] - 1
    before, after = heights[:, :-1], heights[:, 1:]
    fractions = (np.arange(steps) + before / np.where(before * after < 0, before - after, np.inf)) / steps
    found = (before * after < 0) & (np.abs(fractions - 0.5) < 0.485)
    return np.where(found.any(axis=1), fractions[np.arange(len(found)), found.argmax(axis=1)], 0)
