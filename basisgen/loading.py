"""Opening a store of any kind."""

import os
from importlib import import_module
from typing import Any

from basisgen import store
from basisgen.errors import StoreError

KINDS = {
    "basis": ("basisgen.basis", "Basis"),
    "family": ("basisgen.families.family", "Family"),
    "box": ("basisgen.box.basis", "BoxBasis"),
}


def load(path: str | os.PathLike[str] = "basis.zarr") -> Any:
    """The Basis, Family or BoxBasis in a store. Every byte is checked; a damaged store is a StoreError."""
    record = store.read(path)
    if (kind := record.attributes.get("kind")) not in KINDS:
        raise StoreError(f"{path} holds {kind} data, not a basis. Give a store that `basisgen build` wrote.")
    module, name = KINDS[kind]
    return getattr(import_module(module), name)._from_record(record)
