"""Energy and mass between functions that are given by their values at quadrature points."""

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.geometry.quadrature import Quadrature
from basisgen.operators import Operator


def _products(functions: Array, weights: Array) -> Array:
    scaled = (functions * np.sqrt(weights)).reshape(len(functions), -1)
    return scaled @ scaled.T


def pencil(operator: Operator, rule: Quadrature, values: Array, gradients: Array) -> tuple[Array, Array]:
    """K_ij = ∫ Σ_k w_k s_k(u_i) s_k(u_j) + V u_i·u_j and M_ij = ∫ ρ u_i·u_j, for arrays from `Field.at`."""
    count = len(values)
    strain = operator.strain(rule.mesh.axes)
    strain = strain.reshape(len(strain), -1)
    moduli, density = operator.moduli(rule) * rule.weights, operator.density.at(rule) * rule.weights
    potential = None if operator.potential is None else operator.potential.at(rule) * rule.weights
    energy, mass = np.zeros((2, count, count))
    for block in blocks(len(rule), count * strain.shape[1], max(500_000, 1000 * count)):
        part = values[..., block]
        strains = strain @ gradients[..., block].reshape(count, strain.shape[1], -1)
        energy += _products(strains, moduli[:, block])
        mass += _products(part, density[block])
        if potential is not None:
            energy += (part * potential[block]).reshape(count, -1) @ part.reshape(count, -1).T
    return energy, mass
