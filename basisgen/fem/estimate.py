"""The error of finite-element eigenvalues, cell by cell."""

from dataclasses import dataclass
from math import comb

import numpy as np

from basisgen.fem.assembly import System
from basisgen.fem.grading import SHARP, SQUEEZED_EXPONENT, squeezed_vertices
from basisgen.fem.materials.errors import cell_energies, well_depths, with_materials
from basisgen.fem.mixed import MixedSpace, hierarchy
from basisgen.fem.recovery import recovered_errors
from basisgen.fem.rotations import strain_of_turning, turns
from basisgen.mesh.mesh import Mesh
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.numerics.matrices import add_copies
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel

SAFETY = 2.3  # on a series, which is only a model of the errors
# In an elastic part the slightest kink is a ridge, so one least ratio stands for all that are not sharp. The
# true errors of the benchmark's parts are 0.3 to 1.1 times their top order's gain, and this gives 0.77.
PART_RATIO = 0.25
FINE = 5  # times a cell's own ratio is used where that is less, as it is on a fine mesh
LINEAR_RATIO = 0.1  # stands for the ratio of a linear cell, which has no series


@dataclass(frozen=True, eq=False)
class Estimate:
    """Absolute errors of the eigenvalues."""

    cells: Array  # (cell, mode): what refinement can remove
    floor: Array  # (mode,): what it cannot: the geometry's error, rounding, and the eigensolver's
    ratios: Array  # (cell,): the share of a cell's error that one more order would leave, as its series goes
    slowest: Array  # (cell,): the least share that it can leave, in a cell at a singular ridge

    @property
    def total(self) -> Array:
        return self.cells.sum(axis=0) + self.floor


def estimate(system: System, problem: Eigenproblem, pairs: Eigenpairs) -> Estimate:
    """Projects the modes onto the three orders below, and sums the series that the losses begin."""
    space, values, orders = system.space, pairs.values, system.space.orders
    local = space.gather(pairs.vectors)
    levels = well_depths(system, problem)
    # A singular part converges as P^(−4·exponent), and may still hide behind a smooth one.
    exponents = _exponents(problem, space.mesh)
    if part := isinstance(space, MixedSpace) and space.components == 3:
        exponents[exponents >= SHARP[True]] = np.inf  # see PART_RATIO
    slowest = (1 - 1 / orders) ** (4 * np.maximum(exponents, np.clip(2.5 * exponents, 0.05, 0.5)))
    turned = turns(space) if part and space.mesh.order > 1 else None
    losses = _losses(system, levels, local, turned)
    cells, ratios = _series(losses, 1 / np.abs(values + pairs.shift), orders)
    if part:  # bending is mostly quadratic, which makes a series that starts from the linear part look slow
        cells[orders == 3] = np.minimum(cells, 0.5 * losses[0])[orders == 3]
        slowest = np.maximum(slowest, np.minimum(PART_RATIO, FINE * ratios))
    cells = SAFETY * np.maximum(cells, losses[0] * (slowest / (1 - slowest))[:, None])
    if (linear := orders == 1).any():
        cells[linear] = recovered_errors(space, problem, pairs.vectors)[linear]
    if turned is not None:
        cells += strain_of_turning(system, turned, local)
    zeros = slice(problem.known_zeros)  # their values are their errors; the series only says where those lie
    cells[:, zeros] *= np.minimum(1, SAFETY * np.abs(values[zeros]) / (cells[:, zeros].sum(axis=0) + 1e-300))
    floor = pairs.errors.copy()
    if space.mesh.distortion.any():
        masses = cell_energies(system.mass, local)
        energies = np.abs(cell_energies(system.stiffness, local)) + np.abs(values) * masses
        floor += space.mesh.distortion @ energies
    return Estimate(*with_materials(system, problem, pairs, cells, floor), ratios, slowest)


def _exponents(problem: Eigenproblem, mesh: Mesh) -> Array:
    """(cell,): the least exponent of the rough ridges that it touches."""
    ridges = problem.ridges(mesh)
    at_vertex = ridges.at_vertices(mesh, np.where(ridges.rough, ridges.exponents, np.inf))
    if mesh.dimension == 3:
        at_vertex[squeezed_vertices(mesh)] *= SQUEEZED_EXPONENT
    return at_vertex[mesh.cells].min(axis=1)


def _losses(system: System, levels: Array, local: Array, turned: Array | None) -> Array:
    """(orders dropped, cell, mode): the energy that a cell's best polynomial 1, 2 or 3 orders lower misses.

    In a basis sorted by degree, one Cholesky factor of the cell's K + level·M gives them all. A curved cell's
    turns have every degree, so the lower orders are given the `turned` values too.
    """
    space, losses = system.space, np.empty((3, len(local), local.shape[2]))
    dimension, components = space.mesh.dimension, space.components
    starts = components * np.array([comb(degree + dimension, dimension) for degree in range(space.order)])
    starts = starts[np.maximum(space.orders - np.arange(1, 4)[:, None], 0)]  # (orders dropped, cell)
    modes, local = local.shape[2], local if turned is None else np.concatenate([local, turned], axis=2)
    basis = None if isinstance(space, MixedSpace) else hierarchy(dimension, space.order)
    local = local.copy() if basis is None else _by_node(np.linalg.inv(basis), local)
    # The first vertex's function gives way to the constant, which is the sum of all the vertices'.
    linear, first = components * (dimension + 1), np.eye(dimension + 1)
    first[:, 0] = 1
    local[:, :linear] = _by_node(np.linalg.inv(first), local[:, :linear])

    def fill(part: tuple[Array, Array, Array]) -> None:
        cells, stiffness, mass = part
        least = 1e-6 * np.abs(np.einsum("cii->c", stiffness)) / np.einsum("cii->c", mass) / components
        matrices = add_copies(stiffness.copy(), (levels[cells] + least)[:, None, None] * mass)
        for _ in range(2):
            matrices = matrices if basis is None else _by_node(basis.T, matrices)
            matrices[:, :linear] = _by_node(first.T, matrices[:, :linear])
            matrices = matrices.swapaxes(1, 2)
        parts = np.linalg.cholesky(matrices).swapaxes(1, 2) @ local[cells, : stiffness.shape[1]]
        if turned is not None:
            bent = parts[:, linear:]  # a view
            products = bent[..., modes:].swapaxes(1, 2) @ bent
            floor = 1e-14 * (np.einsum("cii->c", stiffness) * space.mesh.lengths[cells] ** 2)[:, None, None]
            bent -= bent[..., modes:] @ np.linalg.solve(products[..., modes:] + floor * np.eye(3), products)
        squares = parts[..., :modes] ** 2
        tails = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
        losses[:, cells] = tails[np.arange(len(cells)), starts[:, cells]]

    in_parallel(fill, [
        (cells[block], stiffness[block], mass[block])
        for (cells, stiffness), (_, mass) in zip(system.stiffness.batches, system.mass.batches, strict=True)
        for block in blocks(len(cells), stiffness[0].size, 200_000)
    ])  # fmt: skip
    return losses


def _by_node(table: Array, arrays: Array) -> Array:
    """table @ each component of (cell, node × component, column)."""
    return (table @ arrays.reshape(len(arrays), len(table), -1)).reshape(arrays.shape)


def _series(losses: Array, weights: Array, orders: Array) -> tuple[Array, Array]:
    """What all higher orders would gain, (cell, mode), and each cell's ratio. `weights` level the modes."""
    # The gain of each of the last orders, the latest first.
    gains = np.maximum(np.diff(losses @ weights, axis=0, prepend=0), 1e-100)[..., None]
    # Odd and even orders can gain very unequally, so go by steps of two where there are enough.
    least = np.minimum(gains[1] / gains[2], 0.045) ** 2
    by_two = np.sqrt(np.clip(gains[0] / gains[2], least, 0.56))
    by_one = np.clip(gains[0] / gains[1], 1e-4, 0.75)
    errors = np.where(
        orders[:, None] > 2,
        losses[1] * by_two**2 / (1 - by_two**2),
        np.maximum(losses[0], 0.3 * by_one * losses[1]) * by_one / (1 - by_one),
    )
    return errors, np.select([orders > 2, orders > 1], [by_two[:, 0], by_one[:, 0]], LINEAR_RATIO)


def scales(problem: Eigenproblem, values: Array, errors: Array, count: int) -> Array:
    """What each eigenvalue's error is relative to: itself or, if it is zero, the largest of `count`.

    Where those are all zero, the first of the later ones that is not takes its place.
    """
    sizes = np.abs(values)
    zero = np.arange(len(values)) < problem.rigid_modes
    if not problem.zeros_are_known:
        zero = sizes <= np.maximum(np.minimum(3 * errors, 1e-7 * sizes.max()), 1e-13 * sizes.max())
    largest = sizes[:count].max() if not zero[:count].all() else sizes[np.argmin(zero)]
    return np.where(zero, largest, sizes)[:count]
