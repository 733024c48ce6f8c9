"""The share of the eigenvalues' errors that comes from materials which vary within a cell."""

import numpy as np

from basisgen.fem.assembly import System, rule_for
from basisgen.fem.materials.hidden import Hidden, hidden, varying_potential
from basisgen.fem.materials.roughness import locking, pole_factors
from basisgen.fem.space import ElementField
from basisgen.mesh.fields import Sampled
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.numerics.matrices import CellMatrices
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array, blocks

AWAY = 0.01  # of a mode's mean square: the least that it is taken to have at a spot
FINER = 5  # degrees, of the rule that checks the space's own: fewer would share too much of its error
SAFETY = 2  # on the change to that rule, and on locking: each is only a first-order guess


def cell_energies(matrices: CellMatrices, local: Array) -> Array:
    """(cell, mode): uᵀAu, for the modes' values in each cell."""
    return np.einsum("cnm,cnm->cm", local, matrices @ local)


def well_depths(system: System, problem: Eigenproblem) -> Array:
    """(cell,): the multiple of its mass matrix that keeps each cell's stiffness from being negative."""
    operator, count = problem.operator, len(system.space.mesh.cells)
    if operator.potential is None:
        return np.zeros(count)
    rule = rule_for(system.space, operator)
    depths = -operator.potential.at(rule) / operator.density.at(rule)
    return depths.reshape(count, -1).max(axis=1, initial=0)


def with_materials(system: System, problem: Eigenproblem, pairs: Eigenpairs, cells: Array) -> Array:
    """The absolute errors in the `cells`, (cell, mode), with that share."""
    space, operator, values = system.space, problem.operator, pairs.values
    if not operator.varies:
        return cells
    local, rule = space.gather(pairs.vectors), rule_for(space, operator)
    stiffnesses, masses = cell_energies(system.stiffness, local), cell_energies(system.mass, local)
    close, field = quadrature(space.mesh, rule.degree + FINER), space.field(pairs.vectors)
    change = np.abs(_integrals(field, problem, close, values) - stiffnesses + values * masses)
    if potential := varying_potential(problem):
        change *= pole_factors(potential, rule, close)[:, None]
    locked = np.maximum(*(locking(problem, each, space.order, values[0]) for each in (rule, close)))[:, None]
    cells = np.maximum(cells, SAFETY * locked * np.abs(stiffnesses)) + SAFETY * change
    for part in (part for material in operator.materials for part in hidden(material, rule)):
        cells += _hidden_errors(part, field, problem, values)
    return cells


def _integrals(field: ElementField, problem: Eigenproblem, rule: Quadrature, eigenvalues: Array) -> Array:
    """(cell, mode): each mode's energy less λ times its mass."""
    result = np.empty((len(rule.cells), len(field)))
    for block in blocks(len(result), 4 * rule.each * len(field) * field.components):
        sampled = Sampled.of(field, part := rule.take(block))
        energies, masses = problem.energy.by_cell(sampled, part), problem.mass.by_cell(sampled, part)
        result[block] = energies - eigenvalues * masses
    return result


def _hidden_errors(part: Hidden, field: ElementField, problem: Eigenproblem, eigenvalues: Array) -> Array:
    """(cell, mode): the first-order change in each eigenvalue, and the depth of any mode that is missed."""
    operator, mesh, points = problem.operator, part.located.mesh, part.located
    values, gradients = field.at(points)
    # A mode may be nil at a spot only for not having seen it.
    coarse = quadrature(mesh, 2)
    mass = coarse.weights @ operator.density.at(coarse)
    squares = (values**2).sum(axis=1) + AWAY / mass * part.compact
    if part.material is operator.potential:
        densities = part.heights * squares
    elif part.material is operator.density:
        densities = part.heights * np.abs(eigenvalues[:, None]) * squares
    else:
        # Across a soft layer the flux is that of the cell around it.
        stiffening = 1 + part.contrasts * (part.material.unchecked(points) <= part.low)
        energies = problem.energy.stiffness.densities(points, values, gradients)
        densities = part.contrasts * stiffening * energies
    return part.by_cell((densities * part.volumes).T + part.traps(problem, eigenvalues))
