"""The paper's algorithm: one small network a mode, Gram-Schmidt inside the loss, and Adam."""

from basisgen.solvers.sequential.settings import Settings
from basisgen.solvers.sequential.solver import solve
from basisgen.solvers.sequential.standard import default_tolerance

__all__ = ["Settings", "default_tolerance", "solve"]
