"""Training one axis's hidden layer on the quadratic model of Σ λ that its residual gives.

The last layer is eliminated by least squares at every step, and Levenberg-Marquardt moves the units.
"""

from dataclasses import replace

import numpy as np

from basisgen.networks.layers import activate, curvature
from basisgen.networks.separable import units
from basisgen.solvers.box.separable.axis import CUTOFF, STEEPEST, Axis
from basisgen.solvers.box.separable.operator import FIRST_FACTOR, IDENTITY, KINETIC
from basisgen.solvers.box.separable.residual import Residual
from basisgen.support.arrays import TINY, Array
from basisgen.support.deadline import Deadline

_RIDGE = 10 * CUTOFF  # keeps training from leaning on what will be cut off
_DAMPING, _LEAST_DAMPING = 1e-4, 1e-15  # of the largest curvature: at the start, and at its rounding
_EASING, _STIFFENING = 8, 6  # of the damping after a good step and a bad one; unequal, so it cannot cycle
_TRIES = 8  # bad steps in a row: the damping has then grown a millionfold
_LONGEST_STEP = 0.5  # on a unit's own scale, beyond which its linearisation fails
_STEEPEST_IN_PANEL = 4  # slope times the panel's length: a sharper unit could cheat the rule


class _Model:
    """2·⟨r, δ⟩ + ‖δ‖², with functions as columns of slopes above values, so that the norm is the energy's."""

    def __init__(self, axis: Axis, residual: Residual) -> None:
        self.activation, rule = axis.activation, axis.rule
        self.points, self.envelope = rule.points, axis.weighted_envelope(rule)
        self.root = np.sqrt(residual.confinement(rule))[:, None]
        (values, slopes), terms = residual.axis.functions(rule), residual.terms
        load = values @ terms[IDENTITY]
        for factor, term in zip(axis.factors(rule), terms[FIRST_FACTOR:], strict=True):
            load += factor[:, None] * (values @ term)
        self.current = self._stack(values, slopes) @ terms[KINETIC]
        self.residual = np.vstack([slopes @ terms[KINETIC], load / self.root])

    def _stack(self, values: Array, slopes: Array) -> Array:
        return np.vstack([slopes, self.root * values])

    def solve(self, hidden: Array) -> tuple[float, Array, Array, Array]:
        """The least value, the units' span, the last layer, and what is left of the load."""
        features = self._stack(*units(self.activation, hidden, self.points, self.envelope, np))
        ridge = _RIDGE * np.linalg.norm(features)
        span, upper = np.linalg.qr(np.vstack([features, ridge * np.eye(features.shape[1])]))
        span = span[: len(features)]
        layer = np.linalg.solve(upper, span.T @ (self.current - self.residual))
        change = features @ layer - self.current
        value = np.vdot(change, change + 2 * self.residual) + ridge**2 * np.vdot(layer, layer)
        return float(value), span, layer, change + self.residual

    def normal_equations(self, hidden: Array, span: Array, layer: Array, left: Array) -> tuple[Array, Array]:
        """Gauss-Newton's matrix and the gradient, in log w and in w·c: steps on each unit's own scale."""
        argument = hidden[0] * (self.points[:, None] - hidden[1])
        value, slope = activate(self.activation, argument, np)
        height, rise = (part[:, None] for part in self.envelope)
        moved = height * slope
        tilted = rise * slope + height * curvature(self.activation, value, slope) * hidden[0]
        sharpen = self._stack(moved * argument, tilted * argument + moved * hidden[0])
        tangents = np.hstack([sharpen, -self._stack(moved, tilted)])
        tangents -= span @ (span.T @ tangents)
        layers = np.vstack([layer, layer])
        return (tangents.T @ tangents) * (layers @ layers.T), ((tangents.T @ left) * layers).sum(axis=1)


def fit(axis: Axis, residual: Residual, steps: int, enough: float, deadline: Deadline) -> tuple[Axis, float]:
    """The trained axis, and how much Σ λ/scale is expected to fall. Stops once that is `enough`."""
    model, hidden, damping = _Model(axis, residual), axis.hidden, _DAMPING
    value, *state = model.solve(hidden)
    edges = axis.rule.edges
    for _ in range(steps):
        if -value >= enough or deadline.passed:
            break
        matrix, gradient = model.normal_equations(hidden, *state)
        sizes, rotation = np.linalg.eigh(matrix)
        for _ in range(_TRIES):
            step = -rotation @ (rotation.T @ gradient / (sizes.clip(min=0) + damping * sizes[-1]))
            sharpen, move = step.reshape(2, -1) * min(1, _LONGEST_STEP / np.abs(step).max(initial=TINY))
            centres = hidden[1] + move / hidden[0]
            panel = np.searchsorted(edges, centres).clip(1, len(edges) - 1)
            resolved = (_STEEPEST_IN_PANEL / (edges[panel] - edges[panel - 1])).clip(max=STEEPEST)
            trial = np.array([np.minimum(hidden[0] * np.exp(sharpen), resolved), centres])
            trial_value, *trial_state = model.solve(trial)
            if trial_value < value:
                hidden, value, state = trial, trial_value, trial_state
                damping = max(damping / _EASING, _LEAST_DAMPING)
                break
            damping *= _STIFFENING
        else:
            break
    return replace(axis, hidden=hidden), -value
