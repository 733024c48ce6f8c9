"""The static correction: responses to polynomial loads, added to the modes.

Where a source does not vanish on the fixed boundary, neither does the solution's Laplacian, but every mode's
does. The responses take on that part, and what is left converges several orders faster.
"""

from dataclasses import dataclass, replace

import numpy as np

from basisgen.arrays import Array
from basisgen.elements.space import ElementField
from basisgen.modes import combine
from galerkin.assembly import Trial, flat
from galerkin.elements import Elements
from galerkin.polynomials import along_each_axis, monomials

DEGREE = 3
NEGLIGIBLE = 1e-9  # a combination of responses that the modes hold this closely adds nothing


@dataclass(frozen=True, eq=False)
class Correction:
    """Function j is `field`_j − Σ_k overlap[k, j] · mode_k. They and the modes are orthonormal."""

    trial: Trial  # the modes, then these functions
    field: ElementField
    overlap: Array


def static_responses(elements: Elements) -> ElementField:
    """To each monomial up to DEGREE, in each direction, on each separate piece."""
    rule, space = elements.rule, elements.space
    loads = elements.test(along_each_axis(monomials(rule, DEGREE)[0], space.components))
    responses = elements.factor.solve(loads)
    owners = np.zeros(space.size + 1, dtype=int)
    owners[space.unknowns] = space.mesh.pieces[:, None]
    if 0 < owners.max() < 16:  # beyond that, the pieces share their responses
        responses = np.hstack([responses * (owners[:-1, None] == piece) for piece in range(owners.max() + 1)])
    return space.field(responses)


def correct(modes: Trial, responses: ElementField) -> Correction:
    values, gradients = responses.at(modes.rule)
    root = np.sqrt(modes.density * modes.rule.weights)
    sizes = np.linalg.norm(flat(values * root), axis=1)
    overlap = np.zeros((len(modes), len(values)))
    for _ in range(2):  # the second pass removes what rounding left of the first
        part = np.linalg.solve(modes.matrices[1], modes.test(values * modes.density))
        values, overlap = values - combine(part, modes.values), overlap + part
    sizes = np.maximum(sizes, 1e-12 * sizes.max())
    _, spread, directions = np.linalg.svd(np.linalg.qr(flat(values * root).T / sizes, mode="r"), False)
    kept = spread > NEGLIGIBLE
    turn = directions[kept].T / spread[kept] / sizes[:, None]
    gradients = gradients - combine(overlap, modes.gradients)
    trial = replace(
        modes,
        values=np.concatenate([modes.values, combine(turn, values)]),
        gradients=np.concatenate([modes.gradients, combine(turn, gradients)]),
    )
    return Correction(trial, replace(responses, values=responses.values @ turn), overlap @ turn)
