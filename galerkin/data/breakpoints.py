"""Where along a path an expression may hide something narrow.

However short a pulse is, its parts are not: in `abs(t - 5) < 1e-6`, t − 5 changes sign. So every
intermediate result is watched, for its roots, its switches and its turning points.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from basisgen.kernel import COMPARISONS, Array, Expression, apply, fold

MOST = 20_000  # roots; an even sample stands for more
CROWD = 24  # roots between two probes, at most
WORK = 30_000_000  # operations, of the first probe
Paths = Callable[[Array, Array], Mapping[str, Any]]  # (row,) paths and (row, point) places -> the variables


@dataclass(frozen=True, eq=False)
class Landmarks:
    paths: Array  # (landmark,)
    places: Array
    sharp: Array  # whether a jump or a kink may be there

    @staticmethod
    def of(
        expressions: Sequence[Expression], along: Paths, count: int, end: float, steps: int
    ) -> "Landmarks":
        """On `count` paths that run from 0 to `end`, each probed in up to `steps` steps."""
        length = sum(len(expression.program) for expression in expressions)
        grid = np.linspace(0, end, max(16, min(steps, WORK // (1 + count * length))) + 1)
        turns = np.zeros((count, len(grid)), dtype=bool)

        def states(paths: Array, places: Array, turns: Array | None = None) -> Array:
            return _states(expressions, along(paths, places), places.shape, turns)

        first = states(np.arange(count), np.tile(grid, (count, 1)), turns)
        paths, index = np.nonzero(turns)
        found = [(paths, grid[index], np.zeros(len(paths), dtype=bool))]
        paths, index = thinned(np.argwhere((first[..., 1:] != first[..., :-1]).any(axis=0)), MOST).T
        low, stop, last = grid[index], grid[index + 1], first[:, paths, index + 1]
        for _ in range(CROWD):
            if not len(paths) or sum(len(part[0]) for part in found[1:]) >= MOST:
                break
            rows, high = np.arange(len(paths)), stop
            for _ in range(14):  # toward the first change
                places = np.linspace(low, high, 17, axis=1)
                seen = states(paths, places)
                after = (seen[..., 1:] != seen[..., :1]).any(axis=0).argmax(axis=1) + 1
                low, high = places[rows, after - 1], places[rows, after]
            found.append((paths, high, seen[0, rows, after] != seen[0, :, 0]))
            more = (seen[:, rows, after] != last).any(axis=0)
            paths, low, stop, last = paths[more], high[more], stop[more], last[:, more]
        return Landmarks(*map(np.concatenate, zip(*found, strict=True)))


def thinned(rows: Array, most: int) -> Array:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]


def _states(
    expressions: Sequence[Expression],
    variables: Mapping[str, Any],
    shape: tuple[int, ...],
    turns: Array | None,
) -> Array:
    """(2, path, point): hashes of the branches taken and of the signs. Marks turning points in `turns`."""
    states, rng = np.zeros((2, *shape)), np.random.default_rng(0)

    def watch(name: str, operands: list[Array]) -> Array:
        value = apply(name, operands)
        if np.ndim(value):
            for kind, state in _branches(name, operands, value):
                states[kind] += rng.uniform(1, 2) * np.where(np.isfinite(state), state, 0)
            if turns is not None and value.shape[-1] > 2:
                steps = np.diff(value)
                signs = np.sign(steps) * (np.abs(steps) > 1e-12 * np.abs(value[..., 1:]))
                turning = signs[..., 1:] * signs[..., :-1] < 0
                turns[:, 1:-1] |= turning & (turning.mean(axis=-1, keepdims=True) < 0.1)  # or it is rounding
        return value

    with np.errstate(all="ignore"):
        for expression in expressions:
            fold(expression.program, lambda step: np.asarray(variables.get(step, step), dtype=float), watch)
    return states


def _branches(name: str, operands: list[Array], value: Array) -> Iterator[tuple[int, Array]]:
    first = operands[0]
    if name in (*COMPARISONS, "min", "max"):
        yield 0, first > operands[1]
        yield 0, first < operands[1]
    elif name in ("abs", "sign", "step", "atan2"):
        yield 0, first > 0
    elif name in ("floor", "ceil"):
        yield 0, value
    elif name == "mod":
        yield 0, np.floor_divide(*operands)
    elif name in ("sin", "cos", "tan"):
        yield 1, np.floor(first / (np.pi / 2))
    elif name in ("+", "-", "log", "log2", "log10"):
        yield 1, value > 0
    elif name == "pow":
        yield 1, first > 0
