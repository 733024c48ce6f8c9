"""The checks of a basis on a mesh."""

import logging

import numpy as np

from basisgen.fem.adaptive import solve_to
from basisgen.fem.dense import is_dense, is_within_reach
from basisgen.fem.fixed_order import Discrete, solve_at
from basisgen.fem.materials.varying import misses_spots
from basisgen.fem.resolution import affordable, space_for
from basisgen.fem.rounds import Reference, guards
from basisgen.mesh import simplex
from basisgen.mesh.fields import Sampled, flat, in_user_layout, values_at
from basisgen.mesh.joins import tied_points
from basisgen.mesh.quadrature import Points, Quadrature, on_facets, quadrature
from basisgen.mesh.refine import Refinement
from basisgen.post.verification.report import HONESTY, NOISE, Check, Report, compare, orthonormal, rayleigh
from basisgen.results.basis import Basis
from basisgen.solvers.modes import Model
from basisgen.solvers.p_laplace.reference import nonlinear_reference
from basisgen.support.arrays import Array, blocks
from basisgen.support.deadline import Deadline

log = logging.getLogger(__name__)

ORTHONORMAL = 1e-10  # on the rule that the modes were made orthonormal on, only rounding is left
REPRODUCED = 1e-6  # a wide network's last layer magnifies rounding
SAME_RULE = 1e-9  # the stored rule and the mesh's differ by rounding alone
FAR = 1e-6  # of the distance from the origin, added to the diameter: coordinates are rounded at that size
FINER = 5  # degrees above the stored rule, so that no point is shared
MOST_LEEWAY = 1e-2  # in orthonormality, however large the estimated error
SHARPER, TOLERANCES = 5, (1e-11, 1e-4)  # of the reference: above rounding, and sharp even for a rough basis
P_SHARPER, P_TOLERANCES = 2, (1e-6, 1e-2)  # the same for p ≠ 2, where digits cost far more
LEAK, BY_DISTORTION = 1e-5, 1000  # of a peak: a written envelope vanishes on the true boundary, not the mesh


def examine_basis(basis: Basis, deadline: Deadline) -> Report:
    model = basis._model
    gram = _stored_gram(basis)
    finer_gram, quotients = _integrals(model, quadrature(model.mesh, model.degree + FINER))
    leeway = float(np.clip(HONESTY * basis.errors.max(), NOISE, MOST_LEEWAY))
    checks = [
        orthonormal("the stored rule", gram, ORTHONORMAL),
        orthonormal("a finer rule", finer_gram, leeway),
        *_against_model(basis),
        *_fixed_boundary(basis),
        *_holds_and_ties(basis),
    ]
    references, reference_errors, scales = _reference(basis, deadline)
    comparison = compare("finer finite elements", basis, references, reference_errors, scales)
    checks.append(rayleigh("a finer rule", basis, (quotients - basis.eigenvalues) / scales))
    return Report((*checks, *comparison.checks), comparison.columns)


def _reference(basis: Basis, deadline: Deadline) -> tuple[Array, Array, Array]:
    """Finite-element eigenvalues, their relative errors, and what those are relative to."""
    model = basis._model
    if model.problem.operator.p == 2:
        finer = _finer_elements(basis, deadline)
        return finer.values, finer.errors, finer.scales
    # These descend from the stored modes, and also search for lower ones from starts of their own.
    tolerances, rng = np.clip(basis.errors / P_SHARPER, *P_TOLERANCES), np.random.default_rng(1)
    reference = nonlinear_reference(
        model.problem, Refinement.of(model.mesh), model.modes, tolerances, deadline, rng
    )
    order = np.argsort(reference.values)
    return reference.values[order], reference.errors[order], reference.scales[order]


def _finer_elements(basis: Basis, deadline: Deadline) -> Reference | Discrete:
    """Starts one order above the basis's own elements, on its mesh, and adapts from there.

    It starts afresh where that mesh misses a spot, and stops once it has shown the basis wrong.
    """
    model, count = basis._model, len(basis)
    tolerance = float(np.clip(basis.errors.max() / SHARPER, *TOLERANCES))
    problem, refinement = model.problem, Refinement.of(model.mesh)
    if "band" in basis.settings:  # by the modes' places, so that a wrong `first` shows too
        band, own = (basis.eigenvalues[0], basis.eigenvalues[-1]), (refinement, model.order + 1)
        found = solve_to(problem, count, tolerance, deadline, 1, own, tolerance, band=band)
        return found.only((basis.first - 1 - found.pairs.below + np.arange(count)).clip(0, found.count - 1))
    if _is_as_given(model) and is_dense(problem, count, tolerance):
        order = model.order + is_within_reach(problem, count, model.order + 1)
        log.info("The mesh is dense, so the reference is of order %d on it", order)
        return solve_at(problem, count, order, 1, deadline, tolerance / SHARPER)
    if "order" in basis.settings:  # it claims no more than its own errors
        tolerance = max(tolerance, float(np.median(basis.errors)) / SHARPER)
    space = space_for(problem, refinement, model.order + 1)
    fits = affordable(space, count + guards(problem, count))
    usable = fits and not misses_spots(problem, model.mesh, count, tolerance)
    start = (refinement, space.order) if usable else None
    origin = "the stored mesh" if usable else "a new mesh, as the stored one is too large or misses a spot"
    log.info("Solving for a reference to %.0e, from %s", tolerance, origin)

    def watch(found: Reference) -> str:
        gaps = np.abs(basis.eigenvalues - found.values) / found.scales
        wrong = (gaps > HONESTY * (basis.errors + found.errors) + NOISE).any()
        return "it has shown the stored eigenvalues wrong" if wrong else ""

    return solve_to(problem, count, tolerance, deadline, 1, start, tolerance, watch)


def _is_as_given(model: Model) -> bool:
    """Whether the modes are elements of one order on the domain's own mesh."""
    order = getattr(model.modes.envelopes, "order", None)
    return not model.modes.network and (order, len(model.mesh.cells)) == (
        model.order,
        len(model.domain.mesh.cells),
    )


def _integrals(model: Model, rule: Quadrature) -> tuple[Array, Array]:
    """The modes' Gram matrix, and each one's Rayleigh quotient."""
    problem, count = model.problem, len(model.modes)
    gram, totals = np.zeros((count, count)), np.zeros((2, count))
    unit = np.sqrt(rule.weights @ problem.operator.density.at(rule)) / 2  # keeps high powers in range
    for block in blocks(len(rule.cells), rule.each * count * model.modes.components * rule.mesh.axes):
        sampled = Sampled.of(model.modes, part := rule.take(block))
        gram += problem.mass.gram(sampled, part)
        totals += [
            form.by_cell(sampled, part, problem.operator.p, unit).sum(axis=0)
            for form in (problem.energy, problem.mass)
        ]
    return gram, totals[0] / totals[1]


def _stored_gram(basis: Basis) -> Array:
    """From the arrays that other programs read. An operator with a mass of its own needs the mesh too."""
    model, values = basis._model, basis.values.reshape(len(basis), len(basis.weights), -1).swapaxes(1, 2)
    gram = np.zeros((len(basis), len(basis)))
    if not model.problem.has_plain_mass:
        return flat(values * basis.weights) @ flat(model.problem.inertia(model.rule, values)).T
    for block in blocks(len(basis.weights), values[..., 0].size):
        gram += flat(values[..., block] * (basis.weights * basis.density)[block]) @ flat(values[..., block]).T
    return gram


def _against_model(basis: Basis) -> list[Check]:
    """The arrays that other programs read, against what the stored mesh and network give."""
    model, rule, name = basis._model, basis._model.rule, "stored rule against the mesh"
    if vars(basis)["gradients"] is None:  # there are none: they are worked out from the model when asked for
        return []
    if len(rule) != len(basis.weights):
        return [Check(name, False, "The stored rule is not that of the stored mesh.")]
    frame, source = model.mesh.frame, "finite elements" if model.modes.network is None else "network"
    reach = model.mesh.diameter + FAR * np.abs(frame.origin).max()
    misfit = [
        np.abs(frame.to_user(rule.positions) - basis.points).max() / reach,
        np.abs(rule.weights - basis.weights).sum() / rule.weights.sum(),
        np.abs(model.problem.operator.density.at(rule) / basis.density - 1).max(),
    ]
    gaps, norms = np.zeros((2, 2, len(basis)))
    for block in blocks(len(rule.cells), rule.each * basis.gradients[:, 0].size):
        points = slice(block.start * rule.each, block.stop * rule.each)
        fresh = in_user_layout(frame, *model.modes.at(rule.take(block)))
        for row, (new, old) in enumerate(zip(fresh, (basis.values, basis.gradients), strict=True)):
            for total, array in ((gaps, new - old[:, points]), (norms, new)):
                total[row] += (array**2).reshape(*array.shape[:2], -1).sum(axis=2) @ rule.weights[points]
    norms[1] += norms[0] / model.mesh.diameter**2  # a constant mode has no gradient to compare with
    return [
        Check.within(name, np.max(misfit), SAME_RULE, "The stored rule differs from that of the mesh"),
        Check.within(
            f"stored values against the {source}",
            np.sqrt(gaps / norms).max(axis=0),
            REPRODUCED,
            "The stored values or gradients of mode {mode} differ from those of the stored " + source,
        ),
    ]


def _fixed_boundary(basis: Basis) -> list[Check]:
    model, mesh = basis._model, basis._model.mesh
    if not (fixed := model.problem.fixed(mesh)).any():
        return []
    rules = quadrature(mesh, 3).on_facets(fixed)
    leaks = np.max([np.abs(values_at(model.modes, rule)).max(axis=(1, 2)) for rule in rules], axis=0)
    leaks /= [np.abs(mode).max() for mode in basis.values]
    limit = LEAK + BY_DISTORTION * float(mesh.distortion.max())
    return [Check.within("zero on the fixed boundary", leaks, limit, "Mode {mode} is not zero where fixed")]


def _holds_and_ties(basis: Basis) -> list[Check]:
    """Between its nodes, a curved wall holds a mode only as closely as the elements follow that mode."""
    model, mesh, checks = basis._model, basis._model.mesh, []
    constraints, limit = model.problem.constraints(mesh), LEAK + BY_DISTORTION * float(mesh.distortion.max())

    def at(points: Points) -> Array:
        """(cell, point, component, mode), over each mode's peak."""
        values = points.by_cell(values_at(model.modes, points)).transpose(2, 3, 1, 0)
        return values / [np.abs(mode).max() for mode in basis.values]

    if constraints.held.any():
        points = on_facets(mesh, constraints.held, 3)
        leaks = np.abs(constraints.projectors(points, np.nonzero(constraints.held)[1]) @ at(points))
        name, fault = "zero along the held directions", "Mode {mode} moves where it is held"
        checks.append(Check.within(name, leaks.max(axis=(0, 1, 2)), limit + basis.errors.max() ** 0.5, fault))
    if len(mesh.twins):
        first, second = map(at, tied_points(mesh, simplex.rule(mesh.dimension - 1, 3)[0]))
        gaps = np.abs(constraints.tie_turns(model.modes.components)[:, None] @ first - second)
        name, fault = "the same on periodic walls", "Mode {mode} differs between periodic walls"
        checks.append(Check.within(name, gaps.max(axis=(0, 1, 2)), limit, fault))
    return checks
