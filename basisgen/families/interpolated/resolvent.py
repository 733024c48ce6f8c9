"""A member's spectrum as a small symmetric matrix that changes smoothly with the parameters.

The loads p_r are fixed functions on the reference cells that span every member's low modes. Within its trial
space a solver applies the resolvent G = (K + σM)⁻¹ M to them. H is G's matrix in the functions G p_r, made
orthonormal symmetrically: the Rayleigh-Ritz method, so its eigenvalues 1/(λ + σ) are off by less than the
square of what the loads miss of a mode. H does not depend on how the trial functions are numbered or scaled,
nor on the mesh that they live on.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from basisgen.families.patch import Member
from basisgen.families.spectrum import smooth_scale
from basisgen.families.survey import Survey
from basisgen.fem.resolution import first_attempt
from basisgen.mesh.fields import Field, flat
from basisgen.mesh.locate import locate
from basisgen.mesh.quadrature import Points, Quadrature, quadrature
from basisgen.numerics.adapt import Stop, adapt
from basisgen.solvers.job import Job
from basisgen.support.arrays import TINY, Array
from basisgen.support.deadline import Deadline
from basisgen.support.workers import for_each

BATCH, STOP = 4, Stop(steps=17)  # fresh snapshots a step, after the survey's own: 64 at most
DEGREE = 8  # of the rule that holds the loads, where each member has its own mesh
FEWEST_POINTS = {1: 1000, 2: 4000, 3: 10_000}  # in that rule
LARGE = 0.7  # of the largest cell's measure: those that are halved to reach that many
CUTOFF = 0.06  # of the last wanted mode's response: low enough for the fading to leave that mode alone
EXTRA, MODES_PER_EXTRA, EXTRA_WEIGHT = 2, 5, 0.3  # modes past the last, which only may come among the first
ADDED, MISSED, DROPPED = 0.02, 0.7, 0.4  # of the loss: the least direction added, the goal, the most pruned

Sampler = Callable[[Member], tuple[Array, Array]]  # the eigenvalues and eigenvectors of H


class Trial(Protocol):
    """A solver's trial space at one member."""

    rule: Quadrature

    def modes(self, count: int) -> tuple[Array, Field]:
        """The lowest eigenvalues, and their modes."""
        ...

    def moments(self, points: Points, forces: Array, shift: float) -> tuple[Array, Array]:
        """⟨G p_r, G p_s⟩ and ⟨G p_r, G² p_s⟩, for the forces (load, component, point)."""
        ...


class LoadPoints:
    """Points that are the same in every member's reference cells. Loads are held as their values there."""

    def __init__(self, survey: Survey, degree: int) -> None:
        first = survey.members[0]
        self._shared = survey.patch.elements is not None
        if survey.patch.elements is not None:
            self._refinement, self._degree = survey.patch.elements[0], degree
            return
        refinement = first_attempt(first.problem, first.reference.count, survey.accuracy)[0]
        dimension = refinement.mesh.dimension
        wanted = max(FEWEST_POINTS[dimension], *(member.system.space.nodes.size for member in survey.members))
        while len(rule := quadrature(refinement.mesh, DEGREE)) < wanted:
            sizes = rule.measure.mean(axis=1)
            refinement = refinement.bisect(sizes > LARGE * sizes.max())
        self._refinement, self._degree = refinement, DEGREE

    def rule(self, member: Member) -> Quadrature:
        return quadrature(self._refinement.on(member.problem.domain.mesh).mesh, self._degree)

    def located(self, member: Member, rule: Quadrature) -> tuple[Array | slice, Points]:
        """Which of the rule's points lie in the member's own mesh, and where."""
        if self._shared:
            return slice(None), rule
        return locate(member.system.space.mesh, rule.mesh.frame.to_user(rule.positions))


def sampler(
    job: Job, survey: Survey, trial: Callable[[Member], Trial], loss: float, deadline: Deadline
) -> Sampler:
    """`loss` is the share of a mode's mass that the loads may miss."""
    places, shift = LoadPoints(survey, trial(survey.members[0]).rule.degree), survey.code.shift
    if (loads := job.checkpoint.load(stage := f"loads_{survey.key}").get("values")) is None:
        loads = _loads(job, survey, places, trial, loss, deadline)
        job.checkpoint.save(stage, {"values": loads})
    ends = np.array([member.reference.pairs.values[[0, job.count - 1]] for member in survey.members]) + shift
    cutoff = CUTOFF * (ends[:, 0] / ends[:, 1]).min()

    def sample(member: Member) -> tuple[Array, Array]:
        rule = places.rule(member)
        inside, points = places.located(member, rule)
        forces = loads * _masses(member, rule)
        sizes, axes = np.linalg.eigh(flat(forces) @ flat(loads).T)
        root = (axes / np.sqrt(sizes + 1e-12 * sizes[-1])) @ axes.T
        second, third = trial(member).moments(points, forces[..., inside], shift)
        squares, axes = np.linalg.eigh(root @ second @ root)
        squares = np.maximum(squares, 1e-30 * squares[-1])
        # Responses far stiffer than any wanted mode are mostly noise, so they are faded out smoothly.
        fading = -np.expm1(-squares / (cutoff * smooth_scale(np.sqrt(squares))) ** 2)
        transform = root @ (axes * fading / np.sqrt(squares)) @ axes.T
        inverses, vectors = np.linalg.eigh(transform.T @ third @ transform)
        return np.maximum(inverses, 0), vectors

    return sample


def _masses(member: Member, rule: Quadrature) -> Array:
    """(component or 1, point). Every operator's mass is diagonal."""
    problem = member.problem
    if problem.has_plain_mass:
        return (problem.operator.density.at(rule) * rule.weights)[None]
    return problem.inertia(rule, np.ones((1, problem.operator.components, len(rule))))[0] * rule.weights


def _loads(
    job: Job,
    survey: Survey,
    places: LoadPoints,
    trial: Callable[[Member], Trial],
    loss: float,
    deadline: Deadline,
) -> Array:
    """(load, component, place): the principal components of the modes at more and more points.

    Modes just past the last one count too, as one of them may come among the first between the points.
    """
    masses = [_masses(member, places.rule(member)) for member in survey.members]
    root = np.sqrt(np.mean([mass / mass.sum() for mass in masses], axis=0))
    count, code = job.count, survey.code
    carried = max(len(survey.members[0].reference.pairs.values), count + EXTRA + count // MODES_PER_EXTRA)

    def snapshot(member: Member) -> Array:
        """Scaled so that the square of what is missed bounds the eigenvalue's relative error."""
        eigenvalues, modes = trial(member).modes(carried)
        inside, points = places.located(member, places.rule(member))
        values = np.zeros((len(modes), modes.components, root.shape[1]))
        values[..., inside] = modes.at(points)[0]
        rows = flat(values * root)
        weights = np.sqrt(np.abs(eigenvalues[:count] + code.shift) / code.scales(eigenvalues[:count]))
        weights = np.append(weights, np.full(len(rows) - count, EXTRA_WEIGHT * weights[-1]))
        return rows * (weights / (np.linalg.norm(rows, axis=1) + TINY))[:, None]

    def fresh(point: Array) -> Array:
        return snapshot(survey.member(point, deadline))

    basis = np.empty((0, root.shape[1] * survey.members[0].problem.operator.components))
    shares: list[Array] = []  # each snapshot, in the basis as it then stood
    with adapt("Spanning the modes", STOP, deadline) as loop:
        batch = for_each(snapshot, survey.members)
        for step in loop:
            missed = 0.0
            for rows in batch:
                rest = rows - rows @ basis.T @ basis
                sizes, axes = np.linalg.eigh(rest @ rest.T)
                missed, new = max(missed, (rest**2).sum(axis=1).max()), sizes > ADDED * loss
                added = (axes[:, new] / np.sqrt(sizes[new])).T @ rest
                basis = np.vstack([basis, added - added @ basis.T @ basis])
                shares.append(rows @ basis.T)
            loop.report(missed / (MISSED * loss), f"{len(basis)} loads")
            if loop.done():
                break
            batch = for_each(fresh, survey.patch.box.scattered(BATCH, job.rng(3), BATCH * step))
    table = np.vstack([np.pad(share, ((0, 0), (0, len(basis) - share.shape[1]))) for share in shares])
    axes = np.linalg.eigh(table.T @ table)[1]  # the least important first
    dropped = int((((table @ axes) ** 2).cumsum(axis=1).max(axis=0) <= DROPPED * loss).sum())
    kept = axes[:, min(dropped, len(basis) - count) :].T @ basis
    return kept.reshape(len(kept), -1, root.shape[1]) / root
