"""Damped Newton's method for the p-Laplace energy, on many problems at once.

It minimises E(a) = Σ_q w_q |g_q|^p / p − load·a, where g = offset + Σ_i a_i · slopes_i.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from basisgen.kernel import TINY, Array, flat

STEPS = 100  # for each value of p on the way
TOLERANCE = 1e-9  # of the last step, in the norm of g
ON_THE_WAY = 1e-3  # the same for the values of p before the last, which only give a start
ARMIJO = 0.25  # of the fall that the slope promises; below 1/2, so that a full step passes near the minimum
HALVINGS = 60  # of a step: after these it is lost in rounding
ROUNDING = 1e-14  # of the energy: a smaller rise is none
RIDGE = 1e-15  # of the Hessian's trace: as much as rounding may take from an eigenvalue
FLOOR = 1e-100  # stands in for a |g| of 0; its square and its inverse square are still in range
STILL = 1e-90  # a step this short is none, even where g is only the floor
STEEP, DRIFT = 1.1, 0.01  # below this p, g is a huge power of the load, so its scale is checked to this share
SMOOTHING = 1e-8  # |g|² becomes |g|² + (this × the largest |g|)², which keeps the Hessian finite and definite
TABLE = 12_000_000  # numbers: the largest table of products that is kept


@dataclass(frozen=True, eq=False)
class Energy:
    p: float
    slopes: Array  # (function, term, point), orthonormal under the weights
    weights: Array  # (point,)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_products"}

    def field(self, coefficients: Array, offset: Array | None = None) -> Array:
        """g: (problem, term, point)"""
        field = (coefficients @ flat(self.slopes)).reshape(len(coefficients), *self.slopes.shape[1:])
        return field if offset is None else field + offset

    def loads(self, field: Array, weights: Array) -> Array:
        """Those for which this field would be the minimiser: (problem, function)."""
        squares = _squares(field) + TINY
        return flat(field * (weights * squares ** (self.p / 2 - 1))[:, None]) @ flat(self.slopes).T

    def minimise(
        self,
        loads: Array,
        weights: Array | None = None,
        offset: Array | None = None,
        start: Array | None = None,
    ) -> tuple[Array, Array]:
        """Coefficients (problem, function), and whether each problem converged.

        `weights` (problem, point) replace the energy's own. Without a `start`, it continues in p from 2.
        """
        weights = np.tile(self.weights, (len(loads), 1)) if weights is None else weights
        with np.errstate(all="ignore"):
            guess = self._best_multiple(self.p, loads, loads, weights) if start is None else start
            if offset is not None and start is None:
                guess = guess - flat(self.slopes) @ (offset * self.weights).ravel()
            # In units of the largest |g|, no power of it overflows.
            unit = np.abs(self.field(guess, offset)).max(axis=(1, 2))[:, None]
            unit = np.where(unit > 0, unit, 1.0)
            loads = np.sign(loads) * np.exp(np.log(np.abs(loads)) - (self.p - 1) * np.log(unit))
            guess, offsets = guess / unit, None if offset is None else offset / unit[:, :, None]
            # Each stage at most doubles or halves p − 1. The 1e-9 keeps rounding from adding one.
            stages = int(np.ceil(abs(np.log2(self.p - 1)) - 1e-9)) if start is None else 0
            for stage in range(1, stages):
                power = 1 + (self.p - 1) ** (stage / stages)
                if offset is None:
                    guess = self._best_multiple(power, guess, loads, weights)
                guess, _ = self._descend(power, guess, loads, weights, offsets, ON_THE_WAY)
            if offset is None and stages > 1:
                guess = self._best_multiple(self.p, guess, loads, weights)
            guess, converged = self._descend(self.p, guess, loads, weights, offsets, TOLERANCE)
            if offset is None and self.p < STEEP:  # g may be out of range
                drift = self._best_multiple(self.p, guess, loads, weights) - guess
                converged &= np.abs(drift).max(axis=1) <= DRIFT * np.abs(guess).max(axis=1)
            guess = guess * unit
        return guess, converged & np.isfinite(guess).all(axis=1)

    def _best_multiple(self, p: float, directions: Array, loads: Array, weights: Array) -> Array:
        sizes = np.abs(directions).max(axis=1, keepdims=True)
        directions = directions / sizes
        squares = _squares(self.field(directions))
        peak = squares.max(axis=1, keepdims=True)
        energy = (weights * (squares / peak) ** (p / 2)).sum(axis=1, keepdims=True)
        work = (loads * directions).sum(axis=1, keepdims=True) / np.sqrt(peak)
        return np.where(sizes > 0, directions / np.sqrt(peak) * (work / energy) ** (1 / (p - 1)), 0)

    def _descend(
        self, p: float, start: Array, loads: Array, weights: Array, offsets: Array | None, tolerance: float
    ) -> tuple[Array, Array]:
        result, converged = start.copy(), np.zeros(len(start), dtype=bool)
        active = np.flatnonzero(np.isfinite(start).all(axis=1))
        field = self.field(start[active], None if offsets is None else offsets[active])
        floor = SMOOTHING**2 * _squares(field).max(axis=1, keepdims=True) + FLOOR**2
        loads, weights = loads[active], weights[active]
        squares = _squares(field) + floor
        moduli = weights * squares ** (p / 2 - 1)
        for _ in range(STEPS):
            if not len(active):
                break
            gradient = flat(field * moduli[:, None]) @ flat(self.slopes).T - loads
            step = -np.linalg.solve(self._hessian(p, field, squares, moduli), gradient[..., None])[..., 0]
            small = np.linalg.norm(step, axis=1) <= tolerance * np.sqrt(squares @ self.weights) + STILL
            change, energy = self.field(step), np.einsum("sq,sq->s", moduli, squares) / p
            slope, work = (gradient * step).sum(axis=1), (loads * step).sum(axis=1)
            length, trying = np.ones(len(active)), np.arange(len(active))
            for halving in range(HALVINGS):
                rows = trying if halving else slice(None)
                moved = field[rows] + (length[rows, None, None] * change[rows] if halving else change)
                squares[rows] = _squares(moved) + floor[rows]
                moduli[rows] = weights[rows] * squares[rows] ** (p / 2 - 1)
                rise = np.einsum("sq,sq->s", moduli[rows], squares[rows]) / p - energy[rows]
                allowed = length[rows] * (work[rows] + ARMIJO * slope[rows]) + ROUNDING * energy[rows]
                if not len(trying := trying[~(rise <= allowed)]):
                    break
                length[trying] /= 2
            field = field + length[:, None, None] * change if halving else moved
            result[active] += length[:, None] * step
            converged[active[small]] = True
            going = ~small
            going[trying] = False  # no step along this direction lowers the energy
            if not going.all():
                active, field, floor, squares, moduli, loads, weights = (
                    array[going] for array in (active, field, floor, squares, moduli, loads, weights)
                )
        return result, converged

    @cached_property
    def _products(self) -> Array | None:
        """(pair of terms × point, pair of functions), if it is small enough to keep."""
        count, terms, points = self.slopes.shape
        (i, j), pairs = np.triu_indices(count), list(zip(*np.triu_indices(terms), strict=True))
        if len(i) * len(pairs) * points > TABLE:
            return None
        s = self.slopes
        return np.vstack([(s[i, a] * s[j, b] + (s[i, b] * s[j, a] if a != b else 0)).T for a, b in pairs])

    def _hessian(self, p: float, field: Array, squares: Array, moduli: Array) -> Array:
        """Σ_q moduli · (s_i·s_j + (p − 2)(g·s_i)(g·s_j) / |g|²)"""
        count, terms, points = self.slopes.shape
        hessian, along = np.empty((len(field), count, count)), (p - 2) * moduli / squares
        if self._products is None:
            for problem in range(len(field)):
                plain = flat(self.slopes * np.sqrt(moduli[problem]))
                aligned = np.einsum("itq,tq->iq", self.slopes, field[problem]) * np.sqrt(abs(along[problem]))
                hessian[problem] = plain @ plain.T + np.sign(p - 2) * (aligned @ aligned.T)
        else:
            tangent = np.empty((len(field), terms * (terms + 1) // 2, points))
            for pair, (a, b) in enumerate(zip(*np.triu_indices(terms), strict=True)):
                np.multiply(along * field[:, a], field[:, b], out=tangent[:, pair])
                if a == b:
                    tangent[:, pair] += moduli
            i, j = np.triu_indices(count)
            hessian[:, i, j] = hessian[:, j, i] = flat(tangent) @ self._products
        hessian[~np.isfinite(hessian).all(axis=(1, 2))] = 0
        ridge = RIDGE * np.trace(hessian, axis1=1, axis2=2) + TINY
        return hessian + ridge[:, None, None] * np.eye(count)


def _squares(field: Array) -> Array:
    return np.einsum("stq,stq->sq", field, field)
