"""The coarsest curved mesh of a shape that is valid, well shaped and accurate."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from basisgen.cad.shape import Shape
from basisgen.meshing.crossings import uncross
from basisgen.meshing.curving import Curved, straightened
from basisgen.meshing.segments import TURN, Segments, divide, feet, graded
from basisgen.meshing.skeleton import Skeleton, find_rows
from basisgen.meshing.straight import Mesher, MeshingFailure
from basisgen.meshing.untangle import opened, relaxed, unwound
from basisgen.support.arrays import Array

ORDERS = {1: (4, 6, 8), 2: (4, 6, 8), 3: (4, 6, 7)}
EVEN = {1: 0.2, 2: 0.2, 3: 0.12}  # a cell whose Jacobian varies more than this is worth repairing
SOLID_ACCURACY = 1e-6  # in 3D, cells are not added to do better
AFFORDABLE = {1: 2000, 2: 1500, 3: 600}  # cells: about the most to spend on following curved surfaces
# A solid with many curves is a part, whose cells its details set and not its modes. Curved ones count twice.
DETAILED, CROWDED = 24, 300
SLENDER = 6  # so is one that is this many times the size of one of its arcs, if the accuracy is loose
# An accuracy that cells of order 4 meet. Elements below a cell's order cannot turn it without straining it.
LOOSE = 1e-5
STEEPNESS = 1.7  # of a crowded part's grading. It saves a third of the cells, which then need a higher order


@dataclass(frozen=True)
class Fineness:
    longest: float  # a segment, over the domain's diagonal
    turn: float  # the most that a segment turns
    per_turn: float = 7.0  # cells round a full turn of a curved surface
    sparing: bool = False  # whether cells may be thin and uneven, so long as they are valid
    steepness: float = 1.0  # see `Mesher`

    def times(self, factor: float) -> "Fineness":
        longest, turn = self.longest / factor**0.5, self.turn / factor
        return replace(self, longest=longest, turn=turn, per_turn=self.per_turn * factor)


USUAL, MOVING, PART = Fineness(0.6, TURN), Fineness(0.35, TURN / 1.5), Fineness(0.25, np.pi / 3, 5.0, True)


def mesh_shape(shape: Shape, accuracy: float, moving: bool = False, for_parts: float = 0.0) -> Curved:
    """`moving` leaves room for the mesh to be moved onto other shapes.

    `for_parts` is the accuracy for a solid with many details. Where it is loose, each gets fewer cells.
    """
    shape.remove_strays()
    mesher, dimension = Mesher(shape), shape.dimension
    fineness = MOVING if moving and dimension == 2 else USUAL
    details = len(shape.tags[1]) + len(shape.curved_curves)
    smallest = min((np.ptp(shape.outline[tag], axis=0).max() for tag in shape.curved_curves), default=np.inf)
    slender = SLENDER * smallest < shape.extent and for_parts > LOOSE
    if dimension == 3 and (details > DETAILED or slender) and for_parts > SOLID_ACCURACY:
        accuracy, fineness = for_parts, replace(PART, steepness=STEEPNESS if details > CROWDED else 1.0)
    goal = max(accuracy, SOLID_ACCURACY if dimension == 3 else 1e-12)
    try:
        best, fineness = _first_success(mesher, accuracy, fineness)
    except MeshingFailure:
        if not uncross(shape, cut=not moving):
            raise
        best, fineness = _first_success(mesher, accuracy, fineness)
    with suppress(MeshingFailure):
        while shape.curved_surfaces and best.error > goal and 3 * len(best.nodes) < AFFORDABLE[dimension]:
            fineness = fineness.times(1.5)
            finer = _attempt(mesher, accuracy, fineness)
            if finer.error > 0.4 * best.error:
                break
            best = finer
    if moving and any(kind not in ("Line", "Plane", "Surface", "Volume") for kind in shape.types.values()):
        # A spline may be straight in this member alone.
        return Curved(shape, best.skeleton, max(best.order, 6))
    return best


def _first_success(mesher: Mesher, accuracy: float, fineness: Fineness) -> tuple[Curved, Fineness]:
    failures = []
    ladder = [*dict.fromkeys([(6, fineness), (6, PART), (1, PART.times(1.2))] * fineness.sparing)]
    usual = USUAL if fineness.sparing else fineness
    ladder += [(algorithm, usual.times(by)) for algorithm, by in ((6, 1.0), (1, 1.2), (5, 1.5), (6, 2.2))]
    for mesher.algorithm, fineness in ladder:
        try:
            return _attempt(mesher, accuracy, fineness), fineness
        except MeshingFailure as failure:
            failures.append(failure)
    raise failures[0]


def _attempt(mesher: Mesher, accuracy: float, fineness: Fineness) -> Curved:
    shape, dimension = mesher.shape, mesher.shape.dimension
    accuracy = max(accuracy, SOLID_ACCURACY / 5 if dimension == 3 else 1e-12)
    mesher.per_turn, longest = fineness.per_turn, fineness.longest * shape.extent
    mesher.steepness = fineness.steepness
    bounds = _longest_segments(shape, longest, 1.5 * fineness.turn)
    orders: tuple[int, ...] = ORDERS[dimension]
    if fineness.sparing:
        orders = (4,) if accuracy > LOOSE else (4, 5, 6, 7)
    along = max(accuracy, 10 * SOLID_ACCURACY) if dimension == 3 else 0.2 * accuracy
    segments = divide(shape, orders[-1], along, bounds, fineness.turn)
    if dimension == 1:
        skeleton = mesher.lines(segments)
    else:
        skeleton = _surfaces(mesher, segments, 1.05 * longest, fineness.sparing)
        if shape.curved_curves or shape.curved_surfaces:
            skeleton = _opened(Curved(shape, skeleton, 3)).skeleton
        skeleton = mesher.volumes(skeleton) if dimension == 3 else skeleton
    if not shape.curved_curves and not shape.curved_surfaces:
        return _checked(Curved(shape, skeleton, 1))
    skeleton = _repaired(shape, skeleton, fineness.sparing)
    orders = orders[bool(shape.curved_surfaces) and accuracy < 1e-5 :]
    if not shape.curved_surfaces and skeleton.bends is None:
        orders = (1, *orders)  # which suits a polyline
    for order in orders:
        curved = Curved(shape, skeleton, order)
        if order == orders[-1] or curved.error <= accuracy / 2:
            break
        if (
            shape.curved_surfaces and order > 4 and curved.error > 1e3 * accuracy
        ):  # knots or a tip: no order helps
            break
    # Another attempt is the better cure, while it is cheap and there is hope in it.
    if shape.curved_surfaces and curved.folded.any():
        dear = len(curved.nodes) > AFFORDABLE[3] / (1 + fineness.sparing) or fineness.per_turn > 10
        curved = straightened(curved) if dear else curved
    return _checked(curved)


def _checked(curved: Curved) -> Curved:
    if curved.folded.any():
        shape = curved.shape
        place = curved.nodes[np.nan_to_num(curved.evenness, nan=-1).argmin()].mean(axis=0) + shape.origin
        raise MeshingFailure(
            f"No valid curved mesh of {shape.name} was found near ({', '.join(f'{x:.4g}' for x in place)}). "
            "Look for a sliver or touching boundaries there, or mesh it yourself and give the .msh file."
        )
    return curved


def _longest_segments(shape: Shape, longest: float, turn: float) -> dict[int, float]:
    """By curve. One that borders a curved surface must suit the cells on it."""
    bounds = dict.fromkeys(shape.tags[1], longest)
    pairs = [(surface, curve) for surface in shape.curved_surfaces for curve in shape.borders[2, surface]]
    if not pairs:
        return bounds
    points = np.array([shape.outline[curve][3:-3:2] for _, curve in pairs])
    parameters = shape.nearest(np.repeat([s for s, _ in pairs], points.shape[1]), points.reshape(-1, 3))[1]
    rows = zip(pairs, parameters.reshape(len(pairs), -1), strict=True)
    found = shape.session.batch(("model.getCurvature", 2, surface, row) for (surface, _), row in rows)
    for (_, curve), curvature in zip(pairs, np.median(np.abs(found), axis=1), strict=True):
        if curvature > 0:
            bounds[curve] = min(bounds[curve], max(turn / curvature, 0.04 * shape.extent))
    return bounds


def _surfaces(mesher: Mesher, segments: Segments, longest: float, sparing: bool) -> Skeleton:
    """Meshes the surfaces again while splitting a segment would mend a triangle."""
    shape = mesher.shape
    rounds = 4 if shape.curved_surfaces else 10
    for turn in range(rounds):
        segments = graded(shape, segments, mesher.steepness)
        skeleton = mesher.surfaces(segments, longest)
        fractions = _wanted_splits(
            shape, skeleton, patient=turn < (1 if sparing else 0.6 * rounds), sparing=sparing
        )
        if not fractions.any():
            break
        forward = skeleton.spans[:, 0] < skeleton.spans[:, 1]
        segments = segments.split(shape, np.where(forward | (fractions == 0), fractions, 1 - fractions))
    return skeleton


def _wanted_splits(shape: Shape, skeleton: Skeleton, patient: bool, sparing: bool) -> Array:
    """(line,): where to split it, from its lower vertex; or 0."""
    sides = skeleton.cells[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2)
    lines = find_rows(skeleton.lines, sides)
    on = np.flatnonzero(lines >= 0)
    ends, apex = skeleton.points[sides[on]], skeleton.points[skeleton.cells.ravel()[on]]
    share, height = feet(ends, apex)
    length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    obtuse = height < 0.9 * share * (1 - share) * length  # beyond about 130 degrees
    thin = (height < length / (8 if shape.dimension == 2 else 12)) & (length > shape.extent / 30)
    wanted = (thin | (obtuse & (np.abs(share - 0.5) < 0.42))) & patient
    if shape.curved_curves or shape.curved_surfaces:
        curved = Curved(shape, skeleton, 3)
        middles = curved.edges[skeleton.line_edges[lines[on]], 1:-1].mean(axis=1) - ends.mean(axis=1)
        inward = (middles * (apex - ends[:, 0] - share[:, None] * (ends[:, 1] - ends[:, 0]))).sum(axis=1)
        quality = curved.evenness[on // 3]
        # Splitting cannot mend a cusp between two lines of a triangle, once they are equally long.
        cusp = (np.bincount(on // 3)[on // 3] > 1) & (np.abs(share - 0.5) > 0.45) & ((quality > 0) | sparing)
        squeezed = (inward > 0.02 * height**2) & (quality < (EVEN[2] if patient else 0.02))
        wanted |= squeezed & ~cusp
    fractions = np.zeros(len(skeleton.lines))
    wanted &= length > 1e-6 * shape.extent
    fractions[lines[on[wanted]]] = np.where(np.abs(share - 0.5) < 0.42, share.clip(0.25, 0.75), 0.5)[wanted]
    return fractions


def _opened(curved: Curved) -> Curved:
    for _ in range(5):
        skeleton = curved.skeleton
        more = unwound(curved) if skeleton.dimension == 2 else skeleton
        if more is skeleton:
            more = opened(curved, curved.evenness < EVEN[skeleton.dimension] / 2)
        if more is skeleton:
            break
        curved = Curved(curved.shape, more, curved.order)
    return curved


def _repaired(shape: Shape, skeleton: Skeleton, sparing: bool) -> Skeleton:
    dimension = skeleton.dimension
    curved = Curved(shape, skeleton, 4)
    if dimension == 1:
        return skeleton
    if dimension == 3:
        curved = _opened(curved)
    curable = ~curved.pinched
    for _ in range(3):
        bad = (curved.evenness < EVEN[dimension] / (1 + 2 * sparing)) & curable
        if not bad.any():
            break
        before, curved = curved, Curved(shape, relaxed(curved, bad), 4)
        if curved.evenness[curable].min() < min(before.evenness[curable].min(), 0.01):
            curved = before
            break
        if curved.evenness[curable].min() > 0.02:
            break
    return curved.skeleton
