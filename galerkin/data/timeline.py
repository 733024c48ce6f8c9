"""Data that change in time, as snapshots times piecewise polynomials: f(x, t) = Σ_r f(x, t_r) θ_r(t)."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import qr, solve_triangular
from scipy.special import ive

from basisgen import BasisWarning
from basisgen.arrays import Array

NODES = 16  # on each panel of time
PANELS = (16, 256, 2048)  # at first; and at most, for data at many points and at few
SNAPSHOTS = 120  # at most
TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Timeline:
    """The first snapshot is at the end."""

    snapshots: Array  # (snapshot,): times
    panels: Array  # (panel, 2): start and end
    profiles: Array  # (panel, Legendre degree, snapshot): θ
    error: float = 0.0  # estimated, over the size of the data

    @staticmethod
    def constant(end: float) -> "Timeline":
        return Timeline(np.array([end]), np.array([[0, end]]), np.ones((1, 1, 1)))

    @staticmethod
    def of(functions: Sequence[Callable[[float], Array]], end: float) -> "Timeline":
        """Follows every function to the same accuracy beside its own size."""
        roots, weights = legendre.leggauss(NODES)
        transform = (legendre.legvander(roots, NODES - 1) * weights[:, None]).T * (
            np.arange(NODES)[:, None] + 0.5
        )
        sketches = [_sketch(function, end) for function in functions]
        most = np.clip(5_000_000 // sum(function(end).size for function in functions), *PANELS[1:])
        edges = np.linspace(0, end, PANELS[0] + 1)
        pending, panels = np.column_stack([edges[:-1], edges[1:]]), np.empty((0, 2))
        samples, error = np.empty((0, NODES, len(sketches), 2 * SNAPSHOTS)), 0.0
        while len(pending):
            times = pending[:, :1] + np.diff(pending) * (roots + 1) / 2
            new = np.array([[[sketch(time) for sketch in sketches] for time in row] for row in times])
            panels, samples = np.concatenate([panels, pending]), np.concatenate([samples, new])
            sizes = np.abs(samples).max(axis=(0, 1, 3))[:, None]
            scaled = (samples / np.where(sizes > 0, sizes, 1)).reshape(len(panels), NODES, -1)
            tails = np.abs(transform[-2:] @ scaled).max(axis=(1, 2))
            rough = (tails > TOLERANCE) & (np.diff(panels)[:, 0] > TOLERANCE * end)
            if len(panels) + rough.sum() > most:
                error = float(tails @ np.diff(panels)[:, 0]) / end
                break
            middles = panels[rough].mean(axis=1)
            pending = np.column_stack([np.r_[panels[rough, 0], middles], np.r_[middles, panels[rough, 1]]])
            panels, samples = panels[~rough], samples[~rough]
        _, triangle, order = qr(scaled.reshape(len(panels) * NODES, -1).T, mode="economic", pivoting=True)
        pivots = np.abs(triangle.diagonal())
        if not pivots[0]:
            return Timeline.constant(end)
        rank = min(int((pivots > TOLERANCE * pivots[0]).sum()), SNAPSHOTS)
        if (error := max(error, pivots[rank] / pivots[0])) > 1e-4:
            warnings.warn(
                f"The data change too quickly in time, and are followed only to about {error:.0e} "
                "of their size. Smooth them, or shorten --time.",
                BasisWarning,
                stacklevel=2,
            )
        shares = np.zeros((len(order), 1 + rank))
        shares[order, 1:] = solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        times = (panels[:, :1] + np.diff(panels) * (roots + 1) / 2).ravel()
        profiles = transform @ shares.reshape(len(panels), NODES, -1)
        return Timeline(np.r_[end, times[order[:rank]]], panels, profiles, float(error))

    @property
    def end(self) -> float:
        return float(self.snapshots[0])

    def convolve(self, rates: Array) -> Array:
        """∫ exp(−rate·(T − t)) θ_r(t) dt from 0 to the end T, exactly: (rate, r). Rates may be complex."""
        total = np.zeros((len(rates), len(self.snapshots)), dtype=rates.dtype)
        for (start, stop), profile in zip(self.panels, self.profiles, strict=True):
            half = (stop - start) / 2
            moments = _legendre_moments(rates * half, len(profile))
            total += half * np.exp(-rates * (self.end - stop))[:, None] * moments @ profile
        return total


def _sketch(function: Callable[[float], Array], end: float) -> Callable[[float], Array]:
    """Adds a function's values into a few bins with random weights, which keeps their linear relations."""
    size, rng = function(end).size, np.random.default_rng(0)
    bins, weights = rng.permutation(size) % (2 * SNAPSHOTS), rng.normal(size=size)
    return lambda time: np.bincount(bins, weights * function(time).ravel(), 2 * SNAPSHOTS)


def _legendre_moments(rates: Array, count: int) -> Array:
    """∫ exp(−z(1 − τ)) P_n(τ) dτ over (−1, 1) = 2 exp(−z) i_n(z), with the modified spherical Bessel i_n."""
    degrees, z = np.arange(count), rates[:, None]
    sign = np.where(z.real < 0, -1, 1)
    right = np.where(np.abs(z) < 1e-30, 1e-30, sign * z)  # i_n has the parity of n
    bessel = np.sqrt(2 * np.pi / right) * ive(degrees + 0.5, right) * sign**degrees * np.exp(right.real - z)
    far = np.abs(z) > 1e8  # past the Bessel routine's range, where the leading term is enough
    return np.where(far, (1 - (-1) ** degrees * np.exp(-2 * z)) / np.where(far, z, 1), bessel)
