"""The checks of a basis on a mesh."""

from importlib import import_module

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.basis import Basis, in_user_layout
from basisgen.deadline import Deadline
from basisgen.elements import adapt
from basisgen.elements.varying import misses_spots
from basisgen.geometry import simplex
from basisgen.geometry.quadrature import Quadrature, Sites, quadrature
from basisgen.geometry.refine import Refinement
from basisgen.geometry.tessellation import values_at
from basisgen.model import Model
from basisgen.result import Result
from basisgen.verification.report import HONESTY, Check, Report, compare

ORTHONORMAL = 1e-10
REPRODUCED = 1e-6  # a wide network's last layer magnifies rounding


def examine(basis: Basis, deadline: Deadline) -> Report:
    model, count = basis._model, len(basis)
    stored = basis.values.reshape(count, len(basis.weights), -1)
    gram = _gram(stored.swapaxes(1, 2), basis.weights * basis.density)
    finer_gram, quotients = integrals(model, quadrature(model.mesh, model.degree + 5))
    leeway = float(np.clip(HONESTY * basis.errors.max(), 1e-8, 1e-2))
    checks = [
        _orthonormal("the stored rule", gram, ORTHONORMAL),
        _orthonormal("a finer rule", finer_gram, leeway),
        *_against_model(basis),
        *_fixed_boundary(basis),
    ]
    references, reference_errors, scales = _reference(basis, deadline)
    comparison = compare("finer finite elements", basis, references, reference_errors, scales)
    checks.append(
        Check.within(
            "eigenvalues against the modes' quotients",
            (quotients - basis.eigenvalues) / scales,
            HONESTY * basis.errors + 1e-8,
            "Eigenvalue {mode} differs from its mode's Rayleigh quotient on a finer rule",
        )
    )
    return Report((*checks, *comparison.checks), comparison.columns)


def _reference(basis: Basis, deadline: Deadline) -> tuple[Array, Array, Array]:
    """Finite-element eigenvalues, their relative errors, and what those are relative to."""
    model, count = basis._model, len(basis)
    if model.problem.operator.p == 2:
        finer = finer_elements(
            model, count, float(np.clip(basis.errors.max() / 5, 1e-11, 1e-4)), deadline, basis
        )
        return finer.pairs.values[:count], finer.errors, finer.scales
    # These descend from the stored modes, and also search for lower ones from starts of their own.
    reference = import_module("basisgen.p_harmonic.reference").reference_for(
        model.problem,
        Refinement.of(model.mesh),
        model.modes,
        np.clip(basis.errors / 2, 1e-6, 1e-2),
        deadline,
        np.random.default_rng(1),
    )
    order = np.argsort(reference.values)
    return reference.values[order], reference.errors[order], reference.scales[order]


def finer_elements(
    model: Model, count: int, tolerance: float, deadline: Deadline, judged: Result | None = None
) -> adapt.Yardstick:
    """Starts one order above the basis's own elements, on its mesh, and adapts from there.

    It starts afresh where that mesh misses a spot, and stops once it has shown the `judged` result wrong.
    """
    problem, refinement = model.problem, Refinement.of(model.mesh)
    space = adapt.space_for(problem, refinement, model.order + 1)
    fits = adapt.affordable(space, count + adapt.guards(problem, count))
    start = (
        (refinement, space.order)
        if fits and not misses_spots(problem, model.mesh, count, tolerance)
        else None
    )
    for result in adapt.attempts(problem, count, tolerance, deadline, 1, start, tolerance):
        if judged is not None:
            gaps = np.abs(judged.eigenvalues - result.pairs.values[:count]) / result.scales
            if (gaps > HONESTY * (judged.errors + result.errors) + 1e-8).any():
                break
    return result


def integrals(model: Model, rule: Quadrature) -> tuple[Array, Array]:
    """The modes' Gram matrix, and each one's Rayleigh quotient."""
    operator, count = model.problem.operator, len(model.modes)
    strain, p = operator.strain(rule.mesh.axes), operator.p
    gram, (energy, mass) = np.zeros((count, count)), np.zeros((2, count))
    unit = np.sqrt(rule.weights @ operator.density.at(rule)) / 2  # keeps high powers in range
    for block in blocks(len(rule.cells), rule.each * count * strain[0].size):
        part = rule.take(block)
        values, gradients = model.modes.at(part)
        weights = part.weights * operator.density.at(part)
        gram += _gram(values, weights)
        strains = strain.reshape(len(strain), -1) @ gradients.reshape(count, -1, len(part))
        powers = ((unit * values) ** 2).sum(axis=1) ** (p / 2)
        energy += ((unit * strains) ** 2 * operator.moduli(part)).sum(axis=1) ** (p / 2) @ part.weights
        if operator.potential is not None:
            energy += powers @ (part.weights * operator.potential.at(part))
        mass += powers @ weights
    return gram, energy / mass


def _gram(values: Array, weights: Array) -> Array:
    """Of (mode, component, point) values."""
    gram = np.zeros((len(values), len(values)))
    for block in blocks(len(weights), values[..., 0].size):
        part = values[..., block]
        gram += (part * weights[block]).reshape(len(part), -1) @ part.reshape(len(part), -1).T
    return gram


def _orthonormal(rule: str, gram: Array, limit: float) -> Check:
    worst = np.abs(gram - np.eye(len(gram))).max(axis=1)
    return Check.within(
        f"orthonormal on {rule}", worst, limit, "Mode {mode} fails to be orthonormal on " + rule
    )


def _against_model(basis: Basis) -> list[Check]:
    """The arrays that other programs read, against what the stored mesh and network give."""
    model, rule = basis._model, basis._model.rule
    if len(rule) != len(basis.weights):
        return [
            Check("stored rule against the mesh", False, "The stored rule is not that of the stored mesh.")
        ]
    frame, source = model.mesh.frame, "finite elements" if model.modes.network is None else "network"
    reach = model.mesh.diameter + 1e-6 * np.abs(frame.origin).max()
    misfit = [
        np.abs(frame.to_user(rule.points) - basis.points).max() / reach,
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
        Check.within(
            "stored rule against the mesh",
            np.max(misfit),
            1e-9,
            "The stored rule differs from that of the mesh",
        ),
        Check.within(
            f"stored values against the {source}",
            np.sqrt(gaps / norms).max(axis=0),
            REPRODUCED,
            "The stored values or gradients of mode {mode} differ from those of the stored " + source,
        ),
    ]


def _fixed_boundary(basis: Basis) -> list[Check]:
    model, mesh = basis._model, basis._model.mesh
    cells, facets = np.nonzero(model.problem.fixed(mesh))
    if not len(cells):
        return []
    on_facet = simplex.rule(mesh.dimension - 1, 3)[0]
    leaks = np.zeros(len(basis))
    for facet in np.unique(facets):
        sites = Sites(mesh, cells[facets == facet], np.insert(on_facet, facet, 0, axis=1)[None])
        leaks = np.maximum(leaks, np.abs(values_at(model.modes, sites)).max(axis=(1, 2)))
    peaks = np.array([np.abs(mode).max() for mode in basis.values])
    limit = 1e-5 + 1000 * float(mesh.distortion.max())  # a written envelope vanishes on the true boundary
    return [
        Check.within(
            "zero on the fixed boundary", leaks / peaks, limit, "Mode {mode} is not zero where fixed"
        )
    ]
