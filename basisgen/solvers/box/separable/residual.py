"""What the modes lack along one axis: how much, as splines see it, and training the axis to supply it.

Held still on the other axes, the modes are many functions f of this one. Changing them by δ changes Σ λ by
about 2·⟨r, δ⟩ + ∫ δ′² + c·δ², where r = (H − λ)·f and c > 0 is the part of the mean potential that confines.

The axis's hidden layer is trained on this quadratic model.
The last layer is eliminated by least squares at every step, and Levenberg-Marquardt moves the units.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from basisgen.networks.layers import activate, curvature
from basisgen.networks.separable import units
from basisgen.solvers.box.separable.axis import CUTOFF, STEEPEST, Axis, Rule
from basisgen.solvers.box.separable.operator import FIRST_FACTOR, IDENTITY, KINETIC
from basisgen.solvers.box.separable.train import Visit
from basisgen.support.arrays import TINY, Array
from basisgen.support.deadline import Deadline

_DEGREE = 5  # of the splines: a product of two is well within what a panel's rule integrates
_CLOSEST_KNOTS = 2e-5  # closer ones make the splines' matrices too ill-conditioned to factor
_MOST_DENSE = 150  # splines; more are held as sparse matrices, which only slow a few
_LEVEL_MARGIN = 1e-3  # a level that ties with a mode's energy does not count as within its reach

_RIDGE = 10 * CUTOFF  # keeps training from leaning on what will be cut off
_DAMPING, _LEAST_DAMPING = 1e-4, 1e-15  # of the largest curvature: at the start, and at its rounding
_EASING, _STIFFENING = 8, 6  # of the damping after a good step and a bad one; unequal, so it cannot cycle
_TRIES = 8  # bad steps in a row: the damping has then grown a millionfold
_LONGEST_STEP = 0.5  # on a unit's own scale, beyond which its linearisation fails
_STEEPEST_IN_PANEL = 4  # slope times the panel's length: a sharper unit could cheat the rule


@dataclass(frozen=True, eq=False)
class Residual:
    axis: Axis
    rule: Rule  # finer than the axis's own; nothing was trained or solved on it
    errors: Array  # (mode,): the energy that splines could still gain on this axis
    quadrature: Array  # (mode,): how far each eigenvalue moves on the finer rule
    ground: float  # how far the network's lowest mean-field level is above the splines' …
    excited: Array  # (mode,): … and the worst of the levels that each mode has the energy to reach
    need: Array  # (point,): where the residual's energy is
    missed: Array  # (point,): where the worst of those levels lives
    terms: Array  # (operator, function, column): r = Σ_o A_o·terms_o, and f = terms_KINETIC
    strengths: Array  # (factor,): the mean potential is strengths · factors …
    level: float  # … and this is its lowest level

    def confinement(self, rule: Rule) -> Array:
        return _confinement(self.strengths @ self.axis.factors(rule), self.level)


def _confinement(potential: Array, level: float) -> Array:
    return (potential - level).clip(min=0) + 1


def examine(axis: Axis, visit: Visit, scales: Array) -> Residual:
    rule, count = axis.rule.halved(), len(scales)
    (values, slopes), factors = axis.functions(rule), axis.factors(rule)
    terms = visit.local.by_operator(visit.cores)
    terms[IDENTITY] -= visit.eigenvalues[:, None] * terms[KINETIC]
    stacked = terms.reshape(len(terms) * values.shape[1], -1)

    def weak(test: Array, test_slopes: Array) -> Array:
        blocks = [test.T @ values, test_slopes.T @ slopes, *((test.T * f) @ values for f in factors)]
        return np.hstack(blocks)

    strengths = visit.field.strengths[FIRST_FACTOR:]
    potential = strengths @ factors

    def quotients(heights: Array, rises: Array) -> Array:
        return ((rises**2).sum(axis=0) + potential @ heights**2) / (heights**2).sum(axis=0)

    own = visit.field.vectors[1][:, :count]
    levels = quotients(values @ own, slopes @ own)
    splines, spline_slopes = _splines(rule)
    bending = _gram(spline_slopes)
    lower = np.linalg.cholesky(bending + _gram(splines, _confinement(potential, levels[0])))
    dual = scipy.linalg.solve_triangular(lower, weak(splines, spline_slopes), lower=True)
    errors = ((dual @ stacked).reshape(len(dual), count, -1) ** 2).sum(axis=(0, 2))
    change = (weak(values, slopes) - np.hstack(list(axis.matrices))) @ stacked
    quadrature = (change.reshape(terms.shape[1:]) * terms[KINETIC]).sum(axis=(0, 2))

    # A residual is blind to a state that the network lacks altogether, as in a narrow, distant well.
    energy, mass = bending + _gram(splines, potential), _gram(splines)
    vectors = scipy.linalg.eigh(energy, mass, subset_by_index=(0, min(count, len(mass)) - 1))[1]
    finer = quotients(splines @ vectors, spline_slopes @ vectors)
    excess = (levels[np.arange(len(finer)).clip(max=len(levels) - 1)] - finer).clip(min=0)
    excess[len(levels) :] = (finer - finer[0])[len(levels) :]
    reached = finer - finer[0] <= (visit.eigenvalues - visit.eigenvalues[0])[:, None] * (1 - _LEVEL_MARGIN)
    worst = int((excess * reached[-1]).argmax())

    weighted = (terms / np.sqrt(scales)[:, None]).reshape(len(stacked), -1)
    if weighted.shape[1] > len(weighted):
        weighted = np.transpose(np.linalg.qr(weighted.T, mode="r"))
    correction = scipy.linalg.solve_triangular(lower.T, dual @ weighted)
    return Residual(
        axis,
        rule,
        errors,
        np.abs(quadrature),
        float(excess[0]),
        (excess * reached).max(axis=1),
        ((spline_slopes @ correction) ** 2).sum(axis=1),
        (spline_slopes @ vectors[:, worst]) ** 2,
        weighted.reshape(len(terms), values.shape[1], -1),
        strengths,
        float(levels[0]),
    )


def _splines(rule: Rule) -> tuple[Any, Any]:
    """Values and slopes (point, spline), times the root of the weights. The splines vanish at the ends."""
    knots = [-1.0]
    for edge in rule.edges[1:-1]:
        if min(edge - knots[-1], 1 - edge) >= _CLOSEST_KNOTS:
            knots.append(edge)
    # Double knots, to see a residual that oscillates as often as there are units.
    padded = np.pad(np.repeat([*knots, 1.0], 2), _DEGREE - 1, mode="edge")
    count = len(padded) - _DEGREE - 1
    splines = BSpline(padded, np.eye(count)[:, 1:-1], _DEGREE)
    root = np.sqrt(rule.weights)[:, None]
    values, slopes = splines(rule.points) * root, splines(rule.points, 1) * root
    return (values, slopes) if count < _MOST_DENSE else (csr_array(values), csr_array(slopes))


def _gram(functions: Any, weight: Array | float = 1.0) -> Array:
    product = (functions.T * weight) @ functions
    return product if isinstance(product, np.ndarray) else product.toarray()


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
