"""How far a solution is from the truth, measured against finite elements."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from basisgen import Basis
from basisgen.kernel import (
    Array,
    Deadline,
    ElementField,
    Field,
    Refinement,
    Stop,
    Stress,
    adapt,
    combine,
    flat,
    is_elastic,
    locking,
    spots,
)
from galerkin.check_mesh import fitted_elements, warn_of_detail
from galerkin.data.forcing import Forcing, at_the_end
from galerkin.data.loads import load_points
from galerkin.equations import Equation
from galerkin.load_mesh import MARKED, WORK, graded
from galerkin.spaces.cellwise import in_parents, tails
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import Trial, norm
from galerkin.stresses import coarser

log = logging.getLogger(__name__)

ROUNDS = 10  # of refinement, at most
BEYOND = 2  # of 1/r, the orders that elements lack hold about this many times what their highest does
FINER = 0.02  # the check's cells at a point load, over the static correction's
SETTLED = 0.2  # the check's own roughness, over the distance that it measures
SLIGHT = 1e-3  # of the tolerance: a roughness that changes no verdict
LOCKED = 1e-3  # of a cell's energy: from here the mesh's own error may show in a solution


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
    fields: tuple[ElementField, ...] = ()  # the references


_FAILED = _Comparison(np.inf, 0, np.zeros(1))


def truncation_error(
    basis: Basis, equation: Equation, elements: Elements, forcing: Forcing, answer: Answer, tolerance: float
) -> tuple[float, tuple[Stress, ...]]:
    """The relative L2 distance to a finer solution on another rule, plus what both could miss; and for an
    elastic problem, the stresses to check its own against.

    The mesh was made for the modes. It is refined wherever the data or a boundary layer leave the finer
    solution too rough to measure by.
    """
    own = equation.problem.statement.coefficient == basis._model.problem.statement.coefficient
    checks, mesh = [elements.finer()] if own else fitted_elements(elements), elements.space.mesh
    unseen = forcing.error(elements.rule) + float(mesh.distortion.max())
    problem, order = elements.problem, elements.space.order
    locked = own and problem.operator.varies and locking(problem, elements.rule, order).max() > LOCKED
    if checks[0] is elements or locked:  # they share the mesh's error, which the eigenvalues' estimates cover
        unseen += float(basis.errors.max())
    work = WORK[mesh.dimension]
    if len(checks) == 1:
        checks = [graded(checks[0], forcing, FINER)]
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
        warn_of_detail()
    if mesh.dimension == 3 and len(load_points(forcing.loads)):
        tail *= BEYOND
    fields = found.fields if is_elastic(problem) else ()
    if fields and check.space.order == order:
        fields += _compare(equation, [coarser(check)], forcing, answer).fields
    stresses = tuple(Stress(problem, check.space.mesh, field) for field in fields)
    if not found.gap:  # zero data have the exact solution zero
        return forcing.timeline.error, stresses
    log.info("Estimate: %.1e to the check, %.1e unresolved, %.1e unseen", found.gap, tail, unseen + missed)
    return found.gap + found.spread + tail + unseen + missed, stresses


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
        return _Comparison(float(gap > 0), 0, np.zeros(1), tuple(fields))
    own, order = checks[0].rule, checks[0].space.order
    rough = np.hypot(tails(fields[0].at(own)[0][0], own, order), equation.lingering(forcing, own, order))
    return _Comparison(
        gap / size, norm(references[0] - references[-1], rule) / size, rough / size, tuple(fields)
    )


def _reference(equation: Equation, check: Elements, forcing: Forcing, answer: Answer) -> ElementField:
    lifting, equation = forcing.lifting(check), replace(equation, problem=check.problem)
    unknowns = equation.reference(check, forcing, lifting, answer.trial, answer.amounts)
    field = check.space.field(unknowns[:, None])
    return field if lifting is None else replace(field, values=field.values + at_the_end(lifting).values)
