"""Divides a shape's curves into the fewest segments that are accurate and graded in length."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from basisgen.cad.shape import Shape
from basisgen.mesh import simplex
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

TURN = np.pi / 4  # the most that a segment may turn
GROWTH = 3.5  # the most that a segment may exceed its neighbour; a gap between them allows more
DEGREE = 12  # a curve is sampled at the nodes of this order
ANALYTIC = ("Circle", "Ellipse")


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
        return np.linalg.norm(np.diff(self.points, axis=1), axis=2).sum(axis=1)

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
        length = float(np.linalg.norm(np.diff(outline, axis=0), axis=1).sum())
        if length <= 1e-10 * shape.extent:  # a sphere's pole
            continue
        if tag not in shape.curved_curves and shape.types[1, tag] == "Line":
            breaks = np.linspace(0, 1, int(np.ceil(length / longest[tag] - 1e-6)) + 1)
        else:
            breaks = _Curve(shape, tag, order, accuracy, turn).breaks(longest[tag])
        curves += [tag] * (len(breaks) - 1)
        spans.append(np.column_stack([breaks[:-1], breaks[1:]]))
    if not curves:
        raise InputError(f"The curves of {shape.name} have no length.")
    segments = Segments.of(shape, np.array(curves), np.concatenate(spans))
    limit = np.vectorize(longest.get)
    while (long := segments.lengths > 1.3 * limit(segments.curves)).any():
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
        self.dense = shape.on_curves(np.array([tag]), np.linspace(0, 1, 193)[None])[0]
        self.length = float(np.linalg.norm(np.diff(self.dense, axis=0), axis=1).sum())

    def breaks(self, longest: float) -> Array:
        chords = np.diff(self.dense, axis=0)
        turns = np.pad(_angles(chords), 1, mode="edge")
        cost = np.maximum((turns[1:] + turns[:-1]) / 2 / self.turn, np.linalg.norm(chords, axis=1) / longest)
        total = np.concatenate([[0], np.cumsum(cost)])
        even = np.linspace(0, total[-1], max(int(np.ceil(total[-1] - 0.02)), 1) + 1)
        breaks = np.interp(even, total, np.linspace(0, 1, len(total)))
        if self.shape.types[1, self.tag] == "Circle":
            breaks = np.linspace(0, 1, len(breaks))
        spans = np.column_stack([breaks[:-1], breaks[1:]])
        if self._fits(self._sample(spans), self.accuracy).all():
            return breaks
        if self.shape.types[1, self.tag] in ANALYTIC:
            return np.append(self._bisect(spans, self.accuracy, 0)[0][:, 0], 1)
        return self._merge(*self._bisect(np.array([[0.0, 1.0]]), 0, 1e-4 * self.accuracy * self.length))

    def _places(self, spans: Array) -> Array:
        return spans[:, :1] * (1 - self.steps) + spans[:, 1:] * self.steps

    def _sample(self, spans: Array) -> Array:
        return self.shape.on_curves(np.full(len(spans), self.tag), self._places(spans))

    def _fits(self, samples: Array, relative: float, absolute: float = 0) -> Array:
        """Whether each piece is close to a polynomial, turns little, and keeps an even speed."""
        miss, slope = _tables(self.order)
        samples = samples - samples[:, :1]
        gaps, tangents = miss @ samples, slope @ samples
        if not absolute:  # a slip along the curve does not change its shape
            tangents /= np.linalg.norm(tangents, axis=2, keepdims=True) + 1e-300
            gaps -= 0.99 * tangents * (gaps * tangents).sum(axis=2, keepdims=True)
        chords = np.diff(samples, axis=1)
        sizes = np.linalg.norm(chords, axis=2)
        lengths, speeds = sizes.sum(axis=1), sizes / np.diff(self.steps)
        close = (
            np.linalg.norm(gaps, axis=2).max(axis=1) <= relative * lengths + absolute + 4 * self.shape.noise
        )
        steady = (speeds.max(axis=1) <= 3 * speeds.min(axis=1)) | (lengths < 2e-3 * self.length)
        return close & steady & (_angles(chords).sum(axis=1) <= 1.1 * max(self.turn, TURN))

    def _bisect(self, spans: Array, relative: float, absolute: float) -> tuple[Array, Array]:
        """Halves pieces until they fit. The halves crowd round a spline's knots, and so find them."""
        done: list[tuple[Array, Array]] = []
        while len(spans):
            samples = self._sample(spans)
            tiny = np.ptp(samples, axis=1).max(axis=1) < 1e-11 * self.length + 100 * self.shape.noise
            good = self._fits(samples, relative, absolute) | tiny | (len(spans) > 20_000)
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
            while len(stops := np.arange(reach + 1, min(reach + 65, len(ends)))):
                good = stops[fits(chosen[-1], stops)]
                reach = good.max(initial=reach)
                if reach < stops[-1] - 8 or reach == len(spans) or not len(good):
                    break
            chosen.append(int(reach))
        if len(chosen) > 2:  # what is left at the end may be a sliver
            middles = np.arange(chosen[-3] + 1, len(spans))
            middles = middles[fits(chosen[-3], middles) & fits(middles, len(spans))]
            if len(middles):
                chosen[-2] = middles[np.abs(ends[middles] - (ends[chosen[-3]] + 1) / 2).argmin()]
        return ends[chosen]


def _angles(chords: Array) -> Array:
    """Between successive chords."""
    before, after = chords[..., :-1, :], chords[..., 1:, :]
    return np.arctan2(np.linalg.norm(np.cross(before, after), axis=-1), (before * after).sum(axis=-1))


def feet(ends: Array, points: Array) -> tuple[Array, Array]:
    """Where each point is nearest to its chord, (row, 2, axis), as a share of it; and how far it is."""
    along, offset = ends[:, 1] - ends[:, 0], points - ends[:, 0]
    share = ((offset * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300)).clip(0, 1)
    return share, np.linalg.norm(offset - share[:, None] * along, axis=1)


def graded(shape: Shape, segments: Segments, steepness: float = 1.0) -> Segments:
    """Splits segments that are long beside a small one, and arcs whose chord would cut off a vertex."""
    growth = steepness * GROWTH
    for _ in range(60):
        lengths, points = segments.lengths, segments.points
        own, other = _neighbours(points[:, 1], 0.9 * lengths)
        chords = points[own][:, ::2]
        fractions = np.zeros(len(lengths))

        share, distance = feet(chords, points[other, 1])
        gap = np.maximum(distance - lengths[other] / 2, 0)
        excess = lengths[own] / (growth * lengths[other] + (growth - 1) * gap)
        worst = np.argsort(excess, kind="stable")[np.sort(excess) > 1 + 1e-6]  # the last one written stays
        fractions[own[worst]] = np.where(share < 0.2, 0.3, np.where(share > 0.8, 0.7, 0.5))[worst]

        bulge = feet(points[:, ::2], points[:, 1])[1][own]
        for end in (0, 2):
            share, distance = feet(chords, points[other, end])
            inside = (distance < 6 * share * (1 - share) * bulge) & (np.abs(share - 0.5) < 0.48)
            fractions[own[inside]] = share[inside].clip(0.2, 0.8)

        fractions[lengths < 1e-7 * shape.extent] = 0
        if not fractions.any():
            break
        segments = segments.split(shape, fractions)
    return segments


def _neighbours(centres: Array, radii: Array) -> tuple[Array, Array]:
    """Pairs in which the second centre is within the first's radius, or the other way about."""
    if len(centres) <= 400:
        near = np.linalg.norm(centres[:, None] - centres, axis=2) < radii[:, None]
        own, other = np.nonzero(near)
    else:
        from scipy.spatial import KDTree

        found = KDTree(centres).query_ball_point(centres, radii, return_sorted=True)
        own, other = np.repeat(np.arange(len(found)), [len(row) for row in found]), np.concatenate(found)
    own, other = own[own != other], other[own != other]
    return np.concatenate([own, other]), np.concatenate([other, own])
