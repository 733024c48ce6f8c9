"""Divides a shape's curves into the fewest segments that are accurate and graded in length."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from basisgen.cad.shape import Shape
from basisgen.mesh import simplex
from basisgen.meshing.skeleton import in_balls
from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import InputError

TURN = np.pi / 4  # the most that a segment may turn
GROWTH = 3.5  # the most that a segment may exceed its neighbour; a gap between them allows more
DEGREE = 12  # a curve is sampled at the nodes of this order
ANALYTIC = ("Circle", "Ellipse")
POLE = 1e-10  # of the extent: a shorter curve is a point, as at a sphere's pole
# A count, a length or a turn that is only just over its bound is not worth another segment.
COUNT_SLACK, LENGTH_SLACK, TURN_SLACK = 0.02, 1.3, 1.1
TIE = 1e-6  # a ratio this near its bound meets it, so that rounding cannot change the mesh
CHORDS = 192  # of the polygon that measures a curve's length and turning
STAND_IN = 1e-4  # of the accuracy: the error of the pieces that stand in for a spline, so that it adds none
SLIP = 0.99  # the part of a miss along the curve that is forgiven, since it does not change the shape
SPEEDS = 3  # the most that the parameter's speed varies in a segment, as the cell's Jacobian then does
STANDSTILL = 2e-3  # of a curve: shorter pieces may vary more, or halving would not end where the speed is 0
SHORTEST_PIECE, MOST_PIECES = 1e-11, 20_000  # of a curve's length, and at once: a kink or noise never fits
WINDOW, OVERLAP = 64, 8  # ends that are tried at once; the next lot is too, if one of the last few fits
GRADING_ROUNDS = 60  # each cuts a segment to 0.8 or less, and most by half
SHORTEST = 1e-7  # of the extent: no shorter segment is split, since OpenCASCADE would merge its ends
NEAR = 0.9  # of a segment's length, between the middles of two that are compared
OFF_END = 0.2  # of a segment: a cut nearer to its end would leave a sliver
CUT = 0.3  # of a segment, from the end that has a small neighbour: it grades faster than halving does
CLEARANCE = 6  # times s(1 − s) and an arc's bulge: a vertex this near its chord is cut off. The arc is at 4
OWN_END = 0.48  # from a chord's middle: a vertex that lies further along is beside the end, not under the arc
DIRECT = 400  # segments: up to here, comparing every pair is quicker than loading scipy's tree


@dataclass(frozen=True, eq=False)
class Segments:
    """Sorted by curve, and along each."""

    curves: Array  # (segment,): tags
    spans: Array  # (segment, 2): shares of the curve's parameter range
    points: Array  # (segment, 3, 3): the start, the middle and the end

    @staticmethod
    def of(shape: Shape, curves: Array, spans: Array) -> "Segments":
        order = np.lexsort((spans[:, 0], curves))
        curves, spans = curves[order], spans[order]
        return Segments(curves, spans, shape.on_curves(curves, spans @ [[1, 0.5, 0], [0, 0.5, 1]]))

    @property
    def lengths(self) -> Array:
        return _length(self.points)

    def split(self, shape: Shape, fractions: Array) -> "Segments":
        """At this share of each; 0 leaves it whole."""
        cut = fractions > 0
        low, high = self.spans[cut].T
        middle = low + fractions[cut] * (high - low)
        spans = [self.spans[~cut], np.column_stack([low, middle]), np.column_stack([middle, high])]
        curves = np.concatenate([self.curves[~cut], self.curves[cut], self.curves[cut]])
        return Segments.of(shape, curves, np.concatenate(spans))


def divide(shape: Shape, order: int, accuracy: float, longest: dict[int, float], turn: float) -> Segments:
    """Segments that polynomials of this order follow to `accuracy`. `longest` bounds them, by curve."""
    curves, spans = [], []
    for tag, outline in shape.outline.items():
        if (length := _length(outline)) <= POLE * shape.extent:
            continue
        if tag not in shape.curved_curves and shape.types[1, tag] == "Line":
            breaks = np.linspace(0, 1, int(np.ceil(length / longest[tag] - TIE)) + 1)
        else:
            breaks = _Curve(shape, tag, order, accuracy, turn).breaks(longest[tag])
        curves += [tag] * (len(breaks) - 1)
        spans.append(np.column_stack([breaks[:-1], breaks[1:]]))
    if not curves:
        raise InputError(f"The curves of {shape.name} have no length.")
    segments = Segments.of(shape, np.array(curves), np.concatenate(spans))
    limit = np.vectorize(longest.get)
    while (long := segments.lengths > LENGTH_SLACK * limit(segments.curves)).any():
        segments = segments.split(shape, 0.5 * long)
    return segments


@cache
def _tables(order: int) -> tuple[Array, Array]:
    """From samples to the miss of an interpolant of this order, and to the tangents, at the samples."""
    places = simplex.nodes(1, DEGREE)
    interpolant = simplex.shapes(order, places) @ simplex.shapes(DEGREE, simplex.nodes(1, order))
    return interpolant - np.eye(DEGREE + 1), simplex.shape_gradients(DEGREE, places)[:, 0]


class _Curve:
    def __init__(self, shape: Shape, tag: int, order: int, accuracy: float, turn: float) -> None:
        self.shape, self.tag, self.order, self.accuracy, self.turn = shape, tag, order, accuracy, turn
        self.steps = simplex.nodes(1, DEGREE)[:, 1]
        self.dense = shape.on_curves(np.array([tag]), np.linspace(0, 1, CHORDS + 1)[None])[0]
        self.length = float(_length(self.dense))

    def breaks(self, longest: float) -> Array:
        chords = np.diff(self.dense, axis=0)
        turns = np.pad(_angles(chords), 1, mode="edge")
        cost = np.maximum((turns[1:] + turns[:-1]) / 2 / self.turn, np.linalg.norm(chords, axis=1) / longest)
        total = np.concatenate([[0], np.cumsum(cost)])
        even = np.linspace(0, total[-1], max(int(np.ceil(total[-1] - COUNT_SLACK)), 1) + 1)
        breaks = np.interp(even, total, np.linspace(0, 1, len(total)))
        if self.shape.types[1, self.tag] == "Circle":
            breaks = np.linspace(0, 1, len(breaks))
        spans = np.column_stack([breaks[:-1], breaks[1:]])
        if self._fits(self._sample(spans), self.accuracy).all():
            return breaks
        if self.shape.types[1, self.tag] in ANALYTIC:
            return np.append(self._bisect(spans, self.accuracy, 0)[0][:, 0], 1)
        return self._merge(*self._bisect(np.array([[0.0, 1.0]]), 0, STAND_IN * self.accuracy * self.length))

    def _places(self, spans: Array) -> Array:
        return spans[:, :1] * (1 - self.steps) + spans[:, 1:] * self.steps

    def _sample(self, spans: Array) -> Array:
        return self.shape.on_curves(np.full(len(spans), self.tag), self._places(spans))

    def _fits(self, samples: Array, relative: float, absolute: float = 0) -> Array:
        """Whether each piece is close to a polynomial, turns little, and keeps an even speed."""
        miss, slope = _tables(self.order)
        samples = samples - samples[:, :1]
        gaps, tangents = miss @ samples, slope @ samples
        if not absolute:
            tangents /= np.linalg.norm(tangents, axis=2, keepdims=True) + TINY
            gaps -= SLIP * tangents * (gaps * tangents).sum(axis=2, keepdims=True)
        chords = np.diff(samples, axis=1)
        sizes = np.linalg.norm(chords, axis=2)
        lengths, speeds = sizes.sum(axis=1), sizes / np.diff(self.steps)
        allowed = relative * lengths + absolute + 4 * self.shape.noise
        close = np.linalg.norm(gaps, axis=2).max(axis=1) <= allowed
        steady = (speeds.max(axis=1) <= SPEEDS * speeds.min(axis=1)) | (lengths < STANDSTILL * self.length)
        return close & steady & (_angles(chords).sum(axis=1) <= TURN_SLACK * max(self.turn, TURN))

    def _bisect(self, spans: Array, relative: float, absolute: float) -> tuple[Array, Array]:
        """Halves pieces until they fit. The halves crowd round a spline's knots, and so find them."""
        done: list[tuple[Array, Array]] = []
        while len(spans):
            samples = self._sample(spans)
            tiny = np.ptp(samples, axis=1).max(axis=1) < SHORTEST_PIECE * self.length + 100 * self.shape.noise
            good = self._fits(samples, relative, absolute) | tiny | (len(spans) > MOST_PIECES)
            done.append((spans[good], samples[good]))
            spans = (spans[~good] @ [[1, 0.5, 0.5, 0], [0, 0.5, 0.5, 1]]).reshape(-1, 2)
        spans, samples = (np.concatenate(parts) for parts in zip(*done, strict=True))
        order = np.argsort(spans[:, 0])
        return spans[order], samples[order]

    def _merge(self, spans: Array, samples: Array) -> Array:
        """Joins runs of these pieces, each as long as fits. The pieces stand in for the curve."""

        def fits(start: int | Array, stop: int | Array) -> Array:
            places = self._places(np.column_stack(np.broadcast_arrays(ends[start], ends[stop])))
            piece = np.searchsorted(spans[:, 0], places, side="right").clip(1) - 1
            share = ((places - spans[piece, 0]) / (spans[piece, 1] - spans[piece, 0])).ravel()
            shapes = simplex.shapes(DEGREE, np.column_stack([1 - share, share]))
            near = samples[piece.ravel()]
            points = np.einsum("pn,pnx->px", shapes, near - near[:, :1]) + near[:, 0]
            return self._fits(points.reshape(*places.shape, 3), self.accuracy)

        ends, chosen = np.append(spans[:, 0], 1), [0]
        while chosen[-1] < len(spans):
            reach = chosen[-1] + 1
            while len(stops := np.arange(reach + 1, min(reach + 1 + WINDOW, len(ends)))):
                good = stops[fits(chosen[-1], stops)]
                reach = good.max(initial=reach)
                if reach < stops[-1] - OVERLAP or reach == len(spans) or not len(good):
                    break
            chosen.append(int(reach))
        if len(chosen) > 2:  # what is left at the end may be a sliver
            middles = np.arange(chosen[-3] + 1, len(spans))
            middles = middles[fits(chosen[-3], middles) & fits(middles, len(spans))]
            if len(middles):
                chosen[-2] = middles[np.abs(ends[middles] - (ends[chosen[-3]] + 1) / 2).argmin()]
        return ends[chosen]


def _length(points: Array) -> Array:
    """Of the polygon through (…, point, axis)."""
    return np.linalg.norm(np.diff(points, axis=-2), axis=-1).sum(axis=-1)


def _angles(chords: Array) -> Array:
    """Between successive chords."""
    before, after = chords[..., :-1, :], chords[..., 1:, :]
    return np.arctan2(np.linalg.norm(np.cross(before, after), axis=-1), (before * after).sum(axis=-1))


def feet(ends: Array, points: Array) -> tuple[Array, Array]:
    """Where each point is nearest to its chord, (row, 2, axis), as a share of it; and how far it is."""
    along, offset = ends[:, 1] - ends[:, 0], points - ends[:, 0]
    share = ((offset * along).sum(axis=1) / ((along**2).sum(axis=1) + TINY)).clip(0, 1)
    return share, np.linalg.norm(offset - share[:, None] * along, axis=1)


def graded(shape: Shape, segments: Segments, steepness: float) -> Segments:
    """Splits segments that are long beside a small one, and arcs whose chord would cut off a vertex."""
    growth = steepness * GROWTH
    for _ in range(GRADING_ROUNDS):
        lengths, points = segments.lengths, segments.points
        own, other = _neighbours(points[:, 1], NEAR * lengths)
        chords = points[own][:, ::2]
        fractions = np.zeros(len(lengths))

        share, distance = feet(chords, points[other, 1])
        gap = np.maximum(distance - lengths[other] / 2, 0)
        excess = lengths[own] / (growth * lengths[other] + (growth - 1) * gap)
        worst = np.argsort(excess, kind="stable")[np.sort(excess) > 1 + TIE]  # the last one written stays
        fractions[own[worst]] = np.where(share < OFF_END, CUT, np.where(share > 1 - OFF_END, 1 - CUT, 0.5))[
            worst
        ]

        bulge = feet(points[:, ::2], points[:, 1])[1][own]
        for end in (0, 2):
            share, distance = feet(chords, points[other, end])
            inside = (distance < CLEARANCE * share * (1 - share) * bulge) & (np.abs(share - 0.5) < OWN_END)
            fractions[own[inside]] = share[inside].clip(OFF_END, 1 - OFF_END)

        fractions[lengths < SHORTEST * shape.extent] = 0
        if not fractions.any():
            break
        segments = segments.split(shape, fractions)
    return segments


def _neighbours(centres: Array, radii: Array) -> tuple[Array, Array]:
    """Pairs in which the second centre is within the first's radius, or the other way about."""
    if len(centres) <= DIRECT:
        own, other = np.nonzero(np.linalg.norm(centres[:, None] - centres, axis=2) < radii[:, None])
    else:
        own, other = in_balls(scipy.spatial.KDTree(centres), centres, radii)
    own, other = own[own != other], other[own != other]
    return np.concatenate([own, other]), np.concatenate([other, own])
