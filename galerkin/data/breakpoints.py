"""Where along a path an expression may hide something narrow.

However short a pulse is, its parts are not: in `abs(t - 5) < 1e-6`, t − 5 changes sign. So every
intermediate result is watched, for its roots, its switches and its turning points.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from basisgen.kernel import Array, Expression, apply, branches, fold

MOST = 20_000  # roots; an even sample stands for more
CROWD = 24  # roots between two probes, at most
WORK = 30_000_000  # operations, of the first probe
PARTS, ZOOMS = 16, 14  # a bracket is cut into this many parts, this many times: 16¹⁴ exhausts a double
ROUNDING = 1e-12  # of a value: a smaller step has no direction
NOISY = 0.1  # where more than this share of the probes are turning points, they are rounding
Paths = Callable[[Array, Array], Mapping[str, Any]]  # (row,) paths and (row, point) places -> the variables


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
