"""Coordinates that are the same on both sides of every periodic wall, so that functions of them repeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from basisgen.mesh.joins import MATCHING, Join, tied_points
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import network_inputs

UNWRAPPED = "it repeats only along a lattice of translations, or round one axis and along it"
OFF_AXIS = 1e-100  # the angle has no derivative on the axis itself


@dataclass(frozen=True, eq=False)
class Wrapping:
    """Each translation is rolled into a circle, and a sector into a cone, which keeps lengths about the same.

    Its arrays are numpy's or torch's, and its points are a network's inputs.
    """

    straight: Any  # (axis, coordinate): the directions that stay as they are
    waves: Any  # (axis, translation): wave vectors
    plane: Any  # (axis, 2 or 0): of a rotation, with the sector about its first direction
    centre: Any  # (axis,): a point of the rotation's axis
    repeats: Any  # (): a full turn over the sector's angle

    @staticmethod
    def of(mesh: Mesh, joins: Sequence[Join]) -> "Wrapping | None":
        """None unless the joins are a lattice of translations, or one rotation and a translation along it."""
        size, plane, centre, angle = mesh.axes, np.zeros((mesh.axes, 0)), np.zeros(mesh.axes), 2 * np.pi
        for join in joins:
            if join.axes is not None and join.centre is not None and join.angle < angle:
                cos, sin, angle = np.cos(join.angle / 2), np.sin(join.angle / 2), join.angle
                plane = join.axes[:2, :size].T @ [[cos, -sin], [sin, cos]]
                centre = (join.centre[:size] - mesh.bounds.mean(axis=0)) / mesh.unit
        shifts = np.reshape([join.shift / mesh.unit for join in joins if not join.angle], (-1, size))
        rank = np.linalg.matrix_rank(shifts, MATCHING) if len(shifts) else 0
        sides = [network_inputs(side)[0] for side in tied_points(mesh, np.eye(mesh.dimension))]
        for chosen in combinations(range(len(shifts)), rank):
            waves = 2 * np.pi * np.linalg.pinv(basis := shifts[list(chosen)])
            rest = np.eye(size) - plane @ plane.T - waves @ basis / (2 * np.pi)
            straight, sizes, _ = scipy.linalg.qr(rest.round(9), pivoting=True)
            straight = (straight * np.sign(sizes.diagonal()))[:, : max(size - rank - plane.shape[1], 0)]
            found = Wrapping(straight, waves, plane, centre, np.array(2 * np.pi / angle))
            if np.abs(found(sides[0])[0] - found(sides[1])[0]).max() < 10 * MATCHING:
                return found
        return None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.straight.shape[1] + 2 * self.waves.shape[1] + 3 * bool(self.plane.shape[1])

    def __call__(self, points: Any, library: Any = np) -> tuple[Any, Any]:
        """(point, axis) -> coordinates (point, coordinate), and their slopes (point, axis, coordinate)."""
        phases, radii = points @ self.waves, (self.waves**2).sum(0) ** -0.5
        cos, sin = radii * library.cos(phases), radii * library.sin(phases)
        values = [points @ self.straight, cos, sin]
        slopes = [
            self.straight + 0 * points[..., None],
            -sin[:, None] * self.waves,
            cos[:, None] * self.waves,
        ]
        if self.plane.shape[1]:
            radius, angle, outward, around = self.polar(points, library)
            cos, sin = library.cos(self.repeats * angle), library.sin(self.repeats * angle)
            values += [radius, radius * cos / self.repeats, radius * sin / self.repeats]
            turned = outward * cos / self.repeats - around * sin, outward * sin / self.repeats + around * cos
            slopes += [slope[..., None] for slope in (outward, *turned)]
        return library.concatenate(values, axis=1), library.concatenate(slopes, axis=2)

    def polar(self, points: Any, library: Any = np) -> tuple[Any, Any, Any, Any]:
        """The radius and the angle (point, 1), and the directions in which each grows (point, axis)."""
        arms, (first, second) = (points - self.centre) @ self.plane, self.plane.T
        x, y = arms[:, :1] + OFF_AXIS, arms[:, 1:]
        radius = library.hypot(x, y)
        return (
            radius,
            library.arctan2(y, x),
            (x * first + y * second) / radius,
            (x * second - y * first) / radius,
        )
