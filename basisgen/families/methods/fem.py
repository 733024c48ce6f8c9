"""Finite elements at each value: no network."""

import numpy as np
from scipy.sparse import csr_array

from basisgen.arrays import Array
from basisgen.deadline import Deadline
from basisgen.elements.assembly import rule_for
from basisgen.elements.lanczos import lowest
from basisgen.errors import InputError
from basisgen.families import resolvent
from basisgen.families.patch import Member
from basisgen.families.survey import Survey
from basisgen.geometry.quadrature import Sites
from basisgen.modes import Field, Modes
from basisgen.solvers.fem import Settings
from basisgen.solvers.job import Job, Solution
from basisgen.solvers.judge import judge

__all__ = ["Settings", "sampler", "solve", "train"]


class Trial:
    def __init__(self, member: Member) -> None:
        self._member = member
        self.rule = rule_for(member.system.space, member.problem.operator)

    def modes(self, count: int) -> tuple[Array, Field]:
        system = self._member.system
        pairs = lowest(
            system, min(count, system.space.size), self._member.shift, 1e-9, np.random.default_rng(0)
        )
        return pairs.values, system.space.field(pairs.vectors)

    def moments(self, sites: Sites, forces: Array, shift: float) -> tuple[Array, Array]:
        system, space = self._member.system, self._member.system.space
        shapes = sites.shapes(space.order)
        shapes = np.broadcast_to(shapes, (len(sites.cells), *shapes.shape[1:]))
        nodes = space.nodes[sites.cells].repeat(sites.each, axis=0)
        entries = (shapes.ravel(), (nodes.ravel(), np.arange(len(sites)).repeat(nodes.shape[1])))
        spread = csr_array(entries, shape=(len(space.free_nodes), len(sites)))[space.free_nodes]
        solve = system.factor(shift).solve
        responses = solve((spread @ forces.T.reshape(len(sites), -1)).reshape(space.size, -1))
        weighted = space.apply(system.mass, responses)
        return responses.T @ weighted, weighted.T @ solve(weighted)


def train(job: Job, surveys: list[Survey], share: float, previous: None) -> None:
    if job.problem.statement.envelope is not None:
        raise InputError("--method fem has no use for an envelope. Leave out --envelope, or use a network.")


def sampler(job: Job, survey: Survey, network: None, loss: float, deadline: Deadline) -> resolvent.Sampler:
    return resolvent.sampler(job, survey, Trial, loss, deadline)


def solve(job: Job, member: Member, network: None) -> Solution:
    yardstick = member.yardstick
    modes = Modes(member.system.space.field(yardstick.pairs.vectors[:, : job.count]), None, np.eye(job.count))
    return judge(member.problem.operator, modes, Trial(member).rule, yardstick)
