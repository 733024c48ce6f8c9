"""A random coefficient, as the stiffness matrices of many samples.

The stiffness is linear in c. So each point of a rule has its matrix in a table, and one product assembles
many samples. A c that is a sum of sure functions times random numbers needs only a matrix for each of those.
A tensor is Σ w_d d dᵀ over the axes d and their sums in pairs, and each weight w_d counts as another point.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from basisgen.kernel import (
    TINY,
    Array,
    Expression,
    Points,
    Quadrature,
    blocks,
    flat,
    in_every_cell,
    quadrature,
    root_of,
    times,
)
from galerkin.spaces.cellwise import Fitted
from galerkin.spaces.projection import Trial
from galerkin.uncertain.laws import Formula
from galerkin.uncertain.separation import is_positive, separate
from galerkin.uncertain.stated import Matrix, Stated

INSET = 1e-6  # barycentric: how far inside a cell's corners the sign of c is tested
TABLE = 20_000_000  # numbers in the table, at most: 160 MB. Without one, a sample takes a few times as long
CACHED = 60_000  # numbers that are worked on together, to suit a processor's cache
MERGED = 1e-5  # relative: how closely the matrices of some points must give each other point's
MOST_MERGED = 3000  # points: among more, finding those would take longer than most runs
LEAST_DEGREE = 2  # of a cell's rule
GAIN = 0.7  # a coarser rule or a shorter table must leave less than this share of the work


def _weights(matrix: Matrix) -> list[str]:
    """The w_d, in the order of `_strains`."""
    pairs = list(combinations(range(len(matrix)), 2))
    own = [
        " - ".join([f"({row[i]})", *(f"({each})" for j, each in enumerate(row) if j != i)])
        for i, row in enumerate(matrix)
    ]
    return [*own, *(str(matrix[i][j]) for i, j in pairs)]


def _pivots(matrix: Matrix) -> list[str]:
    """Of Gaussian elimination. They are all positive where the matrix is."""
    (first, *row), zero = matrix[0], (0.0,)
    rest = [
        [
            each
            if zero in (left.program, above.program)
            else Expression(f"({each}) - ({left}) * ({above}) / ({first})")
            for above, each in zip(row, own, strict=True)
        ]
        for left, *own in matrix[1:]
    ]
    return [str(first), *(_pivots(rest) if rest else ())]


@dataclass(frozen=True, eq=False)
class Factor:
    """Formulas of the coefficient's entries, one after another, at each of some sets of points."""

    parts: list[tuple[Array, Formula]]  # some places in that row, and the formula there
    size: int

    @staticmethod
    def of(
        stated: Stated, sets: Sequence[Points], texts: Callable[[Matrix], list[str]] = _weights
    ) -> "Factor":
        parts, total = [], 0
        for points in sets:
            for matrix, cells in stated.regions(points):
                for number, text in enumerate(formulas := texts(matrix)):
                    own = total + number * len(points) + np.flatnonzero(cells.repeat(points.each))
                    parts.append((own, stated.inputs.formula(Expression(text), points.take(cells))))
            total += len(formulas) * len(points)
        return Factor(parts, total)

    def __len__(self) -> int:
        return self.size

    def __call__(self, inputs: Array) -> Array:
        """(sample, input) -> (sample, point)"""
        if len(self.parts) == 1:
            return self.parts[0][1](inputs)
        values = np.empty((self.size, len(inputs)))
        for own, formula in self.parts:
            values[own] = formula(inputs).T
        return values.T


@dataclass(frozen=True, eq=False)
class Medium:
    factor: Factor
    strains: Array  # (function, row, point): the stiffness is Σ factor · strains_i · strains_j
    count: int  # of the trial functions, which the liftings follow
    tested: list[Factor]  # where the sign of c is; nowhere, if its formula shows that
    numbers: list[Formula]  # if there are any, the factor is their combination of some sure functions
    table: Array | None = None  # (number or point, entry of the upper triangle)
    shares: Array | None = None  # (point, row of the table), if the table holds only some points

    @staticmethod
    def of(stated: Stated, functions: Trial, count: int) -> "Medium":
        """On the basis's rule."""
        rule, tested = functions.rule, []
        factor, strains = (
            Factor.of(stated, [rule]),
            _strains(stated, rule, functions.values, functions.gradients),
        )
        pivots = [text for matrix in stated.coefficient.values() for text in _pivots(matrix)]
        if not all(is_positive(Expression(text).program) for text in pivots):
            corners = np.eye(vertices := rule.mesh.dimension + 1) * (1 - vertices * INSET) + INSET
            tested = [
                Factor.of(stated, [each], _pivots) for each in (rule, in_every_cell(rule.mesh, corners))
            ]
        medium, sure = Medium(factor, strains, count, tested, []), dict[str, Array]()
        for own, formula in factor.parts:
            for random, text in separate(formula.expression, stated.inputs.laws).items():
                if not stated.inputs.is_number(Expression(random)):
                    return medium
                sure.setdefault(random, np.zeros(len(factor)))[own] = Expression(text)(formula.known)
        numbers = [stated.inputs.formula(Expression(random)) for random in sure]
        rows, columns = np.triu_indices(count, m=len(functions))
        table = np.array([medium.integrate(each)[rows, columns] for each in sure.values()])
        return replace(medium, numbers=numbers, table=table)

    def coarser(self, stated: Stated, functions: Trial) -> Iterator["Medium"]:
        """On rules with fewer points, the fewest first. A small cell gets a lower degree than a large one."""
        rule, mesh = functions.rule, functions.rule.mesh
        values, slopes = (
            Fitted.of(part.reshape(len(part), -1, len(rule)), rule)
            for part in (functions.values, functions.gradients)
        )
        sizes, last = np.sqrt(mesh.lengths / mesh.lengths.max()), 0
        for highest in range(LEAST_DEGREE, rule.degree):
            degrees = np.maximum(2 * np.ceil(highest * sizes / 2).astype(int), LEAST_DEGREE)
            rules = [
                quadrature(mesh, degree).take(degrees == degree) for degree in np.unique(degrees).tolist()
            ]
            if (total := sum(map(len, rules))) > GAIN * len(rule):
                return
            if last < GAIN * total and total >= self.count:
                shape, last = functions.gradients.shape[:-1], total
                strains = [
                    _strains(stated, own, values.at(own)[0], slopes.at(own)[0].reshape(*shape, -1))
                    for own in rules
                ]
                yield replace(self, factor=Factor.of(stated, rules), strains=np.concatenate(strains, axis=2))

    def tabulated(self) -> "Medium":
        strains = self.strains
        if self.table is not None or len(self.factor) * self._entries.max() > TABLE:
            return self
        rows = [np.einsum("jrp,rp->jp", strains[row:], strains[row]) for row in range(self.count)]
        table = np.vstack(rows).T
        if len(table) > MOST_MERGED:
            return replace(self, table=table)
        # Products of N waves span only about 2^d N functions, so a few points' matrices give all the others.
        sizes = np.sqrt(np.einsum("frp,frp->f", strains, strains)) + TINY
        scaled = table / np.outer(sizes, sizes)[np.triu_indices(self.count, m=len(strains))]
        norms = np.linalg.norm(scaled, axis=1) + TINY
        scaled /= norms[:, None]
        root, order, rank, _ = dpstrf(scaled @ scaled.T, tol=MERGED**2, lower=True)
        if rank * sum(table.shape) > GAIN * table.size:
            return replace(self, table=table)
        root, chosen = np.tril(root)[:, :rank], order[:rank] - 1
        shares = solve_triangular(root[:rank], root[np.argsort(order)].T, trans="T", lower=True).T
        return replace(self, table=table[chosen], shares=shares * norms[:, None] / norms[chosen])

    @property
    def work(self) -> int:
        """Multiplications for one sample, roughly."""
        return self.strains.size * self.count if self.table is None else self.table.size

    def positive(self, inputs: Array) -> Array:
        """(sample,). A value that is no number counts as not finite, not as negative."""
        result = np.ones(len(inputs), dtype=bool)
        for factor in self.tested:
            for block in blocks(len(inputs), len(factor), CACHED):
                result[block] &= ~(factor(inputs[block]) <= 0).any(axis=1)
        return result

    def stiffness(self, inputs: Array) -> Array:
        """(sample, trial function, function)"""
        amounts = np.hstack([each(inputs) for each in self.numbers]) if self.numbers else self.factor(inputs)
        if self.table is None:
            return np.array(list(map(self.integrate, amounts)))
        amounts = amounts if self.shares is None else amounts @ self.shares
        return (amounts @ self.table).take(self._entries, axis=1)

    def integrate(self, factor: Array) -> Array:
        """(point,) -> (trial function, function)"""
        return flat(self.strains[: self.count] * factor) @ flat(self.strains).T

    @cached_property
    def _entries(self) -> Array:
        """(trial function, function): each one's place in a row of the table."""
        rows, columns = np.triu_indices(self.count, m=len(self.strains))
        places = np.zeros((len(self.strains), len(self.strains)), dtype=np.intp)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return places[: self.count]


def _strains(stated: Stated, rule: Quadrature, values: Array, gradients: Array) -> Array:
    """(function, row, point), for c = 1; or for each w_d = 1 in turn, along the last axis."""
    problem = stated.equation.problem
    strains = {
        term: term.strains(values, gradients) * np.sqrt(rule.weights)
        for term in problem.energy.stiffness.terms
    }
    if (tensor := problem.operator.tensor) is None:
        median = np.sqrt(Factor.of(stated, [rule])(stated.inputs.median[None])[0])
        return np.concatenate(
            [times(root_of(term.moduli(rule))[0] / median, each) for term, each in strains.items()], axis=1
        )
    axes = list(rule.mesh.frame.axes.T[: len(tensor)])
    directions = np.array([*axes, *map(sum, combinations(axes, 2))])
    return np.stack([flat(directions @ each) for each in strains.values()], axis=1)
