"""The subspace as it grows, and every term's matrices in it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from basisgen.families.parameters import named
from basisgen.families.patch import Member, naming
from basisgen.families.spectrum import Code
from basisgen.families.subspace.expansion import Expansion
from basisgen.families.subspace.reduced import Reduced
from basisgen.families.survey import Survey
from basisgen.fem.assembly import System, assemble, rule_for
from basisgen.fem.estimate import estimate
from basisgen.fem.resolution import space_for
from basisgen.mesh.quadrature import quadrature
from basisgen.numerics.lanczos import definite_shift, lowest
from basisgen.numerics.matrices import CellMatrices
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array
from basisgen.support.workers import for_each

SKETCH = 24  # random vectors that measure a residual, to about a seventh of its norm
GUARDS, GUARD = 2, 0.03  # modes past the last, which may come among the first elsewhere; and their weight
KEPT_BYTES = 3e9  # of the terms' cell matrices: the rest are assembled again for each step
NEW = 1e-14  # of a vector's squared norm: less that is new in it is rounding


class Snapshot(NamedTuple):
    """A member's modes and their guards, in the span's space."""

    point: Array
    system: System
    values: Array
    vectors: Array
    error: float = 0.0  # the finite elements' own, relative; not taken again for the survey's members


class Span:
    """`vectors` are unknowns of the first member's space, orthonormal in its K + σM."""

    def __init__(self, survey: Survey, rng: np.random.Generator) -> None:
        first = survey.members[0]
        self._patch, self.code, self.space = survey.patch, survey.code, first.system.space
        self._shift, self._step = survey.code.shift, float(np.abs(first.reference.pairs.values).max())
        self._norm = first.system.shifted(self._shift)
        self._degree = rule_for(self.space, first.problem.operator).degree
        self.vectors = np.empty((self.space.size, 0))
        noise = rng.standard_normal((self.space.size, SKETCH)) / np.sqrt(SKETCH)
        self._sketch = first.system.factor(self._shift).correlated(noise)
        self._systems: dict[bytes, System] = {}
        self._blocks: dict[bytes, Array] = {}  # (K or M, sketch + vector, vector)

    def __len__(self) -> int:
        return self.vectors.shape[1]

    def taken(self, member: Member) -> tuple[Snapshot, float]:
        """And by how much its modes break the first member's constraints."""
        pairs, own, count = member.reference.pairs, member.system, len(self.code.zero) + GUARDS
        local = own.space.gather(pairs.vectors[:, :count])
        vectors, system = self.space.averaged(local), System(self.space, own.stiffness, own.mass)
        breach = np.abs(self.space.gather(vectors) - local).max() / np.abs(local).max()
        return Snapshot(member.point, system, pairs.values[:count], vectors), float(breach)

    def solved(self, near: tuple[Array, Array], closeness: float) -> Snapshot:
        """By finite elements, at a point and from its (function, mode) in the subspace."""
        (point, guess), (problem, own) = near, self._assembled(near[0])
        system, count = replace(own, space=self.space), len(self.code.zero)
        loads, rng = system.times_mass(self.vectors @ guess), np.random.default_rng(0)
        shift = definite_shift(system, self._shift, self._step)
        pairs = lowest(system, guess.shape[1], shift, closeness, rng, loads / np.linalg.norm(loads, axis=0))
        vectors = (
            pairs.vectors
            if self.space.weights is None
            else own.space.averaged(self.space.gather(pairs.vectors))
        )
        errors = estimate(own, problem, replace(pairs, vectors=vectors)).total[:count]
        error = float((errors / self.code.scales(pairs.values[:count])).max())
        return Snapshot(point, replace(system), pairs.values, pairs.vectors, error)  # without the factor

    def nearest(self, member: Snapshot) -> tuple[Array, Array]:
        """(function, mode): the subspace's nearest to its modes; and their quotients in its own matrices."""
        amounts = self.vectors.T @ self.space.apply(self._norm, member.vectors[:, : len(self.code.zero)])
        unknowns, matrices = self.vectors @ amounts, (member.system.stiffness, member.system.mass)
        energy, mass = ((unknowns * self.space.apply(each, unknowns)).sum(axis=0) for each in matrices)
        return amounts, energy / mass

    def add(self, member: Snapshot, allowed: float) -> None:
        """Whatever its modes lack that has more than this share of their eigenvalue, in its own energy."""
        energy = member.system.shifted(self._shift)
        rest = member.vectors * np.sqrt(weights_of(self.code, member.values))
        if len(self):
            loads = self.space.apply(energy, self.vectors)
            rest -= self.vectors @ np.linalg.solve(self.vectors.T @ loads, loads.T @ rest)
        sizes, mixes = np.linalg.eigh(rest.T @ self.space.apply(energy, rest))
        rest = rest @ mixes[:, np.abs(sizes) > allowed]
        for _ in range(2):  # the second pass removes what rounding left of the first
            if not rest.shape[1]:
                return
            loads = self.space.apply(self._norm, rest)
            before = np.sqrt(np.einsum("uk,uk->k", rest, loads))
            rest = (rest - self.vectors @ (self.vectors.T @ loads)) / before
            sizes, mixes = np.linalg.eigh(rest.T @ self.space.apply(self._norm, rest))
            rest = rest @ (mixes[:, sizes > NEW] / np.sqrt(sizes[sizes > NEW]))
        self.vectors = np.hstack([self.vectors, rest])

    def _assembled(self, point: Array) -> tuple[Eigenproblem, System]:
        patch = self._patch
        assert patch.elements is not None
        with naming(named(patch.parameters, point)):
            problem = patch.problem(point)
            space = space_for(problem, patch.elements[0].on(problem.domain.mesh), patch.elements[1])
            return problem, assemble(space, problem, quadrature(space.mesh, self._degree))

    def _system(self, point: Array) -> System:
        system = self._systems.get(point.tobytes()) or replace(self._assembled(point)[1], space=self.space)
        if 2 * system.stiffness.batches[0][1].nbytes * len(self._systems) < KEPT_BYTES:
            self._systems[point.tobytes()] = system
        return system

    def reduced(self, expansion: Expansion) -> tuple[Reduced, Array]:
        """And the sketch of each term's residual: (term, K or M, sketch, vector)."""
        local = self.space.gather(np.hstack([self._sketch, self.vectors]))
        rows = local.reshape(-1, local.shape[2])

        def product(matrices: CellMatrices, first: int) -> Array:
            return rows.T @ (matrices @ local[..., SKETCH + first :]).reshape(len(rows), -1)

        def block(point: Array) -> Array:
            """Only the columns that are new."""
            old = self._blocks.get(point.tobytes(), np.empty((2, SKETCH, 0)))
            if (known := old.shape[2]) == len(self):
                return old
            system, whole = self._system(point), np.empty((2, SKETCH + len(self), len(self)))
            whole[:, : SKETCH + known, :known] = old
            whole[..., known:] = product(system.stiffness, known), product(system.mass, known)
            whole[:, SKETCH + known :, :known] = whole[:, SKETCH : SKETCH + known, known:].swapaxes(1, 2)
            return whole

        found = for_each(block, expansion.members)
        self._blocks = {point.tobytes(): each for point, each in zip(expansion.members, found, strict=True)}
        self._systems = {key: system for key, system in self._systems.items() if key in self._blocks}
        terms = expansion.terms(np.array(found))
        stiffness, mass = np.ascontiguousarray(terms[:, :, SKETCH:].swapaxes(0, 1))
        own = expansion.sites, expansion.mix, stiffness, mass, self.space.field(self.vectors)
        return Reduced(self._patch.box, self.code, self._patch, *own), terms[:, :, :SKETCH].copy()


def weights_of(code: Code, eigenvalues: Array) -> Array:
    """(…, mode and guard): what turns an error in the energy of a mode of unit mass into a relative one."""
    count = len(code.zero)
    weights = 1 / code.scales(eigenvalues[..., :count])
    least = 1 / np.maximum(np.abs(eigenvalues[..., count:]), 1 / weights[..., -1:])
    return np.concatenate([weights, GUARD * least], axis=-1)
