"""Whether samples in and around a simplex show all that a formula does there.

Each operation's interval is compared with its own samples, so a low spot shows on any background. Intervals
overestimate where a variable occurs twice, as in sin² + cos². But arithmetic on gentle operands can hide
nothing, so it is not compared, and takes the bounds of the quadratic through its samples.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import combinations_with_replacement
from zlib import crc32

import numpy as np

from basisgen.expressions.evaluation import apply
from basisgen.expressions.intervals import bound
from basisgen.expressions.syntax import Program, fold
from basisgen.mesh import simplex
from basisgen.support.arrays import Array

STEPS = {1: 8, 2: 5, 3: 4}  # of the samples' lattice, by dimension
REACH = 1.8  # of the lattice over the simplex: a half-space that touches the simplex then holds two samples
STEEP = 0.03  # of its range: a value further than this from a quadratic is not gentle
MARGIN = 3.0  # times a quadratic's misfit at the samples, for its misfit between them
NOISE = 1e-11  # relative: a difference that may be rounding
_ARITHMETIC = ("+", "-", "*", "negative")
_MIRRORS = ("negative", "step", "sign", "tanh", "erf", "atan", "exp", "sin", "cos")  # steep where u is
_UNIONS = {"<": "min", "<=": "min", ">": "max", ">=": "max"}
_POLES = ("/", "pow", "log", "log2", "log10", "tan", "atanh")
JITTER = 0.02  # barycentric: well within the lattice's spacing


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The samples of one value, and bounds on it, on each simplex."""

    values: Array  # (sample, simplex)
    low: Array
    high: Array
    doubt: Array  # the height of what may lie unseen between the samples
    misfit: Array  # the samples' distance from a quadratic
    pole: Array  # whether an operation has no bound
    causes: Array  # a bit for each operation that makes it steep
    key: int  # of its formula, and equal for mirror images such as x < 1 and 1 − x > 0
    choice: tuple[str, list["Enclosure"]] = ("", [])  # "min" or "max" and its operands, if it is one


@cache
def sample_points(dimension: int) -> Array:
    """(sample, vertex): barycentric, and a little irregular, so that no round number is among them."""
    lattice, centre = simplex.lattice(dimension, STEPS[dimension]) / STEPS[dimension], 1 / (dimension + 1)
    jitter = np.random.default_rng(0).uniform(-JITTER, JITTER, lattice.shape)
    return centre + REACH * (lattice - centre) + jitter - jitter.mean(axis=1, keepdims=True)


@cache
def _fit(dimension: int) -> tuple[Array, Array]:
    """From samples to the nearest quadratic's Bernstein coefficients, which bound it; and to its misfit."""
    points, pairs = sample_points(dimension), combinations_with_replacement(range(dimension + 1), 2)
    basis = np.column_stack([points[:, a] * points[:, b] * (1 + (a != b)) for a, b in pairs])
    inverse = np.linalg.pinv(basis)
    return inverse, np.eye(len(points)) - basis @ inverse


def enclose(
    program: Program, variables: Mapping[str, Array], dimension: int, slack: float = 0.0
) -> Enclosure:
    """The variables are given at `sample_points`, as (sample, simplex), and may be off by `slack`."""
    span = reduce(np.maximum, [np.ptp(values, axis=0) for values in variables.values()])
    walk = _Walk(dimension, variables, slack, span)
    with np.errstate(all="ignore"):
        return fold(program, cache(walk.leaf), walk.step)


@dataclass(frozen=True, eq=False)
class _Walk:
    dimension: int
    variables: Mapping[str, Array]
    slack: float
    span: Array  # (simplex,): of the variables

    def leaf(self, step: float | str) -> Enclosure:
        zero = np.zeros(1, dtype=int)
        if not isinstance(step, str):
            value = zero + step
            return Enclosure(np.full((1, 1), step), value, value, zero, zero, zero > 0, zero, _key(step))
        low, high, misfit = self._quadratic(values := self.variables[step])
        low, high = low - self.slack, high + self.slack
        return Enclosure(values, low, high, zero, misfit, zero > 0, zero, _key(step))

    def _quadratic(self, values: Array) -> tuple[Array, Array, Array]:
        """Bounds on a gentle value, and its misfit. They are NaN where a sample is not finite."""
        coefficients, misfits = (matrix @ (values - values[0]) for matrix in _fit(self.dimension))
        misfit, coefficients = np.abs(misfits).max(axis=0), coefficients + values[0]
        return coefficients.min(axis=0) - MARGIN * misfit, coefficients.max(axis=0) + MARGIN * misfit, misfit

    def step(self, name: str, operands: list[Enclosure]) -> Enclosure:
        first, last = operands[0], operands[-1]
        if name == "/" and first.key != _key(1.0):
            return self.step("*", [first, self.step("/", [self.leaf(1.0), last])])
        if name == "hypot":
            return self.step("sqrt", [self.step("+", [self.step("*", [each, each]) for each in operands])])
        if name == "*" and first.key == last.key and np.array_equal(first.values, last.values):
            return self.step("pow", [first, self.leaf(2.0)])
        if _UNIONS.get(name) == first.choice[0]:  # min(a, b) < c holds in two places, and either may hide
            places = (self.step(name, [each, last]) for each in first.choice[1])
            return reduce(lambda a, b: replace(self.step("max", [a, b]), choice=("", [])), places)
        values = apply(name, [each.values for each in operands])
        if len(values) == 1:
            return self.leaf(float(values[0, 0]))
        low, high = bound(name, [(each.low, each.high) for each in operands])
        if name == "where":  # a branch that is not taken can do anything
            taken = (first.low != 0) | (first.high != 0), (first.low <= 0) & (first.high >= 0)
            operands = [first, *map(_only_where, taken, operands[1:])]
        causes, pole, doubted = (
            reduce(np.bitwise_or, parts)
            for parts in zip(*((each.causes, each.pole, each.doubt > 0) for each in operands), strict=True)
        )
        if name in _POLES:
            divisor = last if name == "/" else first
            reached = ~np.isfinite(high - low) & np.isfinite(divisor.high - divisor.low)
            pole = pole | reached & (name != "pow" or last.low < 0)

        *tight, misfit = self._quadratic(values)
        least, most = np.fmin.reduce(values), np.fmax.reduce(values)
        watched, trusted = ~pole, (causes == 0) & ~doubted & ~pole
        if name in _ARITHMETIC:
            steep = (first.causes > 0) & (last.causes > 0) & (name != "negative")
            # Two sides of one switch, as in a·(r < 1) + b·(r ≥ 1), leave no gap between them.
            sides = steep & (first.causes == last.causes) & ~doubted & ~pole & (name != "*")
            watched = watched & steep & ~sides
            spare = self.slack * (most - least) / self.span
            low = np.fmax(low, np.where(trusted, tight[0] - spare, np.where(sides, least, low)))
            high = np.fmin(high, np.where(trusted, tight[1] + spare, np.where(sides, most, high)))
        elif name in ("==", "!="):  # gentle values are equal everywhere, or on no volume
            low, high = (np.where(trusted, np.median(values, axis=0), end) for end in (low, high))
            watched = watched & False
        elif name == "/":  # a pole just beyond the simplex is in plain sight
            watched = watched & ~((least < 0) & (most > 0))
        varies = high > low
        values = np.where(varies, values, low)
        doubt = _carried(name, operands, high - low)
        if watched.any():
            doubt = np.fmax(doubt, np.where(watched, _excess(values, low, high), 0))
        keys = {each.key for each in operands} - {_key(0.0)}
        key = _key(name if name in ("+", "*", "/", "abs") else "", *sorted(keys))
        key = keys.pop() if len(keys) == 1 and (name in _MIRRORS or len(operands) == 2) else key
        steep = ~(misfit <= STEEP * (most - least) + NOISE * np.abs(most)) | (doubt > 0)
        causes = np.where(causes > 0, causes, steep << key % 61)
        doubt, misfit, causes = (np.where(varies, each, 0) for each in (doubt, misfit, causes))
        among = [part for each in operands for part in (each.choice[1] if each.choice[0] == name else [each])]
        choice = (name, among) if name in ("min", "max") else ("", [])
        return Enclosure(values, low, high, doubt, misfit, pole & varies, causes, key, choice)


def _key(*parts: object) -> int:
    """Unlike `hash`, it is the same in every run."""
    return crc32(repr(parts).encode())


def _only_where(taken: Array, branch: Enclosure) -> Enclosure:
    doubt = np.where(taken, branch.doubt, 0)
    return replace(branch, doubt=doubt, pole=branch.pole & taken, causes=branch.causes * taken)


def _excess(values: Array, low: Array, high: Array) -> Array:
    """How far the bounds go beyond the samples, where that is more than their range.

    The lowest and highest samples are left out: one may hit a spot by luck, but two show its size.
    """
    ranked = np.sort(values, axis=0)  # NaN comes last
    least = ranked[1]
    most = np.take_along_axis(ranked, (~np.isnan(values)).sum(axis=0, keepdims=True) - 2, axis=0)[0]
    excess = np.maximum(high - most, least - low)
    return np.where(excess > most - least + NOISE * np.abs(most), excess, 0)


def _carried(name: str, operands: list[Enclosure], width: Array) -> Array:
    """The doubt in a result that is `width` wide, from that in its operands."""
    first, last = operands[0], operands[-1]
    if name in ("+", "-"):
        return first.doubt + last.doubt
    if name == "*":
        one, other = (np.maximum(np.abs(each.low), np.abs(each.high)) for each in (first, last))
        return np.fmax(np.fmax(first.doubt * other, last.doubt * one), 0)
    counts = [each.doubt > NOISE * np.nan_to_num(each.high - each.low) for each in operands]
    return np.where(reduce(np.logical_or, counts), width, 0)
