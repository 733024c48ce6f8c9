"""ρ u_tt = ∇·(c∇u) − V u + s. On an elastic basis it is elastodynamics."""

import numpy as np

from basisgen.kernel import Array
from galerkin.data.timeline import Timeline
from galerkin.equations.transient import Transient

SLOWEST = 1e-5  # ωT: a slower mode is given this, where the error of doing so and that of rounding are 1e-11


class Wave(Transient):
    name = "wave"
    operators = ("laplace", "vector-laplace", "elasticity")
    options = frozenset({"time", "initial", "velocity"})
    faded = 0.01  # a wave that is passing through zero is measured against a hundredth of its start

    def advance(
        self, eigenvalues: Array, initial: Array, velocity: Array, loads: Array, timeline: Timeline
    ) -> Array:
        if not self.time:
            return initial
        omega = np.sqrt(eigenvalues.astype(complex))
        omega[np.abs(omega) * self.time < SLOWEST] = SLOWEST / self.time
        duhamel = (timeline.convolve(-1j * omega) - timeline.convolve(1j * omega)) / (2j * omega[:, None])
        free = np.cos(omega * self.time) * initial + np.sin(omega * self.time) / omega * velocity
        return (free + (duhamel * loads).sum(axis=1)).real
