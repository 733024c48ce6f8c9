"""Every eigenpair between two levels, by slices that are solved apart.

K − σM has as many negative pivots as there are eigenvalues below σ (Sylvester). So each slice knows how
many it must find, and the first one's place in the spectrum, with no mode below it computed.
"""

import logging
from dataclasses import replace
from itertools import pairwise
from math import ceil

import numpy as np

from basisgen.fem.assembly import System
from basisgen.numerics.cholesky import Cholesky
from basisgen.numerics.lanczos import Eigenpairs, nearest
from basisgen.support import limits
from basisgen.support.errors import InputError
from basisgen.support.workers import for_each

SLICE = 70  # modes: Lanczos's work grows as their square, and each slice costs two factorisations
UNEVEN = 0.0137  # of a slice, by which its ends are moved off the round numbers that an eigenvalue may be
BLOCK, ATTEMPTS = 8, 5  # vectors at first; it is doubled while a cluster hides some
FEWEST, WIDENINGS = 2, 40  # modes beyond each end of a band; and how often the margin may treble to hold them

log = logging.getLogger(__name__)


def _factor(system: System, level: float) -> Cholesky:
    return Cholesky(system.space.connectivity, system.space.on_unknowns(system.shifted(-level)), True)


def count_below(system: System, level: float) -> int:
    return _factor(system, level).negative


def around(
    system: System, band: tuple[float, float], margin: float, closeness: float, seed: int
) -> Eigenpairs:
    """Those in the band or within the `margin` of it, and a few more on each side that has any."""

    def beyond(end: tuple[float, int]) -> tuple[float, int]:
        (level, side), inside = end, count_below(system, end[0] + end[1] * margin)
        step = margin + abs(level) * FEWEST / max(inside, 1)
        for _ in range(WIDENINGS):
            count = count_below(system, level + side * step)
            if abs(count - inside) >= FEWEST or count == (0 if side < 0 else system.size):
                break
            step *= 3
        return level + side * step, count

    ends = dict(for_each(beyond, zip(band, (-1, 1), strict=True)))
    (low, first), (high, last) = ends.items()
    if last - first > limits.MODES + SLICE:
        raise too_many(last - first)
    while crowded := [
        (a, b) for a, b in pairwise(sorted(ends)) if ends[b] - ends[a] > 1.5 * SLICE and b - a > margin
    ]:
        cuts = []
        for start, stop in crowded:
            count = ceil((ends[stop] - ends[start]) / SLICE)
            cuts += [start + (stop - start) * (number + UNEVEN) / count for number in range(1, count)]
        ends |= zip(cuts, for_each(lambda level: count_below(system, level), cuts), strict=True)
    slices = [(a, b, ends[b] - ends[a]) for a, b in pairwise(sorted(ends)) if ends[b] > ends[a]]
    log.info("Modes %d to %d lie from %g to %g, in %d slices", first + 1, last, low, high, len(slices))
    parts = for_each(lambda own: _slice(system, *own, closeness, seed), slices)
    values, vectors, errors = (
        np.hstack([getattr(p, name) for p in parts]) for name in ("values", "vectors", "errors")
    )
    order = np.argsort(values, kind="stable")
    return Eigenpairs(values[order], vectors[:, order], errors[order], high - 2 * min(low, 0), first)


def too_many(count: float) -> InputError:
    return InputError(
        f"The band holds about {count:,.0f} modes, past the limit of {limits.MODES}. Narrow it."
    )


def _slice(system: System, low: float, high: float, count: int, closeness: float, seed: int) -> Eigenpairs:
    """The `count` that are nearest to its middle are its own."""
    middle, rng = (low + high) / 2, np.random.default_rng(seed)
    factor, slack = _factor(system, middle), closeness * max(abs(low), abs(high))
    for attempt in range(ATTEMPTS):
        width = min(BLOCK * 2**attempt, system.size)
        start, least = rng.standard_normal((system.size, width)), int(2.3 * count) + 3 * width
        pairs, _, converged = nearest(system, factor, count, -middle, closeness, start, rng, least)
        strays = np.maximum(np.abs(pairs.values - middle) - (high - low) / 2 - slack, 0)
        if converged and not strays.any():
            break
    return replace(pairs, errors=pairs.errors + (high - low) * (strays > 0))
