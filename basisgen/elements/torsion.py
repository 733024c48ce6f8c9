"""The envelope of the manufactured solutions."""

from dataclasses import replace

import numpy as np

from basisgen.elements.assembly import System, assemble
from basisgen.elements.mixed import MixedSpace
from basisgen.elements.space import ElementField
from basisgen.problem import Problem
from basisgen.statement import MATERIALS, Statement

MIXED_ORDER = 3  # on so many cells it gives three digits, and any D that vanishes there will do


def torsion(problem: Problem, system: System) -> ElementField:
    """−ΔD = 1 with D = 0 on the fixed boundary; D = 1 on a piece with nothing fixed."""
    space, mesh = system.space, system.space.mesh
    loose = ~problem.anchored(mesh)[mesh.pieces]
    plain = space.components == 1 and not any(getattr(problem.statement, name) for name in MATERIALS)
    space = space if plain else replace(space, components=1)
    if isinstance(space, MixedSpace):
        plain, orders = False, space.orders.clip(max=MIXED_ORDER)
        space = replace(space, order=int(orders.max()), own_orders=orders)
    ones = space.from_nodes(np.ones((*space.unknowns.shape, 1)))
    unit = space.scatter(ones * loose[:, None, None]) / space.scatter(np.ones_like(ones))
    if loose.all():
        return space.field(unit)
    if not plain:
        system = assemble(space, Problem(problem.domain, Statement()).operator)
    if loose.any():
        system = System(space, system.stiffness.plus(loose / mesh.diameter**2, system.mass), system.mass)
    loads = space.scatter(system.mass @ ones * ~loose[:, None, None])
    return space.field(system.factor(0.0).solve(loads) + unit)
