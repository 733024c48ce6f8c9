"""Converge from a random start, then from each well that the modes leave empty, and join what is lower."""

import logging
import warnings
from collections import defaultdict
from dataclasses import replace

from basisgen.solvers.box.job import BoxJob, BoxProblem, BoxSolution
from basisgen.solvers.box.separable.operator import Operator
from basisgen.solvers.box.separable.rounds import converge
from basisgen.solvers.box.separable.state import State
from basisgen.solvers.box.wells import count_missed, count_unexplored, find_wells
from basisgen.support.checkpoint import Checkpoint
from basisgen.support.errors import BasisWarning
from basisgen.support.threads import one_thread_each

log = logging.getLogger(__name__)

MOST_WELLS = 6  # that are solved on their own; each costs a whole solve for one mode


def default_tolerance(problem: BoxProblem, count: int) -> float:
    return 1e-6


def solve(job: BoxJob) -> BoxSolution:
    operator = Operator.of(job.problem)
    if job.device != "cpu":
        warnings.warn("separable runs on the CPU: its matrices are small.", BasisWarning, stacklevel=2)
    with one_thread_each():  # threads only slow matrices of this size
        rng = job.rng()
        state = State.random(job, operator, rng)
        if saved := job.checkpoint.load("state"):
            state = state.restored(saved)
        solution, state = converge(job, operator, state, rng)
        if not len(operator.peaks):  # no term joins two axes, so each axis has already seen all its wells
            return solution
        wells, before = find_wells(job, solution, operator.peaks), solution
        alone = replace(job, count=1, checkpoint=Checkpoint(), history=defaultdict(list))
        for index, well in enumerate(wells[:MOST_WELLS]):
            if job.deadline.passed:
                return count_unexplored(job, solution, wells[index:])
            last = solution.eigenvalues[-1]
            if well.lower >= last:
                continue
            log.info("Solving in the well near %s on its own", job.problem.box.describe(well.centre))
            found, in_well = converge(alone, operator, state.bump(well, rng), rng)
            lowest = found.eigenvalues[0] - found.errors[0] * abs(found.eigenvalues[0])
            if lowest < last - job.tolerance * abs(last):
                log.info("The well holds a lower mode, which joins the others")
                solution, state = converge(job, operator, state.joined(in_well), rng)
        if solution is not before:
            wells = find_wells(job, solution, operator.peaks)
        return count_missed(job, solution, wells)
