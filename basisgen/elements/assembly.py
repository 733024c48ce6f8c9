"""An operator's energy and mass matrices on a finite-element space."""

from dataclasses import dataclass, field

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.elements.cholesky import Cholesky
from basisgen.elements.space import Space
from basisgen.geometry.quadrature import Quadrature, quadrature
from basisgen.operators import Operator


@dataclass(frozen=True, eq=False)
class System:
    """The pencil (K, M), held cell by cell: each is (cell, node × component, node × component)."""

    space: Space
    stiffness: Array
    mass: Array
    _factors: dict[float, Cholesky] = field(default_factory=dict, init=False)

    def shifted(self, shift: float) -> Array:
        return self.stiffness + shift * self.mass if shift else self.stiffness

    def factor(self, shift: float) -> Cholesky:
        """Of K + shift·M. The last one is kept."""
        if shift not in self._factors:
            factor = Cholesky(self.space, self.shifted(shift))
            self._factors.clear()
            self._factors[shift] = factor
        return self._factors[shift]


def rule_for(space: Space, operator: Operator) -> Quadrature:
    """Exact on straight cells of constant material."""
    return quadrature(space.mesh, 2 * space.order + 2 * (space.mesh.order > 1 or operator.varies))


def assemble(space: Space, operator: Operator, rule: Quadrature | None = None) -> System:
    """K = ∫ Σ_k w_k s_k(u) s_k(v) + V u·v and M = ∫ ρ u·v, for the operator's strains s and moduli w."""
    mesh, components = space.mesh, space.components
    rule = rule_for(space, operator) if rule is None else rule
    shapes, slopes = rule.shapes(space.order)[0], rule.shape_gradients(space.order)[0]
    strain = operator.strain(mesh.axes)
    width = space.unknowns.shape[1]
    stiffness, mass = (np.empty((len(mesh.cells), width, width)) for _ in range(2))

    def weighted_mass(weights: Array) -> Array:
        scalar = (shapes.T * weights.reshape(-1, 1, rule.each)) @ shapes
        return scalar if components == 1 else np.kron(scalar, np.eye(components))

    for block in blocks(len(mesh.cells), rule.each * len(strain) * width, 500_000):
        part = rule.take(block)
        count = len(part.cells)
        scale = np.sqrt(operator.moduli(part) * part.weights).T.reshape(count, rule.each, -1, 1, 1)
        # The strains of each component's shape functions, as a map from reference derivatives.
        mapping = np.tensordot(part.inverse, strain, (3, 2)).transpose(0, 1, 3, 4, 2) * scale
        strains = mapping.reshape(count, rule.each, -1, mesh.dimension) @ slopes
        strains = strains.reshape(count, -1, components, shapes.shape[1]).swapaxes(2, 3)
        strains = strains.reshape(count, -1, width)
        stiffness[block] = strains.swapaxes(1, 2) @ strains
        if operator.potential is not None:
            stiffness[block] += weighted_mass(operator.potential.at(part) * part.weights)
        mass[block] = weighted_mass(operator.density.at(part) * part.weights)
    return System(space, stiffness, mass)
