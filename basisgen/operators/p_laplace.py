"""energy(u) = ∫ c |∇u|^p + V |u|^p and mass(u) = ∫ ρ |u|^p"""

from dataclasses import replace
from math import inf
from typing import Self

from basisgen.arrays import Array
from basisgen.errors import InputError
from basisgen.geometry.domain import Domain
from basisgen.geometry.quadrature import Sites
from basisgen.operators.laplace import Laplace
from basisgen.statement import Statement


class PLaplace(Laplace):
    options = Laplace.options | {"p"}

    @classmethod
    def of(cls, statement: Statement, domain: Domain) -> Self:
        if not 1 < statement.p < inf:
            raise InputError(f"--p is {statement.p:g}. It must be a finite number above 1.")
        return replace(super().of(statement, domain), p=statement.p)

    def moduli(self, sites: Sites) -> Array:
        return super().moduli(sites) ** (2 / self.p)
