"""The error of finite-element eigenvalues, cell by cell."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.sparse import csr_array

from basisgen.fem.assembly import System, assemble
from basisgen.fem.edge_layers import unseen_shares
from basisgen.fem.grading import SHARP, SQUEEZED_EXPONENT, squeezed_vertices
from basisgen.fem.materials.errors import cell_energies, well_depths, with_materials
from basisgen.fem.mixed import MixedSpace, by_node, hierarchy
from basisgen.fem.space import Space
from basisgen.mesh import simplex
from basisgen.mesh.fields import flat
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import quadrature
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.numerics.matrices import add_copies
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.threads import in_parallel

SAFETY = 2.3  # on a series, which is only a model of the errors
# In an elastic part the slightest kink is a ridge, so one least ratio stands for all that are not sharp. The
# true errors of the benchmark's parts are 0.3 to 1.1 times their top order's gain, and this gives 0.77.
PART_RATIO = 0.25
FINE = 5  # times a cell's own ratio is used where that is less, as it is on a fine mesh
LINEAR_RATIO = 0.1  # stands for the ratio of a linear cell, which has no series
LINEAR_SAFETY = 1.5  # on a recovered gradient: averaging hides part of the error on an uneven mesh
BY_ONE = 1e-4, 0.75  # a ratio's range, from two orders: none is exact, and the series must converge
FASTEST, SLOWEST = 0.045, 0.56  # from three: for a top order that is small by chance; and 0.75 squared
CHANCE = 0.3  # of what the order below predicts: the least that a quadratic's top order is taken to gain
STRONG, STRONG_RANGE = 2.5, (0.05, 0.5)  # raise the least exponents, whose series would hardly converge
CUBIC = 0.5  # of its top order's gain: the most that a part's cubic cell is taken to have left
DEFINITE = 1e-6  # of a cell's stiffness over its mass: a shift that lets Cholesky pass its rigid motions
DEFINITE_PLATE = 1e-10  # the same for a plate's deflection: as near to rounding as is safe
# Past this ratio of a tensor's moduli a cell locks along the grain, which its own series cannot show.
# On squares and Ls with ratios of 2e3 and 2e4, true errors were up to 2.3 times the series.
ANISOTROPY, ANISOTROPY_POWER = 30, 0.17
RIDGE, COLLINEAR = 1e-14, 1e-3  # regularise the fit of rotations: in a straight cell, and in a sliver
ZERO_ERRORS, NEVER_ZERO, ALWAYS_ZERO = 3, 1e-7, 1e-13  # see `scales`; the last two are of the largest mode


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
    exponents = least_exponents(problem, space.mesh)
    if part := isinstance(space, MixedSpace) and space.components == space.mesh.dimension == 3:
        exponents[exponents >= SHARP[True]] = np.inf  # see PART_RATIO
    slowest = (1 - 1 / orders) ** (4 * np.maximum(exponents, np.clip(STRONG * exponents, *STRONG_RANGE)))
    rotations = _rotations(space) if part and space.mesh.order > 1 else None
    # A stiff spring would swamp the rest of its cell's energy, which shows the error as at a fixed boundary.
    inner = assemble(space, problem, energy=problem.body_energy) if problem.springs else system
    losses = _losses(inner, levels, local, rotations, problem.operator.bends)
    cells, ratios = _series(losses, 1 / np.abs(values + pairs.shift), orders)
    if part:  # bending is mostly quadratic, which makes a series that starts from the linear part look slow
        cells[orders == 3] = np.minimum(cells, CUBIC * losses[0])[orders == 3]
        slowest = np.maximum(slowest, np.minimum(PART_RATIO, FINE * ratios))
    cells = SAFETY * np.maximum(cells, losses[0] * (slowest / (1 - slowest))[:, None])
    if tensor := problem.operator.tensor:
        moduli = np.linalg.eigvalsh(tensor.at(quadrature(space.mesh, 1)).T)
        cells *= np.maximum(moduli[:, -1:] / moduli[:, :1] / ANISOTROPY, 1) ** ANISOTROPY_POWER
    if (linear := orders == 1).any():
        cells[linear] = _recovered_errors(space, problem, pairs.vectors)[linear]
    if rotations is not None:
        cells += _rotation_energies(inner, rotations, local)
    if problem.operator.bends and (shares := unseen_shares(problem, space.mesh)).any():
        cells += shares[:, None] * np.abs(cell_energies(inner.stiffness, local))
    zeros = slice(max(problem.known_zeros - pairs.below, 0))  # their values are their errors
    cells[:, zeros] *= np.minimum(1, SAFETY * np.abs(values[zeros]) / (cells[:, zeros].sum(axis=0) + TINY))
    floor = pairs.errors + shape_errors(system, pairs)
    return Estimate(with_materials(system, problem, pairs, cells), floor, ratios, slowest)


def shape_errors(system: System, pairs: Eigenpairs) -> Array:
    """(mode,): from the gap between the cells and the true shape."""
    if not (distortion := system.space.constraints.distortion).any():
        return np.zeros(len(pairs.values))
    local = system.space.gather(pairs.vectors)
    stiffnesses, masses = cell_energies(system.stiffness, local), cell_energies(system.mass, local)
    return distortion @ (np.abs(stiffnesses) + np.abs(pairs.values) * masses)


def least_exponents(problem: Eigenproblem, mesh: Mesh) -> Array:
    """(cell,): the least exponent of the rough ridges that it touches."""
    ridges = problem.ridges(mesh)
    at_vertex = ridges.at_vertices(mesh, np.where(ridges.rough, ridges.exponents, np.inf))
    if mesh.dimension == 3:
        at_vertex[squeezed_vertices(mesh)] *= SQUEEZED_EXPONENT
    return at_vertex[mesh.cells].min(axis=1)


def _losses(system: System, levels: Array, local: Array, rotations: Array | None, bends: bool) -> Array:
    """(orders dropped, cell, mode): the energy that a cell's best polynomial 1, 2 or 3 orders lower misses.

    In a basis sorted by degree, one Cholesky factor of the cell's K + level·M gives them all. A curved cell's
    `rotations` have every degree, so the lower orders are given those too.
    """
    space, losses = system.space, np.empty((3, len(local), local.shape[2]))
    dimension, components = space.mesh.dimension, space.components
    starts = components * np.array([comb(degree + dimension, dimension) for degree in range(space.order)])
    starts = starts[np.maximum(space.orders - np.arange(1, 4)[:, None], 0)]  # (orders dropped, cell)
    modes, local = local.shape[2], local if rotations is None else np.concatenate([local, rotations], axis=2)
    basis = None if isinstance(space, MixedSpace) else hierarchy(dimension, space.order)
    local = local.copy() if basis is None else by_node(np.linalg.inv(basis), local)
    # The first vertex's function gives way to the constant, which is the sum of all the vertices'.
    linear, first = components * (dimension + 1), np.eye(dimension + 1)
    first[:, 0] = 1
    local[:, :linear] = by_node(np.linalg.inv(first), local[:, :linear])

    def fill(part: tuple[Array, Array, Array]) -> None:
        cells, stiffness, mass = part
        least = DEFINITE * np.abs(np.einsum("cii->c", stiffness)) / np.einsum("cii->c", mass) / components
        if bends:  # its slopes have other units, and shear makes its deflection seem far stiffer than it is
            traces = [np.einsum("cii->c", each[:, ::components, ::components]) for each in (stiffness, mass)]
            least = DEFINITE_PLATE * traces[0] / traces[1]
        matrices = add_copies(stiffness.copy(), (levels[cells] + least)[:, None, None] * mass)
        for _ in range(2):
            matrices = matrices if basis is None else by_node(basis.T, matrices)
            matrices[:, :linear] = by_node(first.T, matrices[:, :linear])
            matrices = matrices.swapaxes(1, 2)
        parts = np.linalg.cholesky(matrices).swapaxes(1, 2) @ local[cells, : stiffness.shape[1]]
        if rotations is not None:
            bent = parts[:, linear:]  # a view
            products = bent[..., modes:].swapaxes(1, 2) @ bent
            floor = RIDGE * (np.einsum("cii->c", stiffness) * space.mesh.lengths[cells] ** 2)[:, None, None]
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


def _series(losses: Array, weights: Array, orders: Array) -> tuple[Array, Array]:
    """What all higher orders would gain, (cell, mode), and each cell's ratio. `weights` level the modes."""
    # The gain of each of the last orders, the latest first.
    gains = np.maximum(np.diff(losses @ weights, axis=0, prepend=0), 1e-100)[..., None]
    # Odd and even orders can gain very unequally, so go by steps of two where there are enough.
    least = np.minimum(gains[1] / gains[2], FASTEST) ** 2
    by_two = np.sqrt(np.clip(gains[0] / gains[2], least, SLOWEST))
    by_one = np.clip(gains[0] / gains[1], *BY_ONE)
    errors = np.where(
        orders[:, None] > 2,
        losses[1] * by_two**2 / (1 - by_two**2),
        np.maximum(losses[0], CHANCE * by_one * losses[1]) * by_one / (1 - by_one),
    )
    return errors, np.select([orders > 2, orders > 1], [by_two[:, 0], by_one[:, 0]], LINEAR_RATIO)


def scales(problem: Eigenproblem, values: Array, errors: Array, count: int, below: int = 0) -> Array:
    """What each eigenvalue's error is relative to: itself or, if it is zero, the largest of `count`.

    Where those are all zero, the first of the later ones that is not takes its place.
    """
    sizes = np.abs(values)
    zero = below + np.arange(len(values)) < problem.rigid_modes
    if not problem.zeros_are_known:
        zero = sizes <= np.clip(ZERO_ERRORS * errors, ALWAYS_ZERO * sizes.max(), NEVER_ZERO * sizes.max())
    largest = sizes[:count].max() if not zero[:count].all() else sizes[np.argmin(zero)]
    return np.where(zero, largest, sizes)[:count]


def _recovered_errors(space: Space, problem: Eigenproblem, vectors: Array) -> Array:
    """(cell, mode): the error of linear elements, which have no lower orders to compare with.

    It is the energy between each mode's gradient and that gradient averaged at the vertices, which is
    Zienkiewicz and Zhu's estimate. Each material has its own averages.
    """
    mesh, stiffness = space.mesh, problem.energy.stiffness
    rule, corners = quadrature(mesh, 1), mesh.dimension + 1
    materials = problem.material_numbers(mesh)[:, None]
    vertices = np.unique(mesh.cells * (materials.max() + 1) + materials, return_inverse=True)[1].ravel()
    incidence = csr_array((rule.weights.repeat(corners), (vertices, rule.cells.repeat(corners))))
    result = np.empty((len(mesh.cells), vectors.shape[1]))
    for block in blocks(vectors.shape[1], len(vertices) * space.components * mesh.axes):
        values, gradients = space.field(vectors[:, block]).at(rule)
        means = incidence @ flat(gradients.T) / incidence.sum(axis=1)[:, None]
        gaps = means[vertices].reshape(len(rule), corners, *gradients.T.shape[1:]).T - gradients[..., None, :]
        # A linear function's mean square is that of its corners' values and of their sum.
        parts = [*np.moveaxis(gaps, 3, 0), gaps.sum(axis=3)]
        squares = sum(stiffness.densities(rule, 0 * values, part) for part in parts)
        result[:, block] = np.transpose(squares * rule.weights) / (corners * (corners + 1))
    return LINEAR_SAFETY * result


def _rotations(space: Space) -> Array:
    """(cell, local value, axis): the rigid rotation about each axis through vertex 0, at the cell's order.

    A curved cell's rotations are polynomials of the cell's own order, so lower elements cannot rotate without
    strain. In a slender part, whose modes are nearly all rotation, that stiffens them far more than their top
    degrees show.
    """
    mesh, places = space.mesh, simplex.nodes(3, space.order)
    points = np.empty((len(mesh.cells), len(places), 3))
    for order in np.unique(space.orders).tolist():
        table = simplex.shapes(order, places) @ simplex.shapes(mesh.order, simplex.nodes(3, order))
        points[space.orders == order] = table @ (mesh.nodes - mesh.corners[:, :1])[space.orders == order]
    return space.from_nodes(np.cross(points[:, :, None], np.eye(3)).reshape(len(points), -1, 3))


def _rotation_energies(system: System, rotations: Array, local: Array) -> Array:
    """(cell, mode): the energy of each mode's rotation there. The vertices' values come first in a cell."""
    moves = local[:, 3:12] - np.tile(local[:, :3], (1, 3, 1))
    angles = np.linalg.pinv(rotations[:, 3:12], rcond=COLLINEAR) @ moves
    energies = rotations.swapaxes(1, 2) @ (system.stiffness @ rotations)
    too_low = system.space.orders < system.space.mesh.order
    return np.einsum("cam,cab,cbm->cm", angles, energies, angles).clip(0) * too_low[:, None]
