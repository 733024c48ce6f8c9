"""Looking at a material more closely than a quadrature rule does: its extremes, jumps and narrow features."""

from dataclasses import dataclass

import numpy as np

from basisgen.expressions.evaluation import evaluate
from basisgen.expressions.syntax import Program
from basisgen.fem.materials.hidden import hidden
from basisgen.fem.materials.search import ROUNDING, SMALLEST, extent
from basisgen.mesh import simplex
from basisgen.mesh.mesh import Frame, Mesh
from basisgen.mesh.quadrature import Points, Quadrature, in_every_cell
from basisgen.mesh.refine import edge_places
from basisgen.problem.materials import Material
from basisgen.support.arrays import TINY, Array

PROBES, PER_SIDE = 100_000, {1: 2000, 2: 120, 3: 24}  # in all, for speed; and the most along a cell's edge
FULLY_UNSEEN = 0.02  # the share of a cell's integral that the rule misses, at which `unseen` reaches 1
ZOOMS, SHRINK = 30, 0.4  # toward an extreme: these end at 1e-12 of the cell, just above rounding
MIDWAY, RUNAWAY = 16, 3  # an extreme that changes by this factor after that zoom is a zero or a pole
SECTIONS = (32, *[4] * 22)  # of an edge, one within another: these locate a jump to 2e-15 of it
LASTING = 0.3  # of the last step: a jump keeps its height in each section, and a slope keeps a quarter
NOISE, UNDERFLOW = 1e-9, 1e-12  # no jump is less, against the values on its edge and a potential's largest
ENDS, BESIDE, INSET = 1e-6, 1e-4, 1e-8  # barycentric offsets: from the vertices, the jump and the edge


def check_bounds(material: Material, mesh: Mesh) -> None:
    """Refuses a material that reaches its bounds anywhere in the closed domain, if only at a point."""
    if not material.varies or material.bounds[0] == -np.inf:  # a potential may have an integrable pole
        material.at(in_every_cell(mesh, simplex.rule(mesh.dimension, 4)[0]))
        return
    each = (2 * PROBES / len(mesh.cells)) ** (1 / mesh.dimension)
    steps = int(np.clip(each, 4, PER_SIDE[mesh.dimension]))
    points = in_every_cell(mesh, simplex.lattice(mesh.dimension, steps) / steps)
    values = material.at(points)
    stencil = simplex.lattice(mesh.dimension, 12) / 12
    for sign in (1, -1):
        cell, point = divmod(int((sign * values).argmin()), points.each)
        centre, trail = points.barycentric[0, point], []
        for zoom in range(ZOOMS):
            near = np.maximum(centre + SHRINK**zoom * (stencil - stencil.mean(axis=0)), 0)
            near = np.vstack([centre, near / near.sum(axis=1, keepdims=True)])
            patch = Points(mesh, np.array([cell]), near[None])
            found = material.at(patch)
            best = int((sign * found).argmin())
            centre = near[best]
            trail.append(float(found[best]))
        # A smooth extreme has long settled by now; a zero or a pole is still running away.
        if material.bounds == (0, np.inf) and (trail[MIDWAY] / trail[-1]) ** sign > RUNAWAY:
            raise material.refusal(patch, best, 0.0 if sign == 1 else np.inf)


def unseen(material: Material, rule: Quadrature) -> Array:
    """(cell,): from 0 to 1, how far the material strays beyond what the rule's points suggest."""
    seen = np.abs(material.unchecked(rule)).reshape(len(rule.cells), -1)
    size = seen.max(axis=1) if material.bounds[0] == 0 else seen.max()
    strays = sum(part.by_cell(part.shares * part.heights) for part in hidden(material, rule))
    return np.minimum(strays / (FULLY_UNSEEN * size + TINY), np.ones(len(seen)))


@dataclass(frozen=True, eq=False)
class Side(Material):
    switch: Program = ()

    def unchecked(self, points: Points) -> Array:
        return 1.0 + (evaluate(self.switch, points.coordinates) > 0)

    def level(self, frame: Frame, points: Array) -> Array:
        """The switch's value: (…, local axis) -> (…)."""
        axes = np.moveaxis(frame.to_user(points), -1, 0)
        return evaluate(self.switch, dict(zip("xyz", [*axes, 0.0, 0.0], strict=False)))


def sides(material: Material) -> list[Side]:
    """For each line on which its formula switches, a material that jumps along the whole of that line."""
    return [Side(material.name, material.default, {}, switch=each) for each in material.switches]


def jumps(material: Material, mesh: Mesh) -> Array:
    """For each edge of `mesh.entities(2)`, the fraction at which the material jumps along it, or 0."""
    cells, ends = edge_places(mesh)

    def along(edges: Array, fractions: Array, inset: float = 0.0) -> Array:
        places = (1 - fractions[..., None]) * ends[edges, :1] + fractions[..., None] * ends[edges, 1:]
        points = Points(mesh, cells[edges], (1 - inset) * places + inset / (mesh.dimension + 1))
        return np.nan_to_num(material.unchecked(points)).reshape(len(edges), -1)

    edges, result = np.arange(len(cells)), np.zeros(len(cells))
    low, width = np.full(len(edges), ENDS), 1 - 2 * ENDS
    lengths = np.linalg.norm(np.diff(ends @ mesh.corners[cells], axis=1)[:, 0], axis=1)
    step, least = np.zeros((2, len(edges)))
    for parts in SECTIONS:
        values = along(edges, low[:, None] + width * np.linspace(0, 1, parts + 1))
        if parts == SECTIONS[0]:  # on a very short edge, the rounding of the coordinates makes steps
            least = np.ptp(values, axis=1) * np.minimum(10 * ROUNDING * extent(mesh) / lengths, 0.5)
            if material.bounds[0] == -np.inf:  # a potential's tail ends in an underflow
                least += UNDERFLOW * float(np.abs(values).max())
        steps = np.abs(np.diff(values, axis=1))
        width /= parts
        low = low + width * steps.argmax(axis=1)
        noise = NOISE * np.abs(values).max(axis=1) + least[edges]
        lasting = steps.max(axis=1) > np.maximum(LASTING * step, noise)
        edges, low, step = edges[lasting], low[lasting], steps.max(axis=1)[lasting]
        if not len(edges):
            return result
    # Along an edge that lies in the interface, rounding makes jumps that are gone a little way into the cell.
    beside = along(edges, np.clip(low[:, None] + [-BESIDE, BESIDE], 0, 1), inset=INSET)
    real = np.abs(beside[:, 1] - beside[:, 0]) > 0.5 * step
    real &= np.minimum(low, 1 - low) * lengths[edges] > SMALLEST * extent(mesh)
    result[edges[real]] = low[real]
    return result
