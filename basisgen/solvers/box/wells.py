"""A search for wells of the potential that the modes have overlooked, which no residual could show.

A bump that is orthogonal to the modes, with a quotient below the last eigenvalue, proves that one is missing.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from basisgen.solvers.box.job import BoxJob, BoxSolution, scales
from basisgen.support.arrays import Array, blocks
from basisgen.support.errors import BasisWarning

_PROBES = 2**15
_STARTS = 64
_MOST_WELLS = 12
_POINTS = 512  # for each bump
_HALF_WIDTHS = 2 ** -np.arange(0, 24, 0.5)
_BUMP_MEAN_SQUARE = 128 / 315  # of (1 − t²)² on [−1, 1], whose quotient is 3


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
    if job.problem.potential is None:
        return []
    rng, wells, dimension = np.random.default_rng([job.seed, 1]), [], job.problem.box.dimension
    points, depths = _bottoms(job, rng, np.empty((0, dimension)) if hints is None else hints)
    home = points[(modes_at(job, solution, points) ** 2).sum(axis=1).argmax()]
    points = points[(depths < solution.eigenvalues[-1]) & _behind_barrier(job, points, home)]
    offsets = 2 * rng.beta(5, 5, (_POINTS, dimension)) - 1  # drawn by the bump's own square
    for _ in range(_MOST_WELLS):
        if not len(points):
            break
        low, high = (
            (points[0] - _HALF_WIDTHS[:, None]).clip(min=-1),
            (points[0] + _HALF_WIDTHS[:, None]).clip(max=1),
        )
        halves = (high - low) / 2
        places = low[:, None] + halves[:, None] * (offsets + 1)
        potentials = job.problem.potential_at(places.reshape(-1, dimension)).reshape(len(places), -1)
        quotients = potentials.mean(axis=1) + (3 / halves**2).sum(axis=1)
        best = int(quotients.argmin())
        points = points[1:][np.abs(points[1:] - points[0]).max(axis=1) > _HALF_WIDTHS[best] / 2]
        heights = np.log((1 - offsets**2) ** 2 / np.sqrt(_BUMP_MEAN_SQUARE * halves[best])).sum(axis=1)
        shares = (np.exp(-heights) @ modes_at(job, solution, places[best]) / _POINTS) ** 2
        if shares.sum() < 0.1:
            noise = 4 * potentials[best].std() / np.sqrt(_POINTS)
            upper = (quotients[best] + noise - shares @ solution.eigenvalues) / (1 - shares.sum())
            lower = potentials[best].mean()
            suspected = 0.7 * quotients[best] + 0.3 * lower if shares.sum() < 1e-4 else np.inf
            wells.append(Well(low[best] + halves[best], halves[best], upper, lower, suspected))
    return sorted(wells, key=lambda well: well.upper)


def confess(job: BoxJob, solution: BoxSolution, wells: list[Well]) -> BoxSolution:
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


def doubt(job: BoxJob, solution: BoxSolution, wells: list[Well]) -> BoxSolution:
    """Widens the errors by what these wells, which nothing has been trained in, might hold."""
    eigenvalues = solution.eigenvalues
    excess = eigenvalues - min((well.suspected for well in wells), default=np.inf)
    return replace(solution, errors=np.maximum(solution.errors, excess / scales(job, eigenvalues, excess)))


def modes_at(job: BoxJob, solution: BoxSolution, points: Array) -> Array:
    network = solution.network
    parts = blocks(len(points), network.footprint * job.problem.box.dimension)
    return np.vstack([network.jet(job.problem.envelope, points[part], 0, np)[0] for part in parts])


def _bottoms(job: BoxJob, rng: np.random.Generator, hints: Array) -> tuple[Array, Array]:
    """The ends of random descents from low, random and hinted points, with their potentials, lowest first."""
    dimension = job.problem.box.dimension
    probes = rng.uniform(-1, 1, (min(_PROBES, 2_000_000 // dimension), dimension))
    lowest = probes[np.argsort(job.problem.potential_at(probes))[: 32 * _STARTS]]
    points = np.vstack(
        [lowest[:_STARTS], lowest[::32], probes[:_STARTS], np.where(np.isnan(hints), lowest[0], hints)]
    )
    depths = job.problem.potential_at(points)
    for step in np.geomspace(0.1, 1e-3, 100):
        moved = (points + step * rng.standard_normal(points.shape)).clip(-0.999, 0.999)
        lower = (there := job.problem.potential_at(moved)) < depths
        points[lower], depths[lower] = moved[lower], there[lower]
    return points[np.argsort(depths)], np.sort(depths)


def _behind_barrier(job: BoxJob, points: Array, home: Array) -> Array:
    """Whether the potential rises above its chord on the way home, as a convex one never does."""
    shares = np.linspace(0, 1, 12)[:, None]
    ways = points + shares[:, :, None] * (home - points)
    heights = job.problem.potential_at(ways.reshape(-1, len(home))).reshape(len(shares), -1)
    return (heights - (1 - shares) * heights[0] - shares * heights[-1]).max(axis=0) > 1
