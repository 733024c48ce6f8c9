"""A stored record, checked as it is read."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.storage import StorePath

from basisgen.store import layout
from basisgen.store.places import Place
from basisgen.store.record import FORMAT_VERSION, Record, array_hash, content_hash, describe
from basisgen.support.arrays import Array
from basisgen.support.errors import DamageError, StoreError

LARGE = 20_000_000  # bytes, of the arrays that may be deferred


@dataclass(frozen=True)
class Deferred:
    """Reads and checks an array when it is called. None if the store no longer holds those very values."""

    place: Place
    key: str
    entry: dict[str, Any]  # in the manifest

    def __call__(self) -> Array | None:
        root = layout.metadata(self.place)
        if root.get("attributes", {}).get("manifest", {}).get(self.key) != self.entry:
            return None
        try:
            return _values(self.place, self.key, _opened(self.place, root, [self.key])[self.key], self.entry)
        except DamageError:
            if layout.metadata(self.place) == root:
                raise
        return None


def read_group(place: Place, deferrable: Collection[str] = ()) -> Record:
    """If the `deferrable` arrays are large, each is a `Deferred`, and all but its bytes are checked now."""
    root = layout.metadata(place)
    try:
        return _record(place, root, deferrable)
    except DamageError:
        if (latest := layout.metadata(place)) == root:
            raise
    return _record(place, latest, deferrable)  # it was replaced while it was read


def _record(place: Place, root: dict[str, Any], deferrable: Collection[str]) -> Record:
    attributes = root.get("attributes", {})
    version = attributes.get("format_version")
    newer = isinstance(version, int) and version > FORMAT_VERSION
    if "content_hash" not in attributes or "manifest" not in attributes:
        if layout.is_vacant(place):
            raise StoreError(
                f"There is no store at {place.name}. Check the path, or make one with `basisgen build`."
            )
        if layout.identify(place) is None:
            raise StoreError(f"{place.name} is not a basisgen store. Make one with `basisgen build`.")
        if not newer:
            state = "incomplete" if place.missing(["zarr.json"]) else "damaged"
            raise _refusal(place, state, "its zarr.json is missing or cannot be read")
    if newer:
        raise StoreError(
            f"The store {place.name} has format version {version}, newer than the "
            f"{FORMAT_VERSION} that this basisgen reads. Upgrade basisgen."
        )
    if content_hash(attributes) != attributes["content_hash"]:
        raise _refusal(place, "damaged", "its attributes do not match their hash")
    manifest = attributes["manifest"]
    stored = _opened(place, root, manifest)
    large = sum(stored[key].nbytes for key in deferrable if key in stored) > LARGE
    arrays: dict[str, Any] = {}
    for key, entry in manifest.items():
        later = large and key in deferrable
        array = Deferred(place, key, entry) if later else _values(place, key, stored[key], entry)
        arrays[key] = tuple(entry["dimensions"]), array
    return Record(arrays, {k: v for k, v in attributes.items() if k not in ("manifest", "content_hash")})


def _opened(place: Place, root: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """Zarr's arrays, whose metadata is as it was written and whose chunks are all there."""
    nodes, store, unsettled = layout.nodes(root), place.chunks(), layout.is_unsettled(place, root)
    arrays, chunks = dict[str, Any](), []
    for key in keys:
        with _blamed(place, key):
            if not unsettled and layout.metadata(place, own := f"{key}/zarr.json") != nodes.get(key):
                if place.missing([own]):
                    raise _refusal(place, "incomplete", f"{own} is missing")
                raise ValueError("the copy of the metadata that xarray reads differs from the array's own")
            stored = arrays[key] = zarr.Array.from_dict(StorePath(store, key), nodes[key])
            found = describe(nodes[key].get("dimension_names"), stored.shape, stored.dtype)
            if not found.items() <= root["attributes"]["manifest"][key].items():
                raise ValueError("the metadata differs from the manifest")
            chunks += [f"{key}/{stored.metadata.encode_chunk_key(i)}" for i in layout.chunk_indices(stored)]
    with _blamed(place, "its chunks"):
        if missing := place.missing(chunks):  # zarr would read it as the fill value
            raise _refusal(place, "incomplete", f"the chunk {missing[0]} is missing")
    return arrays


def _values(place: Place, key: str, stored: Any, entry: dict[str, Any]) -> Array:
    with _blamed(place, key):
        if array_hash(array := np.asarray(stored[...])) != entry["sha256"]:
            raise ValueError("the values differ from their hash")
    return array


@contextmanager
def _blamed(place: Place, key: str) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except PermissionError as error:
        raise StoreError(
            f"No permission to read '{error.filename or key}' in the store {place.name}."
        ) from None
    except MemoryError:
        raise StoreError(
            f"'{key}' in the store {place.name} does not fit in this machine's memory."
        ) from None
    except Exception as error:  # zarr has no one exception for metadata or chunks that it cannot decode
        cause = "fails its checksum" if "checksum" in str(error) else "is not what was written"
        raise _refusal(place, "damaged", f"the array '{key}' {cause}") from error


def _refusal(place: Place, state: str, cause: str) -> DamageError:
    return DamageError(
        f"The store {place.name} is {state}: {cause}. Restore it, or make it again with --force."
    )
