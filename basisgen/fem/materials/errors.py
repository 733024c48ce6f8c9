"""The share of the eigenvalues' errors that comes from materials which vary within a cell.

It includes what a material that is rough within a cell hides from the polynomials' own convergence.
"""

import numpy as np

from basisgen.fem.assembly import System, rule_for
from basisgen.fem.materials.hidden import Hidden, hidden, varying_potential
from basisgen.fem.space import ElementField
from basisgen.mesh import simplex
from basisgen.mesh.fields import Sampled
from basisgen.mesh.quadrature import Points, Quadrature, quadrature
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.numerics.matrices import CellMatrices
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import TINY, Array, blocks

AWAY = 0.01  # of a mode's mean square: the least that it is taken to have at a spot
FINER = 5  # degrees, of the rule that checks the space's own: fewer would share too much of its error
SAFETY = 2  # on the change to that rule, and on locking: each is only a first-order guess

SUSPECTS = 24  # cells that are searched for a pole
SLOWEST = 300.0  # stands for a sum that does not converge
UNEVEN, STIFFEST = 1.001, 1e10  # contrasts within a cell: less locks nothing, and more is lost to rounding
PEAK = 3  # times a cell's median: a potential with a lower peak is not suspected of a pole
BACKGROUND = 0.2  # the quantile that gives the level round a pole, which a lucky sample cannot raise
WEAKEST, MARGIN = 0.3, 0.3  # the least power that counts as a pole; and off the rule's rate, to be safe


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


def locking(problem: Eigenproblem, rule: Quadrature, order: int, level: float | None = None) -> Array:
    """(cell,): by what share of its energy the cell is too stiff.

    A stiff sliver or a wall of potential holds a whole polynomial down, and it then looks converged.
    A potential is a wall where it is above `level`, the lowest eigenvalue; by default, its least in the cell.
    """
    operator, moduli = problem.operator, rule.by_cell(problem.softest(rule))
    result = _excess(moduli, rule, order)
    if varying := varying_potential(problem):
        potential, density = rule.by_cell(varying.at(rule)), rule.by_cell(operator.density.at(rule))
        bending = moduli.mean(axis=1) * (order / rule.mesh.lengths) ** 2
        foot = potential.min(axis=1, keepdims=True) if level is None else level * density
        result += _excess(np.maximum(potential - foot, 0) + bending[:, None], rule, order)
    return result


def _excess(stiffness: Array, rule: Quadrature, order: int) -> Array:
    """Under an even flux the strain is 1 / stiffness: its compliance over the best polynomial's, less 1."""
    shapes, result = rule.shapes(order)[0], np.zeros(len(stiffness))
    weights = simplex.rule(rule.mesh.dimension, rule.degree)[1]
    uneven = np.flatnonzero(stiffness.max(axis=1) > UNEVEN * stiffness.min(axis=1))
    for block in blocks(len(uneven), shapes.size):
        own = stiffness[uneven[block]]
        own = np.minimum(own / own.min(axis=1, keepdims=True), STIFFEST)
        loads = np.broadcast_to((weights @ shapes)[:, None], (len(own), shapes.shape[1], 1))
        strains = np.linalg.solve((shapes.T * (own * weights)[:, None]) @ shapes, loads)[..., 0] @ shapes.T
        result[uneven[block]] = ((own * strains - 1) ** 2 / own) @ weights / ((own * strains**2) @ weights)
    return result


def pole_factors(potential: Material, rule: Quadrature, finer: Quadrature) -> Array:
    """(cell,): the error of `rule` over its change to `finer`, which is large at a barely integrable pole."""
    mesh, result = rule.mesh, np.ones(len(rule.cells))
    sizes = finer.by_cell(np.abs(potential.at(finer)))
    peaks = sizes.max(axis=1)
    cells = np.argsort(-peaks * (peaks > PEAK * np.median(sizes, axis=1)) * mesh.lengths**2)[:SUSPECTS]
    centres, rows = finer.barycentric[0, sizes[cells].argmax(axis=1)], np.arange(len(cells))
    stencil = simplex.lattice(mesh.dimension, 6) / 6 - 1 / (mesh.dimension + 1)
    levels = []
    for zoom in range(16):
        near = np.maximum(centres[:, None] + 0.5**zoom * stencil, 1e-9)
        near /= near.sum(axis=2, keepdims=True)
        found = np.abs(np.nan_to_num(potential.unchecked(Points(mesh, cells, near)))).reshape(len(cells), -1)
        centres = near[rows, found.argmax(axis=1)]
        levels.append(np.log2(np.quantile(found, BACKGROUND, axis=1) + TINY))
    powers = (np.mean(levels[12:], axis=0) - np.mean(levels[4:8], axis=0)) / 8  # the pole is r^−power
    rates = 1 - (rule.degree / finer.degree) ** (2 * (mesh.dimension - powers).clip(0, 3) - MARGIN)
    result[cells] = np.where(powers > WEAKEST, 1 / rates.clip(min=1 / SLOWEST), 1)
    return result
