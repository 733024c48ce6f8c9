"""The Rayleigh quotients. A new one is a file here and a line in OPERATORS."""

from collections.abc import Iterable

from basisgen.mesh.domain import Domain
from basisgen.operators.elasticity import Elasticity
from basisgen.operators.laplace import Laplace
from basisgen.operators.vector_laplace import VectorLaplace
from basisgen.problem.constraints import Constraints
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.operator import Operator
from basisgen.problem.statement import MATERIALS, Statement
from basisgen.support.errors import InputError

OPERATORS: dict[str, type[Operator]] = {
    "laplace": Laplace,
    "p-laplace": Laplace,
    "vector-laplace": VectorLaplace,
    "elasticity": Elasticity,
}


def eigenproblem(domain: Domain, statement: Statement) -> Eigenproblem:
    name = "p-laplace" if statement.operator == "laplace" and statement.p != 2 else statement.operator
    if name not in OPERATORS:
        raise InputError(f"There is no operator '{name}'. Choose from {', '.join(OPERATORS)}.")
    for option in (*MATERIALS, "p", "plane_strain"):
        if option not in OPERATORS[name].options and getattr(statement, option) != getattr(Statement, option):
            takers = " or ".join(other for other, kind in OPERATORS.items() if option in kind.options)
            flag = option.replace("_", "-")
            raise InputError(
                f"--{flag} does not apply to the operator {name}. It goes with --operator {takers}."
            )
    return Eigenproblem(domain, statement, OPERATORS[name].of(statement, domain))


def pose(domain: Domain, statement: Statement) -> Eigenproblem:
    """From the user's options, which it checks. Expressions see the geometry file's variables too."""
    check_names(statement.values, domain, statement)
    shared = {name: value for name, value in domain.variables.items() if name in statement.variables}
    Constraints.of(statement, domain, domain.mesh)
    return eigenproblem(domain, statement.with_values({**shared, **statement.values}))


def check_names(names: Iterable[str], domain: Domain, statement: Statement) -> None:
    """Refuses a variable that nothing uses."""
    known = {*domain.variables, *statement.variables}
    if unknown := sorted({*names} - known):
        raise InputError(
            f"Neither {domain.name} nor any expression has a variable '{unknown[0]}'. "
            f"Those that can be set: {', '.join(sorted(known)) or 'none'}."
        )
