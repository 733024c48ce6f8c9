"""The parts of a material that a quadrature rule does not see, and what they might do to an eigenvalue."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from basisgen.expressions.syntax import Operation
from basisgen.fem.materials.search import ON_FACET, WORK, Findings, extent, search, whole, widths
from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, Quadrature, in_every_cell
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array

SEEN = 6  # points of a rule in a patch: as many as the search has samples there
FLANKS = (
    3  # times the range that a rule sees: up to this, a smooth bump's flanks give it away to fewer points
)
TAILS = 0.5  # of the highest feature that the rule sees: a lower one may be its tail
DEPTHS = 0.03 / 4.0 ** np.arange(16)  # barycentric: where the layer under a facet is probed
FACET_DEGREE = 5  # of the rule by which the probes are spread over it
TRAP = 10.0  # (wavenumber × breadth)², at which a ball begins to hold a mode


@lru_cache(maxsize=3)
def findings(material: Material, mesh: Mesh, work: float = WORK) -> Findings:
    """The search of a material that varies."""
    labels = np.where(np.isin(mesh.regions, list(material.regions)), mesh.regions, -1)
    # A modulus that all but vanishes at a point is gentle there, but its compliance has a spot.
    inverted = material.bounds[0] == 0 and material.name != "density"
    parts = []
    for label in np.unique(labels).tolist():
        cells, program = (
            np.flatnonzero(labels == label),
            material.regions.get(label, material.default).program,
        )
        program = (1.0, *program, Operation("/", 2)) if inverted else program
        parts.append(search(program, mesh, cells, whole(mesh, cells), work))
    found = Findings.joined(parts)
    if not inverted:
        return found
    least, most = found.low.clip(1e-100, 1e100), found.high.clip(1e-100, 1e100)
    least = np.maximum(least, 1e-12 * most)
    return replace(
        found, low=1 / most, high=1 / least, heights=np.minimum(found.heights, most) / least / most
    )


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
        return (
            self.shares * self.located.measure[:, 0] * simplex.rule(self.located.mesh.dimension, 1)[1].sum()
        )

    def by_cell(self, amounts: Array) -> Array:
        result = np.zeros((len(self.located.mesh.cells), *amounts.shape[1:]))
        np.add.at(result, self.located.cells, amounts)
        return result

    @property
    def contrasts(self) -> Array:
        """The heights, over the distance to the material's nearest limit."""
        least, most = self.material.bounds
        return self.heights / np.maximum(np.minimum(self.low - least, most - self.high), 1e-12 * self.heights)

    def traps(self, problem: Eigenproblem, values: Array) -> Array:
        """(volume, mode): how far below each eigenvalue a mode that lived only there might lie, or zero."""
        operator = problem.operator
        density, stiffness = (
            operator.density.at(self.located)[:, None],
            problem.softest(self.located)[:, None],
        )
        areas = self.sizes**2 * self.compact
        if self.material is operator.potential:
            depths = np.minimum(values - self.low[:, None] / density, self.heights[:, None] / density)
            return np.where(depths * density / stiffness * areas[:, None] > TRAP, depths, 0)
        own = self.material.unchecked(self.located)
        slowing = (
            self.high / own if self.material is operator.density else own / np.maximum(self.low, 1e-12 * own)
        )
        phases = (
            np.abs(values)
            * density
            / stiffness
            * (np.minimum(np.abs(slowing), self.contrasts) * areas)[:, None]
        )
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
        missed &= (np.maximum(found.high - high, low - found.low) > FLANKS * (high - low)) | (
            points < SEEN / 16
        )
        # The search goes a few halvings deeper in a bump's tails than at its top, which the rule does see.
        tails = found.heights < TAILS * found.heights[~missed & ~found.doubted].max(initial=0)
        missed &= ~tails | (points < SEEN / 8**mesh.dimension)
    found = found.take(missed | found.doubted)
    if not len(found.cells):
        return None
    located = Points(mesh, found.cells, found.corners.mean(axis=1, keepdims=True))
    sizes = 2 * widths(mesh, found.cells, found.corners)
    heights, low, high = (np.clip(each, -1e100, 1e100) for each in (found.heights, found.low, found.high))
    return Hidden(material, located, found.shares, sizes, heights, low, high, ~found.chained)


@lru_cache(maxsize=3)
def _under_facets(material: Material, mesh: Mesh) -> tuple[Array, Array, Array, Array]:
    """Probes and their shares of a cell; and by cell, their values and whether they are clear of rounding."""
    sides, cells = mesh.dimension + 1, np.arange(len(mesh.cells))
    places, weights = simplex.rule(mesh.dimension - 1, FACET_DEGREE)
    points = np.concatenate(
        [np.insert((1 - depth) * places, side, depth, axis=1) for side in range(sides) for depth in DEPTHS]
    )
    weights = np.tile(np.outer(np.log(4) * mesh.dimension * DEPTHS, weights / weights.sum()).ravel(), sides)
    values = material.unchecked(in_every_cell(mesh, points)).reshape(len(cells), -1)
    distances = np.outer(widths(mesh, cells, whole(mesh, cells)), points.min(axis=1))
    return points, weights, values, distances > ON_FACET * extent(mesh)


def skins(material: Material, rule: Quadrature, flanks: bool = True) -> Hidden | None:
    """Layers between a facet and the rule's nearest points, as where a facet just misses a jump.

    `flanks` adds what strays less far in the same cells.
    """
    mesh = rule.mesh
    points, weights, near, clear = _under_facets(material, mesh)
    seen = material.unchecked(rule).reshape(-1, rule.each)
    low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)
    floor = low**2 / high if material.bounds[0] == 0 else 2 * low - high
    noise = 1e-9 * np.abs(seen).max(axis=1, keepdims=True)
    near = np.where(clear, near, low)
    strays = (near < floor - noise) | (near > 2 * high - low + noise)
    if flanks:
        strays = strays.any(axis=1, keepdims=True) & ((near < low - noise) | (near > high + noise))
    cells, index = np.nonzero(strays & (near > material.bounds[0]) & (near < material.bounds[1]))
    if not len(cells):
        return None
    near, nearest = near[cells, index], np.clip(near, low, high)[cells, index]
    bounds = np.minimum(near, nearest), np.maximum(near, nearest)
    located = Points(mesh, cells, points[index, None])
    return Hidden(
        material, located, weights[index], np.zeros(len(cells)), np.abs(near - nearest), *bounds, cells < 0
    )


def hidden(material: Material, rule: Quadrature) -> list[Hidden]:
    found = (spots(material, rule), skins(material, rule)) if material.varies else ()
    return [part for part in found if part is not None]
