"""The network, unless the finite elements that check it have already done better.

The choice rests on sizes and errors, never on the clock, so that a command always gives the same basis.
"""

from dataclasses import replace

from basisgen.fem.dense import has_many_cells
from basisgen.fem.rounds import Reference
from basisgen.fem.slices import SLICE
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.wrapping import UNWRAPPED
from basisgen.solvers import block, fem
from basisgen.solvers.block.spots import has_spots
from basisgen.solvers.job import Job
from basisgen.solvers.solution import Solution
from basisgen.support.progress import announce

Settings = fem.Settings
default_tolerance = fem.default_tolerance

# Work is counted as `Trial.cost` does it, summed over the steps. 2 cores do about 3e10 in a second.
PATIENCE = 2e11  # any network may have this much: a few seconds
PER_PRODUCT = 50  # the finite elements' work, over their unknowns times the modes times those in a slice
MANY = 8000  # unknowns at order 2: on a user's mesh of more, a network takes four times as long or more
SEVERAL = 4  # times the finite elements' work


def solve(job: Job) -> Solution:
    if fem.is_dense(job) or has_many_cells(job.problem, MANY):
        hand_over(too_slow(job.problem.domain.mesh))
        return replace(fem.solve(job), answered_by=("fem", job.settings))
    reference = fem.reference_for(job, fem.CHECK * job.tolerance, 1, fem.MARGIN * job.tolerance)
    reason = too_slow(reference.system.space.mesh)
    if reference.errors.max() > job.tolerance:
        reason = "a network's error includes theirs, so it would miss the tolerance too"
    elif not job.problem.suits_network:
        reason = UNWRAPPED
    elif not (reference.mixed or job.deadline.passed or has_spots(job.problem, reference)):
        settings = block.Settings()
        solution = block.train(replace(job, settings=settings), reference, _budget(reference))
        if solution is not None:
            if solution.errors.max() <= job.tolerance:
                return replace(solution, answered_by=("block", settings))
            reason = missed(solution.errors.max())
        job.history.clear()
    hand_over(reason)
    return replace(fem.answer(job, reference), answered_by=("fem", job.settings))


def hand_over(reason: str) -> None:
    announce(f"Finite elements (fem) answer in place of the network: {reason}.")


def too_slow(mesh: Mesh) -> str:
    return f"on these {len(mesh.cells):,} cells it would take several times as long"


def missed(error: float) -> str:
    return f"its error of {error:.1e} missed the tolerance"


def _budget(reference: Reference) -> float:
    count = len(reference.pairs.values)
    work = PER_PRODUCT * reference.system.space.size * count * min(count, SLICE)
    return max(PATIENCE, SEVERAL * work)
