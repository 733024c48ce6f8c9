"""Refinement by many halvings at once: toward a material's spots and poles, and into a potential's wells."""

from dataclasses import dataclass
from math import gamma, pi

import numpy as np
from scipy.spatial import KDTree

from basisgen.fem.materials.hidden import (
    DEPTHS,
    FACET_DEGREE,
    Hidden,
    facet_layers,
    findings,
    spots,
    varying_potential,
)
from basisgen.fem.materials.search import SMALLEST, centres, extent, lengths, widths
from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.mesh.refine import GRADING, Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array

MOST_ADDED = {1: 2000, 2: 1500, 3: 3000}  # cells in one zoom, by dimension
ZOOMS = 3  # a spot is seldom still hidden after the first
COARSER = 3.0  # a cell may be this many times longer than the patch in which the search saw a spot
LAYERS = {1: 6, 2: 3, 3: 1}  # under a facet in one round, by dimension
WALL = 300.0  # a potential's range in a cell, in units of c / h²: elements of order 8 follow this much
WELL_CELLS = {1: 20, 2: 60, 3: 200}  # by dimension: more such cells line a wide well, which needs no zoom
SHORTER = 0.7  # of its length: a cell that hides a spot is halved at least once
FAINT = 1e-6  # the contrast of a spot that is not worth a zoom
POLE = 1.5  # times the range that a rule sees: a value further from the mean is a true pole's
CANDIDATES = 12  # times the dimension squared: the nearest cells, among which a point's own is sought


@dataclass(frozen=True, eq=False)
class Targets:
    """Points, and how long the cells round each should be."""

    cells: Array  # that hold them now
    points: Array
    sizes: Array

    def __len__(self) -> int:
        return len(self.sizes)


def at_spots(found: Hidden, chosen: Array) -> Targets:
    """Of those chosen, but for the lines and sheets, which would take too many cells."""
    chosen = chosen & found.compact
    cells = found.located.cells[chosen]
    sizes = np.minimum(COARSER * found.sizes[chosen], SHORTER * found.located.mesh.lengths[cells])
    return Targets(cells, found.located.positions[chosen], sizes)


def at_every_spot(refinement: Refinement, material: Material, degree: int) -> Refinement:
    """Until a rule of this degree sees them."""
    for _ in range(ZOOMS):
        if not material.varies or (found := spots(material, quadrature(refinement.mesh, degree))) is None:
            break
        refinement = zoom(refinement, [at_spots(found, found.contrasts > FAINT)])
    return refinement


def at_poles(material: Material, rule: Quadrature, halvings: Array) -> list[Targets]:
    """Of those in the cells that have `halvings`. A formula such as sin(x)/x only seems to have one."""
    mesh, found = rule.mesh, findings(material, rule.mesh)
    found = found.take(found.poles & (halvings[found.cells] > 0))
    if not len(found.cells):
        return []
    points = centres(mesh, found.cells, found.corners)
    seen = material.unchecked(rule.take(found.cells)).reshape(-1, rule.each)
    real = ~(np.abs(material.unchecked(points) - seen.mean(axis=1)) < POLE * np.ptp(seen, axis=1))
    sizes = mesh.lengths[found.cells] / 2.0 ** halvings[found.cells]
    sizes = np.maximum(sizes, 3 * lengths(mesh, found.cells, found.corners).max(axis=1))
    return [Targets(found.cells[real], points.positions[real], sizes[real])]


def layered_facets(material: Material, rule: Quadrature) -> Array:
    """(cell, facet): those with a thin layer all along them; in 2D and 3D, of the boundary alone."""
    mesh, found = rule.mesh, facet_layers(material, rule, flanks=False)
    if found is None:
        return np.zeros(mesh.facets.shape, dtype=bool)
    places, counts = found.located.barycentric[:, 0], np.zeros((*mesh.facets.shape, len(DEPTHS)))
    depths = np.abs(np.log(places.min(axis=1, keepdims=True) / DEPTHS)).argmin(axis=1)
    np.add.at(counts, (found.located.cells, places.argmin(axis=1), depths), 1)
    probes = len(simplex.rule(mesh.dimension - 1, FACET_DEGREE)[1])
    return (counts.max(axis=2) >= probes) & (mesh.boundary | (mesh.dimension == 1))


def under_facets(refinement: Refinement, material: Material, order: int) -> Refinement:
    """Adds thin layers of cells along the facets under which the material has one of its own."""
    for _ in range(LAYERS[refinement.mesh.dimension]):
        mesh = refinement.mesh
        facets = layered_facets(material, quadrature(mesh, 2 * order + 2))
        cells, sides = np.nonzero(facets & (widths(mesh)[:, None] > SMALLEST * extent(mesh)))
        on = np.isin(mesh.entities(2)[0], mesh.cells[cells][np.arange(mesh.dimension + 1) != sides[:, None]])
        fractions = np.select([on.all(axis=1), *on.T], [0.5 * (mesh.dimension == 1), GRADING, 1 - GRADING])
        refinement = refinement.split(fractions)
    return refinement


def into_wells(refinement: Refinement, problem: Eigenproblem, modes: int) -> Refinement:
    """Halves the cells in which the potential may hold the modes, while it is a wall to their polynomials."""
    dimension = refinement.mesh.dimension
    while potential := varying_potential(problem):
        mesh, rule = refinement.mesh, quadrature(refinement.mesh, 4)
        values, densities, stiffnesses = (
            rule.by_cell(each(rule)) for each in (potential.at, problem.operator.density.at, problem.softest)
        )
        across = widths(mesh)
        marked = np.ptp(values, axis=1) * across**2 > WALL * stiffnesses.max(axis=1)
        marked &= across > SMALLEST * extent(mesh)
        if marked.any():
            found, level = findings(potential, mesh, 0), weyl_level(problem, rule, modes)
            marked[found.cells] &= found.low <= level * densities.mean(axis=1)[found.cells]
        if not 0 < marked.sum() <= WELL_CELLS[dimension] or len(mesh.cells) > MOST_ADDED[dimension]:
            break
        refinement = refinement.bisect(marked, long=1)
    return refinement


def _weyl_terms(problem: Eigenproblem, rule: Quadrature) -> tuple[Array, Array]:
    """w and f, with Σ w (λ − f)^(d/2) modes below λ: Weyl's law with the local wavenumber √((λρ − V)/c)."""
    half, density = rule.mesh.dimension / 2, problem.operator.density.at(rule)
    potential = problem.operator.potential
    floors = potential.at(rule) / density if potential else np.zeros(len(rule))
    return rule.weights * (density / problem.softest(rule) / (4 * pi)) ** half / gamma(half + 1), floors


def weyl_count(problem: Eigenproblem, rule: Quadrature, level: float) -> float:
    weights, floors = _weyl_terms(problem, rule)
    return float(weights @ np.maximum(level - floors, 0) ** (rule.mesh.dimension / 2))


def weyl_level(problem: Eigenproblem, rule: Quadrature, modes: float) -> float:
    """The eigenvalue of this many modes."""
    half, (weights, floors) = rule.mesh.dimension / 2, _weyl_terms(problem, rule)
    rises = floors - floors.min()
    height = rises.max() + (modes / weights.sum()) ** (1 / half)
    for power in 2.0 ** np.arange(6, -5, -1):
        if weights @ np.maximum(height / 2**power - rises, 0) ** half > modes:
            height /= 2**power
    return float(floors.min() + height)


def zoom(refinement: Refinement, targets: list[Targets]) -> Refinement:
    if not any(targets):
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
    count = min(len(mesh.cells), CANDIDATES * mesh.dimension**2)
    near = KDTree(mesh.corners.mean(axis=1)).query(points, count)[1].reshape(len(points), count)
    cells, index = np.unique(near, return_inverse=True)
    edges = mesh.corners[cells, 1:] - mesh.corners[cells, :1]
    index, offsets = index.reshape(near.shape), points[:, None] - mesh.corners[near, 0]
    places = np.einsum("pca,pcar->pcr", offsets, np.linalg.pinv(edges)[index])
    gaps = np.linalg.norm(offsets - np.einsum("pcr,pcra->pca", places, edges[index]), axis=2)  # on a surface
    depths = np.minimum(places.min(axis=2), 1 - places.sum(axis=2)) - gaps / mesh.lengths[near]
    return near[np.arange(len(points)), depths.argmax(axis=1)]
