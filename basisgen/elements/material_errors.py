"""The share of the eigenvalues' errors that comes from materials which vary within a cell."""

import numpy as np

from basisgen.arrays import Array
from basisgen.elements.assembly import System, assemble, rule_for
from basisgen.elements.features import unseen
from basisgen.elements.lanczos import Eigenpairs
from basisgen.elements.matrices import CellMatrices
from basisgen.elements.roughness import locking, pole_factors, slivers
from basisgen.geometry.quadrature import quadrature
from basisgen.problem import Problem


def cell_energies(matrices: CellMatrices, local: Array) -> Array:
    """(cell, mode): uᵀAu, for the modes' values in each cell."""
    return np.einsum("cnm,cnm->cm", local, matrices @ local)


def well_depths(system: System, problem: Problem) -> Array:
    """(cell,): the multiple of its mass matrix that keeps each cell's stiffness from being negative."""
    operator, count = problem.operator, len(system.space.mesh.cells)
    if operator.potential is None:
        return np.zeros(count)
    rule = rule_for(system.space, operator)
    depths = -operator.potential.at(rule) / operator.density.at(rule)
    return depths.reshape(count, -1).max(axis=1, initial=0)


def with_materials(
    system: System, problem: Problem, pairs: Eigenpairs, cells: Array, floor: Array
) -> tuple[Array, Array]:
    """The absolute errors that refinement can remove, (cell, mode), and cannot, (mode,), with that share."""
    space, operator, values = system.space, problem.operator, pairs.values
    if not operator.varies:
        return cells, floor
    local, rule = space.gather(pairs.vectors), rule_for(space, operator)
    stiffnesses, masses = cell_energies(system.stiffness, local), cell_energies(system.mass, local)
    close = quadrature(space.mesh, rule.degree + 5)
    finer = assemble(space, operator, close)
    change = cell_energies(finer.stiffness, local) - values * cell_energies(finer.mass, local)
    change = np.abs(change - stiffnesses + values * masses)
    if operator.potential is not None and operator.potential.varies:
        change *= pole_factors(operator.potential, rule, close)[:, None]
    locked = np.maximum(*(locking(operator, each, space.order) for each in (rule, close)))[:, None]
    locked += slivers(operator, rule)[:, None]
    cells = np.maximum(cells, 2 * locked * np.abs(stiffnesses)) + 2 * change
    hidden = sum(unseen(material, rule) for material in operator.materials if material.varies)
    volumes = rule.weights.reshape(len(local), -1).sum(axis=1, keepdims=True) / rule.weights.sum()
    energies = np.abs(stiffnesses) + np.abs(values) * (masses + volumes)
    return cells + 0.02 * np.reshape(hidden, (-1, 1)) * energies, floor
