"""The static correction: responses to polynomial loads, added to the modes.

Where a source does not vanish on the fixed boundary, neither does the solution's Laplacian, but every mode's
does. The responses take on that part, and what is left converges several orders faster.
"""

from dataclasses import dataclass, replace

import numpy as np

from basisgen.kernel import TINY, Array, ElementField, combine, flat
from galerkin.spaces.elements import Elements
from galerkin.spaces.polynomials import along_each_axis, monomials, rigid_motions
from galerkin.spaces.projection import Trial

DEGREE = 3  # of the loads: ten responses in 2D and twenty in 3D, for each component
PIECES = 16  # more than this share their responses, which would otherwise outnumber the modes
NEGLIGIBLE = 1e-9  # a combination of responses that the modes hold this closely adds nothing


@dataclass(frozen=True, eq=False)
class Correction:
    """Function j is `field`_j − Σ_k overlap[k, j] · mode_k. They and the modes are orthonormal."""

    trial: Trial  # the modes, then these functions
    field: ElementField
    overlap: Array


def static_responses(elements: Elements) -> ElementField:
    """To each monomial up to DEGREE, in each direction, on each separate piece."""
    rule, space, pieces = elements.rule, elements.space, elements.space.mesh.pieces
    loads = along_each_axis(monomials(rule, DEGREE)[0], space.components)
    if pieces.max() < PIECES:
        loads = np.concatenate([loads * (pieces == piece).repeat(rule.each) for piece in np.unique(pieces)])
    if len(motions := rigid_motions(elements.problem, rule, idle_only=True)[0]):  # balance a free piece
        net = flat(motions * rule.weights) @ flat(loads).T
        balanced = loads - elements.problem.inertia(rule, combine(net, motions))
        loads = balanced[np.abs(flat(balanced)).max(axis=1) > NEGLIGIBLE * np.abs(flat(loads)).max(axis=1)]
    return space.field(elements.factor.solve(elements.test(loads)))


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
