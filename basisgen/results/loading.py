"""Opening a store of any kind."""

import os
from typing import Any

from basisgen import store
from basisgen.results.basis import Basis
from basisgen.results.box import BoxBasis
from basisgen.results.family import Family
from basisgen.store.format_1 import decode
from basisgen.support.errors import StoreError

KINDS = {kind._kind: kind for kind in (Basis, Family, BoxBasis)}


def load(path: str | os.PathLike[str] = "basis.zarr") -> Any:
    """The Basis, Family or BoxBasis in the store at `path`. Every byte is checked: damage is a StoreError.

    >>> basisgen.build("square.geo", modes=3, method="fem").save("square.zarr")
    >>> len(basisgen.load("square.zarr"))
    3
    """
    record = store.read(path)
    if (kind := record.attributes.get("kind")) not in KINDS:
        raise StoreError(f"{path} holds {kind} data, not a basis. Give a store that `basisgen build` wrote.")
    return KINDS[kind](**decode(record))
