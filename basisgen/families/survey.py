"""A first look over a patch with finite elements: its mesh, its scales, and the members to train on."""

import hashlib
import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from basisgen.expressions import Expression
from basisgen.families.parameters import FEW, Box, named
from basisgen.families.patch import Member, Patch, naming
from basisgen.families.shapes import Shapes
from basisgen.families.spectrum import Code
from basisgen.fem.edge_layers import with_strips
from basisgen.mesh.domain import Domain
from basisgen.mesh.refine import Refinement
from basisgen.numerics.adapt import Stop, adapt
from basisgen.problem.materials import COORDINATES
from basisgen.solvers.job import Job
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.workers import for_each

STOP = Stop(steps=6)  # for the shared mesh: each step solves every member again
SHARED, MOVED = 2, 10  # times a member's own error: what a shared mesh may leave; times that: rules one out
INNER = 0.75  # of a single range: the midpoints of its four quarters reach this far
NEAR_ZERO, CLUSTERED = 0.002, 0.8  # the lowest eigenvalue over the highest: outside these, K needs a shift
CLEARANCE = 0.2  # of the spread, and of the lowest eigenvalue: for points that the survey did not see
WIDE = 3  # a range's ends in this ratio may be followed evenly or in the logarithm; nearer ones, in the log
SEARCHED, MOST_SINGULAR = 96, 12  # corners of a box of many sides whose ridges are found, and that are solved
AS_SINGULAR = 1.05  # an exponent within this of the least will do
TRAINED = 12  # members, at most: each adds to every step of training

log = logging.getLogger(__name__)


class Indefinite(Exception):
    """K + σM is not positive definite at this point, which the survey did not foresee."""

    def __init__(self, point: Array) -> None:
        self.point = point


@dataclass(frozen=True, eq=False)
class Survey:
    patch: Patch
    code: Code
    inner: list[Member]  # an even sample of the patch, for the expected quotient
    outer: list[Member]  # its corners, and other points that have proved hard
    accuracy: float  # of the finite elements
    key: str  # names it in a checkpoint: two surveys with one key are interchangeable

    @property
    def members(self) -> list[Member]:
        return self.inner + self.outer

    def member(self, point: Array, deadline: Deadline) -> Member:
        """With no more work by finite elements than its envelopes need."""
        patch, own_mesh = self.patch, self.patch.elements is None
        if own_mesh or patch.shifted:
            member = patch.solved(
                point, len(self.code.zero), self.accuracy, deadline if own_mesh else Deadline(0)
            )
            if member.reference.pairs.values[0] + self.code.shift <= 0:
                raise Indefinite(point)
            return member
        member = patch.assembled(point)
        try:
            member.system.factor(0.0)  # the envelopes will use it
        except np.linalg.LinAlgError:
            raise Indefinite(point) from None
        return member

    def own_errors(self, member: Member) -> Array:
        """(mode,): the finite elements', on the same scale."""
        reference = member.reference
        return reference.errors * reference.scales / self.code.scales(reference.values)


def survey(
    job: Job,
    shapes: Shapes | None,
    patch: Patch,
    accuracy: float,
    hard: list[Array],
    step: int,
    deadline: Deadline,
) -> Survey:
    """On the true `shapes`, or else on the patch's interpolated one."""
    box = patch.box
    points, inner = [box.middle], 1
    if box.dimension:
        inner = 4 if box.dimension == 1 else 2 + 2 * box.dimension if box.dimension <= FEW else 2
        evenly = np.linspace(-INNER, INNER, inner)[:, None]
        sample = box.from_unit(evenly) if box.dimension == 1 else box.scattered(inner, job.rng(2))
        points = [*sample, *box.corners, *hard]
    if box.dimension > FEW:  # the first sets the order, which is moderate if it has singular corners
        points = [*most_singular(patch, job.rng(14)), *points]
    places = list(
        zip(points, shapes.true(box, points) if shapes else map(patch.shape.at, points), strict=True)
    )
    members = [patch.solved(places[0][0], job.count, accuracy, deadline, places[0][1])]
    if box.dimension > FEW:
        patch, members = _swept(patch, members[0], places, accuracy, deadline)
    elif box.dimension:
        patch, members = _share_elements(patch, members[0], places, accuracy, deadline)
    else:
        patch = _with_elements_of(patch, members[0])
    lowest, highest = np.array([member.reference.pairs.values[[0, -1]] for member in members]).T
    shifted = bool(((lowest < NEAR_ZERO * highest) | (lowest > CLUSTERED * highest)).any())
    members = [replace(member, shifted=shifted) for member in members]
    patch = replace(patch, shifted=shifted, box=_best_scaled(box, members))
    code = _code(patch, members)
    found = [step, [(member.values, member.system.space.size) for member in members], code.shift, code.offset]
    key = hashlib.sha256(repr(found).encode()).hexdigest()[:12]
    return Survey(patch, code, members[:inner], members[inner:], accuracy, key)


def _with_elements_of(patch: Patch, member: Member) -> Patch:
    return replace(patch, elements=(member.reference.refinement, member.system.space.order))


def most_singular(patch: Patch, rng: np.random.Generator) -> Array:
    """A few corners of the box, among which each ridge of the mesh is about as singular as it gets."""
    corners = np.unique(patch.box.from_unit(rng.choice([-1.0, 1.0], (SEARCHED, patch.box.dimension))), axis=0)
    found: dict[bytes, Array] = defaultdict(lambda: np.ones(len(corners)))
    for number, point in enumerate(corners):
        with naming(named(patch.parameters, point)):
            ridges = (problem := patch.problem(point)).ridges(problem.domain.mesh)
        for vertices, exponent in zip(
            ridges.vertices[ridges.singular], ridges.exponents[ridges.singular], strict=True
        ):
            found[vertices.tobytes()][number] = exponent
    exponents, chosen = np.reshape([*found.values()], (-1, len(corners))), list[int]()
    near = exponents <= AS_SINGULAR * exponents.min(axis=1, keepdims=True)
    while len(near) and len(chosen) < MOST_SINGULAR:
        chosen.append((near / exponents**2).sum(axis=0).argmax())
        near, exponents = (each[~near[:, chosen[-1]]] for each in (near, exponents))
    return corners[chosen]


def _stripped(patch: Patch, first: Member, places: list[tuple[Array, Domain]]) -> Refinement:
    """The first member's mesh. In a plate, each thickness adds its own boundary layer."""
    refinement = first.reference.refinement
    for point, domain in places if first.problem.operator.bends else ():
        with naming(named(patch.parameters, point)):
            refinement = with_strips(patch.problem(point, domain), refinement.on(domain.mesh))
    return refinement


def _swept(
    patch: Patch, first: Member, places: list[tuple[Array, Domain]], accuracy: float, deadline: Deadline
) -> tuple[Patch, list[Member]]:
    """Refines one mesh for each member in turn. The patch has no elements if none can serve all."""
    shared = replace(patch, elements=(_stripped(patch, first, places), first.system.space.order))
    members, count = [first], first.reference.count
    enough = SHARED * max(accuracy, first.reference.errors.max())
    for point, domain in places[1 : 3 if deadline.passed else None]:
        if _slides(shared, point, count, MOVED * enough):
            return patch, [first]
        members.append(shared.solved(point, count, enough, deadline, domain))
        shared, enough = (
            _with_elements_of(patch, members[-1]),
            max(enough, members[-1].reference.errors.max()),
        )

    def on_shared(member: Member) -> Member:
        same = member.system.space.nodes.shape == members[-1].system.space.nodes.shape
        return member if same else shared.solved(member.point, count, accuracy, Deadline(0))

    return shared, for_each(on_shared, members)


def _slides(patch: Patch, point: Array, count: int, allowed: float) -> bool:
    """Whether a jump in a material's formula has left the facets that followed it."""
    if not _features_may_move(patch) or not any(m.switches for m in patch.problem(point).operator.materials):
        return False
    return bool(patch.solved(point, count, allowed, Deadline(0)).reference.errors.max() > allowed)


def _share_elements(
    patch: Patch, first: Member, places: list[tuple[Array, Domain]], accuracy: float, deadline: Deadline
) -> tuple[Patch, list[Member]]:
    """Refines one mesh for whichever member it serves worst, until it serves them all."""
    count = first.reference.count

    def solve(on: Patch, index: int, time: Deadline) -> Member:
        return on.solved(places[index][0], count, accuracy, time, places[index][1])

    shared = replace(
        patch, elements=(refinement := _stripped(patch, first, places), first.system.space.order)
    )
    enough = SHARED * max(accuracy, first.reference.errors.max())
    if _features_may_move(patch) and any(
        solve(shared, index, Deadline(0)).reference.errors.max() > MOVED * enough for index in (1, 2)
    ):
        log.info("A material's features move with the parameters, so each member gets a mesh of its own")
        return patch, [first, *for_each(lambda index: solve(patch, index, deadline), range(1, len(places)))]
    latest, member = 0 if len(refinement.parents) == len(first.reference.refinement.parents) else -1, first

    def on_shared(index: int) -> Member:
        return member if index == latest else solve(shared, index, Deadline(0))

    with adapt("Sharing one mesh", STOP, deadline) as loop:
        for _ in loop:
            members = for_each(on_shared, range(len(places)))
            errors = [each.reference.errors.max() for each in members]
            loop.report(max(errors) / enough, f"error {max(errors):.0e}")
            if loop.done():
                break
            member = solve(shared, latest := int(np.argmax(errors)), deadline)
            shared = _with_elements_of(patch, member)
            enough = max(enough, SHARED * member.reference.errors.max())
    return shared, members


def varying_materials(patch: Patch) -> list[Expression]:
    """The expressions that change within the patch."""
    changing = {p.name for p, free in zip(patch.parameters, patch.box.free, strict=True) if free}
    given = map(Expression, patch.statement.formulas)
    return [expression for expression in given if expression.names & changing]


def _features_may_move(patch: Patch) -> bool:
    """Whether a material can slide over the mesh: by its own parameters, or because the mesh deforms."""
    if patch.shape.box.dimension:
        problem = patch.problem(patch.box.middle)
        return problem.operator.varies or any(spring.varies for spring in problem.springs)
    return any(expression.names & COORDINATES for expression in varying_materials(patch))


def _code(patch: Patch, members: list[Member]) -> Code:
    count = members[0].reference.count
    carried = np.array([member.reference.pairs.values for member in members])
    values, scales = carried[:, :count], np.array([member.reference.scales for member in members])
    vanishing = scales > np.abs(values)
    zero = vanishing.all(axis=0)
    passing = ~zero & (vanishing.any(axis=0) | (values.min(axis=0) * values.max(axis=0) < 0))
    floors = np.select([zero, passing], [scales.min(axis=0), np.abs(values).max(axis=0)], 0.0)
    lowest, spread = carried[:, 0].min(), np.ptp(carried, axis=1).min()
    shift = max(0.0, CLEARANCE * spread - lowest + CLEARANCE * abs(lowest)) if patch.shifted else 0.0
    offset = np.median((values[:, 0] + shift) / (values[:, -1] + shift))
    return Code(float(shift), floors, zero, float(offset))


def _best_scaled(box: Box, members: list[Member]) -> Box:
    """Sizes and moduli are best followed in their logarithm, and positions are not."""
    positive = box.free & (box.low > 0)
    wide = positive & (box.high > WIDE * box.low)
    if box.dimension > FEW:
        return replace(box, logarithmic=wide)
    points = np.array([member.point for member in members])
    levels = np.log([np.abs(member.reference.pairs.values).mean() for member in members])

    def misfit(candidate: Box) -> float:
        design = np.column_stack([np.ones(len(points)), candidate.to_unit(points)])
        return float(np.linalg.norm(design @ np.linalg.lstsq(design, levels)[0] - levels))

    choices = [(True, False) if either else (sure,) for either, sure in zip(wide, positive, strict=True)]
    return min((replace(box, logarithmic=np.array(choice)) for choice in product(*choices)), key=misfit)


def training_sample(surveys: list[Survey]) -> list[Member]:
    """The members whose mean stands for the expectation: all the inner ones, or a dozen spread among them."""
    inner = [member for survey in surveys for member in survey.inner]
    return [inner[index] for index in np.unique(np.linspace(0, len(inner) - 1, TRAINED).round().astype(int))]
