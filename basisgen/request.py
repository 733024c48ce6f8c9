"""The options of a build that do not change the problem, checked before any work starts."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from numbers import Integral, Real
from typing import Any

from basisgen import limits
from basisgen.errors import InputError
from basisgen.expressions import Expression
from basisgen.expressions.syntax import spelling
from basisgen.settings import SettingsSource


@dataclass(frozen=True)
class Request:
    domain: str | os.PathLike[str] | None
    modes: int | None
    tol: float | None
    max_time: float | None
    method: str | None
    settings: SettingsSource
    trust: bool
    seed: int
    device: str
    checkpoint: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        put("seed", whole("--seed", self.seed, 0))
        put("device", str(self.device))
        if self.checkpoint is not None:
            put("checkpoint", os.path.expanduser(self.checkpoint))
        if self.modes is not None:
            put("modes", whole("--modes", self.modes, 1))
            if self.modes > limits.MODES:
                raise InputError(f"--modes {self.modes} is past the limit of {limits.MODES}. Ask for fewer.")
        if self.tol is not None:
            put("tol", number("--tol", self.tol))
            if not 0 < self.tol < 1:
                raise InputError(f"--tol is {self.tol:g}. It is a relative error, above 0 and below 1.")
        if self.max_time is not None:
            put("max_time", number("--max-time", self.max_time))
            if self.max_time <= 0:
                raise InputError(f"--max-time is {self.max_time:g}. It must be a positive number of seconds.")
        if self.device != "cpu":
            _check_device(self.device)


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


def _check_device(name: str) -> None:
    torch = import_module("torch")
    try:
        torch.ones(1, dtype=torch.float64, device=name).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise InputError(
            f"--device {name} cannot compute in float64 here ({cause}). Use --device cpu."
        ) from None
