"""The envelope of the manufactured solutions."""

from dataclasses import replace

import numpy as np

from basisgen.elements.assembly import System, assemble
from basisgen.elements.space import ElementField
from basisgen.problem import Problem
from basisgen.statement import MATERIALS, Statement


def torsion(problem: Problem, system: System) -> ElementField:
    """−ΔD = 1 with D = 0 on the fixed boundary; D = 1 on a piece with nothing fixed."""
    space, mesh = system.space, system.space.mesh
    if space.components > 1 or any(getattr(problem.statement, name) for name in MATERIALS):
        space = replace(space, components=1)
        system = assemble(space, Problem(problem.domain, Statement()).operator)
    loose = ~problem.anchored(mesh)[mesh.pieces]
    loads = space.scatter(system.mass.sum(axis=2) * ~loose[:, None])
    if loose.all():
        return space.field(np.ones_like(loads))
    if loose.any():
        springs = system.mass * loose[:, None, None] / mesh.diameter**2
        system = System(space, system.stiffness + springs, system.mass)
    values = system.factor(0.0).solve(loads)
    values[space.scatter(np.broadcast_to(loose[:, None], space.unknowns.shape).astype(float)) > 0] = 1
    return space.field(values)
