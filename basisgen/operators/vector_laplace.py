"""energy(u) = ∫ c ∇u : ∇u + V u·u, for u with one component along each axis"""

from dataclasses import replace
from typing import Self

from basisgen.mesh.domain import Domain
from basisgen.operators.laplace import Laplace
from basisgen.problem.statement import Statement
from basisgen.support.errors import InputError


class VectorLaplace(Laplace):
    options = Laplace.options - {"p"}
    scalars = ()

    @classmethod
    def of(cls, statement: Statement, domain: Domain) -> Self:
        if domain.mesh.axes > domain.mesh.dimension:
            raise InputError(
                f"{domain.name} is curved, and the vector Laplacian needs a flat or solid domain."
            )
        return replace(super().of(statement, domain), components=domain.mesh.dimension)
