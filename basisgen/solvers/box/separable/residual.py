"""What the modes lack along one axis: how much, as splines see it, and the load that trains the axis.

Held still on the other axes, the modes are many functions f of this one. Changing them by δ changes Σ λ by
about 2·⟨r, δ⟩ + ∫ δ′² + c·δ², where r = (H − λ)·f and c > 0 is the part of the mean potential that confines.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from basisgen.solvers.box.separable.axis import Axis
from basisgen.solvers.box.separable.operator import FIRST_FACTOR, IDENTITY, KINETIC
from basisgen.solvers.box.separable.rules import Rule
from basisgen.solvers.box.separable.train import Visit
from basisgen.support.arrays import Array

_DEGREE = 5  # of the splines: a product of two is well within what a panel's rule integrates
_CLOSEST_KNOTS = 2e-5  # closer ones make the splines' matrices too ill-conditioned to factor
_MOST_DENSE = 150  # splines; more are held as sparse matrices, which only slow a few
_LEVEL_MARGIN = 1e-3  # a level that ties with a mode's energy does not count as within its reach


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
    level: float  # … and this is the highest level that a mode can reach in it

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
    reach = float(levels[0] + np.ptp(visit.eigenvalues))  # a lower level would stiffen the highest mode
    lower = np.linalg.cholesky(bending + _gram(splines, _confinement(potential, reach)))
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
        reach,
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
