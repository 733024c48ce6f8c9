"""Eigenpairs of a solid whose factor would be too dear: from linear elements, one order at a time."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from basisgen.fem.assembly import System, assemble, needs_multigrid, rule_for
from basisgen.fem.enrichment import Enrichment
from basisgen.fem.rounds import eigenpairs, eigenvalue_scale
from basisgen.fem.space import Space
from basisgen.numerics.cholesky import Cholesky
from basisgen.numerics.conjugate import Iterative
from basisgen.numerics.davidson import Map, davidson
from basisgen.numerics.lanczos import Eigenpairs, definite_shift
from basisgen.numerics.matrices import by_columns
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support import limits
from basisgen.support.arrays import blocks

CLIMBED = 3  # the highest order: beyond it the diagonal is too poor a smoother
FEWEST, FEWEST_LINEAR = 30_000, 20  # unknowns that are worth it; and linear ones for each mode
STEPS, DEPTH = 60, 4  # of `davidson`
MULTIGRID_STEPS = 300  # the same from a random start
LOOSE_SHIFT = 0.05  # of the eigenvalues' scale: a slender free part's first modes lie far below that
ROUGHLY = 1e-3  # the closeness of an order that is only a start for the next
SPARE, ATTEMPTS = 1.25, 2  # times the modes are carried, and twice that at each new attempt
# Costs, from timings. Factoring: the factor's entries to the power 3/2, and each entry for each mode.
FACTORING, SOLVING = 0.3, 20
# Climbing: each unknown for each mode, and for each pair of modes; tripled, as factoring is the surer.
PRODUCTS, ORTHOGONALISING = 90_000, 1800

log = logging.getLogger(__name__)


def climb(
    space: Space, problem: Eigenproblem, count: int, closeness: float, rng: np.random.Generator
) -> tuple[System, Eigenpairs, Map] | None:
    """The linear system, the space's pairs, and nearly its (K + σM)⁻¹; None if factoring is better."""
    lowest, width = replace(space, order=1), round(SPARE * count) + 1
    optional = space.size <= limits.FACTORED_UNKNOWNS
    if space.mesh.dimension < 3 or space.order > CLIMBED or space.size < FEWEST:
        return None
    if space.order == 1:
        if optional:
            return None
        linear = assemble(space, problem)
        pairs = _by_multigrid(linear, problem, count, width, closeness, rng)
        return linear, _first(pairs, count), linear.solver(pairs.shift).precondition
    if optional and lowest.size < FEWEST_LINEAR * width:
        return None
    linear = assemble(lowest, problem)

    def roughly(last: Eigenpairs | None) -> Eigenpairs:
        if needs_multigrid(lowest):
            return _by_multigrid(linear, problem, width, width, ROUGHLY, rng)
        return eigenpairs(linear, problem, width, ROUGHLY, 1, rng, eigenvalue_scale(problem), last)

    first = roughly(None)
    if optional:
        entries = linear.factor(first.shift).entries * (space.size / linear.size) ** (4 / 3)
        factoring = entries * (FACTORING * entries**0.5 + SOLVING * count)
        if factoring < space.size * width * (PRODUCTS + ORTHOGONALISING * width):
            return None
    for attempt in range(ATTEMPTS):
        log.info(
            "A factor of order %d would be dear, so %d modes are raised from order 1", space.order, width
        )
        if attempt:
            first = roughly(first)
        pairs, solve, converged = _raised(linear, problem, first, space.order, count, closeness)
        if not converged and optional:
            return None
        # A mode that was not carried, if it fell as far as any other, would be here.
        before, after = first.values + pairs.shift, pairs.values + pairs.shift
        passed = np.maximum(after - before[-1] * (after / before).min(), 0)
        if not passed[count - 1]:
            break
        width *= 2
    if passed[count - 1] and optional:
        return None
    return linear, _first(replace(pairs, errors=pairs.errors + passed), count), solve


def _first(pairs: Eigenpairs, count: int) -> Eigenpairs:
    return Eigenpairs(pairs.values[:count], pairs.vectors[:, :count], pairs.errors[:count], pairs.shift)


def _by_multigrid(
    linear: System, problem: Eigenproblem, count: int, width: int, closeness: float, rng: np.random.Generator
) -> Eigenpairs:
    """`width` pairs, of which `count` are close. Without a factor's test, the shift must be a safe one."""
    log.info("%d unknowns are too many to factor, so multigrid preconditions them", linear.size)
    rule = rule_for(linear.space, problem.operator)  # the matrices' own: another may miss a narrow well
    floor = min(problem.operator.floor(rule.take(cells)) for cells in blocks(len(rule.cells), rule.each))
    loose = not problem.anchored(problem.domain.mesh).all()
    shift = loose * LOOSE_SHIFT * eigenvalue_scale(problem) - floor
    solver = linear.solver(shift)
    assert isinstance(solver, Iterative)
    block = solver.precondition(linear.times_mass(rng.standard_normal((linear.size, width))))
    energy, mass = (partial(by_columns, each.__matmul__) for each in (solver.stiffness, linear.mass_operator))
    sizes = {"count": count, "width": width, "steps": MULTIGRID_STEPS, "depth": DEPTH}
    return davidson(energy, mass, [solver.precondition], block, shift=shift, tolerance=closeness, **sizes)[0]


def to_factor(space: Space) -> Space:
    """The space itself, or the linear one if its own factor would be past the limit."""
    too_large = space.mesh.dimension == 3 and space.order <= CLIMBED and space.size > limits.FACTORED_UNKNOWNS
    return replace(space, order=1) if too_large else space


def solver_for(space: Space, factored: System, problem: Eigenproblem, shift: float) -> Cholesky | Iterative:
    """It has a `solve` with K + σM on the space. `factored` is the system of `to_factor`."""
    if factored.space.order == space.order:
        return factored.solver(shift)
    solver = Enrichment.of(factored.space, problem, shift, factored.solver(shift).precondition)
    while solver.space.order < space.order:
        solver = Enrichment.of(solver.space, problem, shift, solver.precondition)
    return solver


def _raised(
    linear: System, problem: Eigenproblem, pairs: Eigenpairs, order: int, count: int, closeness: float
) -> tuple[Eigenpairs, Map, bool]:
    """The last is whether the first `count` have converged."""
    spread = pairs.values[-1] - pairs.values[0]
    far_below = pairs.values[0] + pairs.shift > spread  # the shift, as in a slender free part
    if far_below and not needs_multigrid(linear.space):
        pairs = replace(pairs, shift=definite_shift(linear, 0.1 * spread - pairs.values[0], 0.2 * spread))
    solve: Map
    space, solve = linear.space, linear.solver(pairs.shift).precondition
    for this in range(2, order + 1):
        richer = Enrichment.of(space, problem, pairs.shift, solve)
        space, solve = richer.space, richer.precondition
        pairs, converged = davidson(
            richer.stiffness.__matmul__,
            richer.mass.__matmul__,
            [solve],
            richer.raising @ pairs.vectors,
            count=count,
            width=len(pairs.values),
            shift=pairs.shift,
            tolerance=closeness if this == order else ROUGHLY,
            steps=STEPS,
            depth=DEPTH,
        )
    return pairs, solve, converged
