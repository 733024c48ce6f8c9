"""Steady linear equations: (K − k²M) a = F."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, gmres

from basisgen import InputError
from basisgen.kernel import Array, ElementField, Quadrature, warn
from galerkin.data.forcing import Forcing
from galerkin.equations.base import Equation
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import Trial

SINGULAR = 1e-13  # a relative gap in the eigenvalues that is only rounding
NEAR_ZERO = 1e-4  # of the next eigenvalue: one this small magnifies the basis's error as many times
RESIDUAL = 1e-10  # of GMRES: far below any error that the check measures
STEPS = (100, 4)  # of GMRES, and more for each mode, since each eigenvalue below k² costs some
STORED = 50_000_000  # numbers in its vectors, at most: 400 MB

NEAR = 0.02  # |λ − k²| / k², which is one percent in k


@dataclass(frozen=True, eq=False)
class Linear(Equation):
    @property
    def shift(self) -> float:
        """k²"""
        return 0.0

    def weak_form(self, rule: Quadrature, values: Array, gradients: Array) -> tuple[Array, Array]:
        sources, fluxes = super().weak_form(rule, values, gradients)
        if self.shift:
            sources = sources - self.shift * self.problem.inertia(rule, values)
        return sources, fluxes

    def inverse(self, trial: Trial) -> Array:
        """The matrix that takes loads to coefficients."""
        kept = self.determined(trial)
        eigenvalues, vectors = eigh(*(kept.T @ matrix @ kept for matrix in trial.matrices))
        self.inspect(eigenvalues)
        vectors = kept @ vectors
        return vectors / (eigenvalues - self.shift) @ vectors.T

    def inspect(self, eigenvalues: Array) -> None:
        """Refuses a singular problem, and warns of one that is nearly so."""
        if all(term.has_gradients for term in self.problem.energy.terms) or len(eigenvalues) < 2:
            return
        nearest, second = np.sort(np.abs(eigenvalues))[:2]
        if nearest <= SINGULAR * second:
            raise InputError(
                "The potential gives the operator a zero eigenvalue, so it has no inverse. Change it."
            )
        if nearest < NEAR_ZERO * second and eigenvalues[0] < 0:
            warn(f"The potential puts an eigenvalue within {nearest:.1e} of zero, which magnifies errors.")

    def solve(self, trial: Trial, forcing: Forcing, lifting: ElementField | None) -> Array:
        return self.inverse(trial) @ self._load(trial, forcing, lifting)

    def reference(
        self, elements: Elements, forcing: Forcing, lifting: ElementField | None, trial: Trial, guess: Array
    ) -> Array:
        """GMRES, preconditioned by K + σM. Where that is the matrix itself, one solve is all."""
        space, system, factor = elements.space, elements.system, elements.factor
        static = factor.solve(self._load(elements, forcing, lifting)[:, None])[:, 0]
        if not (excess := elements.shift + self.shift) or not (unit := np.abs(static).max()):
            return static

        def apply(vector: Array) -> Array:
            return vector - excess * factor.solve(system.times_mass(vector[:, None]))[:, 0]

        matrix = LinearOperator((space.size, space.size), apply, dtype=float)
        steps = min(space.size, STEPS[0] + STEPS[1] * len(trial), STORED // space.size)
        return unit * gmres(matrix, static / unit, rtol=RESIDUAL, restart=steps, maxiter=2)[0]

    def _load(self, tester: Trial | Elements, forcing: Forcing, lifting: ElementField | None) -> Array:
        load = tester.test(self.balanced(forcing, tester.rule))
        if lifting is not None:
            load -= tester.test(*self.weak_form(tester.rule, *lifting.at(tester.rule)))
        return load[:, 0]


class Poisson(Linear):
    """−∇·(c∇u) + V u = s, for a scalar or for each component of a vector"""

    name = "poisson"
    operators = ("laplace", "vector-laplace")


class Elasticity(Linear):
    """−∇·(C : ε(u)) + V u = s, with the material of an elastic basis"""

    name = "elasticity"
    operators = ("elasticity",)


@dataclass(frozen=True, eq=False)
class Helmholtz(Linear):
    """−∇·(c∇u) + V u − k²ρ u = s.

    On an elastic basis it is the response to a load at the angular frequency k.
    """

    name = "helmholtz"
    operators = ("laplace", "vector-laplace", "elasticity")
    options = frozenset({"wavenumber"})
    needs = ("wavenumber", "its wavenumber. Give --wavenumber K.")

    wavenumber: float

    def __post_init__(self) -> None:
        if not 0 <= self.wavenumber < 1e50:  # keeps its square in range
            raise InputError(f"--wavenumber is {self.wavenumber:g}. It must be from 0 to 1e50.")

    @property
    def shift(self) -> float:
        return self.wavenumber**2

    def kernel(self, rule: Quadrature) -> Array:
        motions = super().kernel(rule)
        return motions[:0] if self.shift else motions

    def inspect(self, eigenvalues: Array) -> None:
        if not self.shift:
            super().inspect(eigenvalues)
            return
        mode = int(np.abs(eigenvalues - self.shift).argmin())
        gap = abs(eigenvalues[mode] / self.shift - 1)
        resonance = f"the resonance of mode {mode + 1}, at k = {np.sqrt(abs(eigenvalues[mode])):.9g}"
        if gap < SINGULAR:
            raise InputError(f"--wavenumber is at {resonance}, where there is no solution. Move it a little.")
        if gap < NEAR:
            warn(
                f"--wavenumber {self.wavenumber:.9g} is near {resonance}. "
                f"The relative error of that eigenvalue is magnified {1 / gap:,.0f} times in the solution."
            )
        elif self.shift > eigenvalues[-1]:
            warn(
                f"--wavenumber {self.wavenumber:g} is beyond the last mode in use, so the modes nearest to "
                "resonance are missing. Use more modes."
            )
