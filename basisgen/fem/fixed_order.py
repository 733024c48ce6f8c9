"""Eigenpairs of one order on the mesh as it is, and their errors against the true modes of its shape."""

import logging
from dataclasses import dataclass, replace
from math import comb, factorial

import numpy as np

from basisgen.fem.adaptive import solve_to
from basisgen.fem.assembly import System, assemble
from basisgen.fem.climbing import CLIMBED, climb
from basisgen.fem.enrichment import Enrichment, is_light
from basisgen.fem.estimate import least_exponents, scales, shape_errors
from basisgen.fem.materials.errors import with_materials
from basisgen.fem.materials.varying import check_materials
from basisgen.fem.rounds import CLOSEST, eigenpairs, eigenvalue_scale
from basisgen.fem.space import Space
from basisgen.mesh.refine import Refinement
from basisgen.numerics.davidson import Map
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support import limits
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.threads import one_thread_each

SAFETY = 1.25  # for the orders beyond the next, and for the steps that conjugate gradients leave out
SLOWEST = 2.1  # the most that a corner multiplies a gain by, since some modes are smooth there
CLOSENESS, CLIMBING_CLOSENESS = 1e-9, 1e-7  # of a large problem's eigenvalues to the discrete ones
GUARDS = 4  # modes beyond those that are asked for, which may fall past them
ROUNDING = 1e-6  # the tolerance that rounding in the stiffness matrix is kept well below
SMALL = 200_000  # unknowns times modes, at two orders more: such a solve takes a fraction of a second
DOUBT = 12  # times as large a solve is worth it where the next order is a poor guide
COARSE = 0.3  # an error past which that is so
FEWEST_MODES = 20  # fewer cost about as much as these
ENTRIES = "entries in the estimate's matrices (which a solid of straight cells and plain materials spares)"

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Discrete:
    space: Space
    system: System  # on that space, or on the linear one that it was climbed from
    values: Array  # (mode,)
    vectors: Array  # (unknown, mode), orthonormal in the mass
    errors: Array  # (mode,): relative
    scales: Array  # (mode,): what a zero eigenvalue's error is relative to, and any other eigenvalue's size


def unknowns_at(problem: Eigenproblem, order: int) -> int:
    """Counting the fixed ones, and without numbering any."""
    mesh = problem.domain.mesh
    sizes = range(1, min(order, mesh.dimension + 1) + 1)
    return problem.operator.components * sum(len(mesh.entities(n)[0]) * comb(order - 1, n - 1) for n in sizes)


def obstacle(problem: Eigenproblem, count: int, order: int) -> str:
    """Which limit this order would pass, if any."""
    mesh, size = problem.domain.mesh, unknowns_at(problem, order)
    width = comb(order + 1 + mesh.dimension, mesh.dimension) * problem.operator.components
    climbs = mesh.dimension == 3 and size > limits.FACTORED_UNKNOWNS
    for found, limit, what in (
        (size, limits.FIXED_UNKNOWNS, "unknowns"),
        (size * climbs * (order == 1), limits.LINEAR_UNKNOWNS, "unknowns"),
        (size * climbs * (order > CLIMBED), limits.FACTORED_UNKNOWNS, "unknowns to factor"),
        (size * count, limits.MODE_ENTRIES if climbs else limits.FIXED_MODE_ENTRIES, "unknowns times modes"),
        (len(mesh.cells) * width**2 * (not is_light(problem)), limits.FIXED_MATRIX_ENTRIES, ENTRIES),
    ):
        if found > limit:
            return f"{found:,} {what} at order {order}, past the limit of {limit:,}"
    return ""


def solve_at(
    problem: Eigenproblem, count: int, order: int, seed: int, deadline: Deadline, closeness: float = 0.0
) -> Discrete:
    """The eigenvalues are those of the elements to about nine digits, unless a looser `closeness` will do."""
    mesh, rng = problem.domain.mesh, np.random.default_rng(seed)
    if passed := obstacle(problem, count, order):
        lower = ["a lower --order"] * (order > 1 and not obstacle(problem, count, 1))
        remedies = [*lower, *["fewer modes"] * (not obstacle(problem, 1, order)), "a coarser mesh"]
        raise InputError(f"{len(mesh.cells):,} cells have {passed}. Give {' or '.join(remedies)}.")
    space = Space(mesh, order, problem.constraints(mesh), problem.operator.components)
    if space.size < count:
        raise InputError(
            f"At order {order} the mesh has {space.size} free unknowns, too few for {count} modes. "
            "Give a higher --order, fewer modes or a finer mesh, or leave --order out."
        )
    check_materials(problem)
    log.info("%d cells of order %d have %d unknowns", len(mesh.cells), order, space.size)
    carried = min(max(count + GUARDS, problem.rigid_modes + 1), space.size)
    work = max(count, FEWEST_MODES) * len(mesh.cells) * space.components * (order + 2) ** mesh.dimension
    work //= factorial(mesh.dimension)
    with one_thread_each(keep_tasks=True):
        if climbed := climb(space, problem, carried, max(closeness, CLIMBING_CLOSENESS), rng):
            system, pairs, solve = climbed
        else:
            system, closeness = (
                assemble(space, problem),
                max(closeness, CLOSENESS) if work > SMALL * DOUBT else CLOSEST,
            )
            pairs = eigenpairs(system, problem, carried, closeness, ROUNDING, rng, eigenvalue_scale(problem))
            solve = system.factor(pairs.shift).solve
        errors = _from_next_order(space, problem, pairs, solve, rng)
    sizes, values = scales(problem, pairs.values, 0 * errors, count), pairs.values[:count]
    zero = sizes > np.abs(values)
    errors = np.maximum(errors[:count], np.abs(values) * zero)
    errors = np.where(zero, errors / sizes, SAFETY * _relative(values, errors))
    if work <= SMALL * (DOUBT if problem.operator.varies or errors.max() > COARSE else 1):
        log.info("The problem is small, so its errors are taken from a finer solve")
        errors = _from_reference(problem, values, errors[~zero], order, seed, deadline)
    return Discrete(space, system, values, pairs.vectors[:, :count], errors, sizes)


def _relative(values: Array, errors: Array) -> Array:
    """To the true eigenvalues, which lie that much lower."""
    return errors / np.maximum(np.abs(values - errors), 0.01 * np.abs(values) + TINY)


def _from_next_order(
    space: Space, problem: Eigenproblem, pairs: Eigenpairs, solve: Map, rng: np.random.Generator
) -> Array:
    """(mode,): absolute errors."""
    order, shifted = space.order, pairs.values + pairs.shift
    # A singular part converges as P^(−4·exponent). From order 1 that is quick, unless materials meet.
    weights = np.ones(len(space.mesh.cells))
    if order > 1 or problem.operator.varies or problem.material_numbers(space.mesh).any():
        weights /= 1 - (order / (order + 1)) ** (4 * least_exponents(problem, space.mesh).clip(min=0.05))
    gains, slowness = Enrichment.of(space, problem, pairs.shift, solve).gains(
        pairs, weights.clip(max=SLOWEST), rng
    )
    errors = shifted - shifted / (1 + gains * slowness / shifted)  # as one step of inverse iteration gives
    if problem.operator.varies or space.mesh.distortion.any():
        errors = _with_shape_and_materials(assemble(space, problem), problem, pairs, errors)
    return _with_crossing(pairs.values, errors, problem.rigid_modes) + pairs.errors


def _with_shape_and_materials(
    system: System, problem: Eigenproblem, pairs: Eigenpairs, errors: Array
) -> Array:
    for some in blocks(len(errors), system.space.unknowns.size, 30_000_000):
        part = replace(pairs, values=pairs.values[some], vectors=pairs.vectors[:, some])
        if problem.operator.varies:
            cells = with_materials(system, problem, part, np.zeros((1, 1)))
            errors[some] = np.maximum(errors[some], cells.sum(axis=0) / 2)  # less its own margin
        errors[some] += shape_errors(system, part)
    return errors


def _with_crossing(values: Array, errors: Array, rigid: int) -> Array:
    """A later mode may fall past an earlier one. Those beyond the last are taken to repeat the last half."""
    count, lowest = len(values), min(values[0], 0)
    if (half := (count + rigid + 1) // 2) < count and values[half - 1] > lowest:
        growths = ((values[-1] - lowest) / (values[half - 1] - lowest)) ** np.arange(1, 4)
        values = np.append(values, np.outer(growths, values[half:] - lowest) + lowest)
        errors = np.append(errors, np.outer(growths, errors[half:]))
    ranking = np.argsort(values - errors, kind="stable")[:count]
    return np.abs(values[:count] - values[ranking] + errors[ranking])


def _from_reference(
    problem: Eigenproblem, values: Array, guesses: Array, order: int, seed: int, deadline: Deadline
) -> Array:
    """(mode,): relative errors, against adaptive elements. `guesses` says how close those must come."""
    mesh = problem.domain.mesh
    tolerance = float(
        np.clip(np.median(guesses if guesses.size else 1) / 4, 10.0 ** (3 * mesh.dimension - 13), 0.03)
    )
    start = None if problem.operator.varies else (Refinement.of(mesh), max(order + 2, mesh.order))
    found = solve_to(problem, len(values), tolerance, deadline, seed, start, tolerance)
    return np.abs(values - found.values) / found.scales + found.errors / 2  # less their own margin
