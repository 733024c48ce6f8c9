"""The static correction: responses to the actual load and to polynomial ones, added to the modes.

Where a source does not vanish on the fixed boundary, neither does the solution's Laplacian, but every mode's
does. Nor has any mode a flux through a free boundary, or a point load's singularity. The responses take on
those parts, and what is left converges several orders faster.
"""

from dataclasses import dataclass, replace

import numpy as np

from basisgen.kernel import TINY, Array, ElementField, combine
from galerkin.spaces.elements import Elements
from galerkin.spaces.polynomials import along_each_axis, monomials
from galerkin.spaces.projection import Trial

DEGREE = 3  # of the loads: ten responses in 2D and twenty in 3D, for each component
PIECES = 16  # more than this share their responses, which would otherwise outnumber the modes
REPEATS = 2  # responses to the inertia of the last one: each takes a power of ω²/λ off what the modes miss
NEGLIGIBLE = 1e-9  # a combination of responses that the modes hold this closely adds nothing


@dataclass(frozen=True, eq=False)
class Correction:
    """Function j is `field`_j − Σ_k overlap[k, j] · mode_k. They and the modes are orthonormal."""

    trial: Trial  # the modes, then these functions
    field: ElementField
    overlap: Array


def static_responses(elements: Elements, actual: Array | None = None, degree: int = DEGREE) -> ElementField:
    """To each monomial up to this degree, in each direction, on each separate piece; and to the `actual`
    loads, which are (load, component, point) sources on the elements' rule.
    """
    rule, space, pieces = elements.rule, elements.space, elements.space.mesh.pieces
    loads = along_each_axis(monomials(rule, degree)[0], space.components)
    if pieces.max() < PIECES:
        loads = np.concatenate([loads * (pieces == piece).repeat(rule.each) for piece in np.unique(pieces)])
    loads = elements.relieved(loads)  # which leaves none of a free body's constant ones
    vectors = elements.factor.solve(elements.test(loads)) if len(loads) else np.empty((space.size, 0))
    if actual is not None and len(actual := elements.relieved(actual)):
        vectors = np.hstack([vectors, elements.krylov(elements.test(actual), 0, [], REPEATS)])
    return space.field(vectors)


def correct(modes: Trial, responses: ElementField) -> Correction:
    values, gradients = responses.at(modes.rule)
    problem, rule = modes.problem, modes.rule
    sizes = np.linalg.norm(problem.mass.factor(rule, values), axis=1) + TINY
    overlap = np.zeros((len(modes), len(values)))
    for _ in range(2):  # the second pass removes what rounding left of the first
        part = np.linalg.solve(modes.matrices[1], modes.test(problem.inertia(rule, values)))
        values, overlap = values - combine(part, modes.values), overlap + part
    triangle = np.linalg.qr(problem.mass.factor(rule, values).T / sizes, mode="r")
    _, spread, directions = np.linalg.svd(triangle, full_matrices=False)
    kept = spread > NEGLIGIBLE
    transform = directions[kept].T / spread[kept] / sizes[:, None]
    gradients = gradients - combine(overlap, modes.gradients)
    values = np.concatenate([modes.values, combine(transform, values)])
    gradients = np.concatenate([modes.gradients, combine(transform, gradients)])
    trial = Trial(rule, values, gradients, problem=problem)
    return Correction(trial, replace(responses, values=responses.values @ transform), overlap @ transform)
