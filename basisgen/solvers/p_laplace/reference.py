"""Finite-element p-harmonic modes to a tolerance: the reference that a network's are compared with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import comb, log

import numpy as np

from basisgen.fem.materials.features import unseen
from basisgen.fem.space import Space
from basisgen.mesh import simplex
from basisgen.mesh.fields import Field
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, quadrature
from basisgen.mesh.refine import Refinement
from basisgen.numerics.adapt import Stop, adapt
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.p_laplace.descent import LEAST_STEPS, Minimum
from basisgen.solvers.p_laplace.effort import Costs
from basisgen.solvers.p_laplace.quotient import Quotient, State, bounded_exp, check_size
from basisgen.solvers.p_laplace.search import polish, search
from basisgen.solvers.p_laplace.spaces import POINTS, Elements, element_order, elements_on, space_on
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.deadline import Deadline

STOP = Stop(steps=24, stall=(5, 0.6), reserve=2)  # a rough peak converges unevenly, so a stall takes long
UNKNOWNS_EACH, LARGE = 12, 0.6  # for each dimension and mode; until then, cells this near the largest split
HURRIED_ORDER, LEAST_WORK = 3, 0.5  # a deadline lowers the order no further, nor for less work than this
SEARCH_STARTS, SEARCH_TIME = 2, 0.5  # for each mode, and of the time left: few, as the network has searched
SEARCHING, POLISHING = 0.1, 0.01  # of the tolerance: to tell minima apart; to leave only the mesh's error
ESTIMATE_WORK = (0.4, 3)  # what a mode's estimate costs, in a descent's factorisations and steps
AIM, LEFT_RANGE = 0.6, (0.15, 0.6)  # of the target, left unmarked; within these shares of the error
SHARP = 0.9  # a corner with a lower exponent is graded
# Of what a lower order loses, the share taken as the error. A peak inside a cell makes convergence uneven.
SHARE = {1: 1.0, 2: 0.3, 3: 0.25}
STEEP_DAMPING, FLAT_DAMPING = 1e-3, 0.03  # of the metric that measures the loss: for p above 2, and below
FINER, LEAST_CHANGE = 3, 0.3  # degrees to a rule that checks; the share of its changes taken not to cancel
UNSEEN = 0.02  # of the energy in a cell whose material the rule may miss
SHORTFALLS = 3  # a descent's own forecast is hopeful where it converges slowly
MOVED, MOST_MOVED = 0.1, 10  # of a later mode's last change, up to this many times the worst error of any
REALIGNED, DIFFERENT = 0.15, 10  # of the change on realigning, as error; and errors that show another mode
ZERO, ROUNDING = 1e-7, 1e-12  # of the gradient term, a quotient that counts as zero; and the least error
LARGEST_GAP, LARGEST_EXPONENT = 1e100, 50  # keep the error of a hopeless mode finite


@dataclass(frozen=True, eq=False)
class NonlinearReference:
    refinement: Refinement
    space: Space
    vectors: Array  # (unknown, mode)
    seeds: Array  # (unknown, mode): the functions that it began from
    values: Array  # (mode,): the quotients
    scales: Array  # (mode,): what errors are relative to
    errors: Array  # (mode,)

    def errors_of(self, quotients: Array) -> Array:
        """Of ascending quotients: the distance to the finite elements', plus their own error."""
        ranking = np.argsort(self.values, kind="stable")
        with np.errstate(over="ignore"):
            gaps = np.abs(quotients - self.values[ranking]) / self.scales[ranking]
        return np.minimum(gaps, LARGEST_GAP) + self.errors[ranking]

    def to_arrays(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        return {**arrays, **self.refinement.to_arrays(), "order": np.array([self.space.order])}

    @staticmethod
    def from_arrays(problem: Eigenproblem, arrays: Mapping[str, Array]) -> "NonlinearReference":
        refinement = Refinement.from_arrays(problem.domain.mesh, arrays)
        space = space_on(problem, refinement.mesh, int(arrays["order"][0]))
        return NonlinearReference(refinement, space, *(arrays[name] for name in _ARRAYS))


_ARRAYS = ("vectors", "seeds", "values", "scales", "errors")


def _affordable_order(mesh: Mesh, p: float, count: int, deadline: Deadline) -> int:
    """Less than `element_order` where even a hurried pass over the modes would overrun the deadline."""
    for order in range(element_order(mesh, p), HURRIED_ORDER, -1):
        costs = Costs.of_elements(mesh, order, 2 * len(mesh.cells) * comb(order + mesh.dimension, order))
        if _least_work(costs, count) < max(deadline.remaining, LEAST_WORK):
            return order
    return min(element_order(mesh, p), HURRIED_ORDER)


def _least_work(costs: Costs, count: int) -> float:
    return count * 2 * costs.of(1, LEAST_STEPS)


def nonlinear_reference(
    problem: Eigenproblem,
    refinement: Refinement,
    modes: Field,
    tolerances: Array,
    deadline: Deadline,
    rng: np.random.Generator,
) -> NonlinearReference:
    """Begins from `modes`, which live on the refinement's mesh, and looks for lower ones of its own."""
    operator, count = problem.operator, len(modes)
    order = _affordable_order(refinement.mesh, operator.p, count, deadline)
    space = space_on(problem, refinement.mesh, order)
    seeds = _interpolate(space, modes)
    while space.size < UNKNOWNS_EACH * space.mesh.dimension * (count + 2):
        sizes = quadrature(space.mesh, 2).volumes
        refinement, space, seeds = _refine(problem, refinement, space, sizes > LARGE * sizes.max(), seeds)
    values, kinetic, shortfalls, changes, own = np.zeros((5, count))
    vectors, active = seeds.copy(), count
    with adapt("Finite elements for p", STOP, deadline) as loop:
        for level in loop:
            trials, quotient = elements_on(problem, space)
            starts = [trials.jet(vector) for vector in vectors.T[:active]]
            if level == 0 and deadline.remaining >= _least_work(trials.costs, count):
                tolerance, share = SEARCHING * tolerances[-1], deadline.share(SEARCH_TIME)
                *_, found = search(trials, quotient, count, SEARCH_STARTS, tolerance, share, rng, starts)
                starts = [mode.jet for mode in found]
                loop.restart_clock()
            found = polish(trials, quotient, starts, POLISHING * tolerances, deadline)
            before = values.copy()
            for index, mode in enumerate(found):
                check_size(mode.state)
                vectors[:, index], shortfalls[index] = mode.coefficients, mode.shortfall
                kinetic[index] = 0 if mode.state.flat else bounded_exp(mode.state.log_scale)
                values[index] = mode.state.eigenvalue
            scales = _scales(values, kinetic, bounded_exp(operator.p * log(quotient.rate)))
            cells = _cell_errors(problem, trials, found) * (kinetic / scales)[:active]
            deadline.spend(active * trials.costs.of(*ESTIMATE_WORK))
            own[:active] = cells.sum(axis=0)
            # An error in one mode moves the constraints on the later ones.
            changes[1:active] = (np.abs(values - before) / scales)[1:active] * (level > 0)
            floor = (SHORTFALLS * shortfalls + operator.p * _distortion(space.mesh)) * kinetic / scales
            moved = MOVED * np.minimum(changes, MOST_MOVED * own.max())
            errors = np.expm1(np.minimum(own + floor, LARGEST_EXPONENT)) + moved + ROUNDING
            loop.report((own / tolerances).max(), f"{space.size:,} unknowns, error {errors.max():.0e}")
            if loop.done(
                giving_up="the rule would have too many points" if len(trials.rule) > POINTS / 2 else ""
            ):
                break
            marked, both = _marked(cells / tolerances[:active]), np.hstack([vectors, seeds])
            graded = level % 3 != 2 and space.mesh.dimension == 2
            loop.improving(f"dividing {marked.sum():,} of {len(marked):,} cells")
            refinement, space, both = _refine(problem, refinement, space, marked, both, graded)
            vectors, seeds = np.hsplit(both, 2)
            active = int(np.flatnonzero(own > tolerances)[-1]) + 1
    return NonlinearReference(refinement, space, vectors, seeds, values, scales, errors)


def realigned(
    problem: Eigenproblem, reference: NonlinearReference, modes: Field, tolerances: Array, deadline: Deadline
) -> NonlinearReference:
    """The same elements, descending from these modes.

    Where a mode may turn at no cost, as on a disk, the later ones depend on which way it faces.
    """
    trials, quotient = elements_on(problem, reference.space)
    starts = [trials.jet(vector) for vector in _interpolate(reference.space, modes).T]
    found = polish(trials, quotient, starts, POLISHING * tolerances, deadline)
    values = np.array([mode.state.eigenvalue for mode in found])
    changes = (values - reference.values) / reference.scales
    # The first mode on which the two truly differ decides which is the lower.
    differing = np.flatnonzero(np.abs(changes) > DIFFERENT * np.maximum(reference.errors, tolerances))
    if deadline.passed or (len(differing) and changes[differing[0]] > 0):
        return reference
    vectors = np.column_stack([mode.coefficients for mode in found])
    errors = reference.errors + REALIGNED * np.abs(changes)
    return replace(reference, vectors=vectors, values=values, errors=errors)


def _distortion(mesh: Mesh) -> float:
    volumes = quadrature(mesh, 2).volumes
    return float(mesh.distortion @ volumes / volumes.sum())


def _scales(values: Array, kinetic: Array, usual: float) -> Array:
    """Each quotient's size or, for a zero, the largest. `usual` serves where all are zero."""
    zero = np.abs(values) <= ZERO * kinetic
    return np.where(zero, max(usual, kinetic.max()) if zero.all() else np.abs(values).max(), np.abs(values))


def _cell_errors(problem: Eigenproblem, trials: Elements, modes: list[Minimum]) -> Array:
    """(cell, mode), over each mode's scale: what a lower order loses, and what a finer rule changes."""
    space, rule, operator = trials.space, trials.rule, problem.operator
    order = space.order - (2 if space.order > 4 else 1)
    lower = Elements(replace(space, order=order), rule)
    finer = Elements(space, quadrature(space.mesh, rule.degree + FINER))
    finer_quotient = Quotient.of(problem, finer.rule)
    hidden = sum(unseen(material, rule) for material in operator.materials if material.varies)

    def by_cell(points: Array) -> Array:
        return points.reshape(len(space.mesh.cells), -1).sum(axis=1)

    def shares(state: State) -> Array:
        return by_cell((state.gradient() * state.jet).sum(axis=0)) / operator.p

    result = np.zeros((len(space.mesh.cells), len(modes)))
    for index, mode in enumerate(modes):
        if mode.state.flat:
            continue
        metric, rest = mode.state.metric(STEEP_DAMPING if operator.p > 2 else FLAT_DAMPING), mode.jet
        if lower.space.size:
            rest = rest - lower.jet(lower.factor(metric)(lower.load(metric.apply(rest))[:, None])[:, 0])
        result[:, index] = SHARE[space.mesh.dimension] * by_cell((rest * metric.apply(rest)).sum(axis=0))
        closer = State(finer_quotient, finer.jet(mode.coefficients))
        change = np.abs(shares(closer) - shares(mode.state))
        net = abs(closer.fall_to(mode.state)) / (change.sum() + TINY)
        result[:, index] += change * max(LEAST_CHANGE, net)
        result[:, index] += UNSEEN * hidden * by_cell(mode.state.energy_shares + mode.state.mass_shares)
    return result


def _marked(shares: Array) -> Array:
    """The cells with most of each missing mode's error. `shares` is (cell, mode), over the target."""
    marked = np.zeros(len(shares), dtype=bool)
    for column in shares.T[shares.sum(axis=0) > 1]:
        ranking = np.argsort(column)
        left = np.clip(AIM / column.sum(), *LEFT_RANGE) * column.sum()
        marked[ranking[np.cumsum(column[ranking]) > left]] = True
    return marked


def _interpolate(space: Space, field: Field) -> Array:
    """(unknown, function), by a projection in each cell: a formula need not be finite on the boundary."""
    rule = quadrature(space.mesh, 2 * space.order + 1)
    roots = np.sqrt(simplex.rule(space.mesh.dimension, rule.degree)[1])
    fit = np.linalg.pinv(rule.shapes(space.order)[0] * roots[:, None]) * roots
    values = rule.by_cell(field.at(rule)[0][:, 0])
    return _averaged(space, fit @ values.transpose(1, 2, 0))


def _averaged(space: Space, local: Array) -> Array:
    return space.scatter(local) / space.scatter(np.ones(space.unknowns.shape))


def _refine(
    problem: Eigenproblem,
    refinement: Refinement,
    space: Space,
    marked: Array,
    vectors: Array,
    graded: bool = False,
) -> tuple[Refinement, Space, Array]:
    """The marked cells divided, and the same functions on the new mesh. A corner's are cut close to it."""
    mesh, step = space.mesh, Refinement.of(space.mesh)
    corners = np.zeros((0, 1), dtype=int)
    if graded:
        ridges = problem.ridges(mesh)
        corners = ridges.vertices[ridges.exponents < SHARP]
        corners = corners[np.isin(corners, mesh.cells[marked]).all(axis=1)]
    step = step.bisect(marked & ~np.isin(mesh.cells, corners).any(axis=1))
    step = step.grade(corners) if len(corners) else step
    finer = space_on(problem, step.mesh, space.order)
    nodes = simplex.nodes(space.mesh.dimension, space.order)
    local = space.gather(vectors)[step.parents]
    for block in blocks(len(local), len(nodes) ** 2):
        points = Points(mesh, step.parents[block], nodes @ step.places[block])
        local[block] = points.shapes(space.order) @ local[block]
    return refinement.then(step), finer, _averaged(finer, local)
