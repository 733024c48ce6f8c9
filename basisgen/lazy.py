"""A package's public names, each imported when it is first used."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def hooks(package: str, homes: Mapping[str, str]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__getattr__` and `__dir__`. `homes` gives the module below it that defines each name."""
    namespace = vars(sys.modules[package])

    def attribute(name: str) -> Any:
        if name in homes:
            return namespace.setdefault(name, getattr(import_module(f"{package}.{homes[name]}"), name))
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module '{package}' has no attribute '{name}'")

    return attribute, lambda: sorted({*namespace, *homes})
