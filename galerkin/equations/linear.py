"""Steady linear equations: (K − k²M) a = F."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, gmres

from basisgen import BasisWarning, InputError
from basisgen.kernel import Array, ElementField, Quadrature
from galerkin.data.forcing import Forcing
from galerkin.equations.base import Equation
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import Trial

SINGULAR = 1e-13  # a relative gap in the eigenvalues that is only rounding
NEAR_ZERO = 1e-4  # of the next eigenvalue: one this small magnifies the basis's error as many times
RESIDUAL = 1e-10  # of GMRES: far below any error that the check measures
STEPS = (100, 4)  # of GMRES, and more for each mode, since each eigenvalue below k² costs some
STORED = 50_000_000  # numbers in its vectors, at most: 400 MB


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
            warnings.warn(
                f"The potential puts an eigenvalue within {nearest:.1e} of zero, which magnifies errors.",
                BasisWarning,
                stacklevel=2,
            )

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
