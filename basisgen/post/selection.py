"""Which result, and which of its modes, a picture or an export is of."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from basisgen import store
from basisgen.expressions.options import numbers, whole
from basisgen.results.family import Family
from basisgen.results.loading import load, result_of
from basisgen.results.result import Result
from basisgen.solvers.modes import Modes
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

Source = Result | str | os.PathLike[str]
Choice = int | str | Iterable[int] | None
Values = Mapping[str, float] | str | Iterable[str]


def opened(source: Source, in_full: bool = False) -> Any:
    """`in_full` reads and checks every byte of a store now."""
    if isinstance(source, Result):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give a basis or the path of a store, not a {type(source).__name__}.")
    return result_of(store.read(source), source) if in_full else load(source)


def chosen_values(at: Values) -> dict[str, float]:
    """From a mapping, or strings of the form NAME=VALUE, several of which may be joined by commas."""
    if not isinstance(at, Mapping):
        texts = [at] if isinstance(at, str) else at
        at = [part for text in texts for part in re.split(r",(?=[^,]*=)", text)]
    return numbers("--at", at)


def chosen_member(result: Any, at: Values) -> Any:
    """A family's member at these values; with none, the result itself."""
    if not at:
        return result
    if not isinstance(result, Family):
        raise InputError("This basis has no parameters. Leave out --at.")
    return result.at(chosen_values(at))


def chosen_modes(choice: Choice, count: int, default: int | None = None) -> Array:
    """Indices from 0. A number N means the first N; a list, or text like "1,4,10-12", counts from 1."""
    if choice is None:
        return np.arange(min(count, default or count))
    if isinstance(choice, str):
        parts = [
            re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
            for part in choice.rstrip(", ").split(",")
        ]
        spans = [(int(part[1]), int(part[2] or part[1])) for part in parts if part]
        if len(spans) < len(parts):
            raise InputError(f"--modes takes a count or a list such as 1,4,10-12, not '{choice}'.")
        spans = [(1, spans[0][1])] if choice.strip().isdigit() else spans
    elif isinstance(choice, Integral) or not isinstance(choice, Iterable):
        spans = [(1, whole("--modes", choice, 1))]
    else:
        spans = [(whole("A mode's number", mode, 1),) * 2 for mode in choice]
    if not spans or not all(1 <= first <= last <= count for first, last in spans):
        raise InputError(f"--modes {choice} is not among this basis's modes, which run from 1 to {count}.")
    return np.array(list(dict.fromkeys(i for first, last in spans for i in range(first - 1, last))))


def only(modes: Modes, indices: Array) -> Modes:
    return replace(modes, coefficients=modes.coefficients[:, indices])
