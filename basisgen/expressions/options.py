"""Numbers and NAME=VALUE pairs in options, which may be constant expressions."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from basisgen.expressions.expression import Expression
from basisgen.expressions.syntax import spelling
from basisgen.support.errors import InputError


def number(option: str, value: Any) -> float:
    """Text may be any constant expression, such as 1/3 or -pi."""
    try:
        if math.isfinite(result := _constant(value) if isinstance(value, str) else float(value)):
            return result
    except InputError as error:
        raise InputError(f"{option} must be a finite number. {error}") from None
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{option} must be a finite number, not {value!r}.")


def _constant(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    return float(Expression(text)({}))


def whole(option: str, value: Any, least: int) -> int:
    exact = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if not exact or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{option} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def assignments(option: str, given: Mapping[str, Any] | str | Iterable[str] | None) -> dict[str, Any]:
    """From a mapping, or strings of the form NAME=VALUE."""
    if isinstance(given, Mapping):
        pairs = [(spelling(str(name)), value) for name, value in given.items()]
    else:
        pairs = []
        for text in [given] if isinstance(given, str) else given or ():
            if not (match := re.fullmatch(r"\s*([^=]*[^=\s])\s*=(.+)", str(text))):
                raise InputError(f"{option} takes NAME=VALUE, not '{text}'.")
            pairs.append((spelling(match[1]), match[2]))
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{option} names '{twice[0]}' twice. Give it once.")
    return dict(pairs)


def numbers(option: str, given: Mapping[str, Any] | str | Iterable[str] | None) -> dict[str, float]:
    return {name: number(f"{option} {name}", value) for name, value in assignments(option, given).items()}


def tolerance_of(tol: Any) -> float:
    if not 0 < (tolerance := number("--tol", tol)) < 1:
        raise InputError(f"--tol is {tolerance:g}. It is a relative error, above 0 and below 1.")
    return tolerance


def seconds_of(max_time: Any) -> float:
    if (seconds := number("--max-time", max_time)) <= 0:
        raise InputError(f"--max-time is {seconds:g}. It must be a positive number of seconds.")
    return seconds
