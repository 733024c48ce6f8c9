"""A patch's spectrum: interpolated until it is right at points that neither it nor training has seen."""

import hashlib
import logging
from functools import partial

import numpy as np

from basisgen.expressions import Expression
from basisgen.families.checks import SAFETY, Checks, Fit
from basisgen.families.interpolated.resolvent import Sampler
from basisgen.families.shapes import Shapes
from basisgen.families.spectrum import Interpolated
from basisgen.families.survey import Survey, varying_materials
from basisgen.mesh.quadrature import quadrature
from basisgen.numerics.interpolation import Grid, Interpolant
from basisgen.solvers.job import Job
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.progress import Bar, progress_bar
from basisgen.support.workers import for_each

MOST_NODES = (200, 800, 1500, 2000)  # by dimension
MOST_NUMBERS = 60_000_000  # in an interpolant
CHECKS = 4  # rounds of fresh points: each that fails is refined for, and so needs another
PROBES, CANDIDATES, RIM = 12, 1024, 64  # points: to size the terms, to pick checks from, and near each side
TERMS_PER_CHECK, MOST_CHECKS = 6, 16  # a larger grid has more gaps to check, but each check is a solve
ROOM = 0.8  # of what the finite elements leave of the tolerance: the rest is for the next checks
OWN_SHARE = 0.75  # of that room: a solver that is further off at a node leaves too little to interpolate in
FLOOR_SHARE, FLOOR_GROWTH = 0.3, 1.2  # of the solver's own error: smaller terms are noise; its least rise
STALL_NODES, STALL_GROWTH = 20, 2.5  # a grid that has grown by these must have halved the excess
STRAY, FAINT = 0.1, 1e-3  # of the tolerance: a material's misfit that earns a check; a floor on its size

log = logging.getLogger(__name__)


class Fitter:
    _bar: Bar

    def __init__(self, job: Job, shapes: Shapes, survey: Survey, sample: Sampler, deadline: Deadline) -> None:
        self._job, self._shapes, self._survey, self._sample = job, shapes, survey, sample
        self._box, self._code, self._deadline = survey.patch.box, survey.code, deadline
        self._checks = Checks.joined([Checks.of(survey, member) for member in survey.members])
        probes = np.vstack([self._box.corners, self._box.scattered(PROBES, job.rng(4))])
        self._probes, self._check_count = self._box.to_unit(probes), 4 + 2 * self._box.dimension
        self._seconds_each = 0.0  # for a node

    def fit(self) -> Fit:
        with progress_bar("Interpolating") as self._bar:
            grid = Grid(self._box.dimension, self._nodes, self._sizes)
            hard: list[Array] = []
            for step in range(CHECKS):
                if not self._refine(grid, hard) and step:
                    break
                self._check(grid.interpolant, step)
                error = self._checks.estimate(self._spectrum(grid.interpolant)).max()
                log.info("Checked the interpolant of %d values at new ones: error %.0e", len(grid), error)
                if hard or error <= self._job.tolerance:
                    break
        spectrum = self._spectrum(grid.interpolant)
        return Fit(spectrum, self._checks.estimate(spectrum), hard)

    def _node(self, point: Array) -> Array:
        return self._code.encode(*self._sample(self._survey.member(point, self._deadline)))

    def _nodes(self, units: Array) -> list[Array]:
        """Each batch is a stage of the checkpoint."""
        clock, checkpoint = Deadline(), self._job.checkpoint
        stage = f"nodes_{self._survey.key}_{hashlib.sha256(units.tobytes()).hexdigest()[:12]}"
        if saved := checkpoint.load(stage):
            return list(saved["entries"])
        entries = for_each(self._node, self._box.from_unit(units), self._bar)
        self._seconds_each = clock.elapsed / len(units)
        checkpoint.save(stage, {"entries": np.array(entries)})
        return entries

    def _sizes(self, interpolant: Interpolant, first: int) -> Array:
        """How far each term moves any eigenvalue, at the few probes where it is largest."""
        weights = interpolant.weights(self._probes)
        entries = weights @ interpolant.terms
        whole, sizes = self._code.decode(entries), []
        for term in range(first, len(interpolant.terms)):
            rows = np.argsort(-np.abs(weights[:, term]), kind="stable")[: self._check_count]
            without = self._code.decode(entries[rows] - weights[rows, term, None] * interpolant.terms[term])
            sizes.append((np.abs(without - whole[rows]) / self._code.scales(whole[rows])).max())
        return np.array(sizes)

    def _spectrum(self, interpolant: Interpolant) -> Interpolated:
        return Interpolated(self._box, self._code, interpolant)

    def _refine(self, grid: Grid, hard: list[Array]) -> bool:
        """Adds nodes until the checks so far pass, or nodes cannot help. Says whether it added any."""
        tolerance, before = self._job.tolerance, len(grid)
        most = min(MOST_NODES[self._box.dimension - 1], MOST_NUMBERS // grid.interpolant.terms.shape[1])
        threshold, floor = 0.5 * tolerance, 0.0
        trail: list[tuple[int, float]] = []
        while True:
            misfits = self._checks.gaps(self._code, self._spectrum(grid.interpolant)(self._checks.points))
            room = np.maximum(ROOM * (tolerance - self._checks.errors) / SAFETY, self._checks.errors)
            excess = (misfits / np.maximum(room, floor)).max(axis=1)
            if excess.max() <= 1:
                break
            if not (wanted := grid.wanted(max(threshold, FLOOR_SHARE * floor))):
                worst = int(excess.argmax())
                point = self._checks.points[worst]
                own = self._checks.gaps(
                    self._code, self._code.decode(self._node(point)[None])[0], np.array(worst)
                )
                if (own > OWN_SHARE * np.maximum(room[worst], floor)).any():
                    log.info("The solver itself is off by %.0e at %s, so no grid can help", own.max(), point)
                    hard.append(point)
                    floor = max(2 * own.max(), FLOOR_GROWTH * floor)
                    continue
                trail.append((len(grid), float(excess.max())))
                earlier = [was for nodes, was in trail if len(grid) > STALL_NODES + STALL_GROWTH * nodes]
                if any(excess.max() > 0.5 * was for was in earlier):
                    log.info("Interpolating stopped: it has stalled")
                    break
                threshold /= 2
                wanted = grid.wanted(threshold) or grid.wanted(-1, eager=True)[: 2 + len(grid) // 4]
            spare = self._deadline.remaining / max(self._seconds_each, 1e-9) - 2 * self._check_count
            if not (wanted := wanted[: int(max(0, min(spare, most - len(grid))))]):
                log.info("Interpolating stopped: it has no time or room for more nodes")
                break
            grid.add(wanted)
            self._bar.describe(f"Interpolating on {len(grid)} values: error {misfits.max():.0e}")
        return len(grid) > before

    def _check(self, interpolant: Interpolant, step: int) -> None:
        """Solves at fresh points: an even spread, and those where the interpolant is most in doubt."""
        box, survey, job = self._box, self._survey, self._job
        count = max(self._check_count, min(len(interpolant.terms) // TERMS_PER_CHECK, MOST_CHECKS))
        count = 2 if self._deadline.passed else count
        candidates = box.scattered(CANDIDATES, job.rng(5, step))
        rim = box.from_unit(np.sin(np.pi / 2 * box.to_unit(candidates[-RIM * box.dimension :])))
        doubted = rim[np.argsort(-self._doubts(interpolant, rim))[: min(count, 2 * box.dimension - 1)]]
        strays = {int(stray.argmax()) for stray in self._unseen(interpolant, candidates)}
        spread = candidates[sorted({*range(count), *strays})]
        points = np.vstack([spread, doubted, self._near_lowest(interpolant, rim)])
        found = Checks.solved(self._shapes, survey, points, self._deadline, self._bar)
        self._checks = Checks.joined([self._checks, found])

    def _near_lowest(self, interpolant: Interpolant, points: Array) -> Array:
        """Points midway between nodes along each side, nearest to where the eigenvalues are smallest.

        Relative errors peak there, in gaps that near an end are too narrow for an even spread to find.
        A single range has both its end gaps checked too.
        """
        box, points = self._box, np.vstack([self._box.corners, points])
        scales = self._code.scales(self._spectrum(interpolant)(points))
        lowest, units = box.to_unit(points[(scales / scales.max(axis=0)).sum(axis=1).argmin()]), []
        for side, degree in enumerate(interpolant.degrees.max(axis=0)):
            angles = np.sort(np.arccos(interpolant.nodes[: degree + 1]))
            middles = np.cos((angles[1:] + angles[:-1]) / 2)
            nearest = np.argsort(np.abs(middles - lowest[side]))[: 1 if self._deadline.passed else 2]
            ends = {0, degree - 1} if box.dimension == 1 and not self._deadline.passed else set()
            for middle in middles[sorted({*nearest, *ends})]:
                units.append(np.where(np.arange(box.dimension) == side, middle, lowest))
        return box.from_unit(np.array(units))

    def _doubts(self, interpolant: Interpolant, points: Array) -> Array:
        """(point,): how far the last quarter of the terms move the eigenvalues."""
        kept = max(1, 3 * len(interpolant.terms) // 4)
        rough = Interpolant(interpolant.nodes, interpolant.degrees[:kept], interpolant.terms[:kept])
        fine, coarse = (self._spectrum(each)(points) for each in (interpolant, rough))
        return (np.abs(fine - coarse) / self._code.scales(fine)).max(axis=1)

    def _unseen(self, interpolant: Interpolant, points: Array) -> list[Array]:
        """For each material, (point,): how far it strays between the nodes. A narrow peak in a shows here."""
        patch, box = self._survey.patch, self._box
        problem = patch.problem(box.middle)
        rule = quadrature(problem.domain.mesh, 4)
        places = {name: axis[:: 1 + len(rule) // 200] for name, axis in rule.coordinates.items()}
        names, units, strays = [p.name for p in patch.parameters], box.to_unit(points), []

        def mean(expression: Expression, units: Array) -> Array:
            columns = dict(zip(names, box.from_unit(units).T[..., None], strict=True))
            values = expression({**problem.statement.values, **places, **columns})
            return np.nan_to_num(values, posinf=0, neginf=0).mean(axis=1, keepdims=True)

        for expression in varying_materials(patch):
            truth = mean(expression, units)[:, 0]
            stray = np.abs(interpolant.through(partial(mean, expression))(units)[:, 0] - truth)
            if stray.max() > STRAY * self._job.tolerance * np.abs(truth).min():
                strays.append(stray / (np.abs(truth) + FAINT * np.abs(truth).max()))
        return strays
