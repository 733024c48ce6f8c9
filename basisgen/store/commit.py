"""Replacing a store where nothing can be renamed, so that a kill at any moment loses nothing.

Zarr has two spellings of a chunk's key, `values/c/0/0` and `values/0.0`. The new chunks take the one that the
old store does not use. The root's zarr.json holds every array's metadata, so the one PUT that replaces it
turns all readers from the old store to the new. A note, from before the first chunk until the old ones have
gone, says whose the spare files are.
"""

import json
import secrets
import warnings
from typing import Any

from zarr.storage import MemoryStore

from basisgen.store import layout
from basisgen.store.places import Remote
from basisgen.store.record import Record, sealed_attributes
from basisgen.support.errors import BasisWarning, StoreError


def commit(place: Remote, record: Record) -> None:
    old, attributes = layout.metadata(place), sealed_attributes(record)
    if layout.is_unsettled(place, old):
        _put_nodes(place, old)  # they still point at the keys that are about to be reused
    keys = sorted({*(layout.identify(place) or ("", []))[1], *layout.noted_keys(place), *record.arrays})
    about = {"keys": keys, "content_hash": attributes["content_hash"], "writer": secrets.token_hex(8)}
    note = json.dumps({"attributes": about}).encode()
    held: dict[str, Any] = {}
    written = {"zarr.json"}

    def check_alone() -> None:
        if place.get(layout.NOTE) != note:
            raise StoreError(f"Another process has begun to write {place.name}, so this one has stopped.")

    def send_chunks() -> None:
        for key in [key for key in held if not key.endswith("zarr.json")]:
            check_alone()
            place.put(key, held.pop(key).to_bytes())
            written.add(key)

    try:
        place.put(layout.NOTE, note)
        dotted = bool(old) and not layout.is_dotted(old)
        layout.write_group(MemoryStore(held), record, attributes, dotted, send_chunks)
        check_alone()
    except StoreError as error:
        raise StoreError(f"{error} No store there was changed by this write.") from error
    place.put("zarr.json", root := held["zarr.json"].to_bytes())
    try:
        _put_nodes(place, json.loads(root))
        files = set(place.files())
        for key in sorted(files - {*written, *held, layout.NOTE, *layout.foreign(files, keys, dotted=True)}):
            check_alone()
            place.delete(key)
        check_alone()
        place.delete(layout.NOTE)
    except StoreError as error:
        message = f"{place.name} is written, but the next write there will have to clear up. {error}"
        warnings.warn(message, BasisWarning, stacklevel=2)


def probe(place: Remote) -> None:
    """Only a write shows whether credentials allow one."""
    place.put(layout.PROBE, b"")
    place.delete(layout.PROBE)


def _put_nodes(place: Remote, root: dict[str, Any]) -> None:
    """Each array's and group's own zarr.json, from the root's copy."""
    for key, node in layout.nodes(root).items():
        own = {name: value for name, value in node.items() if name != "consolidated_metadata"}
        place.put(f"{key}/zarr.json", json.dumps(own, indent=2).encode())
