"""What an operator provides: its materials, and its energy and mass as forms."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, Self

from basisgen.mesh.domain import Domain
from basisgen.problem.forms import Form, integral
from basisgen.problem.materials import Material
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Operator(ABC):
    """The Rayleigh quotient (energy(u) + ∫ V |u|^p) / mass(u). Each of its Material fields is looked after:
    the mesh follows its jumps, and the estimate covers what the rule misses of it.
    """

    options: ClassVar[frozenset[str]]  # the fields of a Statement that it reads

    density: Material
    potential: Material | None = None
    components: int = 1
    p: float = 2.0

    @classmethod
    @abstractmethod
    def of(cls, statement: Statement, domain: Domain) -> Self: ...

    @abstractmethod
    def energy(self, u: Array) -> Form:
        """Without the potential, which the Eigenproblem adds."""

    def mass(self, u: Array) -> Form:
        return integral(u, self.density.at)

    @property
    def materials(self) -> list[Material]:
        return [value for value in vars(self).values() if isinstance(value, Material)]

    @property
    def varies(self) -> bool:
        """Whether a material may change within a cell."""
        return any(m.varies or any(table.shape[1] > 1 for table in m.tables) for m in self.materials)


def common_materials(statement: Statement, domain: Domain) -> dict[str, Any]:
    """The density and the potential, as keywords of an Operator."""
    materials = {"density": Material.of("density", statement.density, domain, statement.values)}
    if statement.potential:
        materials["potential"] = Material.of(
            "potential", statement.potential, domain, statement.values, (-inf, inf), elsewhere="0"
        )
    return materials
