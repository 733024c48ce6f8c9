"""What a material that is rough within a cell hides from the polynomials' own convergence."""

import numpy as np

from basisgen.fem.materials.hidden import varying_potential
from basisgen.mesh import simplex
from basisgen.mesh.quadrature import Points, Quadrature
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import TINY, Array, blocks

SUSPECTS = 24  # cells that are searched for a pole
SLOWEST = 300.0  # stands for a sum that does not converge
UNEVEN, STIFFEST = 1.001, 1e10  # contrasts within a cell: less locks nothing, and more is lost to rounding
PEAK = 3  # times a cell's median: a potential with a lower peak is not suspected of a pole
BACKGROUND = 0.2  # the quantile that gives the level round a pole, which a lucky sample cannot raise
WEAKEST, MARGIN = 0.3, 0.3  # the least power that counts as a pole; and off the rule's rate, to be safe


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
