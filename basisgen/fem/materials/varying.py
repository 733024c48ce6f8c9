"""What the adaptive finite elements do for materials that vary within a cell."""

import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from basisgen.fem.materials import zoom
from basisgen.fem.materials.conforming import first_jumps, follow_jumps, piece_by_piece
from basisgen.fem.materials.features import check_bounds
from basisgen.fem.materials.hidden import spots, varying_materials
from basisgen.fem.materials.layers import follow_layers
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.mesh.refine import Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning

SLIGHT = 1e-3  # of the tolerance: a mode may be far denser at a spot than on average
FIRST_DEGREE = 18  # about the highest that a first rule has
JUMP_DEGREE = {1: 18, 2: 11, 3: 6}  # 30 points or fewer: cells must be near a spot's size to bend round it
FIRST_TOLERANCE = {1: 1e-6, 2: 1e-4, 3: 1e-2}  # where the materials have added cells, each pays for the order
PIECEWISE_GAIN = 0.2  # of the error: what a round aims at where a curved jump is followed by straight pieces
ZOOMED = 0.4  # of a cell's length: a smaller target needs two halvings, and the cell no other refinement

log = logging.getLogger(__name__)


def first_mesh(problem: Eigenproblem, modes: int, tolerance: float) -> tuple[Refinement, float]:
    """A mesh that follows the materials, and the tolerance that the first order should be chosen for."""
    check_materials(problem)
    refinement = Refinement.of(problem.domain.mesh)
    operator, dimension = problem.operator, refinement.mesh.dimension
    if not operator.varies:
        return refinement, tolerance
    if not any(material.switches for material in operator.materials):
        # Cells along a smooth bump's flanks are far fewer than a zoom's, if the bump is wide enough for them.
        layered = follow_layers(problem, first_jumps(problem, refinement, zoomed=False))
        if not misses_spots(problem, layered.mesh, modes, tolerance):
            return zoom.into_wells(layered, problem, modes), tolerance
    plain = refinement
    for _ in range(zoom.ZOOMS):
        if not any(targets := [*_first_spots(problem, refinement.mesh, modes, tolerance)]):
            break
        log.info("Refining toward %d spots that the mesh would miss", sum(map(len, targets)))
        refinement = zoom.zoom(refinement, targets)
    zoomed = refinement is not plain
    refinement = first_jumps(problem, refinement, zoomed)
    if zoomed or refinement.bent or piece_by_piece(problem, refinement):
        tolerance = max(tolerance, FIRST_TOLERANCE[dimension])
    if not refinement.bent:  # a facet's gap from its curve would pass for a layer
        refinement = follow_layers(problem, refinement)
    return zoom.into_wells(refinement, problem, modes), tolerance


def misses_spots(problem: Eigenproblem, mesh: Mesh, modes: int, tolerance: float) -> bool:
    """Whether the mesh is too coarse to see a spot that matters."""
    return any(_first_spots(problem, mesh, modes, tolerance))


def warn_of_spots(problem: Eigenproblem, rule: Quadrature) -> None:
    """For a result on this rule that has missed its tolerance."""
    for material in varying_materials(problem):
        found = spots(material, rule)
        if found is not None and (worst := found.heights * found.volumes).max() > 0:
            place = found.located.describe(int(worst.argmax()))
            warnings.warn(
                f"--{material.name} may have a feature near {place} that is "
                "too narrow for the mesh to resolve, and the errors allow for it. "
                "Widen it, or draw it in the geometry file as a physical region.",
                BasisWarning,
                stacklevel=2,
            )


def _first_spots(problem: Eigenproblem, mesh: Mesh, modes: int, tolerance: float) -> Iterator[zoom.Targets]:
    """Those that could matter to a mode that is spread evenly. Lines and sheets are left to the estimate."""
    operator, rule = problem.operator, quadrature(mesh, 2)
    for material in varying_materials(problem):
        degree = JUMP_DEGREE[mesh.dimension] if material.switches else FIRST_DEGREE
        if (found := spots(material, quadrature(mesh, degree))) is None:
            continue
        level = zoom.weyl_level(problem, rule, modes)
        if material is operator.potential:
            changes = found.heights / operator.density.at(found.located)
        else:
            changes = found.contrasts * abs(level)
        changes = changes * found.volumes / rule.weights.sum() + found.traps(problem, np.array([level]))[:, 0]
        yield zoom.at_spots(found, changes > SLIGHT * tolerance * abs(level))


def check_materials(problem: Eigenproblem) -> None:
    for material in problem.operator.materials:
        check_bounds(material, problem.domain.mesh)


def round_target(problem: Eigenproblem, refinement: Refinement, shares: Array, target: Array) -> Array:
    """(mode,): the error that the next round aims at. `shares` is each cell's error: (cell, mode)."""
    if piece_by_piece(problem, refinement):  # no one step is enough, so refine only where it helps most
        return np.maximum(target, PIECEWISE_GAIN * shares.sum(axis=0))
    return target


@dataclass(frozen=True, eq=False)
class Claim:
    """The cells that the materials refine in their own way, and which need no other refinement."""

    problem: Eigenproblem
    cells: Array  # (cell,): true or false
    targets: list[zoom.Targets]
    layered: list[Material]  # those with a thin layer under a facet
    order: int

    def refine(self, refinement: Refinement) -> Refinement:
        """The last step of a round, on the claimed mesh or any refinement of it."""
        refinement = zoom.zoom(refinement, self.targets)
        for material in self.layered:
            refinement = zoom.under_facets(refinement, material, self.order)
        return follow_jumps(self.problem, refinement, any(self.targets))


def claim(problem: Eigenproblem, refinement: Refinement, order: int, marked: Array, shares: Array) -> Claim:
    """`shares` is each cell's error over the target: (cell, mode)."""
    mesh, targets, cells = refinement.mesh, [], np.zeros_like(marked)
    layered: list[Material] = []
    for material in varying_materials(problem):
        rule = quadrature(mesh, 2 * order + 2)
        # A pole's error falls about as the cell's length, or as its square in 3D.
        halvings = np.ceil(np.log2(2 + 4 * shares.max(axis=1)) / (1 + (mesh.dimension == 3)))
        targets += zoom.at_poles(material, rule, halvings * marked)
        if found := spots(material, rule):
            targets.append(zoom.at_spots(found, marked[found.located.cells]))
        chosen = marked & zoom.layered_facets(material, rule).any(axis=1)
        if chosen.any():
            layered.append(material)
            cells |= chosen
    for each in targets:
        cells[each.cells[each.sizes < ZOOMED * mesh.lengths[each.cells]]] = True
    return Claim(problem, cells, targets, layered, order)
