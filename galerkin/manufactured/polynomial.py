"""T = D(x) Σ t_α x^α over the monomials up to degree 3, with t_α ~ U(0, 3), in each component"""

from dataclasses import dataclass
from typing import Self

from basisgen.kernel import Array, combine
from galerkin.manufactured.base import Family, Stage
from galerkin.spaces.polynomials import along_each_axis, monomials

DEGREE = 3
LARGEST = 3.0


@dataclass(frozen=True, eq=False)
class Polynomial(Family):
    """T = Σ_j draws_j · term_j"""

    name = "polynomial"

    values: Array  # (term, component, point)
    gradients: Array

    @classmethod
    def of(cls, stage: Stage) -> Self:
        terms = monomials(stage.rule, DEGREE, scaled=stage.written is None)
        return cls(
            *stage.envelope().apply(*(LARGEST * along_each_axis(part, stage.components) for part in terms))
        )

    @property
    def draws(self) -> int:
        return len(self.values)

    def solutions(self, draws: Array) -> tuple[Array, Array]:
        return combine(draws.T, self.values), combine(draws.T, self.gradients)
