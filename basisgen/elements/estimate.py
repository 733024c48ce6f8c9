"""The error of finite-element eigenvalues, cell by cell."""

from dataclasses import dataclass, replace

import numpy as np

from basisgen.arrays import Array
from basisgen.elements.assembly import System, assemble, embedding, rule_for
from basisgen.elements.cholesky import Cholesky
from basisgen.elements.features import unseen
from basisgen.elements.lanczos import Eigenpairs
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import quadrature
from basisgen.problem import Problem

SAFETY = 2.0  # on a geometric series, which is only a model of the errors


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


def estimate(system: System, problem: Problem, pairs: Eigenpairs) -> Estimate:
    """Projects the modes onto the three orders below, and sums the series that the losses begin."""
    space, operator, values = system.space, problem.operator, pairs.values
    local = space.gather(pairs.vectors)
    shifted = system.shifted(pairs.shift)
    cells, ratios = truncation(
        system, shifted, local, 1 / np.abs(values + pairs.shift), _exponents(problem, space.mesh)
    )
    floor = pairs.errors.copy()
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


def _exponents(problem: Problem, mesh: Mesh) -> Array:
    """(cell,): the least exponent of the ridges that it touches. A scalar field is smooth at a whole one."""
    singular = problem.ridges(mesh)
    exponents = singular.exponents
    rough = (np.abs(exponents - exponents.round()) > 1e-5) | (exponents < 0.5)
    at_vertex = np.full(mesh.cells.max() + 1, np.inf)
    np.minimum.at(at_vertex, singular.vertices[rough], exponents[rough, None])
    return at_vertex[mesh.cells].min(axis=1)


def truncation(
    system: System, matrices: Array, local: Array, weights: Array, exponents: Array | float = np.inf
) -> tuple[Array, Array]:
    """The squared error, (cell, function), in the energy of `matrices`; and each cell's ratio.

    `local` holds Galerkin solutions, cell by cell, and `weights` makes them comparable. `exponents` is the
    worst power of r that each cell may hold.
    """
    space = system.space
    loads, losses = matrices @ local, []
    for order in range(space.order - 1, max(space.order - 4, 0), -1):
        lower, embed = replace(space, order=order), embedding(space, order)
        rest = local
        if lower.size:
            projection = Cholesky(lower, embed.T @ matrices @ embed).solve(lower.scatter(embed.T @ loads))
            rest = local - embed @ lower.gather(projection)
        losses.append(np.abs(_energies(matrices, rest)))
    # The gain of each of the last orders, the latest first.
    gains = np.maximum(np.diff(np.array(losses) @ weights, axis=0, prepend=0), 1e-300)
    if len(losses) == 3:  # odd and even orders can gain very unequally, so go by steps of two
        ratios = np.sqrt(np.clip(gains[0] / gains[2], 0.002, 0.56))[:, None]
        errors = losses[1] * ratios**2 / (1 - ratios**2)
    else:
        ratios = np.clip(gains[0] / gains[1] if len(losses) == 2 else gains[0] * 0 + 0.3, 0.1, 0.75)[:, None]
        errors = np.maximum(losses[0], 0.3 * ratios * losses[-1]) * ratios / (1 - ratios)
    # A singular part converges as P^(−4·exponent), and may still hide behind a smooth one.
    slowest = np.reshape((1 - 1 / space.order) ** (4 * np.maximum(exponents, 0.5)), (-1, 1))
    return np.maximum(SAFETY * errors, losses[0] * slowest / (1 - slowest)), ratios[:, 0]


def scales(problem: Problem, values: Array, errors: Array, count: int) -> Array:
    """What each eigenvalue's error is relative to: itself or, if it is zero, the largest of the first `count`.

    Where those are all zero, the first of the later ones that is not takes its place.
    """
    sizes = np.abs(values)
    zero = np.arange(len(values)) < problem.rigid_modes
    if problem.operator.potential is not None:  # it may move any eigenvalue onto zero
        zero = sizes <= np.maximum(np.minimum(3 * errors, 1e-7 * sizes.max()), 1e-13 * sizes.max())
    largest = sizes[:count].max() if not zero[:count].all() else sizes[np.argmin(zero)]
    return np.where(zero, largest, sizes)[:count]
