"""The rounding in a stiffness matrix, which a slender or very stiff part magnifies."""

from dataclasses import replace

import numpy as np

from basisgen.fem.assembly import System, rule_for
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.problem.eigenproblem import Eigenproblem


def without_rounding(
    system: System, problem: Eigenproblem, pairs: Eigenpairs, tolerance: float
) -> Eigenpairs:
    """Adds rounding to the errors. Where it would count, the quotients are taken again from the strains.

    uᵀKu cancels large terms wherever u is nearly rigid. A sum of squared strains cancels far less, which
    leaves the error of the vector, and that enters squared.
    """
    space, operator, sizes = system.space, problem.operator, np.abs(pairs.values)
    local = space.gather(pairs.vectors)
    bound = np.finfo(float).eps * sum(
        np.einsum("cn,cnm->m", np.abs(np.einsum("cnn->cn", own)), local[cells, : own.shape[1]] ** 2)
        for cells, own in system.stiffness.batches
    )
    rigid = problem.rigid_modes
    if (bound <= 0.03 * tolerance * sizes)[rigid:].all():
        return replace(pairs, errors=pairs.errors + bound)
    field, rule = space.field(pairs.vectors), rule_for(space, operator)
    energy, mass = problem.pencil(field, rule)
    values = energy.diagonal() / mass.diagonal()
    order = np.argsort(values, kind="stable")
    gaps = np.abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    coupling = np.abs(energy - mass * values[:, None])
    mixing = (coupling**2 / np.maximum(gaps, coupling + 1e-300)).sum(axis=1)
    left = 10 * bound * np.minimum(bound / sizes.max(), 0.1) + 30 * np.sqrt(
        np.finfo(float).eps * bound * sizes
    )
    errors = pairs.errors + mixing + np.minimum(left, bound)
    return replace(pairs, values=values[order], vectors=pairs.vectors[:, order], errors=errors[order])
