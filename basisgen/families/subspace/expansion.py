"""Empirical interpolation: any member's matrices are a short sum of some members' own.

Whatever combination of those members has a member's readings at the chosen sites has its forms everywhere.
The members and the sites are both chosen by pivoted QR. As many random sites again steady the fit.
"""

import logging
from dataclasses import dataclass

import numpy as np
import scipy

from basisgen.families.patch import Patch
from basisgen.families.subspace.sites import Gauge, Sites, drawn_sites
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.threads import in_parallel

log = logging.getLogger(__name__)

FIRST, PER_RANGE = 16, 6  # members in the first sample
SITES, SITES_PER_MEMBER = 500, 4  # for each term: at least, and for each member in the sample
TRIALS, TEST_SITES = 1024, 64  # fresh members, and the sites at which the interpolation is tried on them
SLACK = 10  # the worst of those may be this much further off than the sample is
NEARLY = 3  # or this many times more, if the sample is half as large again as the terms
MOST_TERMS = 700
NOISE = 2e-13  # of a reading: rounding


@dataclass(frozen=True, eq=False)
class Expansion:
    """A member's matrix is Σ_j (readings @ mix)_j D_j, for D = triangle⁻ᵀ @ the matrices of `members`."""

    sites: Sites
    members: Array  # (term, parameter)
    mix: Array  # (site, term)
    triangle: Array  # (term, term)
    accuracy: float  # that was aimed at: the readings' relative root mean square error

    def terms(self, matrices: Array) -> Array:
        """(member, …) -> (term, …). Apart from `mix`, so that its poor condition magnifies no rounding."""
        rows = scipy.linalg.solve_triangular(self.triangle, matrices.reshape(len(matrices), -1), trans="T")
        return rows.reshape(matrices.shape)


def expansion_of(
    patch: Patch, accuracy: float, rng: np.random.Generator, known: Array | None = None
) -> Expansion:
    """The sample starts with any `known` members, and grows by those that it serves worst."""
    assert patch.elements is not None
    box, problem = patch.box, patch.problem(patch.box.middle)
    sample = box.searching(FIRST + PER_RANGE * box.dimension, rng)
    sample = sample if known is None else np.vstack([known, sample])
    while True:
        sites = drawn_sites(problem, patch.elements[0], max(SITES, SITES_PER_MEMBER * len(sample)), rng)
        readings = _read(patch, sites, sample)
        sizes = np.sqrt((readings**2).mean(axis=0)) + TINY
        basis, triangle, members = scipy.linalg.qr((readings / sizes).T, mode="economic", pivoting=True)
        left = np.abs(triangle.diagonal()) / np.sqrt(len(sizes))
        rank = int(np.clip((left > max(accuracy, NOISE)).sum(), 1, MOST_TERMS))
        chosen = scipy.linalg.qr(basis[:, :rank].T, mode="r", pivoting=True)[1][:rank]
        if left[min(rank, len(left) - 1)] > NOISE:  # what the terms leave out would be magnified
            chosen = np.union1d(chosen, rng.integers(len(sizes), size=rank))
        mix = np.linalg.pinv(basis[chosen, :rank]).T / sizes[chosen, None]

        tests, trials = rng.integers(len(sizes), size=TEST_SITES), box.searching(TRIALS, rng)
        found = _read(patch, sites.take(np.append(chosen, tests)), trials)
        gaps = found[:, :-TEST_SITES] @ mix @ basis[tests, :rank].T - found[:, -TEST_SITES:] / sizes[tests]
        misses = np.sqrt((gaps**2).mean(axis=1)) / (SLACK * max(accuracy, NOISE))
        log.info("%d terms, from %d members, miss their target %.2g times", rank, len(sample), misses.max())
        ample = len(sample) > 1.5 * rank + FIRST and misses.max() < NEARLY
        if misses.max() <= 1 or ample or rank == MOST_TERMS or len(sample) > 2 * MOST_TERMS:
            return Expansion(
                sites.take(chosen), sample[members[:rank]], mix, triangle[:rank, :rank], accuracy
            )
        sample = np.vstack([sample, trials[np.argsort(-misses)[: max(FIRST, len(sample) * 2 // 3)]]])


def _read(patch: Patch, sites: Sites, points: Array) -> Array:
    parts = [points[block] for block in blocks(len(points), len(sites.terms), 20_000)]
    return np.vstack(in_parallel(Gauge(patch, sites), parts))
