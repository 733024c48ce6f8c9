"""T = D(x) Σ t_α x^α over the monomials up to degree 3, with t_α ~ U(0, 3), in each component"""

from basisgen.kernel import Array, combine
from galerkin.manufactured.base import Envelope, Family, Stage
from galerkin.spaces.elements import Elements
from galerkin.spaces.polynomials import along_each_axis, monomials

DEGREE, LARGEST = 3, 3.0  # they define the family, so other values give other statistics


def _bent(stage: Stage, loads: Array) -> tuple[Array, Array]:
    """A plate's responses to these loads. Slopes drawn apart from the deflection would be all shear."""
    elements = Elements(stage.problem, stage.model.space, stage.rule)
    return elements.space.field(elements.factor.solve(elements.test(elements.relieved(loads)))).at(stage.rule)


class Polynomial(Family):
    """T = Σ_j draws_j · term_j"""

    name = "polynomial"

    def __init__(self, stage: Stage) -> None:
        terms = monomials(stage.rule, DEGREE, scaled=stage.written is None)
        values, gradients = (LARGEST * along_each_axis(part, stage.components) for part in terms)
        if stage.problem.operator.bends:
            values, gradients = _bent(stage, values[:: stage.components])
        envelope = Envelope(stage, "1" if stage.problem.operator.bends else None)
        self.values, self.gradients = envelope.apply(values, gradients)  # (term, component, …)
        self.draws = len(values)

    def solutions(self, draws: Array) -> tuple[Array, Array]:
        return combine(draws.T, self.values), combine(draws.T, self.gradients)
