"""A patch's spectrum from its subspace: by the network's vectors, or by the whole small eigenproblem."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from basisgen.families.patch import Member, Patch
from basisgen.families.spectrum import Spectrum
from basisgen.families.subspace import network, ritz
from basisgen.families.subspace.sites import Gauge, Sites
from basisgen.fem.assembly import rule_for
from basisgen.fem.space import ElementField
from basisgen.networks.weights import Weights
from basisgen.solvers.modes import Modes
from basisgen.solvers.solution import Solution, checked_solution
from basisgen.support.arrays import TINY, Array

QUICKER = 5  # corrections: with more, a query takes longer than the whole small eigenproblem
SHIFTS = 30  # tried at most, each about four times the last


@dataclass(frozen=True, eq=False)
class Reduced(Spectrum):
    """K(a) = Σ_j (readings(a) @ mix)_j stiffness_j in the span of the `functions`, and M(a) likewise."""

    patch: Patch
    sites: Sites
    mix: Array  # (site, term)
    stiffness: Array  # (term, function, function)
    mass: Array
    functions: ElementField  # on the patch's elements
    network: Weights | None = None

    @cached_property
    def _gauge(self) -> Gauge:
        return Gauge(self.patch, self.sites)

    @property
    def numbers_each(self) -> int:
        return self.mass[0].size

    @property
    def is_quicker(self) -> bool:
        """Whether its network is."""
        return self.network is not None and self.network.options["corrections"] <= QUICKER

    def amounts(self, points: Array) -> Array:
        """(point, term)"""
        return self._gauge(points) @ self.mix

    def pencils(self, amounts: Array) -> tuple[Array, Array]:
        """M, and K + σM: (point, function, function)."""
        mass, energy = np.tensordot(amounts, self.mass, 1), np.tensordot(amounts, self.stiffness, 1)
        return mass, energy + self.code.shift * mass if self.code.shift else energy

    def pairs(self, points: Array, count: int, vectors: bool = True) -> tuple[Array, Array]:
        """Eigenvalues (point, mode), and vectors (point, function, mode) of unit mass."""
        (mass, energy), more = self.pencils(self.amounts(points)), 0.0
        for _ in range(SHIFTS):
            try:
                inverses, found = self._largest(
                    points, mass, energy + more * mass if more else energy, count, vectors
                )
                break
            except np.linalg.LinAlgError:  # the lowest eigenvalue dips below any that the build met
                more = 4 * more + 1 / np.abs(mass[:, 0, 0]).max()
        else:
            raise FloatingPointError("the subspace's energy has no lower bound")
        inverses = inverses[:, :count].clip(min=TINY)
        return 1 / inverses - self.code.shift - more, found[..., :count] / np.sqrt(
            inverses[:, None]
        ) if vectors else found

    def _largest(
        self, points: Array, mass: Array, energy: Array, count: int, vectors: bool
    ) -> tuple[Array, Array]:
        if self.network is None:
            return ritz.largest(mass, energy, count, vectors)
        trial = network.outputs(self.network, self.box.to_unit(points))
        return ritz.improved(mass, energy, trial, count, self.network.options["corrections"], vectors)

    def of_block(self, points: Array) -> Array:
        zero = self.code.zero
        return np.sort(np.where(zero, 0.0, self.pairs(points, len(zero), False)[0]), axis=1)

    def solution(self, member: Member) -> Solution:
        """One member's modes, checked by its finite elements."""
        count, space = len(self.code.zero), member.system.space
        field = replace(
            self.functions, values=self.functions.values @ self.pairs(member.point[None], count)[1][0]
        )
        rule = rule_for(space, member.problem.operator)
        return checked_solution(member.problem, Modes(field, None, np.eye(count)), rule, member.reference)
