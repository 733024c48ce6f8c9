"""T = D(x) Σ t_α x^α over the monomials up to degree 3, with t_α ~ U(0, 3), in each component"""

from basisgen.kernel import Array, combine
from galerkin.manufactured.base import Envelope, Family, Stage
from galerkin.spaces.polynomials import along_each_axis, monomials

DEGREE, LARGEST = 3, 3.0  # they define the family, so other values give other statistics


class Polynomial(Family):
    """T = Σ_j draws_j · term_j"""

    name = "polynomial"

    def __init__(self, stage: Stage) -> None:
        terms = monomials(stage.rule, DEGREE, scaled=stage.written is None)
        values, gradients = (LARGEST * along_each_axis(part, stage.components) for part in terms)
        self.values, self.gradients = Envelope(stage).apply(values, gradients)  # (term, component, …)
        self.draws = len(values)

    def solutions(self, draws: Array) -> tuple[Array, Array]:
        return combine(draws.T, self.values), combine(draws.T, self.gradients)
