"""The equations. A new one is a file here and a line in EQUATIONS."""

from dataclasses import replace
from typing import Any

from basisgen import Basis, InputError
from basisgen.kernel import OPERATORS, MaterialInput, Operator, check_bounds, eigenproblem, entries
from galerkin.data.given import variables
from galerkin.equations.base import Equation
from galerkin.equations.heat import Heat
from galerkin.equations.helmholtz import Helmholtz
from galerkin.equations.linear import Elasticity, Poisson
from galerkin.equations.p_laplace import PLaplace
from galerkin.equations.wave import Wave

__all__ = ["EQUATIONS", "Equation", "equation_for"]

EQUATIONS: dict[str, type[Equation]] = {
    kind.name: kind for kind in (Poisson, Elasticity, Helmholtz, Heat, Wave, PLaplace)
}


def equation_for(
    basis: Basis, pde: str | None, coefficient: MaterialInput | None, **options: Any
) -> Equation:
    """The named equation, or else the first that suits the basis and takes the options that are not None."""
    given = {name: value for name, value in options.items() if value is not None}
    built = basis._model.problem
    # The operator of ours whose equations suit this one, which may be a user's own.
    operator = "laplace" if built.operator.components == 1 else "vector-laplace"
    if isinstance(built.operator, OPERATORS["elasticity"]):
        operator = "elasticity"
    suited = [name for name, kind in EQUATIONS.items() if operator in kind.operators]
    if pde is None:
        pde = max(suited, key=lambda name: len(given.keys() & EQUATIONS[name].options))
    if pde not in EQUATIONS:
        raise InputError(f"There is no equation '{pde}'. Choose from {', '.join(EQUATIONS)}.")
    kind = EQUATIONS[pde]
    if pde not in suited:
        raise InputError(
            f"--pde {pde} needs a basis built with --operator {kind.operators[0]}, not {operator}. "
            f"Build that, or choose from {', '.join(suited)}."
        )
    if stray := sorted(given.keys() - kind.options):
        takers = " or ".join(name for name, other in EQUATIONS.items() if stray[0] in other.options)
        raise InputError(f"--{stray[0]} does not apply to --pde {pde}. It goes with {takers}.")
    linear = "laplace" if built.statement.operator == "p-laplace" else built.statement.operator
    statement = replace(built.statement, operator=linear, p=2.0, values=variables(built))
    if own := entries(coefficient):
        if operator == "elasticity":
            raise InputError(
                "--coefficient does not apply to an elastic basis, which brings its own material."
            )
        statement = replace(statement, coefficient=own)
    problem = eigenproblem(built.domain, statement)
    if any(term.over for term in (problem.energy + problem.mass).terms) or problem.mass.stiffness.terms:
        raise InputError(
            f"The operator {linear} has a term on facets, or gradients in its mass. galerkin takes neither."
        )
    for material in problem.operator.materials if own else ():
        check_bounds(material, basis._model.mesh)
    if built.statement.p != 2:
        given.setdefault("p", built.statement.p)
    return kind.of(problem, given)
