"""Eigenvalues at any point of a box, from a small interpolated matrix.

Sorted eigenvalues have kinks where they cross, but the resolvent (K + σM)⁻¹ does not. Its small symmetric
matrix H is what is interpolated, as log(H/s + δ) and log s for a smooth scale s. A symmetric matrix has real
eigenvalues, each off by at most the interpolant's error, so there is no mass matrix to turn indefinite.
"""

from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np

from basisgen.families.parameters import Box
from basisgen.numerics.interpolation import Interpolant
from basisgen.support.arrays import Array, blocks
from basisgen.support.progress import progress_bar
from basisgen.support.workers import for_each

PARALLEL = 8  # blocks of points: fewer are not worth the threads and a progress bar
FAINTEST = 1e-9  # of δ: keeps an eigenvalue finite where the interpolant undershoots


@dataclass(frozen=True, eq=False)
class Code:
    """How the first eigenvalues are written as smooth numbers, and what their errors are relative to."""

    shift: float  # σ
    floors: Array  # (mode,): an error is relative to the eigenvalue, or to this if it is larger
    zero: Array  # (mode,): true for the modes of a free body, which are zero throughout
    offset: float = 1.0  # δ

    def scales(self, eigenvalues: Array) -> Array:
        return np.maximum(np.abs(eigenvalues), self.floors)

    def encode(self, inverses: Array, vectors: Array) -> Array:
        """From the eigenpairs of H: (entry,)."""
        scale = smooth_scale(inverses)
        matrix = (vectors * np.log(inverses / scale + self.offset)) @ vectors.T
        return np.append(matrix[_lower(len(matrix))], np.log(scale))

    def decode(self, entries: Array) -> Array:
        """(point, entry) -> (point, mode), ascending."""
        size = isqrt(2 * (entries.shape[1] - 1))
        matrices = np.zeros((len(entries), size, size))
        matrices[:, *_lower(size)] = entries[:, :-1]
        levels = np.linalg.eigvalsh(matrices)[:, ::-1][:, : len(self.zero)]
        inverses = np.maximum(np.exp(levels.clip(max=50)) - self.offset, FAINTEST * self.offset)
        eigenvalues = np.exp(-entries[:, -1:].clip(-600, 600)) / inverses - self.shift
        return np.sort(np.where(self.zero, 0.0, eigenvalues), axis=1)


def smooth_scale(inverses: Array) -> float:
    """Near the largest, but with no kink where that changes hands."""
    return float(inverses.max() * ((inverses / inverses.max()) ** 4).sum() ** 0.25)


@cache
def _lower(size: int) -> tuple[Array, Array]:
    return np.tril_indices(size)


@dataclass(frozen=True, eq=False)
class Spectrum:
    box: Box
    code: Code
    interpolant: Interpolant  # in a box of one point, its one term is the eigenvalues themselves

    def __call__(self, points: Array) -> Array:
        """(point, parameter) -> (point, mode)"""
        if not self.box.dimension:
            return np.tile(self.interpolant.terms, (len(points), 1))
        units, result = self.box.to_unit(points), np.empty((len(points), len(self.code.zero)))

        def fill(block: slice) -> None:
            result[block] = self.code.decode(self.interpolant(units[block]))

        parts = list(blocks(len(points), sum(self.interpolant.terms.shape), 1_000_000))
        if len(parts) < PARALLEL:
            for block in parts:
                fill(block)
        else:
            with progress_bar("Evaluating", len(parts)) as bar:
                for_each(fill, parts, bar)
        return result


def patch_numbers(boxes: list[Box], points: Array) -> Array:
    """(point,): the first box that holds each."""
    numbers = np.zeros(len(points), dtype=int)
    for number in reversed(range(len(boxes))):
        numbers[boxes[number].holds(points)] = number
    return numbers


def eigenvalues_of(spectra: tuple[Spectrum, ...], points: Array) -> Array:
    """(point, parameter) -> (point, mode)"""
    if len(spectra) == 1:
        return spectra[0](points)
    numbers = patch_numbers([spectrum.box for spectrum in spectra], points)
    result = np.empty((len(points), len(spectra[0].code.zero)))
    for number in np.unique(numbers):
        result[numbers == number] = spectra[number](points[numbers == number])
    return result
