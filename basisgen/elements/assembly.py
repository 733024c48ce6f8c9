"""An operator's energy and mass matrices on a finite-element space."""

from dataclasses import dataclass, field

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.elements.cholesky import Cholesky
from basisgen.elements.matrices import CellMatrices, add_copies
from basisgen.elements.mixed import MixedSpace
from basisgen.elements.space import Batch, Space
from basisgen.geometry.quadrature import Quadrature, quadrature
from basisgen.operators import Operator
from basisgen.threads import in_parallel


@dataclass(frozen=True, eq=False)
class System:
    """The pencil (K, M)."""

    space: Space
    stiffness: CellMatrices
    mass: CellMatrices
    _factors: dict[float, Cholesky] = field(default_factory=dict, init=False)

    @staticmethod
    def of(space: Space, stiffness: Array, mass: Array) -> "System":
        """From arrays (cell, node × component, node × component)."""
        return System(space, CellMatrices.of(stiffness), CellMatrices.of(mass))

    def shifted(self, shift: float) -> CellMatrices:
        return self.stiffness.plus(shift, self.mass) if shift else self.stiffness

    def factor(self, shift: float) -> Cholesky:
        """Of K + shift·M. The last one is kept."""
        if shift not in self._factors:
            factor = Cholesky(self.space, self.shifted(shift))
            self._factors.clear()
            self._factors[shift] = factor
        return self._factors[shift]


def rule_for(space: Space, operator: Operator, order: int | None = None) -> Quadrature:
    """Exact on straight cells of constant material, for this order or else the space's.

    Curved cells get two degrees more, unless their order is mixed and high: those hold little in the top one.
    """
    order = order or space.order
    curved = space.mesh.order > 1 and not (isinstance(space, MixedSpace) and order > 4)
    return quadrature(space.mesh, 2 * order + 2 * (curved or operator.varies))


def assemble(space: Space, operator: Operator, rule: Quadrature | None = None) -> System:
    """K = ∫ Σ_k w_k s_k(u) s_k(v) + V u·v and M = ∫ ρ u·v, for the operator's strains s and moduli w."""
    stiffness, mass = [], []
    for batch in space.batches:
        # A varying material's share of the error is found for the space's one rule.
        own = rule_for(space, operator, None if operator.varies else batch.order) if rule is None else rule
        matrices = _cell_matrices(batch, operator, own.take(batch.cells), space.components)
        stiffness.append((batch.cells, matrices[0]))
        mass.append((batch.cells, matrices[1]))
    return System(space, CellMatrices(stiffness), CellMatrices(mass, space.components))


def _cell_matrices(
    batch: Batch, operator: Operator, rule: Quadrature, components: int
) -> tuple[Array, Array]:
    """The stiffness, and the mass of one component."""
    shapes = rule.shapes(batch.order)[0] @ batch.functions
    slopes = rule.shape_gradients(batch.order)[0] @ batch.functions
    strain, nodes = operator.strain(rule.mesh.axes), shapes.shape[1]
    stiffness = np.empty((len(batch.cells), nodes * components, nodes * components))
    mass = np.empty((len(batch.cells), nodes, nodes))

    def weighted_mass(weights: Array) -> Array:
        return (shapes.T * weights.reshape(-1, 1, rule.each)) @ shapes

    def fill(block: slice) -> None:
        part = rule.take(block)
        moduli = operator.moduli(part).reshape(-1, len(part.cells), rule.each)
        even = components > 1 and (moduli == moduli[..., :1]).all()
        stiffness[block] = (_from_gradients if even else _from_strains)(part, slopes, strain, moduli)
        if operator.potential is not None:
            add_copies(stiffness[block], weighted_mass(operator.potential.at(part) * part.weights))
        mass[block] = weighted_mass(operator.density.at(part) * part.weights)

    in_parallel(fill, [*blocks(len(mass), rule.each * strain.shape[2] * nodes * components, 500_000)])
    return stiffness, mass


def _from_strains(rule: Quadrature, slopes: Array, strain: Array, moduli: Array) -> Array:
    """`moduli` is (term or 1, cell, point)."""
    count, components, nodes = len(rule.cells), strain.shape[1], slopes.shape[2]
    scale = np.sqrt(moduli * rule.weights.reshape(count, -1)).transpose(1, 2, 0)[..., None, None]
    # The strains of each component's shape functions, as a map from reference derivatives.
    mapping = np.tensordot(rule.inverse, strain, (3, 2)).transpose(0, 1, 3, 4, 2) * scale
    strains = mapping.reshape(count, rule.each, -1, rule.mesh.dimension) @ slopes
    strains = strains.reshape(count, -1, components, nodes).swapaxes(2, 3)
    strains = strains.reshape(count, -1, nodes * components)
    return strains.swapaxes(1, 2) @ strains


def _from_gradients(rule: Quadrature, slopes: Array, strain: Array, moduli: Array) -> Array:
    """The same in a sixth of the work, where the moduli are constant in each cell and can enter last."""
    count, (terms, components, axes), nodes = len(rule.cells), strain.shape, slopes.shape[2]
    scaled = rule.inverse.swapaxes(2, 3) * np.sqrt(rule.weights).reshape(count, -1, 1, 1)
    gradients = (scaled @ slopes).reshape(count, rule.each, -1)
    products = (gradients.swapaxes(1, 2) @ gradients).reshape(count, axes, nodes, axes, nodes)
    tensor = np.einsum("kc,kia,kjb->cijab", np.broadcast_to(moduli[..., 0], (terms, count)), strain, strain)
    result = tensor.reshape(count, -1, axes**2) @ products.swapaxes(2, 3).reshape(count, axes**2, -1)
    result = result.reshape(count, components, components, nodes, nodes)
    return result.transpose(0, 3, 1, 4, 2).reshape(count, nodes * components, -1)
