"""Names that are imported when they are first used, so that a command loads only the libraries it needs."""

import ast
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def hooks(module: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A `__getattr__` and a `__dir__` that carry out the imports under the module's `if TYPE_CHECKING`.

    mypy and import-linter read the same statements, so a deferred import is checked like any other.
    """
    namespace = vars(sys.modules[module])

    @cache
    def homes() -> dict[str, str]:
        statements = ast.parse(namespace["__spec__"].loader.get_source(module)).body
        imports = next(each.body for each in statements if isinstance(each, ast.If))
        return {a.name: getattr(each, "module", "") for each in imports for a in getattr(each, "names", ())}

    def attribute(name: str) -> Any:
        home = homes().get(name, module)
        if home != module:
            parent = import_module(home or name)
            if not home or hasattr(parent, name):
                return namespace.setdefault(name, getattr(parent, name) if home else parent)
        inside = "__path__" in vars(sys.modules[home]) and name.isidentifier() and name[0] != "_"
        if inside and find_spec(f"{home}.{name}"):
            return import_module(f"{home}.{name}")
        raise AttributeError(f"module '{module}' has no attribute '{name}'")

    return attribute, lambda: sorted({*namespace, *homes()})
