"""Data that change in time, as snapshots times piecewise polynomials: f(x, t) = Σ_r f(x, t_r) θ_r(t)."""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import qr, solve_triangular
from scipy.special import ive

from basisgen import BasisWarning
from basisgen.kernel import TINY, Array, Expression
from galerkin.data.breakpoints import Breakpoints, thinned

log = logging.getLogger(__name__)

NODES = 16  # on each panel of time
PANELS = (16, 256, 2048)  # at first; and at most, for data at many points and at few
SNAPSHOTS = 120  # at most
TOLERANCE = 1e-9  # over the data's size: far below the error of any basis
COARSE = 1e-4  # a larger error is warned of, as it may begin to show in a solution
VALUES = 5_000_000  # panels times points, at most, which bounds the time of the fit
INSET = 1e-11  # of a panel: how far from its ends the fit is checked, to stay clear of a jump there
SHORTEST = 1e-12  # of the whole time: such a panel is not halved
PROBES, PLACES = 2**16, 6  # times and points at which an expression is searched
EARLIEST = 1e-20  # of the whole time: an earlier jump is the one at t = 0
BESSEL = (1e-30, 1e8)  # |z|: below, i_n(z) is i_n(0) to rounding; above, it is past the routine's range

_ROOTS, _WEIGHTS = legendre.leggauss(NODES)
_TRANSFORM = (legendre.legvander(_ROOTS, NODES - 1) * _WEIGHTS[:, None]).T * (np.arange(NODES)[:, None] + 0.5)


@dataclass(frozen=True, eq=False)
class Signal:
    """Values at some points, as they change."""

    function: Callable[[float], Array]
    expressions: Sequence[Expression]  # those that it is made of
    coordinates: Mapping[str, Array]  # of the points

    def breakpoints(self, end: float, most: int) -> tuple[Array, Array]:
        """The times of its jumps and kinks, and others at which a pulse may be."""
        # The first place is nowhere, so that only what depends on t alone shows there.
        places = {name: np.r_[np.nan, thinned(axis, PLACES)] for name, axis in self.coordinates.items()}

        def along(paths: Array, times: Array) -> dict[str, Array]:
            return {"t": times, **{name: axis[paths, None] for name, axis in places.items()}}

        found = Breakpoints.of(self.expressions, along, len(places["x"]), end, PROBES)
        everywhere = found.paths == 0
        others = np.setdiff1d(found.places, found.places[everywhere])
        marks = thinned(np.unique(found.places[everywhere & ~found.sharp]), 4 * most)
        return found.places[everywhere & found.sharp], np.r_[marks, thinned(others, most // 2)]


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
    def of(signals: Sequence[Signal], end: float) -> "Timeline":
        """Follows every signal to the same accuracy beside its own mean size."""
        sketches = [_sketch(signal.function, end) for signal in signals]
        most = int(np.clip(VALUES // sum(signal.function(end).size for signal in signals), *PANELS[1:]))

        def sample(times: Array) -> Array:
            values = [[sketch(time) for sketch in sketches] for time in times.ravel()]
            return np.reshape(values, (*times.shape, len(sketches), 2 * SNAPSHOTS))

        panels, samples, error = _fit(sample, *_start(signals, end, most), most)
        sizes = _mean_sizes(panels, samples)
        scaled = (samples / np.where(sizes > 0, sizes, 1)[:, None]).reshape(len(panels) * NODES, -1)
        heights = np.abs(scaled).max(axis=1).clip(min=1)  # so that a tall pulse does not drown the rest
        triangle, order = qr((scaled / heights[:, None]).T, mode="r", pivoting=True)
        pivots = np.abs(triangle.diagonal())
        rank = min(int((pivots > TOLERANCE * pivots[0]).sum()), SNAPSHOTS)
        if (error := max(error, pivots[rank] / (pivots[0] or 1))) > COARSE:
            warnings.warn(
                f"The data change too quickly in time, and are followed only to about {error:.0e} "
                "of their size. Smooth them, or shorten --time.",
                BasisWarning,
                stacklevel=2,
            )
        log.info("The data change in time: %d snapshots on %d panels, good to %.0e", rank, len(panels), error)
        if not rank:
            return replace(Timeline.constant(end), error=error)
        shares = np.zeros((len(order), 1 + rank))
        shares[order, 1:] = solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        shares[:, 1:] *= heights[:, None] / heights[order[:rank]]
        profiles = _TRANSFORM @ shares.reshape(len(panels), NODES, -1)
        return Timeline(np.r_[end, _nodes(panels).ravel()[order[:rank]]], panels, profiles, float(error))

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


def _start(signals: Sequence[Signal], end: float, most: int) -> tuple[Array, Array]:
    """The first panels' edges, and the times at which the fit is to be checked."""
    found = [signal.breakpoints(end, most) for signal in signals]
    jumps, marks = (np.unique(np.concatenate(part)) for part in zip(*found, strict=True))
    marks = marks + 0.3 * SHORTEST * end  # off the root itself, where a quotient may be 0/0
    if len(jumps) > 4 * most:  # too many to follow: what lies between them then counts in the error
        middles = np.random.default_rng(0).permutation((jumps[1:] + jumps[:-1]) / 2)
        jumps, marks = jumps[:0], np.r_[marks, middles[:most]]
    edges = np.union1d(np.linspace(0, end, PANELS[0] + 1), jumps[jumps > EARLIEST * end])
    return np.r_[edges[:-1][np.diff(edges) > 16 * np.spacing(edges[1:])], end], marks[marks < end]


def _fit(
    sample: Callable[[Array], Array], edges: Array, marks: Array, most: int
) -> tuple[Array, Array, float]:
    """Halves panels until polynomials fit. Gives them, (panel, node, signal, bin) values, and the error.

    No node is near a panel's ends or need be near a mark, so the fit is checked there too.
    """
    end, marked, most = edges[-1], sample(marks), most + len(edges)
    pending, kept = np.column_stack([edges[:-1], edges[1:]]), list[Array]()
    while True:
        values, widths = sample(_nodes(pending)), np.diff(pending)
        series = np.einsum("dn,pnsb->pdsb", _TRANSFORM, values, optimize=True)
        misses = np.abs(series[:, -2:]).max(axis=(1, 3))
        for panel in np.flatnonzero(widths[:, 0] > SHORTEST * end):
            (start, stop), width = pending[panel], widths[panel, 0]
            inset, inside = max(INSET * width, 8 * np.spacing(stop)), (marks > start) & (marks < stop)
            inside &= np.minimum(marks - start, stop - marks) > inset
            times = np.r_[start + inset, stop - inset, marks[inside]]
            local = 2 * (times - start) / width - 1
            fitted = np.tensordot(legendre.legvander(local, NODES - 1), series[panel], 1)
            gaps = np.abs(fitted - np.concatenate([sample(times[:2]), marked[inside]])).max(axis=2)
            gaps[:2] *= 1 + _ROOTS[0]  # the share of the panel that lies beyond the nodes
            misses[panel] = np.maximum(misses[panel], gaps.max(axis=0))
        rounding = 4 * np.spacing(pending[:, 1:]) / widths * np.ptp(values, axis=1).max(axis=2)
        allowed = TOLERANCE * np.abs(values).max(axis=(1, 3)) + rounding
        fits = [pending, values, misses, allowed]
        if kept:
            fits = [np.concatenate(pair) for pair in zip(kept, fits, strict=True)]
        panels, values, misses, allowed = fits
        sizes, widths = _mean_sizes(panels, values), np.diff(panels)[:, 0]
        rough = (misses > np.maximum(allowed, TOLERANCE * sizes)).any(axis=1) & (widths > SHORTEST * end)
        if not rough.any() or len(panels) + rough.sum() > most:
            missed = widths / end @ misses
            return panels, values, float((missed / np.maximum(sizes, missed).clip(min=TINY)).max())
        middles = panels[rough].mean(axis=1)
        pending = np.column_stack([np.r_[panels[rough, 0], middles], np.r_[middles, panels[rough, 1]]])
        kept = [part[~rough] for part in fits]


def _nodes(panels: Array) -> Array:
    return panels[:, :1] + np.diff(panels) * (_ROOTS + 1) / 2


def _mean_sizes(panels: Array, values: Array) -> Array:
    """(signal,)"""
    return np.diff(panels)[:, 0] / panels.max() @ (_WEIGHTS / 2 @ np.abs(values).max(axis=3))


def _sketch(function: Callable[[float], Array], end: float) -> Callable[[float], Array]:
    """Adds a function's values into a few bins with random weights, which keeps their linear relations."""
    size, rng = function(end).size, np.random.default_rng(0)
    bins, weights = rng.permutation(size) % (2 * SNAPSHOTS), rng.normal(size=size)
    return lambda time: np.bincount(bins, weights * function(time).ravel(), 2 * SNAPSHOTS)


def _legendre_moments(rates: Array, count: int) -> Array:
    """∫ exp(−z(1 − τ)) P_n(τ) dτ over (−1, 1) = 2 exp(−z) i_n(z), with the modified spherical Bessel i_n."""
    degrees, z = np.arange(count), rates[:, None]
    sign = np.where(z.real < 0, -1, 1)
    right = np.where(np.abs(z) < BESSEL[0], BESSEL[0], sign * z)  # i_n has the parity of n
    bessel = np.sqrt(2 * np.pi / right) * ive(degrees + 0.5, right) * sign**degrees * np.exp(right.real - z)
    far = np.abs(z) > BESSEL[1]  # the leading term is enough there
    return np.where(far, (1 - (-1) ** degrees * np.exp(-2 * z)) / np.where(far, z, 1), bessel)
