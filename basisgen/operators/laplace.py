"""energy(u) = ∫ c |∇u|^p + V |u|^p and mass(u) = ∫ ρ |u|^p, where p is 2 unless it is given"""

from dataclasses import dataclass
from math import inf
from typing import ClassVar, Self

from basisgen.mesh.domain import Domain
from basisgen.mesh.quadrature import Points
from basisgen.problem.forms import Form, grad, integral
from basisgen.problem.materials import Material
from basisgen.problem.operator import Operator, common_materials
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Laplace(Operator):
    options = frozenset({"coefficient", "potential", "density", "p"})
    scalars: ClassVar[tuple[str, ...]] = ("u",)

    coefficient: Material

    @classmethod
    def of(cls, statement: Statement, domain: Domain) -> Self:
        if not 1 < statement.p < inf:
            raise InputError(f"--p is {statement.p:g}. It must be a finite number above 1.")
        coefficient = Material.of("coefficient", statement.coefficient, domain, statement.values)
        return cls(coefficient=coefficient, p=statement.p, **common_materials(statement, domain))

    def energy(self, u: Array) -> Form:
        return integral(grad(u), self.moduli)

    def moduli(self, points: Points) -> Array:
        """(1, point). A subclass may give (axis, point), or a tensor (axis, axis, point)."""
        return self.coefficient.at(points)[None] ** (2 / self.p)
