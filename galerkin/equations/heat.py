"""ρ u_t = ∇·(c∇u) − V u + s"""

import numpy as np

from basisgen.kernel import Array
from galerkin.data.timeline import Timeline
from galerkin.equations.transient import Transient


class Heat(Transient):
    name = "heat"
    operators = ("laplace", "vector-laplace")
    options = frozenset({"time", "initial"})
    faded = 1e-6  # what has decayed a millionfold counts as gone

    def advance(
        self, eigenvalues: Array, initial: Array, velocity: Array, loads: Array, timeline: Timeline
    ) -> Array:
        return self.lasting(eigenvalues) * initial + (timeline.convolve(eigenvalues) * loads).sum(axis=1)

    def lasting(self, eigenvalues: Array) -> Array:
        return np.exp(-eigenvalues * self.time)
