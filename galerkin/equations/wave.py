"""ρ u_tt = ∇·(c∇u) − V u + s. On an elastic basis it is elastodynamics."""

import numpy as np

from basisgen.kernel import Array, Quadrature
from galerkin.data.forcing import Forcing
from galerkin.data.timeline import Timeline
from galerkin.equations.transient import Transient
from galerkin.spaces.projection import norm

SLOWEST = 1e-5  # ωT: a slower mode is given this, where the error of doing so and that of rounding are 1e-11


class Wave(Transient):
    name = "wave"
    operators = ("laplace", "vector-laplace", "elasticity")
    options = frozenset({"time", "initial", "velocity"})

    def advance(
        self, eigenvalues: Array, initial: Array, velocity: Array, loads: Array, timeline: Timeline
    ) -> Array:
        if not self.time:
            return initial
        omega = np.sqrt(eigenvalues.astype(complex))
        omega[np.abs(omega) * self.time < SLOWEST] = SLOWEST / self.time
        duhamel = (timeline.convolve(-1j * omega) - timeline.convolve(1j * omega)) / (2j * omega[:, None])
        phase = omega * self.time
        return (
            np.cos(phase) * initial + np.sin(phase) / omega * velocity + (duhamel * loads).sum(axis=1)
        ).real

    def size(self, values: Array, forcing: Forcing, rule: Quadrature) -> float:
        """A wave that is passing through zero is measured against a hundredth of its start."""
        return max(norm(values, rule), 0.01 * norm(forcing.initial.at(rule), rule))
