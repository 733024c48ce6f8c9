"""A record as a Zarr v3 group in a folder: uncompressed chunks, each with a CRC-32C."""

import json
import math
import re
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore

from basisgen.store.record import (
    FORMAT_VERSION,
    Record,
    array_hash,
    content_hash,
    describe,
    sealed_attributes,
)
from basisgen.support.arrays import Array
from basisgen.support.errors import DamageError, StoreError

_CHUNK_BYTES = 2**24
_LABEL = "label"  # an empty subgroup that repeats the kind and the keys, should the root's metadata be lost
_DESKTOP_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


def write_group(folder: Path, record: Record) -> None:
    attributes = sealed_attributes(record)
    label: Any = {"written_by": "basisgen", "kind": attributes["kind"], "keys": list(record.arrays)}
    store = LocalStore(folder)
    root = zarr.create_group(store, attributes=attributes)
    root.create_group(_LABEL, attributes=label)
    for key, (dimensions, array) in record.arrays.items():
        array = np.asarray(array)
        stored = root.create_array(
            key,
            shape=array.shape,
            dtype=array.dtype.name,
            chunks=_chunk_shape(array),
            compressors=Crc32cCodec(),
            fill_value=np.nan if array.dtype.kind in "fc" else 0,
            dimension_names=dimensions,
            config={"write_empty_chunks": True},
        )
        if array.size:
            stored[...] = array
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata")  # xarray warns without it
        zarr.consolidate_metadata(store)


def read_group(folder: Path, name: str) -> Record:
    """The record, once every part has been checked. Messages call the store `name`."""

    def refusal(state: str, cause: str) -> StoreError:
        return DamageError(
            f"The store {name} is {state}: {cause}. Restore it, or make it again with --force."
        )

    root = _metadata(folder)
    attributes = root.get("attributes", {})
    if "content_hash" not in attributes or "manifest" not in attributes:
        if identify(folder) is None:
            raise StoreError(f"{name} is not a basisgen store. Make one with `basisgen build`.")
        if not _newer(attributes):
            state = "damaged" if (folder / "zarr.json").exists() else "incomplete"
            raise refusal(state, "its zarr.json is missing or cannot be read")
    if _newer(attributes):
        raise StoreError(
            f"The store {name} has format version {attributes['format_version']}, newer than the "
            f"{FORMAT_VERSION} that this basisgen reads. Upgrade basisgen."
        )
    if content_hash(attributes) != attributes["content_hash"]:
        raise refusal("damaged", "its attributes do not match their hash")
    arrays = {}
    for key, entry in attributes["manifest"].items():
        try:
            arrays[key] = tuple(entry["dimensions"]), _read_array(folder, key, entry, root)
        except FileNotFoundError as error:
            raise refusal("incomplete", f"{error} is missing") from None
        except PermissionError:
            raise StoreError(f"No permission to read '{key}' in the store {name}.") from None
        except MemoryError:
            raise StoreError(f"'{key}' in the store {name} does not fit in this machine's memory.") from None
        except Exception as error:  # zarr has no one exception for metadata or chunks that it cannot decode
            cause = "fails its checksum" if "checksum" in str(error) else "is not what was written"
            raise refusal("damaged", f"the array '{key}' {cause}") from error
    return Record(arrays, {k: v for k, v in attributes.items() if k not in ("manifest", "content_hash")})


def identify(folder: Path) -> tuple[str, list[str]] | None:
    """The kind and the keys of a store of ours, even a damaged one; None for anything else."""
    label = _metadata(folder / _LABEL).get("attributes", {})
    root = _metadata(folder).get("attributes", {})
    if "manifest" in root and root.get("content_hash") == content_hash(root):
        return str(root.get("kind")), list(root["manifest"])
    if label.get("written_by") == "basisgen" and isinstance(label.get("keys"), list):
        return str(label.get("kind")), [str(key) for key in label["keys"]]
    return None


def foreign_files(folder: Path, keys: list[str]) -> Iterator[str]:
    """Whatever is in a store that a record with these keys would not have put there."""
    nodes = {node.as_posix() for key in [*keys, _LABEL] for node in (Path(key), *Path(key).parents)}
    chunk = re.compile(rf"({'|'.join(map(re.escape, keys))})/c(/\d+)*")
    for path in folder.rglob("*"):
        inside = path.relative_to(folder)
        if (path.is_dir() and not path.is_symlink()) or path.name in _DESKTOP_LITTER:
            continue
        is_metadata = path.name == "zarr.json" and inside.parent.as_posix() in nodes
        if not is_metadata and not chunk.fullmatch(inside.as_posix()):
            yield inside.as_posix()


def _newer(attributes: dict[str, Any]) -> bool:
    version = attributes.get("format_version")
    return isinstance(version, int) and version > FORMAT_VERSION


def _metadata(node: Path) -> dict[str, Any]:
    """A node's zarr.json; empty where it cannot be read."""
    try:
        document = json.loads((node / "zarr.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) and isinstance(document.get("attributes"), dict) else {}


def _read_array(folder: Path, key: str, entry: dict[str, Any], root: dict[str, Any]) -> Array:
    if not (folder / key / "zarr.json").is_file():
        raise FileNotFoundError(f"{key}/zarr.json")
    if "consolidated_metadata" not in root or root["consolidated_metadata"]["metadata"][key] != _metadata(
        folder / key
    ):
        raise ValueError("the copy of the metadata that xarray reads differs from the array's own")
    stored: Any = zarr.open_array(LocalStore(folder, read_only=True), path=key, mode="r", zarr_format=3)
    if not describe(stored.metadata.dimension_names, stored.shape, stored.dtype).items() <= entry.items():
        raise ValueError("the metadata differs from the manifest")
    for index in product(*map(range, stored.cdata_shape if stored.ndim else ())):
        chunk = "/".join([key, "c", *map(str, index)])
        if not (folder / chunk).is_file():  # zarr would read it as the fill value
            raise FileNotFoundError(f"the chunk {chunk}")
    array = np.asarray(stored[...])
    if array_hash(array) != entry["sha256"]:
        raise ValueError("the values differ from their hash")
    return array


def _chunk_shape(array: Array) -> tuple[int, ...]:
    """Split the leading axes into near-equal parts, since a ragged last chunk is stored at full size."""
    shape = [max(1, size) for size in array.shape]
    for axis, size in enumerate(shape):
        parts = math.ceil(math.prod(shape) * array.itemsize / _CHUNK_BYTES)
        shape[axis] = math.ceil(size / parts)
        if shape[axis] > 1:
            break
    return tuple(shape)
