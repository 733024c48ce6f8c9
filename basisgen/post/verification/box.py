"""The checks of a basis on a box: its integrals taken afresh, and the closed form where there is one."""

import heapq
import logging
import warnings
from collections.abc import Iterator

import numpy as np
import scipy

from basisgen.expressions import Expression
from basisgen.post.verification.report import HONESTY, NOISE, Report, compare, orthonormal, rayleigh
from basisgen.results.box import BoxBasis
from basisgen.solvers.box.region import climb
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.deadline import Deadline
from basisgen.support.errors import BasisWarning

log = logging.getLogger(__name__)

NODES = 12  # Gauss points on a panel; not the solver's number, so that no point is shared
PANELS = {
    1: (61, 97),
    2: (11, 17),
    3: (3, 4),
}  # of two rules, by dimension; coprime, so that their errors differ
GAUSS_SAFETY = 3  # times the two rules' difference, since at a jump the finer is hardly better
REPEATS, SAMPLES, BINS = 16, 2048, 128  # of the quasi-random rules in more dimensions
FEWEST_CARRIERS = 300  # points that must carry a mode's weight, for the repeats' scatter to mean anything
SIGMAS = 7  # standard errors: one from so few repeats is itself uncertain, and many entries are tested
UNIFORM = 0.3  # over the dimension: the share of an axis's points that is spread evenly, for the other modes
SAMPLED_LEEWAY, MOST_LEEWAY = 0.03, 0.1  # in orthonormality: monte-carlo's own norms come from a sample

Rule = tuple[Array, Array]  # points (point, axis) in unit coordinates, and the roots of weights that sum to 1


def examine_box(basis: BoxBasis, deadline: Deadline) -> Report:
    values, gridded = basis.eigenvalues, basis.dimension in PANELS
    scales = np.maximum(np.abs(values), (np.pi / np.ptp(basis.extent)) ** 2)
    log.info("Integrating the modes afresh, on %s", "two Gauss rules" if gridded else "quasi-random points")
    results = []
    for rule in _gauss_rules(basis) if gridded else _sampled_rules(basis):
        results.append(_integrals(basis, *rule))
        if deadline.passed and len(results) >= REPEATS // 2:
            break
    grams, energies, fourths = map(np.array, zip(*results, strict=True))
    masses = grams.diagonal(axis1=1, axis2=2)

    def settled(estimates: Array) -> tuple[Array, Array]:
        """The best estimate, and how far off the rules themselves may be."""
        if gridded:
            return estimates[-1], GAUSS_SAFETY * np.abs(estimates[-1] - estimates[0])
        return estimates.mean(axis=0), SIGMAS * estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))

    checks = []
    if gridded or not (masses.sum(axis=0) ** 2 < FEWEST_CARRIERS * fourths.sum(axis=0)).any():
        gram, noise = settled(grams)
        excess, uncertainty = settled((energies - values * masses) / masses.mean(axis=0) / scales)
        least = NOISE if basis.standard_errors is None else SAMPLED_LEEWAY
        leeway = np.clip(HONESTY * basis.errors.max(), least, MOST_LEEWAY)
        checks = [
            orthonormal("a fresh rule", gram, leeway + noise.max(axis=1)),
            rayleigh("a fresh rule", basis, excess, uncertainty),
        ]
    else:
        message = "The modes are too concentrated to integrate by sampling, so their norms were not checked."
        warnings.warn(message, BasisWarning, stacklevel=3)
    if basis.potential is not None:
        return Report(tuple(checks))
    exact = _sums_of_squares(basis.dimension, len(basis)) * (np.pi / np.ptp(basis.extent)) ** 2
    comparison = compare("the closed form", basis, exact, 0 * exact, exact)
    return Report((*checks, *comparison.checks), comparison.columns)


def _integrals(basis: BoxBasis, points: Array, roots: Array) -> tuple[Array, Array, Array]:
    """The Gram matrix, each mode's energy, and the sum of the squares of its mass's terms."""
    gram, (energy, fourth) = np.zeros((len(basis),) * 2), np.zeros((2, len(basis)))
    box = basis._envelope.box
    for block in blocks(len(points), len(basis) * basis.dimension):
        values = basis._in_unit(points[block]) * roots[block]
        gram += values @ values.T
        gradients = basis._in_unit(points[block], 1) * roots[block, None]
        energy += (gradients**2).sum(axis=(1, 2)) / box.half**2
        if basis.potential is not None:
            energy += values**2 @ box.evaluate(Expression(basis.potential), points[block])
        fourth += (values**4).sum(axis=1)
    return gram, energy, fourth


def _gauss_rules(basis: BoxBasis) -> Iterator[Rule]:
    dimension = basis.dimension
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    for panels in PANELS[dimension]:
        line = (2 * np.arange(panels)[:, None] + nodes + 1).ravel() / panels - 1
        indices = np.indices([len(line)] * dimension).reshape(dimension, -1).T
        yield line[indices], np.sqrt(np.tile(weights / (2 * panels), panels))[indices].prod(axis=1)


def _sampled_rules(basis: BoxBasis) -> Iterator[Rule]:
    """Sobol points, drawn along each axis from a slightly widened profile of the first mode."""
    dimension, axes = basis.dimension, np.arange(basis.dimension)
    line = (2 * np.arange(BINS) + 1) / BINS - 1
    profiles = np.abs(climb(lambda points: basis._in_unit(points)[0], np.zeros(dimension), line)[1]) + TINY
    shares = (profiles / profiles.max(axis=1, keepdims=True)) ** (2 - 2 / np.sqrt(dimension))
    shares /= shares.sum(axis=1, keepdims=True)
    shares += (1 / BINS - shares) * UNIFORM / dimension
    edges = np.column_stack([np.zeros(dimension), shares.cumsum(axis=1)])
    for seed in range(REPEATS):
        uniform = scipy.stats.qmc.Sobol(dimension, rng=seed).random(SAMPLES)
        places = np.column_stack([np.interp(uniform[:, a], edges[a], np.arange(BINS + 1)) for a in axes])
        densities = shares[axes, np.minimum(places.astype(int), BINS - 1)] * BINS
        yield 2 * places / BINS - 1, np.exp(-0.5 * (np.log(densities).sum(axis=1) + np.log(SAMPLES)))


def _sums_of_squares(dimension: int, count: int) -> Array:
    """The lowest values of k_1² + … + k_d², for whole k ≥ 1, with their repeats."""
    sums = [0]
    for _ in range(dimension):
        sums = heapq.nsmallest(count, (total + k * k for total in sums for k in range(1, count + 1)))
    return np.array(sums, dtype=float)
