"""Meshes periodic walls alike: first their curves' segments, and then their surfaces' triangles."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy

from basisgen.cad.shape import Shape
from basisgen.mesh.domain import Domain
from basisgen.mesh.joins import Pairs, Unmatched, find_joins, in_space, joined
from basisgen.meshing.segments import CHORDS, Segments
from basisgen.meshing.skeleton import Skeleton
from basisgen.support.arrays import TINY, Array

SAME = 3e-5  # of the extent: nearer points are one. The motion was found on a mesh, and has its error
CROWDING = 0.4  # of the segments beside it: a break this near one from the other wall gives way to that
NEWTON_STEPS, DIFFERENCE = 4, 1e-7  # toward a curve's nearest point, from a chord's middle; and for its slope


@dataclass(frozen=True, eq=False)
class Seam:
    """A `Join`, in a shape's own tags and coordinates."""

    sides: tuple[list[int], ...]
    turn: Array
    shift: Array

    def __call__(self, points: Array) -> Array:
        return points @ self.turn.T + self.shift

    @property
    def backward(self) -> "Seam":
        return Seam(self.sides[::-1], self.turn.T, -self.shift @ self.turn)


def seams_of(shape: Shape, factor: float, domain: Domain, pairs: Pairs) -> list[Seam]:
    """From a first mesh of the shape. There are none if its periodic walls happen to match already."""
    joins, frame = find_joins(domain, pairs), domain.mesh.frame
    with suppress(Unmatched):
        joined(domain, joins)
        return []
    axes, origin, seams = in_space(frame.axes), factor * in_space(frame.origin) - shape.origin, []
    tags = shape.tags[shape.dimension - 1]
    for join in joins:
        turn = np.eye(3) + axes.T @ (join.turn - np.eye(len(axes))) @ axes
        sides = tuple([tag for tag in tags if tag + 1 - min(1, *tags) in side] for side in join.labels)
        seams.append(Seam(sides, turn, origin - turn @ origin + factor * join.shift @ axes))
    return seams


def divided_alike(shape: Shape, segments: Segments, seams: Sequence[Seam]) -> Segments:
    """Each break on a periodic wall is repeated on every curve that the seams take it to."""
    if not seams:
        return segments

    def curves(side: list[int]) -> list[int]:
        tags = side if shape.dimension == 2 else [tag for face in side for tag in shape.borders[2, face]]
        return np.intersect1d(tags, segments.curves).tolist()

    def at(tag: int, shares: Array) -> Array:
        return shape.on_curves(np.array([tag]), shares[None])[0]

    def gaps(tag: int, points: Array) -> Array:
        return np.linalg.norm(points[:, None] - at(tag, breaks[tag]), axis=2).min(axis=1)

    @cache
    def samples(tag: int) -> tuple[Array, float]:
        points = at(tag, (np.arange(CHORDS) + 0.5) / CHORDS)
        return points, np.linalg.norm(np.diff(points, axis=0), axis=1).max() + near

    def places(tag: int, points: Array) -> Array:
        """Of those points that lie on this curve, and are not yet breaks of it."""
        distances = np.linalg.norm(points[:, None] - samples(tag)[0], axis=2)
        close = distances.min(axis=1) < samples(tag)[1]
        points, shares = points[close], (distances[close].argmin(axis=1) + 0.5) / CHORDS
        if not close.any():
            return shares
        for _ in range(NEWTON_STEPS):
            steps, here = np.where(shares > 0.5, -DIFFERENCE, DIFFERENCE), at(tag, shares)
            slopes = (at(tag, shares + steps) - here) / steps[:, None]
            shares = (shares + ((points - here) * slopes).sum(1) / ((slopes**2).sum(1) + TINY)).clip(0, 1)
        new = (np.linalg.norm(at(tag, shares) - points, axis=1) < near) & (gaps(tag, points) > near)
        return shares[new][np.unique(shares[new].round(9), return_index=True)[1]]

    def repeat(tag: int, shares: Array) -> None:
        if len(shares):
            breaks[tag], points = np.union1d(breaks[tag], shares), at(tag, shares)
            for seam, sources, targets in moves:
                for target in targets * (tag in sources):
                    repeat(target, places(target, seam(points)))

    near = SAME * shape.extent
    moves = [
        (each, curves(each.sides[0]), curves(each.sides[1]))
        for seam in seams
        for each in (seam, seam.backward)
    ]
    breaks = {tag: np.array([0.0, 1.0]) for _, sources, _ in moves for tag in sources}
    for tag in breaks:
        repeat(tag, np.array([0.0, 1.0]))
    for tag in sorted(breaks, key=lambda tag: segments.lengths[segments.curves == tag].mean()):
        own = np.flatnonzero(segments.curves == tag)
        room = CROWDING * np.minimum(segments.lengths[own[1:]], segments.lengths[own[:-1]])
        repeat(tag, segments.spans[own[1:], 0][gaps(tag, segments.points[own[1:], 0]) > room])
    kept = ~np.isin(segments.curves, list(breaks))
    tags = [segments.curves[kept], *(np.full(len(shares) - 1, tag) for tag, shares in breaks.items())]
    spans = [segments.spans[kept], *(np.column_stack([each[:-1], each[1:]]) for each in breaks.values())]
    return Segments.of(shape, np.concatenate(tags), np.concatenate(spans))


def covered_alike(shape: Shape, skeleton: Skeleton, seams: Sequence[Seam]) -> Skeleton:
    """Each surface of a solid's second wall takes the triangles of the first wall's that has its outline."""
    points, triangles, surfaces = skeleton.points, skeleton.triangles, skeleton.surfaces
    for seam in seams:
        rims = {tag: np.intersect1d(triangles[surfaces == tag], skeleton.lines) for tag in seam.sides[1]}
        rim = np.unique(np.concatenate(list(rims.values())))
        for tag in seam.sides[0]:
            own, local = np.unique(triangles[surfaces == tag], return_inverse=True)
            images, inner = seam(points[own]), ~np.isin(own, skeleton.lines)
            twins = rim[scipy.spatial.KDTree(points[rim]).query(images)[1]]
            found = [other for other in rims if np.array_equal(rims[other], np.sort(twins[~inner]))]
            if found:  # or else the walls differ, which the finished mesh shows
                twins[inner], kept = len(points) + np.arange(inner.sum()), surfaces != found[0]
                points = np.vstack(
                    [points, shape.nearest(found[0], images[inner])[0]] if inner.any() else [points]
                )
                triangles = np.vstack([triangles[kept], np.sort(twins[local].reshape(-1, 3))])
                surfaces = np.append(surfaces[kept], np.full(len(triangles) - kept.sum(), found[0]))
    return replace(
        skeleton, points=points, cells=triangles, regions=surfaces, triangles=triangles, surfaces=surfaces
    )
