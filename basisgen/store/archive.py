"""Reading and writing stores, at paths and at addresses, and deciding what may be replaced."""

import os
from collections.abc import Collection

from zarr.storage import LocalStore

from basisgen.store import layout
from basisgen.store.commit import commit, probe
from basisgen.store.places import Folder, Place, Remote, cached, locate
from basisgen.store.reading import read_group
from basisgen.store.record import Record, sealed_attributes
from basisgen.store.swap import swap, workspace
from basisgen.support.errors import StoreError

_ALIKE = ({"basis", "family", "box"}, {"solution", "samples"})


def write(path: str | os.PathLike[str], record: Record, force: bool = False) -> None:
    """Store the record. Whatever happens, the path holds either all of it or what it held before."""
    kind = record.attributes["kind"]
    check_target(path, force, kind)
    if isinstance(place := locate(path), Remote):
        commit(place, record)
        return
    try:
        with workspace(place.path) as folder:
            layout.write_group(LocalStore(folder / "new"), record, sealed_attributes(record))
            check_target(path, force, kind)  # something may have appeared there since
            swap(folder, place.path)
    except OSError as error:
        raise StoreError(
            f"Cannot write {path}: {error.strerror or error}. Nothing there was changed; "
            "free some space or choose another path."
        ) from error


def check_target(path: str | os.PathLike[str], force: bool = False, kind: str = "basis") -> None:
    """Refuse now whatever `write` would refuse for a record of this kind."""
    place = locate(path)
    try:
        if not layout.is_vacant(place):
            _check_replaceable(place, kind)
            if not force:
                raise StoreError(
                    f"{path} already exists. Pass --force to replace it, or choose another path."
                )
        if isinstance(place, Remote):
            probe(place)
            return
        parent = next(folder for folder in place.path.parents if folder.exists())
    except OSError as error:
        raise StoreError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise StoreError(f"Cannot write {path}: {parent} is not a writable folder. Choose another path.")


def read(path: str | os.PathLike[str], deferrable: Collection[str] = ()) -> Record:
    """The stored record, checked in full. A damaged, incomplete or newer store raises StoreError.

    deferrable: keys of arrays that, if together they are large, are each given as a `Deferred`.
    """
    place = locate(path)
    if isinstance(place, Folder) and place.exists() and not os.access(place.path, os.R_OK):
        raise StoreError(f"No permission to read the store {path}.")
    return read_group(place, deferrable)


def exists(path: str | os.PathLike[str]) -> bool:
    """Whether anything is there."""
    return locate(path).exists()


def local_path(path: str | os.PathLike[str]) -> str:
    """The path beside which a store's unfinished work is kept: its own, or for an address one in a cache."""
    if "://" not in str(path):
        return os.path.expanduser(path)
    return str(cached(place) if isinstance(place := locate(path), Remote) else place.path)


def remove(path: str | os.PathLike[str], kind: str) -> None:
    """Delete a local store of this kind, such as a spent checkpoint, if there is one. Refuse all else."""
    if isinstance(place := locate(path), Remote):
        raise StoreError(f"Cannot remove {path}: it is not on this machine.")
    if place.exists():
        _check_replaceable(place, kind)
        try:
            with workspace(place.path) as folder:
                place.path.rename(folder / "old")
        except OSError as error:
            raise StoreError(f"Cannot remove {path}: {error.strerror}.") from error


def _check_replaceable(place: Place, kind: str) -> None:
    name, never = place.name, "so it is never replaced, even with --force"
    identity = layout.identify(place)
    if identity is None:
        raise StoreError(f"{name} exists and is not a basisgen store, {never}. Choose another path.")
    found, keys = identity
    if found != kind and not any({found, kind} <= kinds for kinds in _ALIKE):
        raise StoreError(f"{name} is a store of another kind ({found}), {never}. Choose another path.")
    dotted = isinstance(place, Remote) or layout.is_dotted(layout.metadata(place))
    if foreign := layout.foreign(place.files(), keys + layout.noted_keys(place), dotted):
        raise StoreError(
            f"{name} holds other files ({foreign[0]}), {never}. Move them out, or choose another path."
        )
