"""The error of finite-element eigenvalues, cell by cell."""

from dataclasses import dataclass, replace

import numpy as np

from basisgen.arrays import Array
from basisgen.elements.assembly import System, assemble, embedding, rule_for
from basisgen.elements.cholesky import Cholesky
from basisgen.elements.features import unseen
from basisgen.elements.lanczos import Eigenpairs
from basisgen.geometry.quadrature import quadrature
from basisgen.operators import Operator

SAFETY = 2.5  # covers algebraic convergence, which a geometric series underrates


@dataclass(frozen=True, eq=False)
class Estimate:
    """Absolute errors of the eigenvalues."""

    cells: Array  # (cell, mode): what refinement can remove
    floor: Array  # (mode,): what it cannot: the geometry's error, rounding, and the eigensolver's
    ratios: Array  # (cell,): the share of a cell's error that one more order would leave

    @property
    def total(self) -> Array:
        return self.cells.sum(axis=0) + self.floor


def _energies(matrices: Array, local: Array) -> Array:
    return np.einsum("cnm,cnm->cm", local, matrices @ local)


def estimate(system: System, operator: Operator, pairs: Eigenpairs) -> Estimate:
    """Projects the modes onto one and two orders less, and sums the series that the two losses begin."""
    space, values = system.space, pairs.values
    local = space.gather(pairs.vectors)
    shifted = system.shifted(pairs.shift)
    cells, ratios = truncation(system, shifted, local, 1 / np.abs(values + pairs.shift))
    floor = pairs.errors + np.finfo(float).eps * np.einsum("cnn,cnm->m", np.abs(system.stiffness), local**2)
    if operator.varies or space.mesh.distortion.any():
        masses = _energies(system.mass, local)
        energies = np.abs(_energies(system.stiffness, local)) + np.abs(values) * masses
        floor += space.mesh.distortion @ energies
    if operator.varies:
        rule = rule_for(space, operator)
        finer = assemble(space, operator, quadrature(space.mesh, rule.degree + 5))
        change = _energies(finer.stiffness, local) - values * _energies(finer.mass, local)
        cells += 2 * np.abs(change - _energies(system.stiffness, local) + values * masses)
        hidden = sum(unseen(material, rule) for material in operator.materials if material.varies)
        volumes = rule.weights.reshape(len(local), -1).sum(axis=1, keepdims=True) / rule.weights.sum()
        cells += 0.02 * np.reshape(hidden, (-1, 1)) * (energies + volumes * np.abs(values))
    return Estimate(cells, floor, ratios)


def truncation(system: System, matrices: Array, local: Array, weights: Array) -> tuple[Array, Array]:
    """The squared error, (cell, function), in the energy of `matrices`; and each cell's ratio.

    `local` holds Galerkin solutions, cell by cell, and `weights` makes them comparable.
    """
    space = system.space
    loads, losses = matrices @ local, []
    for order in range(space.order - 1, max(space.order - 3, 0), -1):
        lower, embed = replace(space, order=order), embedding(space, order)
        rest = local
        if lower.size:
            projection = Cholesky(lower, embed.T @ matrices @ embed).solve(lower.scatter(embed.T @ loads))
            rest = local - embed @ lower.gather(projection)
        losses.append(np.abs(_energies(matrices, rest)))
    if len(losses) == 1:
        return losses[0], np.full(len(local), 0.3)
    last, before = losses[0], np.maximum(losses[1] - losses[0], 0)
    ratios = np.clip(last @ weights / (before @ weights + 1e-300), 0.03, 0.75)[:, None]
    # Symmetry can make one order add nothing, so the order before it has a say too.
    return SAFETY * np.maximum(last, 0.3 * ratios * before) * ratios / (1 - ratios), ratios[:, 0]


def scales(values: Array, errors: Array, count: int) -> Array:
    """What each eigenvalue's error is relative to: itself or, if it is zero, the largest of the first `count`.

    Where those are all zero, the first of the later ones that is not takes its place.
    """
    sizes = np.abs(values)
    zero = sizes <= np.maximum(np.minimum(3 * errors, 1e-7 * sizes.max()), 1e-13 * sizes.max())
    largest = sizes[:count].max() if not zero[:count].all() else sizes[np.argmin(zero)]
    return np.where(zero, largest, sizes)
