"""−∇·(c∇u) + V u − k²ρ u = s. On an elastic basis it is the response to a load at the angular frequency k."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from basisgen import BasisWarning, InputError
from basisgen.kernel import Array, Eigenproblem, Quadrature, Statement, number
from galerkin.equations.linear import Linear

NEAR = 0.02  # |λ − k²| / k², which is one percent in k


@dataclass(frozen=True, eq=False)
class Helmholtz(Linear):
    name = "helmholtz"
    operators = ("laplace", "vector-laplace", "elasticity")
    options = frozenset({"wavenumber"})

    wavenumber: float

    @classmethod
    def of(cls, problem: Eigenproblem, built: Statement, options: Mapping[str, Any]) -> Self:
        if "wavenumber" not in options:
            raise InputError("--pde helmholtz needs its wavenumber. Give --wavenumber K.")
        if not 0 <= (wavenumber := number("--wavenumber", options["wavenumber"])) < 1e50:
            raise InputError(f"--wavenumber is {wavenumber:g}. It must be from 0 to 1e50.")
        return cls(problem, wavenumber)

    @property
    def shift(self) -> float:
        return self.wavenumber**2

    def kernel(self, rule: Quadrature) -> Array:
        motions = super().kernel(rule)
        return motions[:0] if self.shift else motions

    def inspect(self, eigenvalues: Array) -> None:
        if not self.shift:
            return super().inspect(eigenvalues)
        mode = int(np.abs(eigenvalues - self.shift).argmin())
        gap = abs(eigenvalues[mode] / self.shift - 1)
        resonance = f"the resonance of mode {mode + 1}, at k = {np.sqrt(abs(eigenvalues[mode])):.9g}"
        if gap < 1e-13:
            raise InputError(f"--wavenumber is at {resonance}, where there is no solution. Move it a little.")
        if gap < NEAR:
            message = (
                f"--wavenumber {self.wavenumber:.9g} is near {resonance}. "
                f"The relative error of that eigenvalue is magnified {1 / gap:,.0f} times in the solution."
            )
        elif self.shift > eigenvalues[-1]:
            message = (
                f"--wavenumber {self.wavenumber:g} is beyond the last mode in use, so the modes nearest to "
                "resonance are missing. Use more modes."
            )
        else:
            return None
        return warnings.warn(message, BasisWarning, stacklevel=2)
