"""How far a solution is from the truth, measured against finite elements.

Where the coefficient is not the one that the mesh was made for, a higher order on the same mesh would share
most of the solution's error, so the mesh is refined to follow c.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from basisgen import Basis
from basisgen.kernel import (
    Array,
    Deadline,
    Eigenproblem,
    ElementField,
    Field,
    Material,
    Mesh,
    Points,
    Refinement,
    Stop,
    adapt,
    at_every_spot,
    combine,
    flat,
    in_every_cell,
    jumps,
    locking,
    ridges,
    simplex,
    space_for,
    spots,
    warn,
)
from galerkin.data.forcing import Forcing, at_the_end
from galerkin.equations import Equation
from galerkin.spaces.cellwise import in_parents, lattice, remainders
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import Trial, norm

log = logging.getLogger(__name__)

ROUNDS = 10  # of refinement, at most
WORK = {1: 10_000, 2: 50_000, 3: 20_000}  # unknowns, over all the rounds
SETTLED = 0.2  # the check's own roughness, over the distance that it measures
SLIGHT = 1e-3  # of the tolerance: a roughness that changes no verdict
LOCKED = 1e-3  # of a cell's energy: from here the mesh's own error may show in a solution
MARKED = 0.2  # of the roughest cell's tail, as in the usual maximum strategy

ADDED = {1: 5_000, 2: 30_000, 3: 15_000}  # unknowns, at most
HIGHEST_ORDER = {1: 15, 2: 8, 3: 4}  # beyond it, the unknowns are better spent on cells
LAYERS = 6  # round a corner
SINGULAR = 0.9  # a corner whose solution goes as a lower power of the distance is graded
HALVINGS = 12  # along each axis, at most: to 1/4096 of a cell
PROBES = 150_000  # points at which c is sampled, over the whole mesh
DEGREE, STEPS = 4, 7  # of the polynomial, and of the coarsest lattice, which must have points to spare for it
SMOOTH = 1e-3  # a cell is split where log c is further than this from a polynomial
ROUGH = 0.03  # and c is averaged where it is still further than this


@dataclass(frozen=True, eq=False)
class Answer:
    """What is to be checked."""

    trial: Trial
    amounts: Array
    field: Field
    values: Array  # of the field, on the trial functions' rule


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Sizes are relative, in L2."""

    gap: float  # to the furthest reference
    spread: float  # between the references
    tails: Array  # (cell,): what the references hold in their highest order, and the data that they cannot


_FAILED = _Comparison(np.inf, 0, np.zeros(1))


def truncation_error(
    basis: Basis, equation: Equation, elements: Elements, forcing: Forcing, answer: Answer, tolerance: float
) -> float:
    """The relative L2 distance to a finer solution on another rule, plus what both could miss.

    The mesh was made for the modes. It is refined wherever the data or a boundary layer leave the finer
    solution too rough to measure by.
    """
    own = equation.problem.statement.coefficient == basis._model.problem.statement.coefficient
    checks, mesh = [elements.finer()] if own else fitted_elements(elements), elements.space.mesh
    unseen = forcing.error + float(mesh.distortion.max())
    problem, order = elements.problem, elements.space.order
    locked = own and problem.operator.varies and locking(problem, elements.rule, order).max() > LOCKED
    if checks[0] is elements or locked:  # they share the mesh's error, which the eigenvalues' estimates cover
        unseen += float(basis.errors.max())
    work = WORK[mesh.dimension]
    with adapt("Checking against finite elements", Stop(ROUNDS), Deadline()) as loop:
        for _ in loop:
            found, check = _compare(equation, checks, forcing, answer), checks[0]
            tail = float(np.linalg.norm(found.tails))
            allowed = max(SETTLED * (found.gap + unseen), SLIGHT * tolerance)
            loop.report(tail / allowed, f"{check.space.size:,} unknowns, {found.gap:.1e} from the solution")
            tail, work = tail if tail > allowed else 0, work - check.space.size
            if loop.done(not tail, "it can afford no finer mesh" if len(checks) > 1 or work < 0 else ""):
                break
            marked = found.tails > MARKED * found.tails.max()
            checks = [check.on((check.refinement or Refinement.of(mesh)).bisect(marked), check.space.order)]
            if loop.done(False, "it can afford no finer mesh" if checks[0].space.size > work else ""):
                break
    missed = 0.0 if own else _missed_spots(check)
    if max(found.spread, missed) > SETTLED * found.gap:
        warn(
            "--coefficient has finer detail than the check could follow, so the error estimate is rough. "
            "Draw that detail in the geometry file, as a physical region.",
            stacklevel=3,
        )
    if not found.gap:  # zero data have the exact solution zero
        return forcing.timeline.error
    log.info("Estimate: %.1e to the check, %.1e unresolved, %.1e unseen", found.gap, tail, unseen + missed)
    return found.gap + found.spread + tail + unseen + missed


def _missed_spots(check: Elements) -> float:
    """By what share the spots of the materials that even the check cannot see might change a solution."""
    rule, materials = check.rule, [each for each in check.problem.operator.materials if each.varies]
    parts = filter(None, (spots(material, rule) for material in materials if material.bounds[0] == 0))
    return min(sum(float(part.contrasts @ part.volumes) for part in parts) / rule.weights.sum(), 1.0)


def _compare(equation: Equation, checks: list[Elements], forcing: Forcing, answer: Answer) -> _Comparison:
    """The checks share a space, and differ only in their materials."""
    rule, values = answer.trial.rule, answer.values
    if (refinement := checks[0].refinement) is not None:
        rule = checks[0].rule
        forcing = forcing.on(refinement, rule)
        values = answer.field.at(in_parents(refinement, rule.barycentric[0]))[0]
    try:
        fields = [_reference(equation, check, forcing, answer) for check in checks]
    except np.linalg.LinAlgError:
        return _FAILED
    references = np.concatenate([field.at(rule)[0] for field in fields])
    if len(kernel := equation.kernel(rule)):
        amounts = flat(kernel * rule.weights) @ flat(equation.problem.inertia(rule, references)).T
        references = references - combine(amounts, kernel)
    if not np.isfinite(references).all():
        return _FAILED
    gap = max(norm(values - reference, rule) for reference in references)
    if not (size := min(equation.size(reference, forcing, rule) for reference in references)):
        return _Comparison(float(gap > 0), 0, np.zeros(1))
    own, order = checks[0].rule, checks[0].space.order
    lower = max(1, order - 1 - (own.mesh.dimension == 1))  # on a line, symmetry can hide one order
    tails = np.hypot(remainders(fields[0].at(own)[0][0], own, lower), equation.lingering(forcing, own, order))
    return _Comparison(gap / size, norm(references[0] - references[-1], rule) / size, tails / size)


def _reference(equation: Equation, check: Elements, forcing: Forcing, answer: Answer) -> ElementField:
    lifting, equation = forcing.lifting(check), replace(equation, problem=check.problem)
    unknowns = equation.reference(check, forcing, lifting, answer.trial, answer.amounts)
    field = check.space.field(unknowns[:, None])
    return field if lifting is None else replace(field, values=field.values + at_the_end(lifting).values)


def fitted_elements(elements: Elements) -> list[Elements]:
    """One set, or two where c stays rough: with its harmonic and its arithmetic mean on those cells.

    A rough cell acts as something between the two, whichever way the flux crosses it.
    """
    problem, finer = elements.problem, elements.finer()
    materials = {each.name: key for key, each in vars(problem.operator).items() if isinstance(each, Material)}
    name, start = materials["coefficient"], Refinement.of(elements.space.mesh)
    material = getattr(problem.operator, name)
    added = ADDED[start.mesh.dimension]
    zoomed = at_every_spot(start, material, finer.rule.degree)
    size = space_for(problem, zoomed, finer.space.order).size
    if size > finer.space.size + 2 * added:  # the estimate then counts the spots as unseen
        zoomed, size = start, finer.space.size
    refinement, order = _refined(problem, material, zoomed, finer.space.order, size + added)
    refinement = _graded(problem, material, refinement, order, size + 3 * added // 2)
    if refinement is not start:
        finer = finer.on(refinement, order)
        log.info("The check follows --coefficient with %d unknowns of order %d", finer.space.size, order)
    values, roughness = _probe(material, refinement.mesh)
    if not (rough := roughness > ROUGH).any():
        return [finer]
    log.info("--coefficient stays rough on %d cells, so the check takes two means there", rough.sum())
    means = (1 / (1 / values).mean(axis=1), values.mean(axis=1))
    averaged = [_Averaged(**vars(material), means=mean * rough) for mean in means]
    return [replace(finer, problem=problem.altered(**{name: each})) for each in averaged]


def _refined(
    problem: Eigenproblem, material: Material, plain: Refinement, order: int, most: int
) -> tuple[Refinement, int]:
    """Bisects where c is not smooth. Cuts along jumps come last: bisection would multiply their slivers."""
    dimension = plain.mesh.dimension

    def cut(refinement: Refinement, order: int) -> Refinement | None:
        for _ in range(2 * material.varies):
            refinement = refinement.split(jumps(material, refinement.mesh))
        return refinement if space_for(problem, refinement, order).size <= most else None

    def unresolved(refinement: Refinement) -> Array:
        return _probe(material, refinement.mesh)[1] > SMOOTH

    best = cut(plain, order) or plain
    lower = max(HIGHEST_ORDER[dimension], order // 2 + 2)  # on halved cells it resolves as much
    if lower < order and unresolved(best).any():
        halved = plain.bisect(np.ones(len(plain.mesh.cells), dtype=bool), long=0)
        if fitted := cut(halved, lower):
            plain, best, order = halved, fitted, lower
    for _ in range(HALVINGS * dimension):
        if not unresolved(best).any():
            break
        plain = plain.bisect(unresolved(plain))
        if not (fitted := cut(plain, order)):
            break
        best = fitted
    return best, order


def _graded(
    problem: Eigenproblem, material: Material, refinement: Refinement, order: int, most: int
) -> Refinement:
    """Toward the points and edges where regions of constant c meet at an angle."""
    for _ in range(LAYERS):
        mesh = refinement.mesh
        values = material.unchecked(in_every_cell(mesh, simplex.rule(mesh.dimension, 2)[0]))
        values = values.reshape(len(mesh.cells), -1)
        constants = values[:, 0] * (np.ptp(values, axis=1) == 0)
        kinds = np.column_stack([problem.material_numbers(mesh), constants])
        numbers = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        if not numbers.any():
            break
        found = ridges(mesh, problem.fixed(mesh), numbers)
        graded = refinement.grade(found.vertices[found.exponents < SINGULAR])
        if graded is refinement or space_for(problem, graded, order).size > most:
            break
        refinement = graded
    return refinement


def _probe(material: Material, mesh: Mesh) -> tuple[Array, Array]:
    """c on an even lattice, (cell, point); and how far log c is from a polynomial, (cell,)."""
    places = lattice(mesh, PROBES * material.varies, STEPS)
    values = material.at(in_every_cell(mesh, places)).reshape(len(mesh.cells), -1)
    logs, polynomials = np.log(values), np.linalg.qr(simplex.shapes(DEGREE, places))[0]
    return values, np.abs(logs - logs @ polynomials @ polynomials.T).max(axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Averaged(Material):
    means: Array  # (cell,): 0 where the material is left as it is

    def unchecked(self, points: Points) -> Array:
        means = self.means[points.cells].repeat(points.each)
        return np.where(means > 0, means, super().unchecked(points))
