"""Conjugate gradients, on many columns at once."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import InputError

SOLVED, MOST_STEPS = 1e-22, 3000  # a solve ends once a step gains this share of the energy


class Iterative:
    """Stands in for a factor that would be too large."""

    stiffness: Any  # positive definite, for `@`

    def precondition(self, residuals: Array) -> Array:
        """Nearly the inverse times (unknown, column)."""
        raise NotImplementedError

    def solve(self, loads: Array) -> Array:
        """The inverse times (unknown, column)."""
        result, total = np.zeros(loads.shape), np.zeros(loads.shape[1])
        for gains, lengths, directions in islice(self.steps(loads), MOST_STEPS):
            result += lengths * directions
            if not np.isfinite(total := total + gains).all():
                break
            if (gains <= SOLVED * total).all():
                return result
        raise InputError(
            f"{len(loads):,} unknowns are too many to factor, and conjugate gradients do not converge. "
            "Build the basis with a lower --order, or on a coarser mesh."
        )

    def steps(self, loads: Array) -> Iterator[tuple[Array, Array, Array]]:
        """The gain in energy, infinite for an indefinite matrix; the step's length; its direction."""
        residual, direction, last = loads.copy(), np.zeros(loads.shape), np.ones(loads.shape[1])
        while True:
            size = np.einsum("um,um->m", residual, improved := self.precondition(residual))
            direction *= size / (last + TINY)
            direction += improved
            curvature = np.einsum("um,um->m", direction, image := self.stiffness @ direction)
            length, last = size / (np.abs(curvature) + TINY), size
            yield np.where(curvature < 0, np.inf, length * size), length, direction
            image *= length
            residual -= image
