"""What elements of one order more would gain, on the same mesh, without solving their eigenproblem.

A mode leaves a residual r among the richer functions, and its eigenvalue would fall by rᵀ(K + σM)⁻¹r.
Conjugate gradients find that in a few steps, since the lower order's factor removes the smooth part.
"""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, issparse, kron
from scipy.sparse.linalg import LinearOperator

from basisgen.fem.affine import Affine, product
from basisgen.fem.assembly import affine_terms, assemble
from basisgen.fem.space import Space
from basisgen.mesh import simplex
from basisgen.numerics.conjugate import Iterative
from basisgen.numerics.davidson import Map
from basisgen.numerics.lanczos import Eigenpairs
from basisgen.numerics.matrices import CellMatrices, add_copies, by_columns
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.threads import in_parallel

PROBES = 8  # groups of modes; one random mix of each is solved for
HUGE = 12_000_000  # local values, past which memory counts for more than time: half as many, and no matrix
ALIKE = 1.6  # if the probes' corrections differ by more than this factor, every mode is solved for
SETTLED = 1.12  # the gain is found once the second half of the steps has raised it by less than this factor
LOCAL_VALUES, TOGETHER = (
    50_000_000,
    4,
)  # of the modes that a task works on, and the tasks whose results are held
LEAST_STEPS, MOST_STEPS = 4, 300


@dataclass(frozen=True, eq=False)
class Enrichment(Iterative):
    """The next order's space and matrices, which are for `@`."""

    space: Space
    stiffness: Any  # K + σM
    mass: Any
    diagonal: Array  # (unknown, 1), of the stiffness
    raising: csr_array  # (its unknown, the lower order's): the same function
    lower: Map  # the lower order's (K + σM)⁻¹, or something near it

    @staticmethod
    def of(space: Space, problem: Eigenproblem, shift: float, lower: Map) -> "Enrichment":
        richer = Space(space.mesh, space.order + 1, space.constraints, space.components)
        matrices = _unassembled(richer, problem, shift) or _assembled(richer, problem, shift)
        return Enrichment(richer, *matrices[:2], matrices[2][:, None], _raising(space, richer), lower)

    def precondition(self, residuals: Array) -> Array:
        result = self.raising @ self.lower(self.raising.T @ residuals)
        result += residuals / self.diagonal
        return result

    def gains(self, pairs: Eigenpairs, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """rᵀ(K + σM)⁻¹r for each mode, and the mean of the (cell,) `weights` where that gain lies.

        The diagonal alone gives each gain up to a factor that depends on the cells' shapes, and hardly on the
        mode. So that factor is found for a few mixes of the modes, and mode by mode only if they disagree.
        """
        space, count = self.space, len(pairs.values)
        scaled = np.ones((2, space.size + 1))
        np.maximum.at(scaled[1], space.unknowns, weights[:, None])
        scaled = scaled[:, :-1] / self.diagonal.T
        stiffness, mass = (
            (each @ self.raising).__matmul__ if issparse(each) else lambda u, a=each: a @ (self.raising @ u)
            for each in (self.stiffness, self.mass)
        )

        def residuals(modes: slice | Array) -> Array:
            vectors = np.ascontiguousarray(pairs.vectors[:, modes])
            result = stiffness(vectors)
            result -= mass(vectors * (pairs.values[modes] + pairs.shift))
            return result

        most = PROBES if space.unknowns.size < HUGE else PROBES // 2
        rough, mixes = np.empty((2, count)), np.zeros((count, min(count, most)))
        groups, probes = np.arange(count) * mixes.shape[1] // count, np.zeros((space.size, mixes.shape[1]))
        # A rigid mode's residual is only rounding, and would count in its mix as much as any other.
        signs = rng.choice([-1.0, 1.0], count) * (np.abs(pairs.values) > 1e-9 * np.abs(pairs.values).max())
        mixes[np.arange(count), groups] = signs

        def measure(modes: slice) -> Array:
            rough[:, modes] = scaled @ (found := residuals(modes)) ** 2
            return found @ (mixes[modes] / np.sqrt(rough[0, modes, None] + TINY))

        shares = [*blocks(count, 1, int(np.clip(LOCAL_VALUES // space.unknowns.size, 2, 16)))]
        for turn in blocks(len(shares), 1, TOGETHER):
            probes += sum(in_parallel(measure, shares[turn]))
        sizes = scaled[0] @ probes**2
        factors = self._energies(probes) / (sizes + TINY)
        gains, felt = rough[0] * factors[groups], factors[sizes > 0]
        if count > most and felt.max(initial=0) > ALIKE * felt.min(initial=np.inf):
            for block in blocks(count, space.size, max(10_000_000, most * space.size)):
                gains[block] = self._energies(residuals(block))
        return gains, rough[1] / (rough[0] + TINY)

    def _energies(self, loads: Array) -> Array:
        """loadᵀ(K + σM)⁻¹load for each column, from below."""

        def settled(own: Array) -> Array:
            totals = [np.zeros(own.shape[1])]
            for step, (gains, _, _) in enumerate(islice(self.steps(own), MOST_STEPS), 1):
                totals.append(totals[-1] + gains)
                if step >= LEAST_STEPS and (totals[-1] <= SETTLED * totals[step // 2]).all():
                    break
            return totals[-1][None]

        return by_columns(settled, loads)[0]


def is_light(problem: Eigenproblem) -> bool:
    """Whether the matrices need not be formed. Those of a solid would be the largest arrays of a build."""
    mesh, terms = problem.domain.mesh, (problem.energy + problem.mass).terms
    return (mesh.dimension, mesh.order) == (3, 1) and not (
        problem.operator.varies or any(t.over for t in terms)
    )


def _unassembled(space: Space, problem: Eigenproblem, shift: float) -> tuple[Any, Any, Array] | None:
    if not is_light(problem) or space.weights is not None:
        return None
    energy, mass = affine_terms(space, problem.energy), affine_terms(space, problem.mass)
    if not (energy and mass):
        return None
    energy += [replace(term, factors=shift * term.factors) for term in mass if shift]

    def operator(terms: list[Affine]) -> LinearOperator:
        def times(vectors: Array) -> Array:
            return space.scatter(product(terms, space.unknowns, vectors))

        return LinearOperator((space.size, space.size), times, matmat=times, dtype=float)

    local = sum((term.diagonals() for term in energy), np.zeros(space.components))
    if len(mass) > 1 or mass[0].factors[0].size > 1 or space.order > 2 or space.unknowns.size > HUGE:
        return operator(energy), operator(mass), space.scatter(local)[:, 0]
    plain = CellMatrices([(np.arange(len(local)), mass[0].matrices())], space.components)  # small and quick
    return operator(energy), space.operator(plain), space.scatter(local)[:, 0]


def _assembled(space: Space, problem: Eigenproblem, shift: float) -> tuple[Any, Any, Array]:
    system = assemble(space, problem)
    (_, stiffness), (_, mass) = *system.stiffness.batches, *system.mass.batches
    for block in blocks(len(mass), stiffness[0].size):
        add_copies(stiffness[block], shift * mass[block])
    return space.operator(system.stiffness), system.mass_operator, space.diagonal(system.stiffness)


def _raising(space: Space, richer: Space) -> csr_array:
    """Any one of its cells says what a node's value is."""
    table = simplex.shapes(space.order, simplex.nodes(space.mesh.dimension, richer.order))
    table = np.kron(np.where(np.abs(table) < 1e-12, 0, table), np.eye(space.components))
    places = np.empty(richer.size + 1, dtype=int)
    places[richer.unknowns.ravel()] = np.arange(richer.unknowns.size)
    if (frames := richer._freedom.frames) is not None:  # its unknowns lie along their nodes' own directions
        every = kron(eye_array(len(space.mesh.cells)), table, "csr")
        return frames.T.tocsr()[places[:-1]] @ every @ space._spread
    cells, local = np.divmod(places[:-1], len(table))
    rows, columns = (entries := csr_array(table)[local].tocoo()).coords
    shape = (richer.size, space.size + 1)
    return csr_array((entries.data, (rows, space.unknowns[cells[rows], columns])), shape=shape)[:, :-1]
