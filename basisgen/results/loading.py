"""Opening a store of any kind."""

import os
from typing import Any

from basisgen import store
from basisgen.results.basis import Basis
from basisgen.results.box import BoxBasis
from basisgen.results.family import Family
from basisgen.store.format_1 import ON_RULE, decode
from basisgen.support.errors import StoreError

KINDS = {kind._kind: kind for kind in (Basis, Family, BoxBasis)}


def load(path: str | os.PathLike[str] = "basis.zarr") -> Any:
    """The Basis, Family or BoxBasis in the store at `path`, which may be an address such as s3://….

    Every byte is checked before it is used: damage is a StoreError. A large store's arrays at the quadrature
    points are read when they are first used.

    >>> basisgen.build("square.geo", modes=3, method="fem").save("square.zarr")
    >>> len(basisgen.load("square.zarr"))
    3
    """
    return result_of(store.read(path, ON_RULE), path)


def result_of(record: store.Record, path: str | os.PathLike[str]) -> Any:
    if (kind := record.attributes.get("kind")) not in KINDS:
        raise StoreError(f"{path} holds {kind} data, not a basis. Give a store that `basisgen build` wrote.")
    return KINDS[kind](**decode(record))
