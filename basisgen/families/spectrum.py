"""Eigenvalues, and their derivatives, at any point of a box."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np

from basisgen.families.parameters import Box
from basisgen.numerics.interpolation import Interpolant
from basisgen.support.arrays import Array, blocks
from basisgen.support.progress import progress_bar
from basisgen.support.threads import in_parallel

MANY = 200  # blocks of points: fewer are not worth a progress bar
STEP = 1e-4  # of a range, for a difference: its own error and rounding are then both near 1e-8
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
class Spectrum(ABC):
    """Eigenvalues over a box, as a smooth function but for the kinks where they cross."""

    box: Box
    code: Code

    @property
    @abstractmethod
    def numbers_each(self) -> int:
        """About how many a point takes in memory."""

    @abstractmethod
    def of_block(self, points: Array) -> Array: ...

    def __call__(self, points: Array) -> Array:
        """(point, parameter) -> (point, mode)"""
        parts = [points[block] for block in blocks(len(points), self.numbers_each, 500_000)]
        with progress_bar("Evaluating", len(parts)) if len(parts) > MANY else nullcontext() as bar:

            def evaluate(part: Array) -> Array:
                result = self.of_block(part)
                if bar:
                    bar.advance()
                return result

            return np.vstack([np.empty((0, len(self.code.zero))), *in_parallel(evaluate, parts)])

    def derivatives(self, points: Array) -> Array:
        """(point, mode, parameter), by differences of second order within the box; NaN for a listed one."""
        box, result = self.box, np.full((len(points), len(self.code.zero), points.shape[1]), np.nan)
        sides = np.flatnonzero(box.free)
        steps = np.diag(STEP * (box.high - box.low))[sides]
        scales = np.divide(points, box.high, out=np.ones(points.shape), where=box.logarithmic)
        steps = steps * scales[:, None]  # (point, side, parameter)
        inward = 1.0 * ~box.holds(points[:, None] - steps) - ~box.holds(points[:, None] + steps)
        offsets = np.where(inward, np.multiply.outer([1, 2], inward), np.reshape([-1, 1], (2, 1, 1)))
        values = self((points[:, None] + offsets[..., None] * steps).reshape(-1, points.shape[1]))
        first, second = values.reshape(*offsets.shape, len(self.code.zero))
        at_end = inward[..., None] * (4 * first - second - 3 * self(points)[:, None])
        slopes = np.where(inward[..., None], at_end, second - first) / (2 * steps.sum(axis=2, keepdims=True))
        result[..., sides] = slopes.swapaxes(1, 2) + 0.0
        return result


@dataclass(frozen=True, eq=False)
class Interpolated(Spectrum):
    """Sorted eigenvalues have kinks, but the resolvent (K + σM)⁻¹ does not.

    Its small symmetric matrix H is what is interpolated, as log(H/s + δ) and log s for a smooth scale s. That
    has real eigenvalues, each off by at most the interpolant's error, and no mass matrix to turn indefinite.
    """

    interpolant: Interpolant  # in a box of one point, its one term is the eigenvalues themselves

    @property
    def numbers_each(self) -> int:
        return sum(self.interpolant.terms.shape)

    def of_block(self, points: Array) -> Array:
        entries = self.interpolant(self.box.to_unit(points))
        return self.code.decode(entries) if self.box.dimension else entries


def patch_numbers(boxes: list[Box], points: Array) -> Array:
    """(point,): the first box that holds each."""
    numbers = np.zeros(len(points), dtype=int)
    for number in reversed(range(len(boxes))):
        numbers[boxes[number].holds(points)] = number
    return numbers


def eigenvalues_of(spectra: tuple[Spectrum, ...], points: Array) -> Array:
    """(point, parameter) -> (point, mode)"""
    return _by_patch(Spectrum.__call__, spectra, points)


def derivatives_of(spectra: tuple[Spectrum, ...], points: Array) -> Array:
    """(point, parameter) -> (point, mode, parameter)"""
    return _by_patch(Spectrum.derivatives, spectra, points)


def _by_patch(
    work: Callable[[Spectrum, Array], Array], spectra: tuple[Spectrum, ...], points: Array
) -> Array:
    if len(spectra) == 1 or not len(points):
        return work(spectra[0], points)
    numbers = patch_numbers([spectrum.box for spectrum in spectra], points)
    parts = [work(spectra[number], points[numbers == number]) for number in np.unique(numbers)]
    return np.concatenate(parts)[np.argsort(np.argsort(numbers, kind="stable"))]
