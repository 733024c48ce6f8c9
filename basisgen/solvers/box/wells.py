"""A search for wells of the potential that the modes have overlooked, which no residual could show.

A bump that is orthogonal to the modes, with a quotient below the last eigenvalue, proves that one is missing.
"""

import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np

from basisgen.solvers.box.job import BoxJob, BoxProblem, BoxSolution, scales
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning

log = logging.getLogger(__name__)

_PROBES, _PROBE_ENTRIES = 2**15, 2_000_000  # random points, and a bound on their memory in many dimensions
_STARTS = 64  # descents from each of the lowest probes, low ones and any: the lowest may share one well
_STRIDE = 32  # between the low probes that are taken
_STEPS = np.geomspace(0.1, 1e-3, 100)  # of a descent: long ones find a well, and short ones its bottom
_INSIDE = 0.999  # descents keep off the boundary, where a potential may be infinite
_PATH_POINTS = 12  # between two wells, where a barrier is looked for
_LEAST_BARRIER = 1  # in unit energies: below the walls' own π²/4, it parts no modes
_MOST_WELLS = 12  # bounds the time on a potential with very many
_POINTS = 512  # for each bump; their noise is added to its quotient …
_SIGMAS = 4  # … this many times over, so that it stays an upper bound
_HALF_WIDTHS = 2 ** -np.arange(0, 24, 0.5)  # of the bumps tried; one is within a fifth of the best
_BUMP_MEAN_SQUARE = 128 / 315  # of (1 − t²)² on [−1, 1], whose quotient is 3
_OVERLOOKED, _EMPTY = 0.1, 1e-4  # shares of a bump in the modes' span: they have little, or none, of the well
_OPTIMISM = 0.3  # a well's ground state is guessed this far from the bump's quotient to its mean potential


@dataclass(frozen=True, eq=False)
class Well:
    """The best bump Π (1 − t_k²)² at a low place, with t = (ξ − centre) / halves."""

    centre: Array
    halves: Array
    upper: float  # its quotient, once it is orthogonal to the modes and with its sampling error
    lower: float  # its mean potential: the well's own ground state is hardly below that
    suspected: float  # a guess at that state's energy where the modes have none of it, or else infinity


def find_wells(job: BoxJob, solution: BoxSolution, hints: Array | None = None) -> list[Well]:
    """Those that lie behind a barrier and hold little of the modes, lowest first.

    `hints` (point, axis) are more places to start from; NaN leaves a coordinate open.
    """
    problem = job.problem
    if problem.potential is None:
        return []
    rng, wells, dimension = job.rng(1), [], problem.box.dimension
    points, depths = _bottoms(problem, rng, np.empty((0, dimension)) if hints is None else hints)
    home = points[(solution.network.at(problem.envelope, points) ** 2).sum(axis=0).argmax()]
    points = points[(depths < solution.eigenvalues[-1]) & _behind_barrier(problem, points, home)]
    offsets = 2 * rng.beta(5, 5, (_POINTS, dimension)) - 1  # drawn by the bump's own square
    for _ in range(_MOST_WELLS):
        if not len(points):
            break
        low, high = np.clip([points[0] - _HALF_WIDTHS[:, None], points[0] + _HALF_WIDTHS[:, None]], -1, 1)
        halves = (high - low) / 2
        places = low[:, None] + halves[:, None] * (offsets + 1)
        potentials = problem.potential_at(places.reshape(-1, dimension)).reshape(len(places), -1)
        quotients = potentials.mean(axis=1) + (3 / halves**2).sum(axis=1)
        best = int(quotients.argmin())
        points = points[1:][np.abs(points[1:] - points[0]).max(axis=1) > _HALF_WIDTHS[best] / 2]
        heights = np.log((1 - offsets**2) ** 2 / np.sqrt(_BUMP_MEAN_SQUARE * halves[best])).sum(axis=1)
        shares = (solution.network.at(problem.envelope, places[best]) @ np.exp(-heights) / _POINTS) ** 2
        if shares.sum() < _OVERLOOKED:
            noise = _SIGMAS * potentials[best].std() / np.sqrt(_POINTS)
            upper = (quotients[best] + noise - shares @ solution.eigenvalues) / (1 - shares.sum())
            lower = potentials[best].mean()
            guess = (1 - _OPTIMISM) * quotients[best] + _OPTIMISM * lower
            suspected = guess if shares.sum() < _EMPTY else np.inf
            wells.append(Well(low[best] + halves[best], halves[best], upper, lower, suspected))
    log.info("Wells of the potential that hold little of the modes: %d", len(wells))
    return sorted(wells, key=lambda well: well.upper)


def count_missed(job: BoxJob, solution: BoxSolution, wells: list[Well]) -> BoxSolution:
    """Where a well proves that a mode is missing, warns, and withdraws every claim of accuracy."""
    eigenvalues = solution.eigenvalues
    if not wells or wells[0].upper >= eigenvalues[-1]:
        return solution
    warnings.warn(
        f"The modes miss a well near {job.problem.box.describe(wells[0].centre)}, "
        f"which holds an eigenvalue below {wells[0].upper / job.problem.box.half**2:.6g}. "
        "Try another --seed, or an --extent closer around the well.",
        BasisWarning,
        stacklevel=2,
    )
    excess = (eigenvalues - wells[0].upper) / scales(job, eigenvalues, np.abs(eigenvalues))
    return replace(solution, errors=np.maximum(solution.errors, excess).clip(min=1))


def count_unexplored(job: BoxJob, solution: BoxSolution, wells: list[Well]) -> BoxSolution:
    """As `count_missed`, but first widens the errors by what these wells, never trained in, might hold."""
    excess = solution.eigenvalues - min((well.suspected for well in wells), default=np.inf)
    errors = np.maximum(solution.errors, excess / scales(job, solution.eigenvalues, excess))
    return count_missed(job, replace(solution, errors=errors), wells)


def _bottoms(problem: BoxProblem, rng: np.random.Generator, hints: Array) -> tuple[Array, Array]:
    """The ends of random descents from low, random and hinted points, with their potentials, lowest first."""
    dimension = problem.box.dimension
    probes = rng.uniform(-1, 1, (min(_PROBES, _PROBE_ENTRIES // dimension), dimension))
    lowest = probes[np.argsort(problem.potential_at(probes))[: _STRIDE * _STARTS]]
    hinted = np.where(np.isnan(hints), lowest[0], hints)
    points = np.vstack([lowest[:_STARTS], lowest[::_STRIDE], probes[:_STARTS], hinted])
    depths = problem.potential_at(points)
    for step in _STEPS:
        moved = (points + step * rng.standard_normal(points.shape)).clip(-_INSIDE, _INSIDE)
        lower = (there := problem.potential_at(moved)) < depths
        points[lower], depths[lower] = moved[lower], there[lower]
    return points[np.argsort(depths)], np.sort(depths)


def _behind_barrier(problem: BoxProblem, points: Array, home: Array) -> Array:
    """Whether the potential rises above its chord on the way home, as a convex one never does."""
    shares = np.linspace(0, 1, _PATH_POINTS)[:, None]
    ways = points + shares[:, :, None] * (home - points)
    heights = problem.potential_at(ways.reshape(-1, len(home))).reshape(len(shares), -1)
    return (heights - (1 - shares) * heights[0] - shares * heights[-1]).max(axis=0) > _LEAST_BARRIER
