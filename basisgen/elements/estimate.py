"""The error of finite-element eigenvalues, cell by cell."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.elements.assembly import System
from basisgen.elements.lanczos import Eigenpairs
from basisgen.elements.material_errors import cell_energies, well_depths, with_materials
from basisgen.geometry import simplex
from basisgen.geometry.mesh import Mesh
from basisgen.problem import Problem

SAFETY = 2.3  # on a series, which is only a model of the errors


@dataclass(frozen=True, eq=False)
class Estimate:
    """Absolute errors of the eigenvalues."""

    cells: Array  # (cell, mode): what refinement can remove
    floor: Array  # (mode,): what it cannot: the geometry's error, rounding, and the eigensolver's
    ratios: Array  # (cell,): the share of a cell's error that one more order would leave

    @property
    def total(self) -> Array:
        return self.cells.sum(axis=0) + self.floor


def estimate(system: System, problem: Problem, pairs: Eigenpairs) -> Estimate:
    """Projects the modes onto the three orders below, and sums the series that the losses begin."""
    space, values = system.space, pairs.values
    local = space.gather(pairs.vectors)
    levels = well_depths(system, problem)
    # A singular part converges as P^(−4·exponent), and may still hide behind a smooth one.
    exponents = _exponents(problem, space.mesh)
    slowest = (1 - 1 / space.order) ** (4 * np.maximum(exponents, np.clip(2.5 * exponents, 0.05, 0.5)))
    cells, ratios = _series(
        _losses(system, levels, local), 1 / np.abs(values + pairs.shift), slowest[:, None]
    )
    floor = pairs.errors.copy()
    if space.mesh.distortion.any():
        masses = cell_energies(system.mass, local)
        energies = np.abs(cell_energies(system.stiffness, local)) + np.abs(values) * masses
        floor += space.mesh.distortion @ energies
    return Estimate(*with_materials(system, problem, pairs, cells, floor), ratios)


def _exponents(problem: Problem, mesh: Mesh) -> Array:
    """(cell,): the least exponent of the ridges that it touches. A scalar field is smooth at a whole one."""
    singular = problem.ridges(mesh)
    exponents = singular.exponents
    rough = (np.abs(exponents - exponents.round()) > 1e-5) | (exponents < 0.5)
    at_vertex = np.full(mesh.cells.max() + 1, np.inf)
    np.minimum.at(at_vertex, singular.vertices[rough], exponents[rough, None])
    return at_vertex[mesh.cells].min(axis=1)


@cache
def _hierarchy(dimension: int, order: int) -> tuple[Array, Array]:
    """A cell's polynomials by degree, orthonormal as nodal values; how many the top 1, 2, 3 degrees have."""
    nodes = simplex.nodes(dimension, order)
    rest, tops = np.eye(len(nodes)), []
    for lower in range(order - 1, max(order - 4, -1), -1):
        shapes = simplex.shapes(lower, nodes)
        turn = np.linalg.qr(rest.T @ shapes, mode="complete")[0]
        rest, top = np.hsplit(rest @ turn, [shapes.shape[1]])
        tops.append(top)
    return np.hstack([rest, *tops[::-1]]), np.cumsum([top.shape[1] for top in tops])


def _losses(system: System, levels: Array, local: Array) -> Array:
    """(orders dropped, cell, mode): the energy that each cell's best polynomial of a lower order misses.

    In a basis sorted by degree, one Cholesky factor of the cell's K + level·M gives them all.
    """
    space = system.space
    basis, counts = _hierarchy(space.mesh.dimension, space.order)
    basis, counts = np.kron(basis, np.eye(space.components)), counts * space.components
    top = slice(-counts[-1], None)
    losses = np.empty((len(counts), len(local), local.shape[2]))
    for block in blocks(len(local), basis.size):
        stiffness, mass = system.stiffness[block], system.mass[block]
        level = levels[block] + 1e-6 * np.abs(np.einsum("cii->c", stiffness)) / np.einsum("cii->c", mass)
        lower = np.linalg.cholesky(basis.T @ (stiffness + level[:, None, None] * mass) @ basis)[:, top, top]
        squares = (lower.swapaxes(1, 2) @ (basis[:, top].T @ local[block])) ** 2
        losses[:, block] = [squares[:, -count:].sum(axis=1) for count in counts]
    return losses


def _series(losses: Array, weights: Array, slowest: Array) -> tuple[Array, Array]:
    """What all higher orders would gain, (cell, mode), and each cell's ratio. `weights` level the modes."""
    # The gain of each of the last orders, the latest first.
    gains = np.maximum(np.diff(losses @ weights, axis=0, prepend=0), 1e-100)
    if len(losses) == 3:  # odd and even orders can gain very unequally, so go by steps of two
        least = np.minimum(gains[1] / gains[2], 0.045) ** 2
        ratios = np.sqrt(np.clip(gains[0] / gains[2], least, 0.56))[:, None]
        errors = losses[1] * ratios**2 / (1 - ratios**2)
    else:
        ratios = np.clip(gains[0] / gains[1], 1e-4, 0.75)[:, None]
        errors = np.maximum(losses[0], 0.3 * ratios * losses[1]) * ratios / (1 - ratios)
    return SAFETY * np.maximum(errors, losses[0] * slowest / (1 - slowest)), ratios[:, 0]


def scales(problem: Problem, values: Array, errors: Array, count: int) -> Array:
    """What each eigenvalue's error is relative to: itself or, if it is zero, the largest of `count`.

    Where those are all zero, the first of the later ones that is not takes its place.
    """
    sizes = np.abs(values)
    zero = np.arange(len(values)) < problem.rigid_modes
    if problem.operator.potential is not None:  # it may move any eigenvalue onto zero
        zero = sizes <= np.maximum(np.minimum(3 * errors, 1e-7 * sizes.max()), 1e-13 * sizes.max())
    largest = sizes[:count].max() if not zero[:count].all() else sizes[np.argmin(zero)]
    return np.where(zero, largest, sizes)[:count]
