"""Partial differential equations, solved in a basis that `basisgen` made.

The names in `__all__` are the public interface. The modules below this one are not.
"""

from typing import TYPE_CHECKING

from basisgen.kernel import hooks

if TYPE_CHECKING:
    from galerkin.ensemble import Ensemble
    from galerkin.responding import response
    from galerkin.sampling import sample
    from galerkin.solution import Solution
    from galerkin.solving import solve
    from galerkin.statistics import Statistics
    from galerkin.sweep import Response
else:  # so that the commands can take charge of Ctrl-C before numpy and scipy load
    __getattr__, __dir__ = hooks(__name__)

__all__ = ["Ensemble", "Response", "Solution", "Statistics", "response", "sample", "solve"]
