"""The errors of many manufactured problems."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from basisgen.kernel import Array, store
from galerkin import pictures
from galerkin.studies.tally import Tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
KEPT = 2**20  # samples whose own errors stay in memory


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Statistics:
    """Of the relative squared error ∫|T − T̂|² / ∫|T|², over the samples that converged.

    `galerkin.sample` makes one. The errors and their statistics have no unit.

    modes: how many were used.
    errors: (sample,), of the first 2²⁰ samples at most; NaN for one that failed.
    settings: the equation, the family and the seed.
    seconds: the time that the run took.

    >>> basis = basisgen.build("square.geo", modes=10, method="fem")
    >>> result = galerkin.sample(basis, samples=1000)
    >>> result.errors.shape, result.quantiles[0.05] < result.mean < result.by_modes[1]
    ((1000,), True)
    """

    modes: int
    errors: Array
    settings: Mapping[str, Any]
    seconds: float
    _tally: Tally
    _by_modes: Callable[[], dict[int, float]]

    @property
    def samples(self) -> int:
        """All that were drawn, the failed ones included."""
        return self._tally.count + self._tally.failed

    @property
    def failed(self) -> int:
        return self._tally.failed

    @property
    def mean(self) -> float:
        return self._tally.mean if self._tally.count else math.nan

    @property
    def std(self) -> float:
        """The sample standard deviation; 0 for a single sample."""
        count = self._tally.count
        return math.sqrt(self._tally.spread / max(count - 1, 1)) if count else math.nan

    @property
    def standard_error(self) -> float:
        """Of the mean."""
        return self.std / math.sqrt(max(self._tally.count, 1))

    @cached_property
    def quantiles(self) -> dict[float, float]:
        """By level. They are exact while `errors` holds every sample, and from a fine histogram beyond."""
        if not self._tally.count:
            return dict.fromkeys(LEVELS, math.nan)
        whole = len(self.errors) == self.samples
        values = np.nanquantile(self.errors, LEVELS) if whole else self._tally.quantiles(np.array(LEVELS))
        return dict(zip(LEVELS, values.tolist(), strict=True))

    @cached_property
    def by_modes(self) -> dict[int, float]:
        """The mean error of the first few samples, by the number of modes. It is computed when asked for."""
        return self._by_modes()

    def __repr__(self) -> str:
        return f"<Statistics: {self.samples:,} samples in {self.modes} modes, mean error {self.mean:.3e}>"

    def summary(self) -> dict[str, Any]:
        """What `galerkin solve --samples … --json` prints."""
        numbers = ("samples", "failed", "modes", "mean", "std", "standard_error", "seconds")
        quantiles = {str(level): value for level, value in self.quantiles.items()}
        return {**self.settings, **{name: getattr(self, name) for name in numbers}, "quantiles": quantiles}

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Writes a Zarr store. Existing results are replaced only with `force`; anything else, never."""
        store.write(path, self._record(self.errors), force)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The histogram beside the error against the number of modes. A path saves it too."""
        return pictures.draw_statistics(self, path)

    def _record(self, errors: Array, identity: str | None = None) -> store.Record:
        counts, edges = self._tally.histogram()
        arrays: dict[str, tuple[tuple[str, ...], Array]] = {
            "errors": (("sample",), errors),
            "histogram/counts": (("bin",), counts),
            "histogram/edges": (("edge",), edges),
            "by_modes/modes": (("step",), np.array(list(self.by_modes))),
            "by_modes/mean": (("step",), np.array(list(self.by_modes.values()))),
        }
        summary = self.summary()
        if not self._tally.count:  # JSON has no NaN
            summary |= dict.fromkeys(("mean", "std", "standard_error", "quantiles"))
        return store.Record(arrays, {"kind": "samples", "identity": identity, **summary})
