"""energy(u) = ∫ c |∇u|^p + V |u|^p and mass(u) = ∫ ρ |u|^p, where p is 2 unless it is given"""

from dataclasses import dataclass
from math import inf
from typing import Self

import numpy as np

from basisgen.arrays import Array
from basisgen.errors import InputError
from basisgen.geometry.domain import Domain
from basisgen.geometry.quadrature import Sites
from basisgen.materials import Material
from basisgen.operators.base import Operator, common_materials
from basisgen.statement import Statement


@dataclass(frozen=True, eq=False, kw_only=True)
class Laplace(Operator):
    options = frozenset({"coefficient", "potential", "density", "p"})

    coefficient: Material

    @classmethod
    def of(cls, statement: Statement, domain: Domain) -> Self:
        if not 1 < statement.p < inf:
            raise InputError(f"--p is {statement.p:g}. It must be a finite number above 1.")
        coefficient = Material.of("coefficient", statement.coefficient, domain, statement.values)
        return cls(coefficient=coefficient, p=statement.p, **common_materials(statement, domain))

    def strain(self, axes: int) -> Array:
        return np.eye(self.components * axes).reshape(-1, self.components, axes)

    def moduli(self, sites: Sites) -> Array:
        return self.coefficient.at(sites)[None] ** (2 / self.p)
