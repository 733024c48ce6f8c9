"""A record as a Zarr v3 group, whose chunks each have a CRC-32C, and which files are its own."""

import json
import math
import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import product
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec

from basisgen.store.places import Folder, Place
from basisgen.store.record import Record, content_hash
from basisgen.support.arrays import Array
from basisgen.support.errors import StoreError

NOTE, PROBE = ".basisgen-writing", ".basisgen-probe"  # see commit.py
_CHUNK_BYTES = 2**24
_LABEL = "label"  # an empty subgroup that repeats the kind and the keys, should the root's metadata be lost
_DESKTOP_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


def write_group(
    store: Store,
    record: Record,
    attributes: dict[str, Any],
    dotted: bool = False,
    after_chunk: Callable[[], None] | None = None,
) -> None:
    """`attributes` are the sealed ones. `dotted` spells a chunk's key `0.0` in place of `c/0/0`."""
    label: Any = {"written_by": "basisgen", "kind": attributes["kind"], "keys": list(record.arrays)}
    root = zarr.create_group(store, attributes=attributes)
    root.create_group(_LABEL, attributes=label)
    spelling: Any = {"name": "v2", "separator": "."} if dotted else {"name": "default", "separator": "/"}
    packing = [BloscCodec(cname="lz4", shuffle="shuffle")] if record.compressed else []
    for key, (dimensions, array) in record.arrays.items():
        array = np.asarray(array)
        stored = root.create_array(
            key,
            shape=array.shape,
            dtype=array.dtype.name,
            chunks=_chunk_shape(array),
            chunk_key_encoding=spelling,
            compressors=[*packing, Crc32cCodec()],
            fill_value=np.nan if array.dtype.kind in "fc" else 0,
            dimension_names=dimensions,
            config={"write_empty_chunks": True},
        )
        if after_chunk:
            for index in chunk_indices(stored):
                part = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, stored.chunks, strict=True))
                stored[part] = array[part]
                after_chunk()
        elif array.size:
            stored[...] = array
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata")  # xarray warns without it
        zarr.consolidate_metadata(store)


def chunk_indices(stored: Any) -> Iterable[tuple[int, ...]]:
    return product(*map(range, stored.cdata_shape if stored.ndim else ()))


def metadata(place: Place, key: str = "zarr.json") -> dict[str, Any]:
    """A document that has attributes; empty where it cannot be read."""
    try:
        document = json.loads(place.get(key) or b"")
    except StoreError:
        raise
    except (OSError, ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) and isinstance(document.get("attributes"), dict) else {}


def nodes(root: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The root's copy of each array's and group's metadata, which is what xarray reads."""
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        return {key: dict(node) for key, node in root["consolidated_metadata"]["metadata"].items()}
    return {}


def is_dotted(root: dict[str, Any]) -> bool:
    spelling = {"name": "v2", "configuration": {"separator": "."}}
    return any(node.get("chunk_key_encoding") == spelling for node in nodes(root).values())


def is_unsettled(place: Place, root: dict[str, Any]) -> bool:
    """Whether the write that put this root may not have brought the arrays' own metadata up to date."""
    noted = metadata(place, NOTE).get("attributes", {}).get("content_hash")
    return noted is not None and noted == root.get("attributes", {}).get("content_hash")


def noted_keys(place: Place) -> list[str]:
    """The arrays of which an unfinished write may have left files."""
    keys = metadata(place, NOTE).get("attributes", {}).get("keys")
    return [str(key) for key in keys] if isinstance(keys, list) else []


def identify(place: Place) -> tuple[str, list[str]] | None:
    """The kind and the keys of a store of ours, even a damaged one; None for anything else."""
    root = metadata(place).get("attributes", {})
    if "manifest" in root and root.get("content_hash") == content_hash(root):
        return str(root.get("kind")), list(root["manifest"])
    label = metadata(place, f"{_LABEL}/zarr.json").get("attributes", {})
    if label.get("written_by") == "basisgen" and isinstance(label.get("keys"), list):
        return str(label.get("kind")), [str(key) for key in label["keys"]]
    return None


def is_vacant(place: Place) -> bool:
    """Whether nothing is there, or only the chunks of a first write that never finished."""
    if isinstance(place, Folder):
        return not place.exists()
    files, keys = set(place.files()) - {PROBE}, noted_keys(place)
    begun = bool(keys) and not any(file.endswith("zarr.json") for file in files)
    return not files or (begun and not foreign(files, keys, dotted=True))


def foreign(files: Iterable[str], keys: list[str], dotted: bool) -> list[str]:
    """Those that a record with these keys would not have put there, if it may have `dotted` chunks."""
    paths = [PurePosixPath(key) for key in [*keys, _LABEL]]
    own = {NOTE, PROBE, *((node / "zarr.json").as_posix() for key in paths for node in (key, *key.parents))}
    spellings = r"c(/\d+)*" + r"|\d+(\.\d+)*" * dotted
    chunk = re.compile(rf"({'|'.join(map(re.escape, keys))})/({spellings})")
    return [
        file
        for file in files
        if file not in own and not chunk.fullmatch(file) and file.rpartition("/")[2] not in _DESKTOP_LITTER
    ]


def _chunk_shape(array: Array) -> tuple[int, ...]:
    """Split the leading axes into near-equal parts, since a ragged last chunk is stored at full size."""
    shape = [max(1, size) for size in array.shape]
    for axis, size in enumerate(shape):
        parts = math.ceil(math.prod(shape) * array.itemsize / _CHUNK_BYTES)
        shape[axis] = math.ceil(size / parts)
        if shape[axis] > 1:
            break
    return tuple(shape)
