"""What lies behind a basis. Both packages use it; it is not part of the public interface."""

from dataclasses import dataclass
from functools import cached_property

from basisgen.elements.space import ElementField, Space
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import Quadrature, quadrature
from basisgen.modes import Modes
from basisgen.problem import Problem


@dataclass(frozen=True, eq=False)
class Model:
    problem: Problem
    mesh: Mesh  # the domain's, refined
    order: int  # of the finite elements that resolve the modes on it
    degree: int  # of the rule whose points are stored
    modes: Modes
    torsion: ElementField  # D of the manufactured family: −ΔD = 1, or D = 1 on a piece with nothing fixed

    @cached_property
    def rule(self) -> Quadrature:
        return quadrature(self.mesh, self.degree)

    @cached_property
    def space(self) -> Space:
        return Space(self.mesh, self.order, self.problem.fixed(self.mesh), self.modes.components)
