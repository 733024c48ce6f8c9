"""energy(u) = ∫ c |∇u|^p + V |u|^p and mass(u) = ∫ ρ |u|^p"""

from basisgen.operators.laplace import Laplace


class PLaplace(Laplace):
    """The name of `laplace` where p is not 2."""
