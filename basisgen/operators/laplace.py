"""energy(u) = ∫ c |∇u|² + V u²"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from basisgen.arrays import Array
from basisgen.geometry.domain import Domain
from basisgen.geometry.quadrature import Sites
from basisgen.materials import Material
from basisgen.operators.base import Operator, common_materials
from basisgen.statement import Statement


@dataclass(frozen=True, eq=False, kw_only=True)
class Laplace(Operator):
    options = frozenset({"coefficient", "potential", "density"})

    coefficient: Material

    @classmethod
    def of(cls, statement: Statement, domain: Domain) -> Self:
        coefficient = Material.of("coefficient", statement.coefficient, domain, statement.values)
        return cls(coefficient=coefficient, **common_materials(statement, domain))

    def strain(self, axes: int) -> Array:
        return np.eye(self.components * axes).reshape(-1, self.components, axes)

    def moduli(self, sites: Sites) -> Array:
        return self.coefficient.at(sites)[None]
