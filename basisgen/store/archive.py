"""Reading and writing stores, and deciding what may be replaced."""

import os
from pathlib import Path

from basisgen.store.layout import foreign_files, identify, read_group, write_group
from basisgen.store.record import Record
from basisgen.store.swap import recover, swap, workspace
from basisgen.support.errors import StoreError

_ALIKE = ({"basis", "family", "box"}, {"solution", "samples"})


def write(path: str | os.PathLike[str], record: Record, force: bool = False) -> None:
    """Store the record. Whatever happens, the path holds either all of it or what it held before."""
    kind = record.attributes["kind"]
    check_target(path, force, kind)
    target = _locate(path)
    try:
        with workspace(target) as folder:
            write_group(folder / "new", record)
            check_target(path, force, kind)  # something may have appeared there since
            swap(folder, target)
    except OSError as error:
        raise StoreError(
            f"Cannot write {path}: {error.strerror or error}. Nothing there was changed; "
            "free some space or choose another path."
        ) from error


def check_target(path: str | os.PathLike[str], force: bool = False, kind: str = "basis") -> None:
    """Refuse now whatever `write` would refuse for a record of this kind."""
    target = _locate(path)
    try:
        if os.path.lexists(target):
            _check_replaceable(target, str(path), kind)
            if not force:
                raise StoreError(
                    f"{path} already exists. Pass --force to replace it, or choose another path."
                )
        parent = next(folder for folder in target.parents if folder.exists())
    except OSError as error:
        raise StoreError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise StoreError(f"Cannot write {path}: {parent} is not a writable folder. Choose another path.")


def read(path: str | os.PathLike[str]) -> Record:
    """The stored record, checked in full. A damaged, incomplete or newer store raises StoreError."""
    target = _locate(path)
    if not os.path.lexists(target):
        raise StoreError(f"There is no store at {path}. Check the path, or make one with `basisgen build`.")
    if not os.access(target, os.R_OK):
        raise StoreError(f"No permission to read the store {path}.")
    return read_group(target, str(path))


def remove(path: str | os.PathLike[str], kind: str) -> None:
    """Delete a store of this kind, such as a spent checkpoint, if there is one. Refuse anything else."""
    target = _locate(path)
    if os.path.lexists(target):
        _check_replaceable(target, str(path), kind)
        try:
            with workspace(target) as folder:
                target.rename(folder / "old")
        except OSError as error:
            raise StoreError(f"Cannot remove {path}: {error.strerror}.") from error


def _locate(path: str | os.PathLike[str]) -> Path:
    """Where the path leads through any links, with a swap that was cut short undone."""
    if not str(path):
        raise StoreError("The store's path is empty. Give one, such as basis.zarr.")
    if "://" in str(path):
        raise StoreError(f"{path} is an address, but a store is a folder on this machine. Give its path.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    recover(target)
    return target


def _check_replaceable(target: Path, name: str, kind: str) -> None:
    never = "so it is never replaced, even with --force"
    identity = identify(target)
    if identity is None:
        raise StoreError(f"{name} exists and is not a basisgen store, {never}. Choose another path.")
    found, keys = identity
    if found != kind and not any({found, kind} <= kinds for kinds in _ALIKE):
        raise StoreError(f"{name} is a store of another kind ({found}), {never}. Choose another path.")
    if foreign := next(foreign_files(target, keys), None):
        raise StoreError(
            f"{name} holds other files ({foreign}), {never}. Move them out, or choose another path."
        )
