"""A solver's own settings: a flat TOML file, or a mapping, checked against its frozen dataclass."""

import dataclasses
import math
import os
import tomllib
from collections.abc import Mapping
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from basisgen.support.errors import InputError
from basisgen.support.files import decode

Settings = TypeVar("Settings")
SettingsSource = str | os.PathLike[str] | Mapping[str, Any] | None

_LARGEST_FILE = 1_000_000  # bytes
_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text in quotes"}


def read_settings(cls: type[Settings], source: SettingsSource | Settings) -> Settings:
    """The dataclass's defaults, overridden by `source`. In a key, a hyphen may stand for an underscore."""
    if isinstance(source, cls):
        return source
    if source is None or isinstance(source, Mapping):
        table = source or {}
    elif isinstance(source, str | os.PathLike):
        table = _read_toml(source)
    else:
        raise InputError(f"Settings are a TOML file's path or a dictionary, not {source!r}.")
    hints = get_type_hints(cls)
    known = [field.name for field in dataclasses.fields(cls) if field.init]  # type: ignore[arg-type]
    chosen = {}
    for key, value in table.items():
        name = str(key).replace("-", "_")
        if name not in known:
            advice = " (write plain `key = value` lines, under no [table])" * isinstance(value, Mapping)
            raise InputError(f"Unknown setting '{key}'{advice}.\nKnown here: {', '.join(known) or 'none'}.")
        try:
            chosen[name] = _convert(value, hints[name])
        except TypeError:
            raise InputError(
                f"The setting '{key}' must be {_describe(hints[name])}, not {value!r}."
            ) from None
    return cls(**chosen)


def check_range(
    settings: object,
    *names: str,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> None:
    """For a `__post_init__`: refuse each named field that is outside the bounds. None is never outside."""
    for name in names:
        field = getattr(settings, name)
        for value in field if isinstance(field, tuple) else () if field is None else (field,):
            if (
                (above is not None and not value > above)
                or (at_least is not None and not value >= at_least)
                or (at_most is not None and not value <= at_most)
            ):
                bounds = {"above": above, "at least": at_least, "at most": at_most}
                wanted = " and ".join(f"{word} {at:,}" for word, at in bounds.items() if at is not None)
                raise InputError(f"The setting '{name}' must be {wanted}, not {value!r}.")


def _read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read the settings file {path}: {error.strerror}.") from None
    if len(content) > _LARGEST_FILE:
        raise InputError(
            f"{path} is too large to be a settings file. Give a TOML file of `key = value` lines."
        )
    try:
        return tomllib.loads(decode(content).replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}.\nWrite lines such as width = 20 or activation = "tanh".'
        ) from None


def _convert(value: Any, hint: Any) -> Any:
    """`value` as the type `hint`, or TypeError. TOML writes 1e4 as a float, so whole floats pass as int."""
    origin, options = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        for option in options:
            try:
                return _convert(value, option)
            except TypeError:
                continue
    elif origin is Literal:
        if any(type(value) is type(option) and value == option for option in options):
            return value
    elif origin is tuple:
        if isinstance(value, list | tuple) and (options[-1] is ... or len(options) == len(value)):
            kinds = options[:1] * len(value) if options[-1] is ... else options
            return tuple(map(_convert, value, kinds))
    elif hint in (int, float):
        whole = isinstance(value, Integral) and abs(int(value)) < 2**63
        finite = isinstance(value, Real) and not isinstance(value, Integral) and math.isfinite(value)
        if not isinstance(value, bool) and (whole or (finite and (hint is float or value == int(value)))):
            return hint(value)
    elif isinstance(value, hint):
        return value
    raise TypeError(value)


def _describe(hint: Any) -> str:
    origin, options = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return " or ".join(_describe(option) for option in options if option is not NoneType)
    if origin is Literal:
        return "one of " + ", ".join(map(repr, options))
    if origin is tuple:
        count = "" if options[-1] is ... else f" of {len(options)}"
        return f"a list{count}, each {_describe(options[0])}"
    return _KINDS.get(hint, str(hint))
