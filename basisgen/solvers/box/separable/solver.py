"""Converge from a random start, then from each well that the modes leave empty, and join what is lower."""

import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np

from basisgen.solvers.box.job import BoxJob, BoxProblem, BoxSolution
from basisgen.solvers.box.separable.operator import Operator
from basisgen.solvers.box.separable.rounds import converge
from basisgen.solvers.box.separable.state import State
from basisgen.solvers.box.wells import confess, doubt, find_wells
from basisgen.support.checkpoint import Checkpoint
from basisgen.support.errors import BasisWarning
from basisgen.support.threads import one_thread_each

SCOUTS = 6  # wells that are solved on their own


def default_tolerance(problem: BoxProblem, count: int) -> float:
    return 1e-6


def solve(job: BoxJob) -> BoxSolution:
    settings, operator = job.settings, Operator.of(job.problem)
    if job.device != "cpu":
        warnings.warn("separable runs on the CPU: its matrices are small.", BasisWarning, stacklevel=2)
    with one_thread_each():  # threads only slow matrices of this size
        rng = np.random.default_rng(job.seed)
        state = State.random(job, settings, operator, rng)
        if saved := job.checkpoint.load("state"):
            state = state.restored(saved)
        solution, state = converge(job, settings, operator, state, rng)
        if not len(operator.peaks):  # no term joins two axes, so each axis has already seen all its wells
            return solution
        wells, before = find_wells(job, solution, operator.peaks), solution
        alone = replace(job, count=1, checkpoint=Checkpoint(), history=defaultdict(list))
        for index, well in enumerate(wells[:SCOUTS]):
            if job.deadline.passed:
                return confess(job, doubt(job, solution, wells[index:]), wells[index:])
            last = solution.eigenvalues[-1]
            if well.lower >= last:
                continue
            found, scout = converge(alone, settings, operator, state.bump(alone, well, rng), rng)
            lowest = found.eigenvalues[0] - found.errors[0] * abs(found.eigenvalues[0])
            if lowest < last - job.tolerance * abs(last):
                solution, state = converge(job, settings, operator, state.joined(scout), rng)
        return confess(
            job, solution, wells if solution is before else find_wells(job, solution, operator.peaks)
        )
