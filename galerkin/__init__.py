"""Partial differential equations, solved in a basis that `basisgen` made.

The names in `__all__` are the public interface. The modules below this one are not.
"""

from galerkin.sampling import sample
from galerkin.solution import Solution
from galerkin.solving import solve
from galerkin.statistics import Statistics

__all__ = ["Solution", "Statistics", "sample", "solve"]
