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
from basisgen.numerics.davidson import davidson
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Material
from basisgen.support.arrays import Array

FAR = 12.0  # the shift's distance from the last mode over the rise to twice as many: under 2 in a box
MOST_MODES = 60  # beyond which the dense work of Davidson outweighs its fewer steps
SPARE = 4  # vectors beyond the modes, so that the last converges even in a cluster
STEPS = 80  # at most: what is then unsettled goes into the errors
FEWEST = 40  # unknowns a vector: the basis must stay a small part of the space
RISE = 0.3  # of the rise to twice as many modes: keeps the filled operator definite
DEPTH = 10  # blocks: the basis at which it restarts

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
    depth = level - problem.operator.floor(rule)
    if min(level + shift, depth) < FAR * (higher - level):
        return None
    log.info("A narrow well lies far below the other modes, so Davidson's method takes Lanczos's place")
    filled = _Filled(**vars(potential), density=density, level=level, rise=RISE * (higher - level))
    shallow = assemble(space, problem.altered(potential=filled)).factor(0).solve
    energy, deep = system.shifted(shift), system.factor(shift).solve

    loads = system.times_mass(rng.standard_normal((space.size, width)))
    block = np.hstack([deep(loads if guess is None else np.hstack([guess, loads])), shallow(loads)])
    maps = space.operator(energy).__matmul__, system.times_mass, [deep, shallow]
    pairs, _ = davidson(
        *maps, block, count=count, width=width, shift=shift, tolerance=tolerance, steps=STEPS, depth=DEPTH
    )
    return Eigenpairs(pairs.values[:count], pairs.vectors[:, :count], pairs.errors[:count], shift)
