"""Refinement by many halvings at once: toward a material's spots and poles, and into a potential's wells."""

from dataclasses import dataclass
from math import gamma, pi

import numpy as np
from scipy.spatial import KDTree

from basisgen.arrays import Array
from basisgen.elements.hidden import DEPTHS, FACET_DEGREE, Hidden, findings, skins, spots
from basisgen.elements.search import SMALLEST, extent, lengths, whole, widths
from basisgen.geometry import simplex
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import Quadrature, Sites, quadrature
from basisgen.geometry.refine import GRADING, Refinement
from basisgen.materials import Material
from basisgen.operators import Operator

MOST_ADDED = {1: 2000, 2: 1500, 3: 3000}  # cells in one zoom, by dimension
ZOOMS = 3  # a spot is seldom still hidden after the first
COARSER = 3.0  # a cell may be this many times longer than the patch in which the search saw a spot
LAYERS = {1: 6, 2: 3, 3: 1}  # under a facet in one round, by dimension
WALL = 300.0  # a potential's range in a cell, in units of c / h²: elements of order 8 follow this much
WELL_CELLS = {1: 20, 2: 60, 3: 200}  # by dimension: more such cells line a wide well, which needs no zoom


@dataclass(frozen=True, eq=False)
class Targets:
    """Points, and how long the cells round each should be."""

    cells: Array  # that hold them now
    points: Array
    sizes: Array


def at_spots(found: Hidden, chosen: Array) -> Targets:
    """Of those chosen, but for the lines and sheets, which would take too many cells."""
    chosen = chosen & found.compact
    cells = found.sites.cells[chosen]
    sizes = np.minimum(COARSER * found.sizes[chosen], 0.7 * found.sites.mesh.lengths[cells])
    return Targets(cells, found.sites.points[chosen], sizes)


def at_every_spot(refinement: Refinement, material: Material, degree: int) -> Refinement:
    """Until a rule of this degree sees them."""
    for _ in range(ZOOMS):
        if not material.varies or (found := spots(material, quadrature(refinement.mesh, degree))) is None:
            break
        refinement = zoom(refinement, [at_spots(found, found.contrasts > 1e-6)])
    return refinement


def at_poles(material: Material, rule: Quadrature, halvings: Array) -> list[Targets]:
    """Of those in the cells that have `halvings`. A formula such as sin(x)/x only seems to have one."""
    mesh, found = rule.mesh, findings(material, rule.mesh)
    found = found.take(found.poles & (halvings[found.cells] > 0))
    if not len(found.cells):
        return []
    sites = Sites(mesh, found.cells, found.corners.mean(axis=1, keepdims=True))
    seen = material.unchecked(rule.take(found.cells)).reshape(-1, rule.each)
    real = ~(np.abs(material.unchecked(sites) - seen.mean(axis=1)) < 1.5 * np.ptp(seen, axis=1))
    sizes = mesh.lengths[found.cells] / 2.0 ** halvings[found.cells]
    sizes = np.maximum(sizes, 3 * lengths(mesh, found.cells, found.corners).max(axis=1))
    return [Targets(found.cells[real], sites.points[real], sizes[real])]


def skinned_facets(material: Material, rule: Quadrature) -> Array:
    """(cell, facet): those with a thin layer all along them; in 2D and 3D, of the boundary alone."""
    mesh, found = rule.mesh, skins(material, rule, flanks=False)
    if found is None:
        return np.zeros(mesh.facets.shape, dtype=bool)
    places, counts = found.sites.barycentric[:, 0], np.zeros((*mesh.facets.shape, len(DEPTHS)))
    depths = np.abs(np.log(places.min(axis=1, keepdims=True) / DEPTHS)).argmin(axis=1)
    np.add.at(counts, (found.sites.cells, places.argmin(axis=1), depths), 1)
    return (counts.max(axis=2) >= len(simplex.rule(mesh.dimension - 1, FACET_DEGREE)[1])) & (
        mesh.boundary | (mesh.dimension == 1)
    )


def under_facets(refinement: Refinement, material: Material, order: int) -> Refinement:
    """Adds thin layers of cells along the facets under which the material has one of its own."""
    for _ in range(LAYERS[refinement.mesh.dimension]):
        mesh, rule = refinement.mesh, quadrature(refinement.mesh, 2 * order + 2)
        facets = skinned_facets(material, rule)
        facets &= widths(mesh, rule.cells, whole(mesh, rule.cells))[:, None] > SMALLEST * extent(mesh)
        cells, sides = np.nonzero(facets)
        on = np.isin(mesh.entities(2)[0], mesh.cells[cells][np.arange(mesh.dimension + 1) != sides[:, None]])
        refinement = refinement.split(
            np.select([on.all(axis=1), *on.T], [0.5 * (mesh.dimension == 1), GRADING, 1 - GRADING])
        )
    return refinement


def into_wells(refinement: Refinement, operator: Operator, modes: int) -> Refinement:
    """Halves the cells in which the potential may hold the modes, while it is a wall to their polynomials."""
    potential, dimension = operator.potential, refinement.mesh.dimension
    while potential is not None and potential.varies:
        mesh, rule = refinement.mesh, quadrature(refinement.mesh, 4)
        values, densities, stiffnesses = (
            each.reshape(-1, rule.each)
            for each in (potential.at(rule), operator.density.at(rule), operator.softest(rule))
        )
        across = widths(mesh, rule.cells, whole(mesh, rule.cells))
        marked = np.ptp(values, axis=1) * across**2 > WALL * stiffnesses.max(axis=1)
        marked &= across > SMALLEST * extent(mesh)
        if marked.any():
            found = findings(potential, mesh, 0)
            marked[found.cells] &= (
                found.low <= weyl_level(operator, rule, modes) * densities.mean(axis=1)[found.cells]
            )
        if not 0 < marked.sum() <= WELL_CELLS[dimension] or len(mesh.cells) > MOST_ADDED[dimension]:
            break
        refinement = refinement.bisect(marked, long=1)
    return refinement


def weyl_level(operator: Operator, rule: Quadrature, modes: float) -> float:
    """The eigenvalue of this many modes, by Weyl's law with the local wavenumber √((λρ − V)/c)."""
    half, density = rule.mesh.dimension / 2, operator.density.at(rule)
    floors = operator.potential.at(rule) / density if operator.potential else np.zeros(len(rule))
    weights = rule.weights * (density / operator.softest(rule) / (4 * pi)) ** half / gamma(half + 1)
    rises = floors - floors.min()
    height = rises.max() + (modes / weights.sum()) ** (1 / half)
    for power in 2.0 ** np.arange(6, -5, -1):
        if weights @ np.maximum(height / 2**power - rises, 0) ** half > modes:
            height /= 2**power
    return float(floors.min() + height)


def zoom(refinement: Refinement, targets: list[Targets]) -> Refinement:
    if not any(len(each.sizes) for each in targets):
        return refinement
    mesh = refinement.mesh
    points = np.concatenate([each.points for each in targets])
    sizes = np.concatenate([each.sizes for each in targets]).clip(min=SMALLEST * extent(mesh))
    most = len(mesh.cells) + MOST_ADDED[mesh.dimension]
    while len(mesh.cells) < most:
        owners = _holders(mesh, points)
        long = mesh.lengths[owners] > sizes
        if not long.any():
            break
        points, sizes, marked = points[long], sizes[long], np.isin(np.arange(len(mesh.cells)), owners[long])
        refinement = refinement.bisect(marked, long=1)
        mesh = refinement.mesh
    return refinement


def _holders(mesh: Mesh, points: Array) -> Array:
    """(point,): the cell that it is furthest within, with cells taken as straight."""
    count = min(len(mesh.cells), 12 * mesh.dimension**2)
    near = KDTree(mesh.corners.mean(axis=1)).query(points, count)[1].reshape(len(points), count)
    cells, index = np.unique(near, return_inverse=True)
    edges = mesh.corners[cells, 1:] - mesh.corners[cells, :1]
    index, offsets = index.reshape(near.shape), points[:, None] - mesh.corners[near, 0]
    places = np.einsum("pca,pcar->pcr", offsets, np.linalg.pinv(edges)[index])
    gaps = np.linalg.norm(offsets - np.einsum("pcr,pcra->pca", places, edges[index]), axis=2)  # on a surface
    depths = np.minimum(places.min(axis=2), 1 - places.sum(axis=2)) - gaps / mesh.lengths[near]
    return near[np.arange(len(points)), depths.argmax(axis=1)]
