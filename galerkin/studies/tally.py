"""Moments and a histogram of errors, which merge, so that memory does not grow with their number."""

from dataclasses import dataclass, field

import numpy as np

from basisgen.kernel import Array

PER_DECADE = 200  # bins, each 1.2 percent wide
DECADES = (-40, 20)  # an error beyond these falls in the nearest bin
BINS = PER_DECADE * (DECADES[1] - DECADES[0])


@dataclass(frozen=True, eq=False)
class Tally:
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
