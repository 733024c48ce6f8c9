"""The shift σ that makes K + σM positive definite, from one round of refinement to the next."""

from basisgen.fem.assembly import System
from basisgen.fem.materials.zoom import weyl_level
from basisgen.mesh.quadrature import quadrature
from basisgen.numerics.lanczos import Eigenpairs, definite_shift
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.errors import InputError

LARGEST_SCALE = 1e120  # of the eigenvalues: their squares must stay well within float64


def eigenvalue_scale(problem: Eigenproblem) -> float:
    """The order of the low eigenvalues without a potential. Refuses one that float64 cannot work with."""
    scale = problem.usual_eigenvalue(quadrature(problem.domain.mesh, 4))
    if not 1 / LARGEST_SCALE < scale < LARGEST_SCALE:
        raise InputError(
            f"The eigenvalues would be of the order of {scale:.0e}, and their squares beyond float64. "
            "Choose units in which the materials and the domain's size are nearer 1."
        )
    return scale


def shift_for(problem: Eigenproblem, system: System, scale: float, last: Eigenpairs | None) -> float:
    """`scale` is `eigenvalue_scale`, and `last` the round before. Raises LinAlgError if there is none."""
    operator = problem.operator
    if last is None:
        shift, step = 0.0 if problem.anchored(problem.domain.mesh).all() else 5 * scale, scale
        if operator.potential is not None and operator.potential.varies:  # spare the failed factorisations
            rule = quadrature(system.space.mesh, 4)
            below, above = (weyl_level(problem, rule, modes) for modes in (0.1, 1))
            shift, step = max(shift, -below), max(step, above - below)
        return definite_shift(system, shift, step)
    return definite_shift(system, last.shift, max(0.1 * (last.values[-1] + last.shift), 1e-9 * scale))
