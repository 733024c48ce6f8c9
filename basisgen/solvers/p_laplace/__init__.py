"""The solver for p ≠ 2, where no eigenproblem gives the last layer."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.solvers.p_laplace.solver import Settings, default_tolerance, solve
else:
    __getattr__, __dir__ = hooks(__name__)
