"""The last layer of one axis with all the others held still: a symmetric eigenproblem.

Its unknowns are cores (mode, row, function, column). The functions of the axes on either side are
orthonormal, so the mass matrix is the identity.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from basisgen.support.arrays import TINY, Array

_MOST_DENSE = 100  # unknowns: so few are solved directly, as are fewer than the iteration's three blocks
_SPARE_SEEDS = 2  # mean-field states past the modes' count, since its order is not quite the true one
_DEPENDENT = 1e-13  # an eigenvalue of unit vectors' Gram matrix that is only rounding
_SURVIVING = 0.1  # of a direction's square, after the second projection: one that loses more was rounding


def apply_half(left: Array, operator: Array, cores: Array) -> Array:
    """H as far as this axis, with its state left open: (mode, row·function, state·column)."""
    count, rows, _, columns = cores.shape
    size, states = operator.shape[:2]
    result = left.reshape(-1, rows) @ cores.reshape(count, rows, -1)
    result = operator.reshape(size * states, -1) @ result.reshape(count * rows, -1, columns)
    return result.reshape(count, rows * size, states * columns)


@dataclass(frozen=True, eq=False)
class MeanField:
    """Each of the three indices on its own, with the other two averaged out."""

    levels: list[Array]  # ascending from 0
    vectors: list[Array]
    strengths: Array  # (operator,): this axis's mean operator

    @property
    def gap(self) -> float:
        """The spacing of this axis's low levels. The first alone would be nearly 0 in a double well."""
        return max(float(self.levels[1][:3][-1]) / 2, 1.0)

    @cached_property
    def diagonal(self) -> Array:
        rows, functions, columns = self.levels
        return rows[:, None, None] + functions[:, None] + columns

    def rotate(self, cores: Array, back: bool = False) -> Array:
        rows, functions, columns = (vectors.T if back else vectors for vectors in self.vectors)
        rotated = rows.T @ (functions.T @ cores @ columns).reshape(len(cores), len(rows), -1)
        return rotated.reshape(cores.shape)


@dataclass(frozen=True, eq=False)
class LocalProblem:
    left: Array  # (row, state, row)
    links: Array  # (state, operator, state)
    matrices: Array  # (operator, function, function)
    right: Array  # (column, state, column)

    @cached_property
    def operator(self) -> Array:
        """(function, state after, state before, function)."""
        return np.ascontiguousarray(np.tensordot(self.links, self.matrices, (1, 0)).transpose(2, 1, 0, 3))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.left), self.matrices.shape[1], len(self.right)

    def apply(self, vectors: Array) -> Array:
        """H on flattened cores."""
        half = apply_half(self.left, self.operator, vectors.reshape(-1, *self.shape))
        images = half.reshape(-1, half.shape[2]) @ self.right.reshape(len(self.right), -1).T
        return images.reshape(vectors.shape)

    def by_operator(self, cores: Array) -> Array:
        """T with H·cores = Σ_o matrices_o · T_o, as (operator, function, mode, row·column)."""
        spread = np.tensordot(self.left, cores, (2, 1))
        parts = []
        for link in self.links.transpose(1, 0, 2):
            used = link.any(axis=1)
            right = np.tensordot(link[used], self.right, (1, 1))
            part = np.tensordot(spread[:, used], right, ((1, 4), (0, 2)))
            parts.append(part.transpose(2, 1, 0, 3).reshape(self.shape[1], len(cores), -1))
        return np.array(parts)

    def mean_field(self, cores: Array) -> MeanField:
        flat = [np.moveaxis(cores, index, 0).reshape(cores.shape[index], -1) for index in (1, 2, 3)]
        rows, functions, columns = (part @ part.T / np.vdot(part, part) for part in flat)
        before, after = np.einsum("asb,ab->s", self.left, rows), np.einsum("asb,ab->s", self.right, columns)
        across = np.einsum("oij,ij->o", self.matrices, functions) @ self.links
        strengths = before @ (self.links @ after)
        own = np.einsum("o,oij->ij", strengths, self.matrices)
        pairs = [np.linalg.eigh(m) for m in (across @ after @ self.left, own, before @ across @ self.right)]
        return MeanField([levels - levels[0] for levels, _ in pairs], [pair[1] for pair in pairs], strengths)

    def solve(
        self, start: Array, field: MeanField, wanted: int, accuracy: float, steps: int
    ) -> tuple[Array, Array]:
        """The lowest eigenpairs, as many as `start` has, by preconditioned block conjugate gradients.

        The mean field's lowest states join the start, since no iteration leaves an invariant subspace.
        """
        count, size = len(start), start[0].size
        if size <= max(_MOST_DENSE, 3 * count):
            basis = np.linalg.eigh(self.apply(np.eye(size)))[1][:, :count].T
        else:
            lowest = np.argsort(field.diagonal, axis=None, kind="stable")[: count + _SPARE_SEEDS]
            seeds = np.zeros((len(lowest), size))
            seeds[np.arange(len(lowest)), lowest] = 1
            seeds = field.rotate(seeds.reshape(-1, *self.shape), back=True).reshape(-1, size)
            basis = np.vstack([seeds, _beyond(seeds, start.reshape(count, size))])
        images = self.apply(basis)
        for step in range(steps + 1):
            values, rotation = np.linalg.eigh(basis @ images.T)
            values, rotation = values[:count], rotation[:, :count].T
            vectors, images = rotation @ basis, rotation @ images
            residuals = images - values[:, None] * vectors
            active = (residuals**2).sum(axis=1) > accuracy * field.gap
            if step == steps or not active[:wanted].any():
                break
            distance = field.diagonal - (values - values[0])[active, None, None, None]
            rotated = field.rotate(residuals[active].reshape(-1, *self.shape))
            rotated /= distance.clip(min=0) + field.gap
            directions = [field.rotate(rotated, back=True).reshape(-1, size)]
            directions += [rotation[active, count:] @ basis[count:]] if step else []
            if not len(fresh := _beyond(vectors, np.vstack(directions))):
                break
            basis, images = np.vstack([vectors, fresh]), np.vstack([images, self.apply(fresh)])
        return values, vectors.reshape(start.shape)


def _beyond(basis: Array, vectors: Array) -> Array:
    """Orthonormal rows for what `vectors` add to the orthonormal rows of `basis`."""
    for floor in (_DEPENDENT, _SURVIVING):
        vectors = vectors - (vectors @ basis.T) @ basis
        if floor == _DEPENDENT:
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=TINY)
        sizes, rotation = np.linalg.eigh(vectors @ vectors.T)
        vectors = (rotation[:, sizes > floor] / np.sqrt(sizes[sizes > floor])).T @ vectors
    return vectors
