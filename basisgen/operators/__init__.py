"""The Rayleigh quotients. A new one is a file here and a line in OPERATORS."""

from basisgen.errors import InputError
from basisgen.geometry.domain import Domain
from basisgen.operators.base import Operator
from basisgen.operators.elasticity import Elasticity
from basisgen.operators.laplace import Laplace
from basisgen.operators.p_laplace import PLaplace
from basisgen.operators.vector_laplace import VectorLaplace
from basisgen.statement import MATERIALS, Statement

__all__ = ["OPERATORS", "Operator", "operator_for"]

OPERATORS: dict[str, type[Operator]] = {
    "laplace": Laplace,
    "p-laplace": PLaplace,
    "vector-laplace": VectorLaplace,
    "elasticity": Elasticity,
}


def operator_for(statement: Statement, domain: Domain) -> Operator:
    name = "p-laplace" if statement.operator == "laplace" and statement.p != 2 else statement.operator
    if name not in OPERATORS:
        raise InputError(f"There is no operator '{name}'. Choose from {', '.join(OPERATORS)}.")
    for option in (*MATERIALS, "p", "plane_strain"):
        if option not in OPERATORS[name].options and getattr(statement, option) != getattr(Statement, option):
            takers = " or ".join(other for other, kind in OPERATORS.items() if option in kind.options)
            flag = option.replace("_", "-")
            raise InputError(f"--{flag} does not apply to the operator {name}. It goes with {takers}.")
    return OPERATORS[name].of(statement, domain)
