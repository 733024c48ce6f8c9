"""One round: train a network on the surveyed members, and interpolate its spectrum over each patch."""

import json
from typing import Any, Protocol

import numpy as np

from basisgen.families.checks import Fit
from basisgen.families.interpolated import methods
from basisgen.families.interpolated.fitting import Fitter
from basisgen.families.interpolated.resolvent import Sampler
from basisgen.families.patch import Member
from basisgen.families.shapes import Shapes
from basisgen.families.spectrum import Interpolated
from basisgen.families.survey import Survey
from basisgen.networks.weights import Weights
from basisgen.numerics.interpolation import Interpolant
from basisgen.solvers.job import Job
from basisgen.solvers.solution import Solution
from basisgen.support.deadline import Deadline
from basisgen.support.progress import progress_bar
from basisgen.support.workers import for_each

LOSS = 0.3  # of the tolerance: the share of a mode that the loads may miss
PHASE = 0.25  # of the time that is left: for finding the loads


class Method(Protocol):
    @property
    def Settings(self) -> type: ...

    def train(self, job: Job, surveys: list[Survey], share: float, previous: Any) -> Weights | None:
        """The network, to a share of the tolerance, from an earlier one if there is any."""

    def sampler(self, job: Job, survey: Survey, network: Any, loss: float, deadline: Deadline) -> Sampler:
        """The function from a member to its small matrix."""

    def solve(self, job: Job, member: Member, network: Any) -> Solution:
        """One member's modes, with no training."""


def method_for(name: str) -> Method:
    return methods.fem if name == "fem" else methods.sequential if name == "sequential" else methods.block


def trained(
    job: Job, method: Method, surveys: list[Survey], step: int, share: float, previous: Weights | None
) -> Weights | None:
    stage = f"network_{step}"
    if method is not methods.fem and (saved := job.checkpoint.load(stage)):
        about = json.loads(saved.pop("about").tobytes())
        job.history.clear()
        job.history.update(about.pop("history"))
        return Weights(arrays=saved, **about)
    network = method.train(job, surveys, share, previous)
    if network is not None:
        about = {"kind": network.kind, "options": network.options, "history": job.history}
        job.checkpoint.save(
            stage, {**network.arrays, "about": np.frombuffer(json.dumps(about).encode(), np.uint8)}
        )
    return network


def fits_of(
    job: Job, shapes: Shapes, surveys: list[Survey], method: Method, network: Weights | None, share: float
) -> list[Fit]:
    def listed(each: Survey) -> Fit:
        solution = method.solve(job, each.members[0], network)
        spectrum = Interpolated(each.patch.box, each.code, Interpolant.constant(solution.eigenvalues))
        missing = solution.errors.max() > job.tolerance
        return Fit(spectrum, solution.errors, [each.members[0].point] if missing else [])

    if not surveys[0].patch.box.dimension:
        with progress_bar("Checking each listed value", len(surveys)) as bar:
            return for_each(listed, surveys, bar)
    fits: list[Fit] = []
    for each in surveys:
        deadline = Deadline(job.deadline.remaining / (len(surveys) - len(fits)))
        loss = LOSS * share**2 * job.tolerance
        sample = method.sampler(job, each, network, loss, deadline.share(PHASE))
        fits.append(Fitter(job, shapes, each, sample, deadline).fit())
    return fits
