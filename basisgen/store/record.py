"""What a store holds, and the attributes that vouch for it."""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from basisgen.support.arrays import Array, blocks

FORMAT_VERSION = 1
_PACKAGES = ("basisgen", "numpy", "scipy", "torch", "gmsh", "zarr")


@dataclass(frozen=True, eq=False)
class Record:
    """Numeric arrays with their dimensions' names, by keys such as "mesh/cells", and JSON attributes.

    `attributes["kind"]` says what it is. Writing adds `format_version` and `versions`.
    """

    arrays: dict[str, tuple[tuple[str, ...], Array]]
    attributes: dict[str, Any]
    compressed: bool = False  # whether its chunks are to be, without loss

    def put(self, group: str, owner: object, axes: Mapping[str, tuple[str, ...]]) -> None:
        """Adds the owner's arrays that `axes` names, below a group."""
        self.arrays.update({f"{group}/{key}": (names, getattr(owner, key)) for key, names in axes.items()})

    def put_unnamed(self, group: str, arrays: Mapping[str, Array]) -> None:
        """Adds arrays whose dimensions have no names, below a group."""
        for key, array in arrays.items():
            self.arrays[f"{group}/{key}"] = (tuple(f"{key}_{axis}" for axis in range(array.ndim)), array)

    def part(self, group: str, attributes: dict[str, Any]) -> "Record":
        """The arrays below one group, by the rest of their keys, with these attributes."""
        prefix = group + "/"
        return Record(
            {k.removeprefix(prefix): v for k, v in self.arrays.items() if k.startswith(prefix)}, attributes
        )

    def below(self, group: str) -> dict[str, Array]:
        return {key: array for key, (_, array) in self.part(group, {}).arrays.items()}


def sealed_attributes(record: Record) -> dict[str, Any]:
    """The record's attributes, a manifest that describes each array, and one hash over both."""
    manifest: dict[str, Any] = {}
    sizes: dict[tuple[str, str], int] = {}
    for key, (dimensions, array) in record.arrays.items():
        array = np.asarray(array)
        if array.dtype.kind not in "biufc" or len(dimensions) != array.ndim:
            raise ValueError(f"'{key}' must be numeric and have one dimension for each of {dimensions}")
        for name, size in zip(dimensions, array.shape, strict=True):
            if sizes.setdefault((key.rpartition("/")[0], name), size) != size:  # xarray would refuse it
                raise ValueError(f"'{key}' gives the dimension '{name}' a second size within its group")
        manifest[key] = describe(dimensions, array.shape, array.dtype) | {"sha256": array_hash(array)}
    added = {"format_version": FORMAT_VERSION, "versions": _versions(), "manifest": manifest}
    attributes = json.loads(json.dumps(record.attributes | added, default=_plain))
    return attributes | {"content_hash": content_hash(attributes)}


def describe(dimensions: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> dict[str, Any]:
    return {"dimensions": list(dimensions or ()), "shape": list(shape), "dtype": dtype.name}


def array_hash(array: Array) -> str:
    digest, array = hashlib.sha256(), np.atleast_1d(array)
    for block in blocks(len(array), array[:1].size):  # columns of a mapped file are not copied whole
        little_endian = np.ascontiguousarray(array[block], dtype=array.dtype.newbyteorder("<"))
        digest.update(little_endian.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def content_hash(attributes: dict[str, Any]) -> str:
    covered = {key: value for key, value in attributes.items() if key != "content_hash"}
    return hashlib.sha256(json.dumps(covered, sort_keys=True).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"a store's attributes cannot hold a {type(value).__name__}")


@cache
def _versions() -> dict[str, str]:
    versions = {}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
