"""The coarsest curved mesh of a shape that is valid, well shaped and accurate."""

import numpy as np

from basisgen.arrays import Array
from basisgen.geometry.curving import Curved
from basisgen.geometry.segments import TURN, Segments, divide, feet, graded
from basisgen.geometry.shape import Shape
from basisgen.geometry.skeleton import Skeleton, find_rows
from basisgen.geometry.straight import Mesher, MeshingFailure
from basisgen.geometry.untangle import opened, relaxed

ORDERS = {1: (4, 6, 8), 2: (4, 6, 8), 3: (4, 6, 7)}
LONGEST = 0.6  # a segment, over the domain's diagonal
EVEN = {1: 0.2, 2: 0.2, 3: 0.12}  # a cell whose Jacobian varies more than this is worth repairing
SOLID_ACCURACY = 1e-6  # in 3D, cells are not added to do better
AFFORDABLE = {1: 2000, 2: 1500, 3: 500}  # cells, beyond which none are added for the sake of curved surfaces


def mesh_shape(shape: Shape, accuracy: float, longest: float = LONGEST, moving: bool = False) -> Curved:
    """`moving` keeps a high order wherever other values of the file's variables could bend the shape."""
    shape.remove_strays()
    mesher, dimension = Mesher(shape), shape.dimension
    goal = max(accuracy, SOLID_ACCURACY if dimension == 3 else 1e-12)
    best: Curved | None = None
    failures: list[MeshingFailure] = []
    fineness = 1.0
    for _ in range(6):
        try:
            curved = _attempt(mesher, accuracy, goal, longest / fineness**0.5, fineness)
        except MeshingFailure as failure:
            failures.append(failure)
            if best is not None or len(failures) == 4:
                break
            mesher.algorithm = (1, 5, 6)[len(failures) - 1]
            fineness *= 1.2
            continue
        improved = best is None or curved.error < 0.5 * best.error
        best = curved if improved else best
        enough = curved.error <= goal or len(curved.nodes) > AFFORDABLE[dimension]
        if enough or not improved or not shape.curved_surfaces:
            break
        fineness *= 1.4
    if best is None:
        raise failures[0]
    bendable = any(kind not in ("Line", "Plane", "Surface", "Volume") for kind in shape.types.values())
    if moving and bendable:
        return Curved(shape, best.skeleton, max(best.order, 6))
    return best


def _attempt(mesher: Mesher, accuracy: float, goal: float, longest: float, fineness: float) -> Curved:
    shape, dimension = mesher.shape, mesher.shape.dimension
    mesher.per_turn = 7 * fineness
    bounds = _longest_segments(shape, longest * shape.extent, 1.5 * TURN / fineness)
    segments = divide(shape, ORDERS[dimension][-1], 10 * goal if dimension == 3 else 0.2 * goal, bounds)
    if dimension == 1:
        skeleton = mesher.lines(segments)
    else:
        skeleton = _surfaces(mesher, segments, 1.05 * longest * shape.extent)
        skeleton = mesher.volumes(skeleton) if dimension == 3 else skeleton
    if not shape.curved_curves and not shape.curved_surfaces:
        return _checked(Curved(shape, skeleton, 1))
    skeleton = _repaired(shape, skeleton)
    polylines = not shape.curved_surfaces and all(shape.types[1, t] != "Circle" for t in shape.curved_curves)
    orders = ORDERS[dimension][bool(shape.curved_surfaces) and accuracy < 1e-5 :]
    for order in (1,) * (polylines and skeleton.bends is None) + orders:
        curved = Curved(shape, skeleton, order)
        if curved.error <= max(accuracy, goal / 5) / 2:
            break
    return _checked(curved)


def _checked(curved: Curved) -> Curved:
    if not (curved.evenness > 0).all():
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
    for surface in shape.curved_surfaces:
        for curve in shape.borders[2, surface]:
            parameters = shape.nearest(surface, shape.outline[curve][3:-3:2])[1]
            curvature = np.median(np.abs(shape.session("model.getCurvature", 2, surface, parameters.ravel())))
            if curvature > 0:
                bounds[curve] = min(bounds[curve], max(turn / curvature, 0.04 * shape.extent))
    return bounds


def _surfaces(mesher: Mesher, segments: Segments, longest: float) -> Skeleton:
    """Meshes the surfaces again while splitting a segment would mend a triangle."""
    shape = mesher.shape
    for turn in range(10):
        segments = graded(shape, segments)
        skeleton = mesher.surfaces(segments, longest)
        fractions = _wanted_splits(shape, skeleton, patient=turn < 6)
        if not fractions.any():
            break
        forward = skeleton.spans[:, 0] < skeleton.spans[:, 1]
        segments = segments.split(shape, np.where(forward | (fractions == 0), fractions, 1 - fractions))
    return skeleton


def _wanted_splits(shape: Shape, skeleton: Skeleton, patient: bool) -> Array:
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
        # Splitting cannot mend a cusp, where two lines of one triangle are tangent, once they are equally long.
        cusp = (np.bincount(on // 3)[on // 3] > 1) & (np.abs(share - 0.5) > 0.45) & (quality > 0)
        squeezed = (inward > 0.02 * height**2) & (quality < (EVEN[2] if patient else 0.02))
        wanted |= squeezed & ~cusp
    fractions = np.zeros(len(skeleton.lines))
    wanted &= length > 1e-6 * shape.extent
    fractions[lines[on[wanted]]] = np.where(np.abs(share - 0.5) < 0.42, share.clip(0.25, 0.75), 0.5)[wanted]
    return fractions


def _repaired(shape: Shape, skeleton: Skeleton) -> Skeleton:
    dimension = skeleton.dimension
    curved = Curved(shape, skeleton, 4)
    if dimension == 1:
        return skeleton
    for _ in range(3):
        more = opened(curved, curved.evenness < EVEN[dimension] / 2)
        if more is curved.skeleton:
            break
        curved = Curved(shape, more, 4)
    for _ in range(3):
        bad = curved.evenness < EVEN[dimension]
        if not bad.any():
            break
        before, curved = curved, Curved(shape, relaxed(curved, bad), 4)
        if curved.evenness.min() < min(before.evenness.min(), 0.01):
            curved = before
            break
        if curved.evenness.min() > 0.02:
            break
    return curved.skeleton
