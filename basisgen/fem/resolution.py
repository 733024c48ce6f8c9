"""A first mesh and order, from the wavenumber that Weyl's law gives the highest mode."""

import logging
from math import gamma, lgamma, pi

import numpy as np

from basisgen.fem.edge_layers import with_strips
from basisgen.fem.grading import SHARP, sharp_ridges, squeezed
from basisgen.fem.materials import varying
from basisgen.fem.mixed import MixedSpace
from basisgen.fem.space import Space
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import quadrature
from basisgen.mesh.refine import Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

HIGHEST_ORDER = {1: 14, 2: 15, 3: 9}
# From the benchmarks' domains. They affect the time, and which solver answers, but not the estimate.
LARGE = {1: 50_000, 2: 60_000, 3: 30_000}  # unknowns, whose round takes a few seconds
PER_MODE = 300  # unknowns: with fewer, every cell needs its order for the waves
PART_CELLS = 600  # times the components: plain solids have fewer
CORNER = 4  # a graded corner's unknowns, over the digits and the square of the order
FIRST_ORDER = {1: 5, 2: 5, 3: 3}  # of mixed orders: the lowest whose estimate is a fair guide
QUICK = {1: 500_000, 2: 400_000, 3: 130_000}  # unknowns: past these, the first round takes a lower order
TOLERANCES = 1e-13, 1e-2  # the dispersion error is a guide from rounding up to this
FEWEST, FEWEST_LOWERED = 3, 4  # unknowns a mode, for the eigensolver; and with a margin, to lower the order
ROOMY = {2: 30_000, 3: 8_000}  # unknowns that are quick enough to start from, though fewer might do
SPARE_ORDERS, MODES_PER_CORNER = 0.6, 25  # beyond one for each digit; and the modes that justify one more
WAVE_KINDS = 0.7  # a power of the components: below 1, as the slow waves hold most of the modes
UNLOCKED = 4  # the lowest order at which triangles do not lock a thin plate in shear
CROSSING = {1: 1.0, 2: 0.87, 3: 0.78}  # a cell's effective length for a wave, over its longest edge

log = logging.getLogger(__name__)


def weyl_constant(dimension: int) -> float:
    """A unit volume has about this many modes below the wavenumber 1."""
    return pi ** (dimension / 2) / gamma(dimension / 2 + 1) / (2 * pi) ** dimension


def space_for(problem: Eigenproblem, refinement: Refinement, order: int | Array) -> Space:
    """`order` is one for all the cells, or an array with each one's."""
    mesh, components = refinement.mesh, problem.operator.components
    least = UNLOCKED if problem.operator.bends else 1
    if isinstance(order, np.ndarray):
        order = order.clip(min=least)
        mesh = squeezed(problem, refinement) if mesh.dimension == 3 else mesh
        return MixedSpace(mesh, int(order.max()), problem.constraints(mesh), components, own_orders=order)
    return Space(mesh, max(order, least), problem.constraints(mesh), components)


def affordable(space: Space, modes: int) -> bool:
    entries = sum(len(batch.cells) * len(batch.functions) ** 2 for batch in space.batches)
    return (
        entries * space.components**2 <= limits.CELL_MATRIX_ENTRIES
        and space.size <= limits.UNKNOWNS[space.mesh.dimension]
        and space.size * modes <= limits.MODE_ENTRIES
    )


def is_large(space: Space, modes: int) -> bool:
    """Whether the shape's details, and not the modes' waves, have made it slow to solve."""
    return space.size > max(LARGE[space.mesh.dimension], PER_MODE * modes)


def first_attempt(
    problem: Eigenproblem, modes: int, tolerance: float, may_mix: bool = False, held: int | None = None
) -> tuple[Refinement, int | Array]:
    """The coarsest mesh, and then the lowest order, that would resolve `modes` plane waves.

    If it `may_mix` orders, a problem of many cells starts lower, with an order for each. Only `held` of the
    modes are to be in memory, by default all.
    """
    held = held or modes
    refinement, tolerance = varying.first_mesh(problem, modes, tolerance)
    tolerance = float(np.clip(tolerance, *TOLERANCES))
    lowest, highest = _orders(problem, refinement.mesh, modes, tolerance)
    while True:
        phases, shares = _phases(problem, refinement.mesh, modes)
        for order in range(lowest, highest + 1):
            errors = _log_dispersion(phases, shares, order)
            if enough := np.logaddexp.reduce(errors) <= np.log(tolerance):
                break
        space = space_for(problem, refinement, order)
        if (enough and space.size >= FEWEST * modes) or not affordable(space, held):
            break
        refinement = refinement.bisect(errors > errors.max() - 1, long=1)
    if (stripped := with_strips(problem, refinement)) is not refinement:
        refinement, space = stripped, space_for(problem, stripped, order)
    dimension = space.mesh.dimension
    if may_mix and _has_details(problem, space, modes, held, tolerance):
        first = min(order, FIRST_ORDER[dimension])
        for order in range(first, 0, -1):
            space = space_for(problem, refinement, np.full(len(space.mesh.cells), order))
            if affordable(space, held) and (order == 1 or space.size <= QUICK[dimension]):
                log.info("The shape has many details, so each cell gets an order of its own")
                return refinement, space.orders
    while not affordable(space, held):
        if order == 2 or space.size * (1 - 1 / order) ** dimension < FEWEST_LOWERED * modes:
            raise _too_large(problem, space, modes)
        log.info("Order %d is past the size limit, so the first round takes one less", order)
        order -= 1
        space = space_for(problem, refinement, order)
    return refinement, order


def wave_errors(problem: Eigenproblem, modes: int, orders: range) -> Array:
    """(order,): about the highest mode's error on the domain's own mesh, if it were a plane wave."""
    phases, shares = _phases(problem, problem.domain.mesh, modes)
    return np.exp([np.logaddexp.reduce(_log_dispersion(phases, shares, order)) for order in orders])


def _log_dispersion(phases: Array, shares: Array, order: int) -> Array:
    """(cell,). The dispersion error of elements of order P is (P! / (2P)!)² (kh)^2P / (2P + 1)."""
    errors = 2 * (lgamma(order + 1) - lgamma(2 * order + 1) + order * np.log(phases))
    return errors + np.log(shares / (2 * order + 1))


def _has_details(problem: Eigenproblem, space: Space, modes: int, held: int, tolerance: float) -> bool:
    """Whether it is large, or will be once its corners and edges are resolved."""
    mesh = space.mesh if problem.operator.varies else problem.domain.mesh
    sharp = int((sharp_ridges(problem, mesh).exponents < SHARP[0]).sum())
    if space.size > PER_MODE * modes and not affordable(space, held):
        return True
    if mesh.dimension < 3:
        graded = CORNER * sharp * -np.log10(tolerance) * space.order**2 * space.components
        return graded > max(LARGE[2], PER_MODE * modes)
    rough = space.components > 1 or problem.operator.varies or sharp > 0
    part = rough and len(mesh.cells) * space.components > PART_CELLS and space.size > PER_MODE * modes
    return part or is_large(space, modes)


def _too_large(problem: Eigenproblem, space: Space, modes: int) -> InputError:
    cells, limit = len(space.mesh.cells), limits.UNKNOWNS[space.mesh.dimension]
    if space.size > limit and cells == len(problem.domain.mesh.cells):
        return InputError(
            f"{cells:,} cells have {space.size:,} unknowns at order {space.order}, past the limit of "
            f"{limit:,}. Give a coarser mesh or a simpler shape."
        )
    return InputError(
        f"{modes} modes on {cells:,} cells are past the memory limit. "
        "Ask for fewer modes, or give a coarser mesh or a simpler shape."
    )


def _orders(problem: Eigenproblem, mesh: Mesh, modes: int, tolerance: float) -> tuple[int, int]:
    """The range worth trying. Each cell of a graded mesh pays for the order, so corners keep it moderate."""
    digits, dimension = -np.log10(tolerance), mesh.dimension
    highest = HIGHEST_ORDER[dimension] - 1
    if dimension == 1:
        return 3, 12
    corners = int(problem.ridges(mesh).singular.sum())
    moderate = int(np.clip(round(digits + SPARE_ORDERS), 3, highest))
    if corners:
        highest = min(highest, moderate + 1 + (dimension == 2) * modes // (MODES_PER_CORNER * corners))
    unknowns = len(mesh.cells) * problem.operator.components / (2 if dimension == 2 else 6)
    roomy = int((ROOMY[dimension] / unknowns) ** (1 / dimension))
    return int(np.clip(roomy, 2 + (roomy > 1), moderate)), highest


def wave_level(problem: Eigenproblem, mesh: Mesh, modes: float) -> float:
    """About the eigenvalue of that many modes, without a potential."""
    return _waves(problem, mesh, modes)[2]


def _phases(problem: Eigenproblem, mesh: Mesh, modes: int) -> tuple[Array, Array]:
    """For each cell, the phase k·h of the highest mode across it, and its share of that mode."""
    wavenumbers, shares, _ = _waves(problem, mesh, modes)
    return CROSSING[mesh.dimension] * wavenumbers * mesh.lengths, shares


def _waves(problem: Eigenproblem, mesh: Mesh, modes: float) -> tuple[Array, Array, float]:
    """The highest mode's wavenumber in each cell, its share there, and its eigenvalue."""
    operator, dimension, rule = problem.operator, mesh.dimension, quadrature(mesh, 2)
    volumes = rule.volumes
    slowness = rule.by_cell(np.sqrt(operator.density.at(rule) / problem.softest(rule))).mean(axis=1)
    slowness /= (slowest := slowness.max())
    slopes = rule.inverse.mean(axis=1)
    slopes = np.linalg.norm(np.concatenate([slopes.sum(axis=1, keepdims=True), slopes], axis=1), axis=2)
    fixed = problem.fixed(mesh)
    sides = dimension * volumes * (slopes * (1.0 * fixed - 0.5 * (mesh.boundary & ~fixed))).sum(axis=1)

    bulk = weyl_constant(dimension) * volumes @ slowness**dimension
    rim = weyl_constant(dimension - 1) / 4 * sides @ slowness ** (dimension - 1)
    count = modes / operator.components**WAVE_KINDS
    frequency = plain = (count / bulk) ** (1 / dimension)
    for _ in range(20 if rim > 0 else 0):  # count = bulk·ω^d − rim·ω^(d−1)
        frequency = (count / frequency ** (dimension - 1) + rim) / bulk * 0.5 + frequency * 0.5
    if frequency > 2 * plain:  # a thin part: the short wave is across it, where the cells are short too
        frequency = plain * (2 * plain / frequency) ** 0.5
    shares = volumes * slowness**dimension
    return frequency * slowness, shares / shares.sum(), float(frequency / slowest) ** 2
