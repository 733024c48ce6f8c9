"""The search for parameter values that meet some targets, or make an eigenvalue largest or least.

Sorted eigenvalues have kinks where they cross, and so several valleys. The search therefore starts from many
points. An optimum often lies on a kink, where a smooth mean of the eigenvalues that meet there stands in.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from basisgen.families.parameters import Parameters
from basisgen.families.spectrum import Spectrum, derivatives_of, eigenvalues_of
from basisgen.support.arrays import TINY, Array
from basisgen.support.progress import progress_bar

STARTS, NEAR_STARTS = 12, 3  # at most; and how many must have met the targets for the search to end early
STEPS = 60  # of an optimiser, from each start
SHARPNESS = (30, 300, 3e3, 3e4)  # in turn: eigenvalues within its inverse of each other count as meeting
TIGHT = 0.01  # of the tolerance: what the search leaves of a target, as the family's own error needs the rest


@dataclass(frozen=True, eq=False)
class Wishes:
    """Target t is λ[modes_t] = values_t · λ[others_t], or values_t alone where others_t is −1."""

    modes: Array
    others: Array
    values: Array
    scales: Array  # (mode,): each eigenvalue's usual size
    highest: int | None = None  # a mode to raise; with `lowest` too, their ratio is raised
    lowest: int | None = None

    @property
    def signs(self) -> list[tuple[int, int]]:
        """Each mode that is to move, and which way."""
        return [(k, sign) for k, sign in ((self.highest, 1), (self.lowest, -1)) if k is not None]

    def misses(self, eigenvalues: Array) -> Array:
        """(…, mode) -> (…, target): relative."""
        wanted = self.values * np.where(self.others < 0, 1, eigenvalues[..., self.others])
        return (eigenvalues[..., self.modes] - wanted) / np.where(
            wanted, np.abs(wanted), self.scales[self.modes]
        )

    def errors(self, eigenvalues: Array, errors: Array) -> Array:
        """(mode,): relative errors, on the scale of `misses` for a mode whose target is zero."""
        result, zero = errors.copy(), self.modes[self.values == 0]
        result[zero] *= np.where(eigenvalues[zero], np.abs(eigenvalues[zero]) / self.scales[zero], 1)
        return result

    def cost(self, eigenvalues: Array, sharpness: float = np.inf) -> Array:
        """(…, mode) -> (…): λ_k is the least of those from k on, and the largest of those up to k."""
        total = np.zeros(eigenvalues.shape[:-1])
        for mode, sign in self.signs:
            own = eigenvalues[..., mode:] if sign > 0 else eigenvalues[..., : mode + 1]
            levels = -sign * np.arcsinh(
                own / (1e-3 * self.scales[mode] + TINY)
            )  # a logarithm, of either sign
            total += (
                levels.max(axis=-1)
                if sharpness == np.inf
                else scipy.special.logsumexp(sharpness * levels, axis=-1) / sharpness
            )
        return total


class Search:
    """Over the ranges that are not `held`. The family's eigenvalues are shifted by `offset`."""

    def __init__(
        self,
        parameters: Parameters,
        spectra: tuple[Spectrum, ...],
        held: Array,
        wishes: Wishes,
        tolerance: float,
    ) -> None:
        self._spectra, self._wishes, self._tolerance = spectra, wishes, tolerance
        self._low, self._high = np.array([(p.values[0], p.values[-1]) for p in parameters]).T
        self._free = ~held & ~np.array([parameter.listed for parameter in parameters])
        self.offset: Array | float = 0.0

    def eigenvalues(self, points: Array) -> Array:
        return eigenvalues_of(self._spectra, points) + self.offset

    def best(self, candidates: Array) -> Array:
        """From the first and the likeliest of these points. Of equal designs, the nearest to the middle."""
        wishes, values = self._wishes, self.eigenvalues(candidates)
        scores = np.linalg.norm(wishes.misses(values), axis=1) + (
            0 if len(wishes.modes) else wishes.cost(values)
        )
        starts = candidates[np.argsort(scores, kind="stable")[: STARTS if len(wishes.modes) else STARTS // 2]]
        found: list[Array] = []
        with progress_bar("Searching", len(starts)) as bar:
            for start in [candidates[0], *starts]:
                found.append(self.descent(start))
                bar.advance()
                if not wishes.signs and sum(not self._rank(each)[0] for each in found) >= NEAR_STARTS:
                    break
        return min(found, key=self._rank)

    def _rank(self, point: Array) -> tuple[float, float, float]:
        values = self.eigenvalues(point[None])[0]
        miss = float(np.linalg.norm(self._wishes.misses(values)))
        off_centre = np.linalg.norm((point - self._low) / (self._high - self._low) - 0.5)
        return miss * (miss > self._tolerance / 2), float(self._wishes.cost(values)), float(off_centre)

    def descent(self, start: Array) -> Array:
        """To the targets, and then along them."""
        free, wishes, low, sides = self._free, self._wishes, self._low, self._high - self._low
        if not free.any():
            return start
        slopes: dict[bytes, Array] = {}

        def point(shares: Array) -> Array:
            result = start.copy()
            result[free] = (low[free] + shares * sides[free]).clip(low[free], self._high[free])
            return result

        def through(outer: Callable[[Array], Array]) -> dict[str, Callable[[Array], Array]]:
            """That function of the eigenvalues, and its derivatives, for an optimiser."""

            def jacobian(shares: Array) -> Array:
                at = point(shares)[None]
                if (key := shares.tobytes()) not in slopes:
                    slopes[key] = (derivatives_of(self._spectra, at)[0] * sides)[:, free].T
                values, step = self.eigenvalues(at), 1e-7 * slopes[key]
                return (outer(values + step) - outer(values - step)).T / 2e-7

            return {"fun": lambda shares: outer(self.eigenvalues(point(shares)[None]))[0], "jac": jacobian}

        shares, targets = ((start - low) / sides)[free], through(wishes.misses)
        if len(wishes.modes):
            options = {
                "bounds": (0, 1),
                "max_nfev": STEPS,
                "gtol": max((TIGHT * self._tolerance) ** 1.5, np.finfo(float).eps),
                "ftol": 1e-6,
            }
            shares = scipy.optimize.least_squares(x0=shares, **targets, **options).x
        if not wishes.signs or self._rank(point(shares))[0]:
            return point(shares)
        for sharpness in SHARPNESS:
            found = scipy.optimize.minimize(
                x0=shares,
                **through(partial(wishes.cost, sharpness=sharpness)),
                method="SLSQP",
                bounds=[(0, 1)] * len(shares),
                constraints=[{"type": "eq", **targets}] * bool(len(wishes.modes)),
                options={"maxiter": STEPS // 2, "ftol": TIGHT * self._tolerance},
            ).x
            shares = min(shares, found, key=lambda each: self._rank(point(each)))
        return point(shares)
