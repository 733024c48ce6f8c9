"""One round for a patch: grow the subspace, prune it, train the network, and check the result.

The subspace grows by the modes of the members whose residuals are largest (Horger, Wohlmuth and Dickopf,
arXiv 1506.09200). A residual only ranks them. The growth stops by their true error, before they are added.
"""

import logging
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from basisgen.families.checks import Checks, Fit
from basisgen.families.shapes import Shapes
from basisgen.families.subspace import network, ritz
from basisgen.families.subspace.expansion import MOST_TERMS, Expansion, expansion_of
from basisgen.families.subspace.pruning import SPARE, Pool, in_blocks, pruned, shortened
from basisgen.families.subspace.reduced import Reduced
from basisgen.families.subspace.span import Snapshot, Span
from basisgen.families.survey import SHARED, Survey
from basisgen.numerics.adapt import Stop, adapt
from basisgen.solvers.job import Job
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.progress import progress_bar
from basisgen.support.threads import one_thread_each
from basisgen.support.workers import for_each

log = logging.getLogger(__name__)

# Shares of the tolerance. They seldom peak together, and the second is for a loose bound.
SPANNED, PRUNED, EXPANDED, LEARNED = 0.18, 0.2, 0.05, 0.1
READINGS = 0.1  # the readings' error at first: most of it cancels in an eigenvalue
ADDED = 0.03  # a member's modes leave out of the subspace what is worth less than this
TURNED = 0.3  # by which a member's modes may break the first member's constraints
# Tuned on benchmarks/families.py. They decide the time, never the estimate.
STOP, PHASE = Stop(steps=25, stall=(4, 0.7), reserve=2), 0.6  # of the time that is left: for the growth
CANDIDATES, PER_RANGE = 32, 24  # fresh members a step, whose residuals are taken
MOST_CHOSEN = 8  # of them a step; with few ranges, two for each
ATTEMPTS = 4  # at an expansion that is close enough, in one step
MOST_NUMBERS = 120_000_000  # in the terms' matrices
SAMPLE = 2048  # members that training draws from
HELD = 0.6  # the network starts from enough vectors to hold this much of every mode
NARROW = 0.25  # of the subspace: `auto` trains no network of more vectors, which would be no quicker
MOST_CORRECTIONS = 12
CLEARANCE = 0.2  # of the modes' spread: the shift's margin below the lowest eigenvalue


class Unsuited(Exception):
    """No one subspace can serve this family. The message says why."""


def fits_of(job: Job, shapes: Shapes, surveys: list[Survey], method: str, share: float) -> list[Fit]:
    job.history.clear()
    fits: list[Fit] = []
    for survey in surveys:
        if survey.patch.elements is None:
            raise Unsuited("a material's jump slides over the mesh, not drawn as regions")
        deadline = Deadline(job.deadline.remaining / (len(surveys) - len(fits)))
        own = (
            job if not fits else replace(job, history=defaultdict(list))
        )  # the first patch's history stands for all
        fits.append(_fit(own, shapes, survey, method, share * job.tolerance, deadline))
    return fits


def _fit(job: Job, shapes: Shapes, survey: Survey, method: str, tolerance: float, deadline: Deadline) -> Fit:
    """The checks are at the corners, at random, and where the residual and the network's gap are largest."""
    box = survey.patch.box
    whole, sketches, seen, coarse = _grown(job, survey, tolerance, deadline.share(PHASE))
    with progress_bar("Pruning the subspace") as bar:
        fresh = Pool.of(whole, box.searching(2 * (CANDIDATES + PER_RANGE * box.dimension), job.rng(9)))
        reduced, loser = pruned(whole, seen, fresh, PRUNED * tolerance)
        residuals = _residuals(whole, sketches, fresh)
        doubted = [*coarse[:2], loser, *fresh.points[_unlike(residuals, (_chosen(box.dimension) + 1) // 2)]]
        reduced = shortened(_covering(reduced, fresh.values), fresh, EXPANDED * tolerance, job.rng(13))
        width = _width(reduced, fresh) if method != "fem" else 0
        if method == "block" or 0 < width <= max(ritz.SMALL, NARROW * len(reduced.functions)):
            bar.describe("Training the network")
            reduced, worst = _learned(job, reduced, width, fresh, LEARNED * tolerance, deadline.share(PHASE))
            doubted += [*worst]
        points = np.vstack([doubted, box.searching(min(3 * box.dimension, 9), job.rng(10))])
        points = points[: 3 if deadline.passed else None]
        points = np.unique(np.vstack([points, box.corners[: 4 if box.dimension <= 2 else 2]]), axis=0)
        checks = Checks.solved(shapes, replace(survey, code=reduced.code), points, deadline, bar)
    missed = checks.each(reduced).max(axis=1) > job.tolerance
    return Fit(reduced, checks.estimate(reduced), [*checks.points[missed], *coarse[2:MOST_CHOSEN]])


def _chosen(ranges: int) -> int:
    return min(2 * ranges, MOST_CHOSEN)


def _grown(
    job: Job, survey: Survey, tolerance: float, deadline: Deadline
) -> tuple[Reduced, Array, Pool, list[Array]]:
    """The spectrum, its residuals' sketches, the last members that were solved in it, and those that the
    mesh serves poorly, the worst first.
    """
    patch, code, box = survey.patch, survey.code, survey.patch.box
    span, stage = Span(survey, job.rng(6)), f"subspace_{survey.key}"
    members, breaches = map(list, zip(*map(span.taken, survey.members), strict=True))
    if max(breaches) > TURNED * job.tolerance:
        raise Unsuited("a held or periodic wall turns with the parameters")
    with progress_bar("Expanding the forms"):
        expansion = expansion_of(patch, READINGS * tolerance, job.rng(7))
    first, allowed, coarse = 0, ADDED * tolerance, list[tuple[float, Array]]()
    if saved := job.checkpoint.load(stage):
        span.vectors, first = saved["vectors"], int(saved["step"][0])
    with adapt("Spanning the modes", STOP, deadline, first) as loop:
        for step in loop:
            with one_thread_each():
                for member in members:
                    span.add(member, allowed)
            job.checkpoint.save(stage, {"vectors": span.vectors, "step": np.array([step])})
            reduced, sketches, expansion = _expanded(job, span, expansion, members, EXPANDED * tolerance)
            points = box.searching(CANDIDATES + PER_RANGE * box.dimension, job.rng(11, step))
            pool = Pool.of(reduced, np.vstack([points, expansion.members[: len(points) // 4]]))
            chosen = _unlike(_residuals(reduced, sketches, pool), _chosen(box.dimension))
            solve = partial(span.solved, closeness=EXPANDED * tolerance)
            members = for_each(solve, zip(pool.points[chosen], pool.vectors[chosen], strict=True))
            coarse += [(each.error, each.point) for each in members if each.error > SHARED * survey.accuracy]
            true = np.array([member.values[: job.count] for member in members])
            error = (np.abs(pool.values[chosen, : job.count] - true) / code.scales(true)).max()
            text = f"{len(span)} functions and {len(expansion.members)} terms, error {error:.0e}"
            loop.report(error / (SPANNED * tolerance), text)
            if loop.done(giving_up="it can hold no more" if 2 * reduced.mass.size > MOST_NUMBERS else ""):
                break
    return reduced, sketches, pool, [point for _, point in sorted(coarse, key=lambda each: -each[0])]


def _expanded(
    job: Job, span: Span, expansion: Expansion, members: list[Snapshot], allowed: float
) -> tuple[Reduced, Array, Expansion]:
    """With as many terms as give these members' own quotients. A thin part needs more than readings say."""
    points, code = np.array([member.point for member in members]), span.code
    vectors, exact = map(np.array, zip(*(span.nearest(member) for member in members), strict=True))
    for attempt in range(ATTEMPTS):
        reduced, sketches = span.reduced(expansion)
        mass, energy = (
            (vectors * (own @ vectors)).sum(1) for own in reduced.pencils(reduced.amounts(points))
        )
        gap = (np.abs(energy / mass - code.shift - exact) / code.scales(exact)).max()
        if gap <= allowed or attempt == ATTEMPTS - 1 or len(expansion.members) == MOST_TERMS:
            break
        log.info("The terms leave an error of %.0e, so more are taken", gap)
        accuracy = 0.5 * expansion.accuracy * allowed / gap
        expansion = expansion_of(
            reduced.patch, accuracy, job.rng(7, attempt), np.vstack([expansion.members, points])
        )
    return reduced, sketches, expansion


def _residuals(reduced: Reduced, sketches: Array, pool: Pool) -> Array:
    """(member, sketch × mode): its norm is about the root of the eigenvalues' relative error."""
    stiff, heavy = np.tensordot(reduced.amounts(pool.points), sketches, 1).swapaxes(0, 1) @ pool.vectors
    return (stiff - heavy * pool.values[:, None]).reshape(len(pool.points), -1)


def _unlike(residuals: Array, count: int) -> Array:
    """The member with the largest, then the one with the most that is unlike it, and so on."""
    return scipy.linalg.qr(residuals.T, mode="r", pivoting=True)[1][:count]


def _covering(reduced: Reduced, values: Array) -> Reduced:
    """With scales and a shift that allow for these eigenvalues too, which the survey did not see."""
    code, wanted = reduced.code, values[:, : len(reduced.code.zero)]
    passing = ~code.zero & (wanted.min(axis=0) * wanted.max(axis=0) < 0)
    floors = np.maximum(code.floors, passing * np.abs(wanted).max(axis=0))
    margin = CLEARANCE * np.ptp(values, axis=1).min()
    shift = code.shift if values.min() + code.shift > 0 else float(margin - (1 + CLEARANCE) * values.min())
    return replace(reduced, code=replace(code, floors=floors, shift=shift))


def _width(reduced: Reduced, fresh: Pool) -> int:
    """How many vectors the network gives."""
    count, size = len(reduced.code.zero), len(reduced.functions)
    _, vectors = in_blocks(reduced, lambda own: reduced.pairs(fresh.points[own], count), len(fresh.points))
    modes, width = np.linalg.qr(vectors)[0], count + count // 2 + SPARE + min(reduced.box.dimension, count)
    while width < size and np.linalg.svdvals(modes[:, :width]).min() < HELD:
        width += 1 + width // 10
    return min(width, size)


def _learned(
    job: Job, reduced: Reduced, width: int, fresh: Pool, allowed: float, deadline: Deadline
) -> tuple[Reduced, Array]:
    """With the fewest corrections that bring the network to the whole eigenproblem; and its worst members."""
    box, points, size = reduced.box, fresh.points, len(reduced.functions)
    exact = reduced(points)
    sample = box.searching(SAMPLE, job.rng(12))
    (amounts,) = in_blocks(reduced, lambda own: (reduced.amounts(sample[own]),), len(sample))
    with one_thread_each():
        weights = network.trained(
            job, box.to_unit(sample), lambda own: reduced.pencils(amounts[own]), (size, width), deadline
        )
    for corrections in range(MOST_CORRECTIONS + 1):
        learned = replace(
            reduced, network=replace(weights, options={**weights.options, "corrections": corrections})
        )
        gaps = (np.abs(learned(points) - exact) / reduced.code.scales(exact)).max(axis=1)
        log.info("With %d corrections, the network's %d vectors are %.0e off", corrections, width, gaps.max())
        if gaps.max() <= allowed:
            break
    return learned, points[np.argsort(-gaps)[:2]]
