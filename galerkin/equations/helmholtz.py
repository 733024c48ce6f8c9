"""−∇·(c∇u) + V u − k²ρ u = s. On an elastic basis it is the response to a load at the angular frequency k."""

import warnings
from dataclasses import dataclass

import numpy as np

from basisgen import BasisWarning, InputError
from basisgen.kernel import Array, Quadrature
from galerkin.equations.linear import SINGULAR, Linear

NEAR = 0.02  # |λ − k²| / k², which is one percent in k


@dataclass(frozen=True, eq=False)
class Helmholtz(Linear):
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
            return super().inspect(eigenvalues)
        mode = int(np.abs(eigenvalues - self.shift).argmin())
        gap = abs(eigenvalues[mode] / self.shift - 1)
        resonance = f"the resonance of mode {mode + 1}, at k = {np.sqrt(abs(eigenvalues[mode])):.9g}"
        if gap < SINGULAR:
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
