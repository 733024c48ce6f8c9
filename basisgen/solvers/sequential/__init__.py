"""The paper's algorithm: one small network a mode, Gram-Schmidt inside the loss, and Adam."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.solvers.sequential.reference import default_tolerance
    from basisgen.solvers.sequential.settings import Settings
    from basisgen.solvers.sequential.solver import solve
else:
    __getattr__, __dir__ = hooks(__name__)
