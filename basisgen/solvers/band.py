"""Every mode whose eigenvalue lies in a range, by finite elements."""

import warnings
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from basisgen.fem import slices
from basisgen.fem.adaptive import solve_to
from basisgen.fem.assembly import assemble
from basisgen.fem.materials.varying import check_materials
from basisgen.fem.materials.zoom import weyl_count
from basisgen.fem.resolution import HIGHEST_ORDER, affordable, first_attempt, space_for
from basisgen.fem.rounds import Reference, Round, eigenvalue_scale
from basisgen.fem.space import Space
from basisgen.mesh.quadrature import quadrature
from basisgen.mesh.refine import Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers import fem, fixed_order
from basisgen.solvers.job import Job
from basisgen.solvers.solution import Solution
from basisgen.support import limits
from basisgen.support.errors import BasisWarning, InputError
from basisgen.support.progress import progress_bar

NOMINAL = 100  # modes, for the default tolerance: a band's own number is not known yet
FEWEST, ROUGH = 10, 1e-2  # the first count's mesh is for so many modes, and each to this tolerance
SETTLED, HEADROOM = (
    1.15,
    1.05,
)  # a count within this of what its mesh was for stands; the next mesh is for more
WEYL_SLACK = 3  # times a limit: where Weyl's law gives more, no count is needed to refuse
ORDER_TOLERANCE = 1e-6  # stands in for the eigensolver, where `--order` has none


@dataclass(frozen=True)
class _Adaptive:
    band: tuple[float, float]


@dataclass(frozen=True)
class _Fixed(fixed_order.Settings, _Adaptive):
    pass


@dataclass(frozen=True)
class BandSolver:
    band: tuple[float, float]
    order: int | None
    Settings = fem.Settings

    def default_tolerance(self, problem: Eigenproblem, count: int) -> float:
        return inf if self.order else fem.default_tolerance(problem, NOMINAL)

    def solve(self, job: Job) -> Solution:
        problem, (low, high) = job.problem, self.band
        check_materials(problem)
        rule = quadrature(problem.domain.mesh, 4)
        with np.errstate(over="ignore", invalid="ignore"):
            below, within = (
                weyl_count(problem, rule, level) * (not problem.operator.bends) for level in self.band
            )
        if not within < WEYL_SLACK * limits.UNKNOWNS[rule.mesh.dimension]:
            raise InputError(
                f"The band lies near mode {within:.0e}, past any mesh that fits. Check its unit."
            )
        if within - below > WEYL_SLACK * limits.MODES:
            raise slices.too_many(within - below)
        found = self._at_order(job, self.order) if self.order else self._adapted(job)
        zero = found.scales > np.abs(found.values)
        values, errors = np.where(zero, 0, found.values), found.errors * found.scales * ~zero
        numbers = found.pairs.below + 1 + np.arange(found.count)
        if not len(inside := np.flatnonzero((values >= low) & (values <= high))):
            nearest = [*np.flatnonzero(values < low)[-1:], *np.flatnonzero(values > high)[:1]]
            others = " and ".join(f"mode {numbers[k]} at {values[k]:.8g}" for k in nearest)
            raise InputError(f"No eigenvalue lies from {low:.8g} to {high:.8g}. Widen the band to {others}.")
        if (doubtful := np.abs(values[:, None] - self.band).min(axis=1) < errors).any():
            warnings.warn(
                f"Mode {numbers[doubtful][0]} lies within its error of an end of the band, so it may "
                "truly be on the other side. Move that end, or ask for a smaller --tol.",
                BasisWarning,
                stacklevel=4,
            )
        solution = fem.answer(replace(job, count=len(inside)), found.only(inside))
        settings = _Fixed(self.band, self.order) if self.order else _Adaptive(self.band)
        return replace(solution, first=int(numbers[inside[0]]), answered_by=("fem", settings))

    def _adapted(self, job: Job) -> Reference:
        """Counts on rough meshes find how many modes the first true mesh must resolve."""
        problem, tolerance, top, held = job.problem, fem.MARGIN * job.tolerance, FEWEST, FEWEST
        with progress_bar("Counting the modes"):
            while True:
                system = assemble(
                    space_for(problem, *first_attempt(problem, top, ROUGH, True, FEWEST)), problem
                )
                below, count = (slices.count_below(system, level) for level in self.band)
                settled, top, held = (
                    count <= SETTLED * top,
                    max(round(HEADROOM * count), FEWEST),
                    count - below + FEWEST,
                )
                if settled:
                    break
        if held > SETTLED * limits.MODES:
            raise slices.too_many(held)
        start = first_attempt(problem, top, tolerance, True, held)
        return solve_to(problem, top, tolerance, job.deadline, job.seed, start, tolerance, band=self.band)

    def _at_order(self, job: Job, order: int) -> Reference:
        problem, mesh = job.problem, job.problem.domain.mesh
        space = Space(
            mesh,
            min(order, HIGHEST_ORDER[mesh.dimension]),
            problem.constraints(mesh),
            problem.operator.components,
        )
        if order > space.order or not space.size or not affordable(space, FEWEST):
            raise InputError(
                f"A band cannot be solved on {len(mesh.cells):,} cells of order {order}. Change --order."
            )
        with progress_bar(f"Finite elements of order {order}"):
            rest = min(job.tolerance, ORDER_TOLERANCE), job.seed, eigenvalue_scale(problem), None, self.band
            return Round(Refinement.of(mesh), space).solve(problem, FEWEST, *rest)
