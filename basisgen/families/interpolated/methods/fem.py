"""Finite elements at each value: no network."""

import numpy as np
from scipy.sparse import csr_array

from basisgen.families.interpolated import resolvent
from basisgen.families.patch import Member
from basisgen.families.survey import Survey
from basisgen.fem.assembly import rule_for
from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Points
from basisgen.numerics.lanczos import lowest
from basisgen.solvers.fem import Settings, refuse_envelope
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Modes
from basisgen.solvers.solution import Solution, checked_solution
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

__all__ = ["Settings", "sampler", "solve", "train"]

ACCURACY = 1e-9  # relative, of the eigenvalues that Lanczos gives: well below the mesh's own error


class Trial:
    def __init__(self, member: Member) -> None:
        self._member = member
        self.rule = rule_for(member.system.space, member.problem.operator)

    def modes(self, count: int) -> tuple[Array, Field]:
        system, rng = self._member.system, np.random.default_rng(0)
        pairs = lowest(system, min(count, system.space.size), self._member.shift, ACCURACY, rng)
        return pairs.values, system.space.field(pairs.vectors)

    def moments(self, points: Points, forces: Array, shift: float) -> tuple[Array, Array]:
        system, space = self._member.system, self._member.system.space
        shapes = points.shapes(space.order)
        shapes = np.broadcast_to(shapes, (len(points.cells), *shapes.shape[1:]))
        # Each point's force goes to the local values of its cell.
        rows = np.arange(space.unknowns.size).reshape(len(space.unknowns), -1, space.components)
        rows = rows[points.cells.repeat(points.each)]
        columns = np.broadcast_to(np.arange(forces[0].size).reshape(len(points), 1, -1), rows.shape)
        entries = shapes.repeat(space.components), (rows.ravel(), columns.ravel())
        spread = csr_array(entries, shape=(space.unknowns.size, forces[0].size))
        solve = system.factor(shift).solve
        responses = solve(space.scatter(spread @ forces.T.reshape(-1, len(forces))))
        weighted = system.times_mass(responses)
        return responses.T @ weighted, weighted.T @ solve(weighted)


def train(job: Job, surveys: list[Survey], share: float, previous: None) -> None:
    refuse_envelope(job.problem)


def sampler(job: Job, survey: Survey, network: None, loss: float, deadline: Deadline) -> resolvent.Sampler:
    return resolvent.sampler(job, survey, Trial, loss, deadline)


def solve(job: Job, member: Member, network: None) -> Solution:
    modes = Modes(member.reference.modes, None, np.eye(job.count))
    return checked_solution(member.problem, modes, Trial(member).rule, member.reference)
