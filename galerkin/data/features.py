"""The narrow features of data that are given as expressions: breakpoints along a path, and spots.

However short a pulse is, its parts are not: in `abs(t - 5) < 1e-6`, t − 5 changes sign. So every
intermediate result is watched, for its roots, its switches and its turning points.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from basisgen.kernel import (
    SEEN,
    Array,
    Expression,
    Findings,
    Mesh,
    Operation,
    Points,
    Program,
    apply,
    branches,
    fold,
    search,
    simplex,
    uncut,
)
from galerkin.data.given import Piecewise

MOST = 20_000  # roots; an even sample stands for more
CROWD = 24  # roots between two probes, at most
WORK = 30_000_000  # operations, of the first probe
PARTS, ZOOMS = 16, 14  # a bracket is cut into this many parts, this many times: 16¹⁴ exhausts a double
ROUNDING = 1e-12  # of a value: a smaller step has no direction
NOISY = 0.1  # where more than this share of the probes are turning points, they are rounding
Paths = Callable[[Array, Array], Mapping[str, Any]]  # (row,) paths and (row, point) places -> the variables

MOMENTS = (0.13, 0.382, 0.618, 0.87, 1.0)  # of the whole time: when a spot is looked for
MOST_WATCHED = 1000  # patches
WATCHING = 7  # of the rule whose points watch each
FAINT = 1e-6  # of the tallest feature: a lower one is not watched


@dataclass(frozen=True, eq=False)
class Breakpoints:
    paths: Array  # (breakpoint,)
    places: Array
    sharp: Array  # whether a jump or a kink may be there

    @staticmethod
    def of(
        expressions: Sequence[Expression], along: Paths, count: int, end: float, steps: int
    ) -> "Breakpoints":
        """On `count` paths that run from 0 to `end`, each probed in up to `steps` steps."""
        length = sum(len(expression.program) for expression in expressions)
        grid = np.linspace(0, end, max(PARTS, min(steps, WORK // (1 + count * length))) + 1)
        places = np.tile(grid, (count, 1))
        extrema = np.zeros(places.shape, dtype=bool)
        first = _states(expressions, along(np.arange(count), places), places.shape, extrema)
        paths, index = np.nonzero(extrema)
        found = [(paths, grid[index], np.zeros(len(paths), dtype=bool))]
        paths, index = thinned(np.argwhere((first[..., 1:] != first[..., :-1]).any(axis=0)), MOST).T
        low, stop, last = grid[index], grid[index + 1], first[:, paths, index + 1]
        for _ in range(CROWD):
            if not len(paths) or sum(len(part[0]) for part in found[1:]) >= MOST:
                break
            rows, high = np.arange(len(paths)), stop
            for _ in range(ZOOMS):  # toward the first change
                places = np.linspace(low, high, PARTS + 1, axis=1)
                seen = _states(expressions, along(paths, places), places.shape)
                after = (seen[..., 1:] != seen[..., :1]).any(axis=0).argmax(axis=1) + 1
                low, high = places[rows, after - 1], places[rows, after]
            found.append((paths, high, seen[0, rows, after] != seen[0, :, 0]))
            more = (seen[:, rows, after] != last).any(axis=0)
            paths, low, stop, last = paths[more], high[more], stop[more], last[:, more]
        return Breakpoints(*map(np.concatenate, zip(*found, strict=True)))


def thinned(rows: Array, most: int) -> Array:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]


def _states(
    expressions: Sequence[Expression], known: Mapping[str, Any], shape: Any, extrema: Array | None = None
) -> Array:
    """(2, path, point): hashes of the branches taken and of the signs. Marks turning points in `extrema`."""
    states, rng = np.zeros((2, *shape)), np.random.default_rng(0)

    def watch(name: str, operands: list[Array]) -> Array:
        value = apply(name, operands)
        if np.ndim(value):
            for kind, state in branches(name, operands, value):
                states[kind] += rng.uniform(1, 2) * np.where(np.isfinite(state), state, 0)
            if extrema is not None and value.shape[-1] > 2:
                steps = np.diff(value)
                signs = np.sign(steps) * (np.abs(steps) > ROUNDING * np.abs(value[..., 1:]))
                turning = signs[..., 1:] * signs[..., :-1] < 0
                extrema[:, 1:-1] |= turning & (turning.mean(axis=-1, keepdims=True) < NOISY)
        return value

    with np.errstate(all="ignore"):
        for expression in expressions:
            fold(expression.program, lambda step: np.asarray(known.get(step, step), dtype=float), watch)
    return states


def searched(
    data: Piecewise, mesh: Mesh, cells: Array, corners: Array, labels: Array, time: float | None, work: float
) -> Findings:
    """Of these patches, each with its label; without a time, for the parts that do not depend on it.

    A vector's formula is the sum of its components. A callable's patches are left whole.
    """
    parts, owners = [], data.owners(labels)
    for number in np.unique(owners):
        expressions = data.parts[number][1].expressions if number >= 0 else ()
        program, own = _sum(expression.program for expression in expressions), owners == number
        if time is None:
            program = _steady_parts(program)
        else:
            program = tuple(float(time) if step == "t" else step for step in program)
        parts.append(search(program, mesh, cells[own], corners[own], work))
    return Findings.joined(parts)


def in_cells(data: Piecewise, time: float | None, mesh: Mesh, work: float) -> Findings:
    cells = np.arange(len(mesh.cells))
    return searched(data, mesh, cells, uncut(mesh, cells), mesh.regions, time, work)


def _sum(programs: Iterable[Program]) -> Program:
    return (0.0, *(step for program in programs for step in (*program, Operation("+", 2))))


def _steady_parts(program: Program) -> Program:
    """The sum of its largest parts that do not depend on t."""
    parts: list[Program] = []

    def apply(name: str, operands: list[Program | None]) -> Program | None:
        steady = [operand for operand in operands if operand is not None]
        if len(steady) < len(operands):
            parts.extend(steady)
            return None
        return (*(step for operand in steady for step in operand), Operation(name, len(operands)))

    return fold(program, lambda step: None if step == "t" else (step,), apply) or _sum(parts)


def watch_points(data: Piecewise, probes: Points, end: float, work: float) -> tuple[Points | None, bool]:
    """Points in the spots that the probes would miss; and whether one moves, which they cannot follow."""
    mesh, missed = probes.mesh, []
    for time in (None, *(end * share for share in MOMENTS)):
        found = in_cells(data, time, mesh, work)
        tall = found.heights > FAINT * np.nan_to_num(found.heights).max()
        missed.append(found.take(tall & ~found.chained & (found.shares * probes.each < SEEN / 4)))
    found = Findings.joined(missed)
    if not len(found.cells):
        return None, False
    rows = thinned(np.arange(len(found.cells)), MOST_WATCHED)
    points = Points(mesh, found.cells[rows], simplex.rule(mesh.dimension, WATCHING)[0] @ found.corners[rows])
    places = [set(map(bytes, part.corners)) for part in missed]
    alone = (own and not any(own & other for other in places if other is not own) for own in places[1:])
    return points, any(alone)
