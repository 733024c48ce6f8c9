"""The parts of a material that a quadrature rule does not see, and what they might do to an eigenvalue."""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import factorial

import numpy as np

from basisgen.expressions.syntax import Operation
from basisgen.fem.materials.search import ON_FACET, WORK, Findings, centres, extent, search, whole, widths
from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, Quadrature, in_every_cell
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array

SEEN = 6  # points of a rule in a patch: as many as the search has samples there
FLANKS = 3  # times the range that a rule sees: up to this, fewer points detect a smooth bump by its flanks
FEWEST = SEEN / 16  # points of a rule in a patch: with fewer, not even the flanks are seen
TAILS = 0.5  # of the highest feature that the rule sees: a lower one may be its tail
DEPTHS = 0.03 / 4.0 ** np.arange(16)  # barycentric: where the layer under a facet is probed
FACET_DEGREE = 5  # of the rule by which the probes are spread over it
TRAP = 10.0  # (wavenumber × breadth)², at which a ball begins to hold a mode
LARGEST, CONTRAST = 1e100, 1e-12  # bounds are cut to this size and this ratio, to keep products finite
NOISE = 1e-9  # relative: a value that strays by less may be rounding


def varying_materials(problem: Eigenproblem) -> list[Material]:
    return [material for material in problem.operator.materials if material.varies]


def varying_potential(problem: Eigenproblem) -> Material | None:
    potential = problem.operator.potential
    return potential if potential and potential.varies else None


@lru_cache(maxsize=3)
def findings(material: Material, mesh: Mesh, work: float = WORK) -> Findings:
    """The search of a material that varies."""
    labels = np.where(np.isin(mesh.regions, list(material.regions)), mesh.regions, -1)
    # A modulus that all but vanishes at a point is gentle there, but its compliance has a spot.
    inverted = material.bounds[0] == 0 and material.name != "density"
    parts = []
    for label in np.unique(labels).tolist():
        cells = np.flatnonzero(labels == label)
        program = material.regions.get(label, material.default).program
        program = (1.0, *program, Operation("/", 2)) if inverted else program
        parts.append(search(program, mesh, cells, whole(mesh, cells), work))
    found = Findings.joined(parts)
    if not inverted:
        return found
    least, most = found.low.clip(1 / LARGEST, LARGEST), found.high.clip(1 / LARGEST, LARGEST)
    least = np.maximum(least, CONTRAST * most)
    heights = np.minimum(found.heights, most) / least / most
    return replace(found, low=1 / most, high=1 / least, heights=heights)


@dataclass(frozen=True, eq=False)
class Hidden:
    """Small volumes in which a material may be far from what the rule takes it for."""

    material: Material
    located: Points  # one in each
    shares: Array  # of its cell
    sizes: Array  # its breadth, or zero for a piece of a thin layer
    heights: Array
    low: Array  # bounds on the material
    high: Array
    compact: Array  # whether it is part of a spot, not of a line, a sheet or a layer

    @property
    def volumes(self) -> Array:
        return self.shares * self.located.measure[:, 0] / factorial(self.located.mesh.dimension)

    def by_cell(self, amounts: Array) -> Array:
        result = np.zeros((len(self.located.mesh.cells), *amounts.shape[1:]))
        np.add.at(result, self.located.cells, amounts)
        return result

    @property
    def contrasts(self) -> Array:
        """The heights, over the distance to the material's nearest limit."""
        least, most = self.material.bounds
        distances = np.minimum(self.low - least, most - self.high)
        return self.heights / np.maximum(distances, CONTRAST * self.heights)

    def traps(self, problem: Eigenproblem, values: Array) -> Array:
        """(volume, mode): how far below each eigenvalue a mode that lived only there might lie, or zero."""
        operator, areas = problem.operator, (self.sizes**2 * self.compact)[:, None]
        density = operator.density.at(self.located)[:, None]
        scale = density / problem.softest(self.located)[:, None] * areas  # (wavenumber × breadth)² over λ
        if self.material is operator.potential:
            depths = np.minimum(values - self.low[:, None] / density, self.heights[:, None] / density)
            return np.where(depths * scale > TRAP, depths, 0)
        own, heavy = self.material.unchecked(self.located), self.material is operator.density
        slowing = self.high / own if heavy else own / np.maximum(self.low, CONTRAST * own)
        phases = np.abs(values) * scale * np.minimum(np.abs(slowing), self.contrasts)[:, None]
        return np.where(phases > TRAP, np.abs(values) * phases / TRAP, 0)


def spots(material: Material, rule: Quadrature) -> Hidden | None:
    """Those too small for the rule, and places where one may be."""
    mesh, found = rule.mesh, findings(material, rule.mesh)
    found = found.take(found.heights > 0)
    points = found.shares * rule.each
    missed = points < SEEN
    if missed.any() and not material.switches:
        cells, index = np.unique(found.cells, return_inverse=True)
        seen = material.unchecked(rule.take(cells)).reshape(len(cells), -1)
        low, high = seen.min(axis=1)[index], seen.max(axis=1)[index]
        beyond = np.maximum(found.high - high, low - found.low)
        missed &= (beyond > FLANKS * (high - low)) | (points < FEWEST)
        # The search goes a few halvings deeper in a bump's tails than at its top, which the rule does see.
        tails = found.heights < TAILS * found.heights[~missed & ~found.doubted].max(initial=0)
        missed &= ~tails | (points < SEEN / 8**mesh.dimension)
    found = found.take(missed | found.doubted)
    if not len(found.cells):
        return None
    located = centres(mesh, found.cells, found.corners)
    sizes = 2 * widths(mesh, found.cells, found.corners)
    heights, low, high = (np.clip(each, -LARGEST, LARGEST) for each in (found.heights, found.low, found.high))
    return Hidden(material, located, found.shares, sizes, heights, low, high, ~found.chained)


@lru_cache(maxsize=3)
def _under_facets(material: Material, mesh: Mesh) -> tuple[Array, Array, Array, Array]:
    """Probes and their shares of a cell; and by cell, their values and whether they are clear of rounding."""
    sides = mesh.dimension + 1
    places, weights = simplex.rule(mesh.dimension - 1, FACET_DEGREE)
    points = np.concatenate(
        [np.insert((1 - depth) * places, side, depth, axis=1) for side in range(sides) for depth in DEPTHS]
    )
    weights = np.tile(np.outer(np.log(4) * mesh.dimension * DEPTHS, weights / weights.sum()).ravel(), sides)
    values = material.unchecked(in_every_cell(mesh, points)).reshape(-1, len(points))
    distances = np.outer(widths(mesh), points.min(axis=1))
    return points, weights, values, distances > ON_FACET * extent(mesh)


def facet_layers(material: Material, rule: Quadrature, flanks: bool = True) -> Hidden | None:
    """Layers between a facet and the rule's nearest points, as where a facet just misses a jump.

    `flanks` adds what strays less far in the same cells.
    """
    mesh = rule.mesh
    points, weights, near, clear = _under_facets(material, mesh)
    seen = rule.by_cell(material.unchecked(rule))
    low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)
    floor = low**2 / high if material.bounds[0] == 0 else 2 * low - high
    noise = NOISE * np.abs(seen).max(axis=1, keepdims=True)
    near = np.where(clear, near, low)
    strays = (near < floor - noise) | (near > 2 * high - low + noise)
    if flanks:
        strays = strays.any(axis=1, keepdims=True) & ((near < low - noise) | (near > high + noise))
    cells, index = np.nonzero(strays & (near > material.bounds[0]) & (near < material.bounds[1]))
    if not len(cells):
        return None
    near, nearest = near[cells, index], np.clip(near, low, high)[cells, index]
    bounds = np.minimum(near, nearest), np.maximum(near, nearest)
    located, sizes = Points(mesh, cells, points[index, None]), np.zeros(len(cells))
    return Hidden(material, located, weights[index], sizes, np.abs(near - nearest), *bounds, sizes > 0)


def hidden(material: Material, rule: Quadrature) -> list[Hidden]:
    found = (spots(material, rule), facet_layers(material, rule)) if material.varies else ()
    return [part for part in found if part is not None]
