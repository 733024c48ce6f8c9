"""Thin layers across which a material changes steeply but smoothly, as at a tanh interface.

Cells that lie along such a layer resolve it with several times fewer unknowns than bisected ones do.
"""

import numpy as np

from basisgen.fem.materials.hidden import varying_materials
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.mesh.refine import Refinement, edge_places
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array

FLANK = 0.07  # a layer ends where the slope has fallen to this share of its peak
THIN = 0.3  # of an edge's length: a layer that covers more of every edge is left to the order
_SAMPLES, _PER_EDGE = 100_000, (17, 401)  # of the slope: in all, for speed; and the range on one edge
_INSET, _STEP = 1e-4, 1e-6  # barycentric; keeps a difference from reaching across a jump that a facet follows
LEAST_CHANGE, LEAST_POTENTIAL = 0.3, 10  # that matter: relative; and against the lowest kinetic energy
CENTRAL = 0.485  # of an edge, from its middle: a split nearer to an end would make a sliver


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
