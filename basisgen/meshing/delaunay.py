"""Adds the few points that a plane's triangles need to be well shaped, leaving its segments whole.

This is Delaunay refinement with off-centres (A. Üngör, Computational Geometry 42, 2009), which grades much
more steeply than gmsh does. Points are complex numbers.
"""

import heapq
from cmath import phase
from collections.abc import Iterator
from math import radians

import numpy as np

from basisgen.support.arrays import Array

SLENDER = 1.5  # the greatest circumradius over shortest side: angles of 19 degrees or more
REACHES = (2.6, 1.4)  # of a new point from a short side, in such sides: nearly as slender as may be, or safe
BLUNT = radians(125)  # the widest angle: the error of a gradient grows without bound toward 180 degrees
FLAT = 3.1  # radians: a new triangle with this angle would have no area
COCIRCULAR = 3.1416  # just over π, so that rounding cannot flip a rectangle's diagonal for ever
ROOM = 0.9  # of the short side, round a new point: sides barely shrink, so the refinement ends
CURVED = 0.01  # radians: a wall that bulges less cannot fold a triangle of these shapes
CLEARANCE = 1.8  # times a wall's bulge: the least angle from its chord to an edge. At 1 the cell would fold

Edge = tuple[int, int]
Triangle = tuple[int, int, int]


def _angle(apex: complex, a: complex, b: complex) -> float:
    """From a to b, anticlockwise."""
    return phase((b - apex) * (a - apex).conjugate())


class Triangulation:
    """`walls` holds the edges that must stay, both ways round, with the angle by which each bulges left."""

    def __init__(
        self, points: list[complex], triangles: Array, walls: dict[Edge, float], slender: float
    ) -> None:
        self.points, self.walls, self.slender = points, walls, slender
        self.apex: dict[Edge, int] = {}  # the third vertex of the triangle on an edge's left
        for a, b, c in triangles.tolist():
            self._add(*((a, b, c) if _angle(points[a], points[b], points[c]) > 0 else (a, c, b)))
        self.sound = len(self.apex) == 3 * len(triangles)

    @property
    def triangles(self) -> list[Triangle]:
        return [(a, b, c) for (a, b), c in self.apex.items() if a < b and a < c]

    def _add(self, a: int, b: int, c: int) -> None:
        self.apex[a, b], self.apex[b, c], self.apex[c, a] = c, a, b

    def _remove(self, a: int, b: int, c: int) -> None:
        del self.apex[a, b], self.apex[b, c], self.apex[c, a]

    def _circle(self, a: int, b: int, c: int) -> tuple[complex, float]:
        u, v = self.points[b] - self.points[a], self.points[c] - self.points[a]
        twice = (u.conjugate() * v).imag or 1e-17 * abs(u * v)
        offset = 1j * (u * abs(v) ** 2 - v * abs(u) ** 2) / (2 * twice)
        return self.points[a] + offset, abs(offset)

    def flip(self) -> None:
        """Until every edge that is not a wall is Delaunay."""
        points, pending = self.points, list(self.apex)
        while pending:
            a, b = pending.pop()
            if (a, b) in self.walls or (a, b) not in self.apex or (b, a) not in self.apex:
                continue
            c, d = self.apex[a, b], self.apex[b, a]
            opposite = _angle(points[c], points[a], points[b]), _angle(points[d], points[b], points[a])
            if abs(opposite[0]) + abs(opposite[1]) > COCIRCULAR:
                self._remove(a, b, c)
                self._remove(b, a, d)
                self._add(a, d, c)
                self._add(d, b, c)
                pending += [(a, d), (d, b), (b, c), (c, a)]

    def refine(self, longest: float) -> None:
        queue = list(self._faults(self.triangles, longest))
        heapq.heapify(queue)
        while queue:
            _, a, b, c = heapq.heappop(queue)
            if self.apex.get((a, b)) != c:
                continue
            centre, radius = self._circle(a, b, c)
            side, middle = abs(self.points[b] - self.points[a]), (self.points[a] + self.points[b]) / 2
            reach = abs(centre - middle)
            for distance in sorted({min(reach, sides * side) for sides in REACHES}, reverse=True):
                point = middle + (centre - middle) * distance / (reach or 1)
                if made := self._insert(point, (a, b, c), ROOM * min(side, radius)):
                    for entry in self._faults(made, longest):
                        heapq.heappush(queue, entry)
                    break

    def _faults(self, triangles: list[Triangle], longest: float) -> Iterator[tuple[float, int, int, int]]:
        """An entry for the queue for each bad one: its shortest side's length, and that side first."""
        for triangle in triangles:
            rotations = [triangle[i:] + triangle[:i] for i in range(3)]
            sides = [abs(self.points[a] - self.points[b]) for a, b, _ in rotations]
            a, b, c = rotations[sides.index(min(sides))]
            far, one, other = (self.points[vertex] for vertex in rotations[sides.index(max(sides))][::-1])
            slender = self._circle(a, b, c)[1] > self.slender * min(sides)
            slender &= not ((b, c) in self.walls and (c, a) in self.walls)  # the shape's own sharp corner
            if slender or max(sides) > longest or abs(_angle(far, one, other)) > BLUNT:
                yield float(np.float32(min(sides))), a, b, c

    def _grazes(self, point: complex, a: int, b: int) -> bool:
        """Whether a line from the point to an end of this edge would run close along its curve."""
        bulge, first, second = self.walls.get((a, b), 0), self.points[a], self.points[b]
        return (
            bulge > CURVED
            and min(_angle(first, second, point), _angle(second, point, first)) < CLEARANCE * bulge
        )

    def _insert(self, point: complex, start: Triangle, room: float) -> list[Triangle]:
        """Returns the new triangles; none if the point is outside, or too near a wall or a vertex."""
        a, b, c = start
        cavity, rim, pending, seen = [start], [], [(a, b), (b, c), (c, a)], {a, b, c}
        while pending:
            a, b = pending.pop()
            if (a, b) not in self.walls and (c := self.apex.get((b, a), a)) not in seen:
                centre, radius = self._circle(b, a, c)
                clear = not (self._grazes(point, a, c) or self._grazes(point, c, b))
                if abs(point - centre) < radius * (1 + 1e-9) and clear:
                    cavity.append((b, a, c))
                    seen.add(c)
                    pending += [(a, c), (c, b)]
                    continue
            first, second = self.points[a], self.points[b]
            opening = _angle(point, first, second)
            if not 0 < opening < (BLUNT if (a, b) in self.walls else FLAT) or abs(point - first) < room:
                return []
            if self._grazes(point, a, b):
                return []
            rim.append((a, b))
        for triangle in cavity:
            self._remove(*triangle)
        made = [(a, b, len(self.points)) for a, b in rim]
        self.points.append(point)
        for triangle in made:
            self._add(*triangle)
        return made


def refine_plane(
    points: Array, triangles: Array, lines: Array, middles: Array, longest: float, steepness: float
) -> tuple[Array, Array]:
    """The new points, and all the triangles. `middles` are halfway along the arcs of `lines`."""
    used, local = np.unique(triangles, return_inverse=True)
    centre = points[used].mean(axis=0)
    axes = np.linalg.svd(points[used] - centre, full_matrices=False)[2][:2]
    inside = np.isin(lines, used).all(axis=1)
    flat, halfway = (((x - centre) @ axes.T @ [1, 1j]).tolist() for x in (points[used], middles[inside]))
    walls = {}
    for (a, b), middle in zip(np.searchsorted(used, lines[inside]).tolist(), halfway, strict=True):
        walls[a, b] = 2 * _angle(flat[a], flat[b], middle)
        walls[b, a] = -walls[a, b]
    mesh = Triangulation(flat, local.reshape(-1, 3), walls, steepness * SLENDER)
    if not mesh.sound:
        return np.zeros((0, 3)), triangles
    mesh.flip()
    mesh.refine(longest)
    added = np.array(mesh.points[len(used) :], dtype=complex)
    numbers = np.concatenate([used, len(points) + np.arange(len(added))])
    return centre + np.column_stack([added.real, added.imag]) @ axes, np.sort(numbers[mesh.triangles], axis=1)
