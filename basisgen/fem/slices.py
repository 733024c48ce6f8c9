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
from basisgen.fem.materials.hidden import varying_potential
from basisgen.fem.resolution import wave_level
from basisgen.mesh.quadrature import quadrature
from basisgen.numerics.cholesky import Cholesky
from basisgen.numerics.lanczos import Eigenpairs, is_crowded, nearest
from basisgen.numerics.matrices import combined, inner
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support import limits
from basisgen.support.errors import InputError
from basisgen.support.workers import for_each

SLICE = 150  # modes: Lanczos's work grows as their square, and each slice costs two factorisations
UNEVEN = 0.0137  # of a slice, by which its ends are moved off the round numbers that an eigenvalue may be
BLOCK, ATTEMPTS = 12, 5  # vectors at first; it is doubled while a cluster hides some
FEWEST, WIDENINGS = 2, 40  # modes beyond each end of a band; and how often the margin may treble to hold them
NARROWEST = 1e-4  # of its level: a slice so narrow is a cluster, and is not cut
# From timings on the semicircle, the ball and a folded surface.
MANY, SLICED = 50, 450  # modes: from which one shift among them pays, and past which slices do
AMONG = (0.5, 0.68)  # of the modes, that are to lie below that shift
PAST_THE_LAST = (1, 1.1)  # and below the last slice's end
STRIDE = (0.25, 4)  # by how much a search for that level may change the count in one step
ROOM = 4  # the least unknowns for each mode, and the most that a factor may hold over the modes' entries
CLOSEST, DOUBT = 1e-11, 10  # that such factors come; and times the closeness, that the two values may differ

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
    return replace(_between(system, ends, closeness, seed), shift=high - 2 * min(low, 0))


def lowest_if_many(
    system: System,
    problem: Eigenproblem,
    count: int,
    shift: float,
    closeness: float,
    rng: np.random.Generator,
) -> Eigenpairs | None:
    """As `lanczos.lowest`, in two thirds of the steps, as a shift among the modes finds them on both sides.

    None where they are too few to repay more factors, or where rounding or a cluster leaves any doubt.
    """
    operator, mesh = problem.operator, system.space.mesh
    if count < MANY or closeness < CLOSEST or operator.bends or problem.springs or varying_potential(problem):
        return None
    if system.size < ROOM * count or system.factor(shift).entries > ROOM * count * system.size:
        return None
    sliced = count > SLICED
    least, most = count * np.array(PAST_THE_LAST if sliced else AMONG)
    floor = operator.floor(quadrature(mesh, 2))
    height = wave_level(problem, mesh, (least + most) / 2)
    for _ in range(ATTEMPTS):
        if least <= (factor := _factor(system, level := floor + height)).negative <= most:
            break
        height *= np.clip((least + most) / 2 / max(factor.negative, 1), *STRIDE) ** (2 / mesh.dimension)
    else:
        return None
    if sliced:
        pairs = _between(
            system, {floor - 1e-3 * height: 0, level: factor.negative}, closeness, int(rng.integers(2**32))
        )
    else:
        start = rng.standard_normal((system.size, BLOCK))
        pairs, residuals, converged = nearest(
            system, factor, count, -level, closeness, start, rng, _least(count, BLOCK), factor.negative
        )
        if not converged or (
            is_crowded(pairs.values + shift, residuals, BLOCK) and _lacks_some(system, pairs)
        ):
            return None
    # Rayleigh-Ritz squares the rounding of a factor that is not definite, and joins the slices.
    vectors = pairs.vectors
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(inner(vectors, system.times_mass(vectors)))).T
    except np.linalg.LinAlgError:  # two slices have found the same mode
        return None
    energy = inner(vectors, system.space.apply(system.stiffness, vectors))
    values, turn = (each[..., :count] for each in np.linalg.eigh(whitening.T @ energy @ whitening))
    errors = pairs.errors[:count] + np.abs(values - pairs.values[:count])
    if (errors > DOUBT * closeness * np.maximum(np.abs(values), 1e-3 * np.abs(values).max())).any():
        return None
    return Eigenpairs(values, combined(vectors, whitening @ turn), errors, shift, diagonal=True)


def _lacks_some(system: System, pairs: Eigenpairs) -> bool:
    """Whether a count finds a mode below the last that is not among them."""
    level = pairs.values[-1] - DOUBT * pairs.errors.max() - NARROWEST**2 * np.ptp(pairs.values)
    return count_below(system, level) != (pairs.values < level).sum()


def _least(count: int, width: int) -> int:
    """The Lanczos vectors that so many modes usually need."""
    return int(1.45 * count) + 9 * width


def _between(system: System, ends: dict[float, int], closeness: float, seed: int) -> Eigenpairs:
    """`ends` has two levels, and how many modes lie below each."""
    (low, first), (high, last) = ends.items()
    while crowded := [
        (a, b)
        for a, b in pairwise(sorted(ends))
        if ends[b] - ends[a] > 1.5 * SLICE and b - a > NARROWEST * max(abs(a), abs(b))
    ]:
        cuts = []
        for start, stop in crowded:
            count = ceil((ends[stop] - ends[start]) / SLICE)
            cuts += [start + (stop - start) * (number + UNEVEN) / count for number in range(1, count)]
        ends |= zip(cuts, for_each(lambda level: count_below(system, level), cuts), strict=True)
    slices = [(a, b, ends[a], ends[b]) for a, b in pairwise(sorted(ends)) if ends[b] > ends[a]]
    log.info("Modes %d to %d lie from %g to %g, in %d slices", first + 1, last, low, high, len(slices))
    parts = for_each(lambda own: _slice(system, *own, closeness, seed), slices)
    values, vectors, errors = (
        np.hstack([getattr(p, name) for p in parts]) for name in ("values", "vectors", "errors")
    )
    order = np.argsort(values, kind="stable")
    return Eigenpairs(values[order], vectors[:, order], errors[order], -low, first)


def too_many(count: float) -> InputError:
    return InputError(
        f"The band holds about {count:,.0f} modes, past the limit of {limits.MODES}. Narrow it."
    )


def _slice(
    system: System, low: float, high: float, first: int, last: int, closeness: float, seed: int
) -> Eigenpairs:
    """`first` and `last` modes lie below its ends."""
    middle, count, rng = (low + high) / 2, last - first, np.random.default_rng(seed)
    factor, slack = _factor(system, middle), closeness * max(abs(low), abs(high))
    beneath = min(max(factor.negative - first, 0), count)
    for attempt in range(ATTEMPTS):
        width = min(BLOCK * 2**attempt, system.size)
        start, least = rng.standard_normal((system.size, width)), _least(count, width)
        pairs, _, converged = nearest(system, factor, count, -middle, closeness, start, rng, least, beneath)
        strays = np.maximum(np.abs(pairs.values - middle) - (high - low) / 2 - slack, 0)
        if converged and not strays.any():
            break
    return replace(pairs, errors=pairs.errors + (high - low) * (strays > 0))
