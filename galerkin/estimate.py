"""How far a solution is from the truth, judged by finite elements."""

import numpy as np

from basisgen import Basis
from basisgen.arrays import Array
from basisgen.geometry.quadrature import Sites
from basisgen.modes import combine
from galerkin.assembly import Trial, flat, norm
from galerkin.data.forcing import Forcing, at_the_end
from galerkin.data.resolved import missed
from galerkin.elements import Elements
from galerkin.equations import Equation


def truncation_error(
    basis: Basis,
    equation: Equation,
    elements: Elements,
    forcing: Forcing,
    trial: Trial,
    amounts: Array,
    values: Array,
) -> float:
    """The relative L2 distance to a solution of a higher order on another rule, plus what both could miss."""
    finer, rule = elements.finer(), trial.rule
    lifting = forcing.lifting(finer)
    unknowns = equation.reference(finer, forcing, lifting, trial, amounts)
    reference = finer.space.field(unknowns[:, None]).at(rule)[0]
    if lifting is not None:
        reference = reference + at_the_end(lifting).at(rule)[0]
    if len(kernel := equation.kernel(rule)):
        reference = reference - combine(
            flat(kernel) @ flat(reference * trial.density * rule.weights).T, kernel
        )
    if not np.isfinite(reference).all():
        return np.inf
    size, gap = equation.size(reference, forcing, rule), norm(values - reference, rule)
    unseen = max(data.error for data in (*forcing.sources, forcing.initial, forcing.velocity))
    unseen += forcing.timeline.error + float(rule.mesh.distortion.max())
    if finer is elements:  # they share the mesh's own error, which the eigenvalues' estimates cover
        unseen += float(basis.errors.max())
    if equation.problem.statement.coefficient != basis._model.problem.statement.coefficient:
        unseen += _unfollowed(trial)
    return float(gap / size + unseen if size else gap > 0)


def _unfollowed(trial: Trial) -> float:
    """The mesh was made for another coefficient. A layer acts through ∫c along it, and ∫1/c across it."""
    operator, rule = trial.operator, trial.rule
    if not operator.varies:
        return 0.0

    def resistance(sites: Sites) -> Array:
        return 1 / operator.moduli(sites)

    return max(missed(operator.moduli, rule), missed(resistance, rule))
