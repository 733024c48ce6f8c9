"""A family's error estimate: its eigenvalues beside finite elements on the true geometry."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from basisgen.families.patch import Member
from basisgen.families.shapes import Shapes
from basisgen.families.spectrum import Code, Spectrum
from basisgen.families.survey import Survey
from basisgen.mesh.domain import Domain
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.progress import Bar
from basisgen.support.workers import for_each

SAFETY = 2.0  # the worst point of a patch is seldom one of those that were tried
NEIGHBOUR, ANY_MODE = 0.5, 0.1  # of the next mode's error, and of the worst: the least that a mode claims


@dataclass(frozen=True, eq=False)
class Fit:
    spectrum: Spectrum
    errors: Array  # (mode,)
    hard: list[Array]  # points at which the solver itself falls short, for the next round's survey


class Checks(NamedTuple):
    points: Array  # (point, parameter)
    eigenvalues: Array  # (point, mode)
    errors: Array  # (point, mode): the finite elements' own

    @staticmethod
    def of(survey: Survey, member: Member) -> "Checks":
        return Checks(member.point[None], member.reference.values[None], survey.own_errors(member)[None])

    @staticmethod
    def joined(parts: list["Checks"]) -> "Checks":
        return Checks(*map(np.vstack, zip(*parts, strict=True)))

    @staticmethod
    def solved(shapes: Shapes, survey: Survey, points: Array, deadline: Deadline, bar: Bar) -> "Checks":
        """Each refines the shared mesh, if that does not suit it."""
        patch, count = survey.patch, len(survey.code.zero)
        accuracy = survey.accuracy * (1 if patch.elements is None else 2)

        def solve(place: tuple[Array, Domain]) -> Checks:
            return Checks.of(survey, patch.solved(place[0], count, accuracy, deadline, place[1]))

        bar.describe(f"Checking at {len(points)} new values")
        return Checks.joined(for_each(solve, zip(points, shapes.true(patch.box, points), strict=True), bar))

    def gaps(self, code: Code, eigenvalues: Array, rows: slice | Array = slice(None)) -> Array:
        return np.abs(eigenvalues - self.eigenvalues[rows]) / code.scales(self.eigenvalues[rows])

    def each(self, spectrum: Spectrum) -> Array:
        """(point, mode): the error that each check implies."""
        return SAFETY * self.gaps(spectrum.code, spectrum(self.points)) + self.errors

    def estimate(self, spectrum: Spectrum) -> Array:
        """(mode,). Between the checks a mode may trade places with a neighbour, and so take its error."""
        worst = self.each(spectrum).max(axis=0)
        padded = NEIGHBOUR * np.pad(worst, 1, "edge")
        return np.max([worst, padded[2:], padded[:-2]], axis=0).clip(min=ANY_MODE * worst.max())
