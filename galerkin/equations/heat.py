"""ρ u_t = ∇·(c∇u) − V u + s"""

import numpy as np

from basisgen.kernel import Array, Quadrature
from galerkin.data.forcing import Forcing
from galerkin.data.timeline import Timeline
from galerkin.equations.transient import Transient
from galerkin.spaces.projection import norm


class Heat(Transient):
    name = "heat"
    operators = ("laplace", "vector-laplace")
    options = frozenset({"time", "initial"})

    def advance(
        self, eigenvalues: Array, initial: Array, velocity: Array, loads: Array, timeline: Timeline
    ) -> Array:
        return np.exp(-eigenvalues * self.time) * initial + (timeline.convolve(eigenvalues) * loads).sum(
            axis=1
        )

    def lasting(self, eigenvalues: Array) -> Array:
        return np.exp(-eigenvalues * self.time)

    def size(self, values: Array, forcing: Forcing, rule: Quadrature) -> float:
        """What has decayed a millionfold counts as gone."""
        return max(norm(values, rule), 1e-6 * norm(forcing.initial.at(rule), rule))
