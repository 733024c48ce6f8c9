"""−∇·(c∇u) + V u = s, for a scalar or for each component of a vector"""

from galerkin.equations.linear import Linear


class Poisson(Linear):
    name = "poisson"
    operators = ("laplace", "vector-laplace")
