"""Statistics of chunks of samples. They merge, so that memory does not grow with the samples."""

from dataclasses import dataclass, field

import numpy as np

from basisgen.kernel import Array

PER_DECADE = 200  # bins, each 1.2 percent wide
DECADES = (-40, 20)  # an error beyond these falls in the nearest bin
BINS = PER_DECADE * (DECADES[1] - DECADES[0])


@dataclass(frozen=True, eq=False)
class Tally:
    """Moments and a histogram of errors."""

    count: int = 0  # of the samples that converged
    failed: int = 0
    mean: float = 0.0
    spread: float = 0.0  # Σ (error − mean)²
    least: float = np.inf
    most: float = -np.inf
    bins: Array = field(default_factory=lambda: np.zeros(BINS, dtype=np.int64))

    @staticmethod
    def of(errors: Array) -> "Tally":
        """NaN marks a failure."""
        good = errors[~np.isnan(errors)]
        if not len(good):
            return Tally(failed=len(errors))
        mean = float(good.mean())
        places = (np.log10(np.maximum(good, 10.0 ** DECADES[0])) - DECADES[0]) * PER_DECADE
        bins = np.bincount(np.clip(places.astype(np.int64), 0, BINS - 1), minlength=BINS)
        spread = float(((good - mean) ** 2).sum())
        least, most = float(good.min()), float(good.max())
        return Tally(len(good), len(errors) - len(good), mean, spread, least, most, bins)

    def __add__(self, other: "Tally") -> "Tally":
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        return Tally(
            count,
            self.failed + other.failed,
            self.mean + step * share,
            self.spread + other.spread + step * step * self.count * share,
            min(self.least, other.least),
            max(self.most, other.most),
            self.bins + other.bins,
        )

    def histogram(self) -> tuple[Array, Array]:
        """Counts and edges, from the first bin in use to the last."""
        used = np.flatnonzero(self.bins)
        first, last = (used[0], used[-1] + 1) if len(used) else (0, 1)
        return self.bins[first:last], 10.0 ** (np.arange(first, last + 1) / PER_DECADE + DECADES[0])

    def quantiles(self, levels: Array) -> Array:
        """Each is within a bin's width, 1.2 percent, of the truth; and far closer where the bins are full."""
        counts, edges = self.histogram()
        below = np.r_[0, np.cumsum(counts)]
        place = np.clip(np.searchsorted(below, levels * self.count) - 1, 0, len(counts) - 1)
        inside = (levels * self.count - below[place]) / counts[place]
        return np.clip(edges[place] * 10 ** (inside / PER_DECADE), self.least, self.most)


NOT_POSITIVE, NOT_FINITE = 1, 2  # why a sample has no solution; 0 if it has one


@dataclass(frozen=True, eq=False)
class Moments:
    """Of vectors of coefficients."""

    count: int  # of the samples that have a solution
    failed: int
    not_positive: int  # of those that failed
    first_failure: int | None  # its number, from 0
    mean: Array  # (function,)
    spread: Array  # (function, function): Σ (a − mean)(a − mean)ᵀ

    @staticmethod
    def of(faults: Array, coefficients: Array) -> "Moments":
        good, wrong = coefficients[faults == 0], np.flatnonzero(faults)
        origin = good[:1].sum(axis=0)  # so that a coefficient that never varies has no spread at all
        mean = origin + (good - origin).sum(axis=0) / max(len(good), 1)
        first, centred = int(wrong[0]) if len(wrong) else None, good - mean
        return Moments(
            len(good), len(wrong), int((faults == NOT_POSITIVE).sum()), first, mean, centred.T @ centred
        )

    def __add__(self, other: "Moments") -> "Moments":
        count, step, first = self.count + other.count, other.mean - self.mean, self.first_failure
        share = other.count / max(count, 1)
        if first is None and other.first_failure is not None:
            first = self.count + other.first_failure
        return Moments(
            count,
            self.failed + other.failed,
            self.not_positive + other.not_positive,
            first,
            self.mean + step * share,
            self.spread + other.spread + np.outer(step, step) * (self.count * share),
        )
