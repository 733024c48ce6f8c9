"""−∇·(C : ε(u)) + V u = s, with the material of an elastic basis"""

from galerkin.equations.linear import Linear


class Elasticity(Linear):
    name = "elasticity"
    operators = ("elasticity",)
