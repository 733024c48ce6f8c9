"""The default network: all modes at once, with the last layer solved for exactly."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.solvers.block.settings import Settings
    from basisgen.solvers.block.solver import solve, train
    from basisgen.solvers.fem import default_tolerance
else:
    __getattr__, __dir__ = hooks(__name__)
