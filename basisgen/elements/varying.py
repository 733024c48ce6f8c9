"""What the adaptive finite elements do for materials that vary within a cell."""

from dataclasses import dataclass

import numpy as np

from basisgen.arrays import Array
from basisgen.elements.features import check_bounds, jumps, sides
from basisgen.elements.layers import follow_layers
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.refine import Refinement
from basisgen.problem import Problem

MOST_SIDES = 16  # more would cut the mesh into too many cells


def first_mesh(problem: Problem, modes: int, tolerance: float) -> tuple[Refinement, float]:
    """A mesh that follows the materials, and the tolerance that the first order should be chosen for."""
    refinement = resumed(problem, Refinement.of(problem.domain.mesh), modes, tolerance)
    for lines in map(sides, problem.operator.materials):
        for side in lines if 1 < len(lines) <= MOST_SIDES else ():  # so that their corners become vertices
            refinement = refinement.split(jumps(side, refinement.mesh))
    refinement = follow_jumps(problem, follow_jumps(problem, refinement))
    if jumps_curve(problem, refinement):  # such a jump takes many cells, and each would pay for the order
        tolerance = max(tolerance, 1e-4)
    return follow_layers(problem, refinement), tolerance


def resumed(problem: Problem, refinement: Refinement, modes: int, tolerance: float) -> Refinement:
    """A mesh that was made earlier, or for other materials, fit to begin from."""
    for material in problem.operator.materials:
        check_bounds(material, problem.domain.mesh)
    return refinement


def local_phases(
    problem: Problem, mesh: Mesh, modes: int, phases: Array, shares: Array
) -> tuple[Array, Array]:
    """Each cell's phase k·h and share of the highest mode, given those that hold without a potential."""
    return phases, shares


def round_target(problem: Problem, refinement: Refinement, shares: Array, target: Array) -> Array:
    """(mode,): the error that the next round aims at. `shares` is each cell's error: (cell, mode)."""
    if jumps_curve(problem, refinement):  # no one step is enough, so refine only where it helps most
        return np.maximum(target, 0.2 * shares.sum(axis=0))
    return target


@dataclass(frozen=True, eq=False)
class Claim:
    """The cells that the materials refine in their own way, and which need no other refinement."""

    problem: Problem
    cells: Array  # (cell,): true or false

    def refine(self, refinement: Refinement) -> Refinement:
        """The last step of a round, on the claimed mesh or any refinement of it."""
        return follow_jumps(self.problem, refinement)


def claim(problem: Problem, refinement: Refinement, order: int, marked: Array, shares: Array) -> Claim:
    """`shares` is each cell's error over the target: (cell, mode)."""
    return Claim(problem, np.zeros(len(marked), dtype=bool))


def follow_jumps(problem: Problem, refinement: Refinement) -> Refinement:
    for material in problem.operator.materials:
        if material.varies:
            refinement = refinement.split(jumps(material, refinement.mesh))
    return refinement


def jumps_curve(problem: Problem, refinement: Refinement) -> bool:
    """Whether halving the cells of a mesh that follows the jumps finds more of them."""
    if not any(map(sides, problem.operator.materials)):
        return False
    finer = refinement.bisect(np.ones(len(refinement.mesh.cells), dtype=bool))
    return follow_jumps(problem, finer) is not finer
