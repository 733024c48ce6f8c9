"""The coarsest curved mesh of a shape that is valid, well shaped and accurate."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from basisgen.cad.shape import Shape
from basisgen.meshing.crossings import uncross
from basisgen.meshing.curving import Curved, straightened
from basisgen.meshing.seams import Seam, covered_alike, divided_alike
from basisgen.meshing.segments import TURN, Segments, divide, feet, graded
from basisgen.meshing.skeleton import Skeleton, find_facets
from basisgen.meshing.straight import DELAUNAY, FRONTAL, MESH_ADAPT, Fineness, Mesher, MeshingFailure
from basisgen.meshing.untangle import opened, relaxed, unwound
from basisgen.support.arrays import Array

log = logging.getLogger(__name__)

ORDERS = {1: (4, 6, 8), 2: (4, 6, 8), 3: (4, 6, 7)}
EVEN = {1: 0.2, 2: 0.2, 3: 0.12}  # a cell whose Jacobian varies more than this is worth repairing
SOLID_ACCURACY = 1e-6  # in 3D, cells are not added to do better
BEST_ACCURACY = 1e-12  # otherwise: below this, the gaps that are measured are rounding
AFFORDABLE = {1: 2000, 2: 1500, 3: 600}  # cells: about the most to spend on following curved surfaces
# A solid with many curves is a part, whose cells its details set and not its modes. Curved ones count twice.
DETAILED, CROWDED = 24, 300
SLENDER = 6  # so is one that is this many times the size of one of its arcs, if the accuracy is loose
# An accuracy that cells of order 4 meet. Elements below a cell's order cannot turn it without straining it.
LOOSE = 1e-5
STEEPNESS = 1.7  # of a crowded part's grading. It saves a third of the cells, which then need a higher order


USUAL, MOVING, PART = Fineness(0.6, TURN), Fineness(0.35, TURN / 1.5), Fineness(0.25, np.pi / 3, 5.0, True)
# After a failure, each attempt is this many times finer than the first, by another of gmsh's algorithms.
ATTEMPTS = ((1.0, FRONTAL), (1.2, MESH_ADAPT), (1.5, DELAUNAY), (2.2, FRONTAL))
FINER, GAIN = 1.5, 0.4  # a mesh this much finer is worth its cells if it leaves at most that much error
LAST_PER_TURN = 10  # cells round a turn: past this, finer attempts are too few to count on for a fold
HOPELESS = 1e3  # an error this many times the accuracy comes from knots or a tip, where no order helps
MOVING_ORDER = 6  # the least in a family, since a spline may be straight in the reference member alone
SHORTEST_BORDER = 0.04  # of the extent: curvature, which has no bound at a tip, asks for no shorter segments
SURFACE_TURN = 1.5  # times a segment's turn: how far the surface beside it may turn over its length
SIDE_SLACK = 1.05  # times the longest segment: a side that is only just longer is not worth another point
MARGIN = 0.2  # of the accuracy, for the curves: it leaves room for a lower order than they are divided for
SPARING_ORDERS = (4, 5, 6, 7)  # every one is tried on a part, whose many cells make each order costly
SURFACE_ORDER, REPAIR_ORDER = 3, 4  # at which cells are examined: low for speed, and enough to show a fold

ROUNDS, CURVED_ROUNDS = 10, 4  # of splitting segments; a curved surface takes gmsh far longer to mesh again
PATIENCE = 0.6  # the share of them that mends any poor triangle. The rest mend only those that nearly fold
OBTUSE = 0.9  # times s(1 − s) and the base: an apex that is lower has an angle beyond about 130 degrees
THIN = {2: 8, 3: 12}  # a base over its height. A split in a solid adds many cells, so it bears more
SMALL = 30  # the extent over the shortest thin base that is split, or a slit would be cut up without end
CENTRAL, AT_END = 0.42, 0.45  # from a base's middle: an apex is over it, or beside its end as at a cusp
OFF_END = 0.25  # of a base: a split nearer to its end would leave a sliver
INWARD = 0.02  # of a triangle's height: an arc that bulges less into it is not what squeezes it
FOLDING, FOLDED = 0.02, 0.01  # Jacobian ratios near a fold: repairs aim past one, never sink below the other
SHORTEST = 1e-6  # of the extent: splitting a shorter line would near OpenCASCADE's tolerance
OPENINGS, RELAXATIONS = 5, 3  # rounds of each repair, which may never satisfy a cusp


def mesh_shape(
    shape: Shape, accuracy: float, moving: float = 0.0, for_parts: float = 0.0, seams: Sequence[Seam] = ()
) -> Curved:
    """`moving` of 1 leaves room for the mesh to be moved onto other shapes, and more makes it finer.

    `for_parts` is the accuracy for a solid with many details. Where it is loose, each gets fewer cells.
    The two walls of each of the `seams` are meshed alike.
    """
    shape.remove_strays()
    mesher, dimension = Mesher(shape, seams), shape.dimension
    fineness = MOVING if moving and dimension == 2 else USUAL
    fineness = fineness.times(max(moving, 1), fineness.algorithm)
    details = len(shape.tags[1]) + len(shape.curved_curves)
    smallest = min((np.ptp(shape.outline[tag], axis=0).max() for tag in shape.curved_curves), default=np.inf)
    slender = SLENDER * smallest < shape.extent and for_parts > LOOSE
    if dimension == 3 and (details > DETAILED or slender) and for_parts > SOLID_ACCURACY:
        accuracy, fineness = for_parts, replace(PART, steepness=STEEPNESS if details > CROWDED else 1.0)
        log.info("%s is a part with many details, so each gets few cells", shape.name)
    goal = max(accuracy, SOLID_ACCURACY if dimension == 3 else BEST_ACCURACY)
    try:
        best, fineness = _first_success(mesher, accuracy, fineness)
    except MeshingFailure:
        if not uncross(shape, cut=not moving):
            raise
        best, fineness = _first_success(mesher, accuracy, fineness)
    with suppress(MeshingFailure):
        while shape.curved_surfaces and best.error > goal and 3 * len(best.nodes) < AFFORDABLE[dimension]:
            fineness = fineness.times(FINER, fineness.algorithm)
            log.info(
                "%s: a finer mesh, since the shape's error is %.2g, over %.2g", shape.name, best.error, goal
            )
            finer = _attempt(mesher, accuracy, fineness)
            if finer.error > GAIN * best.error:
                break
            best = finer
    if moving and any(kind not in ("Line", "Plane", "Surface", "Volume") for kind in shape.types.values()):
        return Curved(shape, best.skeleton, max(best.order, MOVING_ORDER))
    log.info(
        "%s: meshed with %d cells, shaped by polynomials of degree %d",
        shape.name,
        len(best.nodes),
        best.order,
    )
    return best


def _first_success(mesher: Mesher, accuracy: float, fineness: Fineness) -> tuple[Curved, Fineness]:
    failures = []
    sparing = dict.fromkeys([fineness, PART, PART.times(*ATTEMPTS[1])] if fineness.sparing else [])
    usual = USUAL if fineness.sparing else fineness
    for fineness in [*sparing, *(usual.times(*attempt) for attempt in ATTEMPTS)]:
        try:
            return _attempt(mesher, accuracy, fineness), fineness
        except MeshingFailure as failure:
            log.info("An attempt at a mesh failed: %s", failure)
            failures.append(failure)
    raise failures[0]


def _attempt(mesher: Mesher, accuracy: float, fineness: Fineness) -> Curved:
    shape, dimension = mesher.shape, mesher.shape.dimension
    accuracy = max(accuracy, SOLID_ACCURACY / 5 if dimension == 3 else BEST_ACCURACY)
    longest, curved_shape = fineness.longest * shape.extent, shape.curved_curves or shape.curved_surfaces
    bounds = _longest_segments(shape, longest, SURFACE_TURN * fineness.turn)
    orders: tuple[int, ...] = ORDERS[dimension]
    if fineness.sparing:
        orders = SPARING_ORDERS[:1] if accuracy > LOOSE else SPARING_ORDERS
    along = max(accuracy, 10 * SOLID_ACCURACY) if dimension == 3 else MARGIN * accuracy
    segments = divide(shape, orders[-1], along, bounds, fineness.turn)
    if dimension == 1:
        skeleton = mesher.lines(segments)
    else:
        skeleton = _surfaces(mesher, segments, SIDE_SLACK * longest, fineness)
        if curved_shape:
            skeleton = _opened(Curved(shape, skeleton, SURFACE_ORDER)).skeleton
        if dimension == 3:
            skeleton = mesher.volumes(covered_alike(shape, skeleton, mesher.seams), fineness.steepness)
    if not curved_shape:
        return _checked(Curved(shape, skeleton, 1))
    if dimension > 1:
        skeleton = _repaired(Curved(shape, skeleton, REPAIR_ORDER), fineness.sparing)
    orders = orders[bool(shape.curved_surfaces) and accuracy < LOOSE :]
    if not shape.curved_surfaces and skeleton.bends is None:
        orders = (1, *orders)  # which suits a polyline
    for order in orders:
        curved = Curved(shape, skeleton, order)
        if order == orders[-1] or curved.error <= accuracy / 2:
            break
        if shape.curved_surfaces and order > 4 and curved.error > HOPELESS * accuracy:
            break
    # Another attempt is the better cure, while it is cheap and there is hope in it.
    costly = len(skeleton.cells) > AFFORDABLE[3] / (1 + fineness.sparing) or fineness.per_turn > LAST_PER_TURN
    if shape.curved_surfaces and costly and curved.folded.any():
        log.info("%s: straightening %d cells that fold", shape.name, curved.folded.sum())
        curved = straightened(curved)
    return _checked(curved)


def _checked(curved: Curved) -> Curved:
    if curved.folded.any():
        shape = curved.shape
        place = curved.nodes[np.nan_to_num(curved.evenness, nan=-1).argmin()].mean(axis=0)
        raise MeshingFailure(
            f"No valid curved mesh of {shape.name} was found near {shape.describe(place)}. "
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
            bounds[curve] = min(bounds[curve], max(turn / curvature, SHORTEST_BORDER * shape.extent))
    return bounds


def _surfaces(mesher: Mesher, segments: Segments, longest: float, fineness: Fineness) -> Skeleton:
    """Meshes the surfaces again while splitting a segment would mend a triangle."""
    shape = mesher.shape
    rounds = CURVED_ROUNDS if shape.curved_surfaces else ROUNDS
    for step in range(rounds):
        segments = divided_alike(shape, graded(shape, segments, fineness.steepness), mesher.seams)
        skeleton = mesher.surfaces(segments, longest, fineness)
        patient = step < (1 if fineness.sparing else PATIENCE * rounds)
        fractions = _wanted_splits(shape, skeleton, patient, fineness.sparing)
        if not fractions.any():
            break
        forward = skeleton.spans[:, 0] < skeleton.spans[:, 1]
        segments = segments.split(shape, np.where(forward | (fractions == 0), fractions, 1 - fractions))
    return skeleton


def _wanted_splits(shape: Shape, skeleton: Skeleton, patient: bool, sparing: bool) -> Array:
    """(line,): where to split it, from its lower vertex; or 0."""
    lines = find_facets(skeleton.lines, skeleton.cells).ravel()
    on = np.flatnonzero(lines >= 0)
    ends, apex = skeleton.points[skeleton.lines[lines[on]]], skeleton.points[skeleton.cells.ravel()[on]]
    share, height = feet(ends, apex)
    length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    central = np.abs(share - 0.5) < CENTRAL
    obtuse = height < OBTUSE * share * (1 - share) * length
    thin = (height < length / THIN[shape.dimension]) & (length > shape.extent / SMALL)
    wanted = (thin | (obtuse & central)) & patient
    if shape.curved_curves or shape.curved_surfaces:
        curved = Curved(shape, skeleton, SURFACE_ORDER)
        middles = curved.edges[skeleton.line_edges[lines[on]], 1:-1].mean(axis=1) - ends.mean(axis=1)
        inward = (middles * (apex - ends[:, 0] - share[:, None] * (ends[:, 1] - ends[:, 0]))).sum(axis=1)
        quality = curved.evenness[on // 3]
        # Splitting cannot mend a cusp between two lines of a triangle, once they are equally long.
        cusp = (np.bincount(on // 3)[on // 3] > 1) & (np.abs(share - 0.5) > AT_END)
        squeezed = (inward > INWARD * height**2) & (quality < (EVEN[2] if patient else FOLDING))
        wanted |= squeezed & ~(cusp & ((quality > 0) | sparing))
    fractions = np.zeros(len(skeleton.lines))
    wanted &= length > SHORTEST * shape.extent
    fractions[lines[on[wanted]]] = np.where(central, share.clip(OFF_END, 1 - OFF_END), 0.5)[wanted]
    return fractions


def _opened(curved: Curved) -> Curved:
    for _ in range(OPENINGS):
        skeleton = curved.skeleton
        more = unwound(curved) if skeleton.dimension == 2 else skeleton
        if more is skeleton:
            more = opened(curved, curved.evenness < EVEN[skeleton.dimension] / 2)
        if more is skeleton:
            break
        curved = replace(curved, skeleton=more)
    return curved


def _repaired(curved: Curved, sparing: bool) -> Skeleton:
    dimension = curved.skeleton.dimension
    if dimension == 3:
        curved = _opened(curved)
    curable = ~curved.pinched
    for _ in range(RELAXATIONS):
        bad = (curved.evenness < EVEN[dimension] / (1 + 2 * sparing)) & curable
        if not bad.any():
            break
        before, curved = curved, replace(curved, skeleton=relaxed(curved, bad))
        least = curved.evenness[curable].min()
        if least < min(before.evenness[curable].min(), FOLDED):
            return before.skeleton
        if least > FOLDING:
            break
    return curved.skeleton
