"""The network, unless the finite elements that check it have already done better.

The choice rests on sizes and errors, never on the clock, so that a command always gives the same basis.
"""

from dataclasses import replace
from importlib import import_module

from basisgen.elements.adapt import Yardstick
from basisgen.geometry.mesh import Mesh
from basisgen.progress import announce
from basisgen.request import Request
from basisgen.solvers import fem
from basisgen.solvers.job import CHECK, Job, Solution, linear_tolerance
from basisgen.solvers.spots import needs_ladders
from basisgen.statement import Statement

Settings = fem.Settings
default_tolerance = linear_tolerance

# Work is counted as `Training.cost` does it, summed over the steps. 2 cores do about 3e10 in a second.
PATIENCE = 2e11  # any network may have this much: a few seconds
PER_PRODUCT = 50  # the finite elements' work, over their unknowns times the square of the modes
SEVERAL = 4  # times the finite elements' work


def chosen_method(request: Request, statement: Statement) -> str:
    """An option that only the network reads means `block`."""
    method = request.method or "auto"
    for_network = statement.envelope is not None or request.device != "cpu" or bool(request.settings)
    return "block" if method == "auto" and for_network else method


def solve(job: Job) -> Solution:
    yardstick = job.yardstick(CHECK * job.tolerance, 1, fem.MARGIN * job.tolerance)
    reason = too_slow(yardstick.system.space.mesh)
    if yardstick.errors.max() > job.tolerance:
        reason = "a network's error includes theirs, so it would miss the tolerance too"
    elif not (yardstick.mixed or job.deadline.passed or needs_ladders(job.problem, yardstick)):
        block = import_module("basisgen.solvers.block")  # torch loads only if there is a network to train
        settings = block.Settings()
        solution = block.train(replace(job, settings=settings), yardstick, _budget(yardstick))
        if solution is not None:
            if solution.errors.max() <= job.tolerance:
                return replace(solution, settings=settings)
            reason = missed(solution.errors.max())
        job.history.clear()
    hand_over(reason)
    return fem.answer(job, yardstick)


def hand_over(reason: str) -> None:
    announce(f"Finite elements (fem) answer in place of the network: {reason}.")


def too_slow(mesh: Mesh) -> str:
    return f"on these {len(mesh.cells):,} cells it would take several times as long"


def missed(error: float) -> str:
    return f"its error of {error:.1e} missed the tolerance"


def _budget(yardstick: Yardstick) -> float:
    work = PER_PRODUCT * yardstick.system.space.size * len(yardstick.pairs.values) ** 2
    return max(PATIENCE, SEVERAL * work)
