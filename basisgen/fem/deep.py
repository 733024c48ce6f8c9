"""Eigenpairs of a spectrum that has a few deep modes far below a cluster, as a narrow well gives.

A shift must lie below the deepest, and from there Lanczos can hardly tell the others apart. Block Davidson
can use a second preconditioner beside that one: the operator with its wells filled in.
"""

import logging
from dataclasses import dataclass

import numpy as np

from basisgen.fem.assembly import System, assemble
from basisgen.fem.materials.hidden import varying_potential
from basisgen.fem.materials.zoom import weyl_level
from basisgen.mesh.quadrature import Points, quadrature
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array

FAR = 12.0  # the shift's distance from the last mode over the rise to twice as many: under 2 in a box
MOST_MODES = 60  # beyond which the dense work of Davidson outweighs its fewer steps
SPARE = 4  # vectors beyond the modes, so that the last converges even in a cluster
STEPS = 80  # at most: what is then unsettled goes into the errors
SAFETY = 10.0  # on a preconditioned residual, for the unknown gap to the modes that are not held
FEWEST = 40  # unknowns a vector: the basis must stay a small part of the space
RISE = 0.3  # of the rise to twice as many modes: keeps the filled operator definite
DEPENDENT = 1e-10, 0.1  # in each pass of orthogonalisation, a direction with less of its norm is dropped
WIDEST, RESTART = 8, 3  # blocks: the basis at which it restarts, and what it keeps

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Filled(Material):
    """V − level·ρ, but no lower than rise·ρ."""

    density: Material
    level: float
    rise: float

    def unchecked(self, points: Points) -> Array:
        density = self.density.unchecked(points)
        return np.maximum(super().unchecked(points) - self.level * density, 0) + self.rise * density


def lowest_if_deep(
    system: System,
    problem: Eigenproblem,
    count: int,
    shift: float,
    tolerance: float,
    rng: np.random.Generator,
    guess: Array | None = None,
) -> Eigenpairs | None:
    """As `lanczos.lowest`; None for a spectrum that is better left to that."""
    space, density, width = system.space, problem.operator.density, count + SPARE
    if not (potential := varying_potential(problem)) or count > MOST_MODES or space.size < FEWEST * width:
        return None
    rule = quadrature(space.mesh, 4)
    level, higher = (weyl_level(problem, rule, times * width) for times in (1, 2))
    depth = level - (potential.at(rule) / density.at(rule)).min()
    if min(level + shift, depth) < FAR * (higher - level):
        return None
    log.info("A narrow well lies far below the other modes, so Davidson's method takes Lanczos's place")
    filled = _Filled(**vars(potential), density=density, level=level, rise=RISE * (higher - level))
    shallow = assemble(space, problem.altered(potential=filled)).factor(0).solve
    energy, deep = system.shifted(shift), system.factor(shift).solve

    basis, stiff, heavy = np.empty((3, space.size, 0))  # orthonormal in K + σM; that and M times them
    loads = system.times_mass(rng.standard_normal((space.size, width)))
    block = np.hstack([deep(loads if guess is None else np.hstack([guess, loads])), shallow(loads)])
    for _ in range(STEPS):
        for least in DEPENDENT:  # the second pass removes what rounding left of the first
            block = block - basis @ (stiff.T @ block)
            forces = space.apply(energy, block)
            norms = np.sqrt(np.abs(np.einsum("ij,ij->j", block, forces))) + 1e-150
            sizes, transform = np.linalg.eigh(block.T @ forces / np.outer(norms, norms))
            transform = (transform / norms[:, None])[:, sizes > least] / np.sqrt(sizes[sizes > least])
            block = block @ transform
        basis, stiff = np.hstack([basis, block]), np.hstack([stiff, forces @ transform])
        heavy = np.hstack([heavy, system.times_mass(block)])
        inverses, ritz = (each[..., ::-1] for each in np.linalg.eigh(basis.T @ heavy))
        held, values = ritz[:, :width] / np.sqrt(inverses[:width]), 1 / inverses[:width] - shift
        vectors, residuals = basis @ held, stiff @ held - heavy @ held / inverses[:width]
        steps = np.array([deep(residuals), shallow(residuals)])
        errors = SAFETY * np.abs(np.einsum("kim,im->km", steps, residuals)).max(axis=0)
        rounding = 1e-14 * inverses[0] / inverses[:width] ** 2
        unsettled = errors > np.maximum(tolerance * np.abs(values), rounding)
        if not unsettled[:count].any():
            break
        if basis.shape[1] > WIDEST * width:
            basis, stiff, heavy = (each @ ritz[:, : RESTART * width] for each in (basis, stiff, heavy))
        block = np.hstack(list(steps[:, :, unsettled]))
    return Eigenpairs(values[:count], vectors[:, :count], (errors + rounding)[:count], shift)
