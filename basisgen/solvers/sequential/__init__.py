"""The paper's algorithm: one small network a mode, Gram-Schmidt inside the loss, and Adam."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.solvers.sequential.setup import Settings
    from basisgen.solvers.sequential.solver import default_tolerance, solve
else:
    __getattr__, __dir__ = hooks(__name__)
