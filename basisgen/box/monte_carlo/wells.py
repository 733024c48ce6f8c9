"""A search for a well that the modes have overlooked, which no residual could show.

A bump that is orthogonal to the modes, with a quotient below the last eigenvalue, proves that one is missing.
"""

import numpy as np

from basisgen.arrays import Array
from basisgen.box.job import BoxJob
from basisgen.box.network import Network

_PROBES = 2**15
_STARTS = 12
_POINTS = 1024  # for each bump
_BUMP_MEAN_SQUARE = 128 / 315  # of (1 − t²)² on [−1, 1], whose quotient is 3


def overlooked(job: BoxJob, network: Network, eigenvalues: Array) -> tuple[float, Array] | None:
    """The lowest such quotient and where its bump is, if any is found."""
    if job.potential is None:
        return None
    rng, found = np.random.default_rng([job.seed, 1]), []
    for centre in _bottoms(job, network, rng):
        offsets = 2 * rng.beta(5, 5, (_POINTS, job.box.dimension)) - 1  # by the bump's own square
        bumps = [_bump(job, centre, 2 ** (-step / 2), offsets) for step in range(24)]
        quotient, noise, points, halves = min(bumps, key=lambda bump: bump[0])
        if quotient >= eigenvalues[-1]:
            continue
        heights = ((1 - offsets**2) ** 2 / np.sqrt(_BUMP_MEAN_SQUARE * halves)).prod(axis=1)
        shares = (network.jet(job.envelope, points, 0, np)[0] / heights[:, None]).mean(axis=0) ** 2
        if shares.sum() < 0.1:
            found.append(((quotient + 4 * noise - shares @ eigenvalues) / (1 - shares.sum()), centre))
    return min((each for each in found if each[0] < eigenvalues[-1]), key=lambda each: each[0], default=None)


def _bump(job: BoxJob, centre: Array, half: float, offsets: Array) -> tuple[float, float, Array, Array]:
    """Its quotient and that number's standard error, its points, and its half-widths inside the box."""
    low, high = (centre - half).clip(min=-1), (centre + half).clip(max=1)
    halves = (high - low) / 2
    points = low + halves * (offsets + 1)
    potential = job.potential_at(points)
    return potential.mean() + (3 / halves**2).sum(), potential.std() / np.sqrt(_POINTS), points, halves


def _bottoms(job: BoxJob, network: Network, rng: np.random.Generator) -> Array:
    """Low places of the potential, found by a random descent from points where the modes are all faint."""
    points = rng.uniform(-1, 1, (_PROBES, job.box.dimension))
    points = points[np.argsort(job.potential_at(points))[: _PROBES // 16]]
    density = (network.jet(job.envelope, points, 0, np)[0] ** 2).sum(axis=1)
    points = np.vstack([points[density <= 1e-2 * density.max()][:_STARTS], points[:1]])
    depths = job.potential_at(points)
    for step in np.geomspace(0.1, 1e-3, 100):
        moved = (points + step * rng.standard_normal(points.shape)).clip(-0.999, 0.999)
        lower = (there := job.potential_at(moved)) < depths
        points[lower], depths[lower] = moved[lower], there[lower]
    return points
