"""Anisotropic materials: a symmetric positive matrix of expressions, or one for each physical region."""

from dataclasses import dataclass
from itertools import combinations
from math import inf

import numpy as np

from basisgen.expressions import parse_matrix
from basisgen.mesh.domain import Domain
from basisgen.mesh.quadrature import Points
from basisgen.problem.materials import Entries, Material
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

ASYMMETRY = 1e-9  # of the diagonal: far above the rounding of a matrix that a program has turned
SINGULAR = 1e-13  # the least eigenvalue at a unit diagonal, below which rounding decides its sign
NOT_POSITIVE = "--{} is not positive definite at {}. Its eigenvalues must be positive and finite everywhere."


class _Gauge(Material):
    """A scalar that a positive tensor keeps within bounds."""

    def refusal(self, points: Points, index: int, value: float) -> InputError:
        return InputError(NOT_POSITIVE.format(self.name, points.describe(index)))


@dataclass(frozen=True, eq=False)
class Tensor:
    """Its `gauges` stand for it in the search for jumps and spots.

    They are the diagonal, and 1 + a_ij / √(a_ii a_jj) between 0 and 2. So each changes by about the share by
    which the energy does, which an entry that may be zero would not.
    """

    name: str
    entries: list[list[Material]]
    gauges: list[Material]

    @staticmethod
    def of(name: str, statement: Statement, domain: Domain, sizes: range, layout: str) -> "Tensor":
        """It must have one of these sizes, and else `layout` says why. A scalar is a multiple of the unit."""
        given: Entries = getattr(statement, name)
        matrices = [parse_matrix(text) for _, text in given]
        size = max(map(len, matrices))
        if size not in sizes or any(len(m) != size for m in matrices if len(m) > 1 or name == "stiffness"):
            raise InputError(f"--{name} must be {sizes[-1]} × {sizes[-1]} on {domain.name}{layout}.")
        span = range(size)
        texts = [
            [[(m[i][j] if len(m) > 1 else m[0][0] if i == j else "0") for j in span] for i in span]
            for m in matrices
        ]

        def material(formulas: tuple[str, ...], bounds: tuple[float, float]) -> Material:
            own = tuple((region, text) for (region, _), text in zip(given, formulas, strict=True))
            return _Gauge(**vars(Material.of(name, own, domain, statement.values, bounds)))

        entries = [[material(tuple(t[i][j] for t in texts), (-inf, inf)) for j in span] for i in span]
        gauges = {tuple(t[i][i] for t in texts): (0.0, inf) for i in span}
        for i, j in combinations(span, 2):
            cosines = (f"1 + ({t[i][j]}) / sqrt(({t[i][i]}) * ({t[j][j]}))" for t in texts)
            gauges[tuple("1" if t[i][j] == "0" else c for t, c in zip(texts, cosines, strict=True))] = 0, 2
        return Tensor(name, entries, [material(*gauge) for gauge in gauges.items()])

    def __len__(self) -> int:
        return len(self.entries)

    def at(self, points: Points) -> Array:
        """(row, row, point). Refuses one that is not symmetric and positive, naming the point."""
        varies = points.each == 1 or any(entry.varies for row in self.entries for entry in row)
        own = points if varies else Points(points.mesh, points.cells, points.barycentric[:, :1])
        values = np.array([[entry.at(own) for entry in row] for row in self.entries]).T
        with np.errstate(all="ignore"):
            roots = np.sqrt(np.einsum("pii->pi", values))
            unit = np.nan_to_num(values / roots[:, None] / roots[..., None], posinf=0, neginf=0)
        if (skew := np.abs(unit - unit.swapaxes(1, 2)) > ASYMMETRY).any():
            index, i, j = np.argwhere(skew)[0]
            raise InputError(
                f"--{self.name} is not symmetric at {own.describe(index)}: row {i + 1}, column {j + 1} is "
                f"{values[index, j, i]:.10g}, and row {j + 1}, column {i + 1} is {values[index, i, j]:.10g}."
            )
        try:
            np.linalg.cholesky(unit - SINGULAR * np.eye(len(self)))
        except np.linalg.LinAlgError:
            place = own.describe(int(np.linalg.eigvalsh(unit)[:, 0].argmin()))
            raise InputError(NOT_POSITIVE.format(self.name, place)) from None
        return ((values + values.swapaxes(1, 2)).T / 2).repeat(1 if varies else points.each, axis=2)
