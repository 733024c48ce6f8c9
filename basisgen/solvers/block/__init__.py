"""The default network: all modes at once, with the last layer solved for exactly."""

from basisgen.solvers.block.settings import Settings
from basisgen.solvers.block.solver import solve, train
from basisgen.solvers.fem import default_tolerance

__all__ = ["Settings", "default_tolerance", "solve", "train"]
