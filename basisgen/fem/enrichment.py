"""What elements of one order more would gain, on the same mesh, without solving their eigenproblem.

A mode leaves a residual r among the richer functions, and its eigenvalue would fall by rᵀ(K + σM)⁻¹r.
Conjugate gradients find that in a few steps, since the lower order's factor removes the smooth part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from basisgen.fem.assembly import System, assemble
from basisgen.fem.space import Space
from basisgen.mesh import simplex
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.numerics.matrices import add_copies, by_columns
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.threads import in_parallel

Solve = Callable[[Array], Array]  # (unknown, column) -> the same
PROBES = 8  # groups of modes; one random mix of each is solved for
ALIKE = 1.6  # if the probes' corrections differ by more than this factor, every mode is solved for
SETTLED = 1.12  # the gain is found once the second half of the steps has raised it by less than this factor
LEAST_STEPS, MOST_STEPS = 4, 300


@dataclass(frozen=True, eq=False)
class Enrichment:
    """The next order's system, whose stiffness is K + σM."""

    system: System
    raising: csr_array  # (its unknown, the lower order's): the same function
    lower: Solve  # the lower order's (K + σM)⁻¹

    @staticmethod
    def of(space: Space, problem: Eigenproblem, shift: float, lower: Solve) -> "Enrichment":
        richer = Space(space.mesh, space.order + 1, space.constraints, space.components)
        system = assemble(richer, problem)
        (_, stiffness), (_, mass) = *system.stiffness.batches, *system.mass.batches
        for block in blocks(
            len(mass), stiffness[0].size
        ):  # in place: these are the largest arrays of a build
            add_copies(stiffness[block], shift * mass[block])
        return Enrichment(system, _raising(space, richer), lower)

    @cached_property
    def stiffness(self) -> Any:
        return self.system.space.operator(self.system.stiffness)

    @cached_property
    def diagonal(self) -> Array:
        return self.system.space.diagonal(self.system.stiffness)[:, None]

    def precondition(self, residuals: Array) -> Array:
        result = self.raising @ self.lower(self.raising.T @ residuals)
        result += residuals / self.diagonal
        return result

    def gains(self, pairs: Eigenpairs, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """rᵀ(K + σM)⁻¹r for each mode, and the mean of the (cell,) `weights` where that gain lies.

        The diagonal alone gives each gain up to a factor that depends on the cells' shapes, and hardly on the
        mode. So that factor is found for a few mixes of the modes, and mode by mode only if they disagree.
        """
        space, count = self.system.space, len(pairs.values)
        scaled = np.ones((2, space.size + 1))
        np.maximum.at(scaled[1], space.unknowns, weights[:, None])
        scaled = scaled[:, :-1] / self.diagonal.T
        stiffness, mass = (
            (each @ self.raising).__matmul__ if issparse(each) else lambda u, a=each: a @ (self.raising @ u)
            for each in (self.stiffness, self.system.mass_operator)
        )

        def residuals(modes: slice | Array) -> Array:
            vectors = np.ascontiguousarray(pairs.vectors[:, modes])
            result = stiffness(vectors)
            result -= mass(vectors * (pairs.values[modes] + pairs.shift))
            return result

        rough, probes = np.empty((2, count)), np.zeros((min(count, PROBES), space.size))
        groups = np.arange(count) * len(probes) // count
        # A rigid mode's residual is only rounding, and would count in its mix as much as any other.
        signs = rng.choice([-1.0, 1.0], count) * (np.abs(pairs.values) > 1e-9 * np.abs(pairs.values).max())

        def measure(group: int) -> None:
            members = np.flatnonzero(groups == group)
            for block in blocks(len(members), space.size, 30_000_000):
                found = residuals(own := members[block])
                rough[:, own] = np.einsum("wu,um,um->wm", scaled, found, found, optimize=_SQUARES_FIRST)
                probes[group] += found @ (signs[own] / np.sqrt(rough[0, own] + TINY))

        in_parallel(measure, range(len(probes)))
        sizes = probes**2 @ scaled[0]
        factors = self._energies(probes.T) / (sizes + TINY)
        gains, felt = rough[0] * factors[groups], factors[sizes > 0]
        if count > len(probes) and felt.max(initial=0) > ALIKE * felt.min(initial=np.inf):
            for block in blocks(count, space.size, max(10_000_000, PROBES * space.size)):
                gains[block] = self._energies(residuals(block))
        return gains, rough[1] / (rough[0] + TINY)

    def _energies(self, loads: Array) -> Array:
        """loadᵀ(K + σM)⁻¹load for each column, from below. Infinite if the matrix proves indefinite."""

        def settled(residual: Array) -> Array:
            residual, totals = residual.copy(), [np.zeros(residual.shape[1])]
            direction, last = np.zeros(residual.shape), np.ones(residual.shape[1])
            for step in range(1, MOST_STEPS + 1):
                size = np.einsum("um,um->m", residual, improved := self.precondition(residual))
                direction *= size / (last + TINY)
                direction += improved
                curvature = np.einsum("um,um->m", direction, image := self.stiffness @ direction)
                length, last = size / (np.abs(curvature) + TINY), size
                totals.append(totals[-1] + np.where(curvature < 0, np.inf, length * size))
                if step >= LEAST_STEPS and (totals[-1] <= SETTLED * totals[step // 2]).all():
                    break
                image *= length
                residual -= image
            return totals[-1][None]

        return by_columns(settled, loads)[0]


_SQUARES_FIRST = ["einsum_path", (1, 2), (0, 1)]


def _raising(space: Space, richer: Space) -> csr_array:
    """Any one of its cells says what a node's value is."""
    table = simplex.shapes(space.order, simplex.nodes(space.mesh.dimension, richer.order))
    table = np.kron(np.where(np.abs(table) < 1e-12, 0, table), np.eye(space.components))
    places = np.empty(richer.size + 1, dtype=int)
    places[richer.unknowns.ravel()] = np.arange(richer.unknowns.size)
    cells, local = np.divmod(places[:-1], len(table))
    rows, columns = (entries := csr_array(table)[local].tocoo()).coords
    shape = (richer.size, space.size + 1)
    return csr_array((entries.data, (rows, space.unknowns[cells[rows], columns])), shape=shape)[:, :-1]
