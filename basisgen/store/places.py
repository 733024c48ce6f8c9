"""Where a store's files are: in a folder on this machine, or below an fsspec address."""

import asyncio
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore, MemoryStore

from basisgen.store.swap import recover
from basisgen.support import libraries
from basisgen.support.errors import StoreError


@dataclass(frozen=True)
class Folder:
    name: str  # as the user gave it
    path: Path

    def exists(self) -> bool:
        return os.path.lexists(self.path)

    def files(self) -> list[str]:
        found = (path for path in self.path.rglob("*") if path.is_symlink() or not path.is_dir())
        return [path.relative_to(self.path).as_posix() for path in found]

    def missing(self, keys: list[str]) -> list[str]:
        return [key for key in keys if not (self.path / key).is_file()]

    def get(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return (self.path / key).read_bytes()
        return None

    def chunks(self) -> LocalStore:
        return LocalStore(self.path, read_only=True)


@dataclass(frozen=True)
class Remote:
    """Any failure is a StoreError that names its cause, so that none passes for damage to the store."""

    name: str

    def exists(self) -> bool:
        return bool(self.files())

    def files(self) -> list[str]:
        """An object at the address itself is "". The placeholders that stand for folders are left out."""
        with self._opened("read") as (system, root):
            system.invalidate_cache()
            found = system.find(root)
            system.invalidate_cache()  # another process may write there next
        return [path.removeprefix(root).removeprefix("/") for path in found if not path.endswith("/")]

    def missing(self, keys: list[str]) -> list[str]:
        present = set(self.files())
        return [key for key in keys if key not in present]

    def get(self, key: str) -> bytes | None:
        with self._opened("read") as (system, root), suppress(FileNotFoundError):
            return system.cat_file(f"{root}/{key}")
        return None

    def put(self, key: str, content: bytes) -> None:
        with self._opened("write") as (system, root):
            system.pipe_file(f"{root}/{key}", content)

    def delete(self, key: str) -> None:
        with self._opened("write") as (system, root), suppress(FileNotFoundError):
            system.rm_file(f"{root}/{key}")  # `rm` would expand wildcards, and s3fs's hides refusals

    def chunks(self) -> MemoryStore:
        return _Fetching(self)

    @contextmanager
    def _opened(self, verb: str) -> Iterator[tuple[Any, str]]:
        try:
            system, root = libraries.fsspec.url_to_fs(self.name)
            if not root.strip("/"):
                raise ValueError("it names no bucket or folder")
            yield system, root.rstrip("/")
        except MemoryError:
            raise
        except Exception as error:  # each file system has exceptions of its own
            raise StoreError(f"Cannot {verb} {self.name}: {self._explained(error)}") from error

    def _explained(self, error: Exception) -> str:
        said = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        family = " ".join(kind.__name__ for kind in type(error).__mro__)
        s3 = self.name.startswith(("s3://", "s3a://"))
        if isinstance(error, ImportError) and s3:
            return "S3 needs the package s3fs. Install it with `pip install 'basisgen[s3]'`."
        if isinstance(error, FileNotFoundError):
            return f"its bucket or folder does not exist ({said}). Check the address, or create that first."
        if re.search("Permission|Credential", family):
            where = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE" if s3 else "them"
            return f"the credentials are missing or were refused ({said}). Check {where}."
        if re.search("Connect|Timeout", family):
            where = " and AWS_ENDPOINT_URL" * s3
            return f"the endpoint cannot be reached ({said}). Check the network{where}."
        return f"{said}."


class _Fetching(MemoryStore):
    """Zarr's FsspecStore would open a second session, and let the file system's own exceptions through."""

    def __init__(self, place: Remote) -> None:
        super().__init__(read_only=True)
        self._place = place

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        content = await asyncio.to_thread(self._place.get, key)
        return None if content is None else prototype.buffer.from_bytes(content)


Place = Folder | Remote


def locate(path: str | os.PathLike[str]) -> Place:
    """A path is followed through any links, and a swap that was cut short there is undone."""
    if not (name := str(path)):
        raise StoreError("The store's path is empty. Give one, such as basis.zarr.")
    if "://" in name and (path := re.sub("^(file|local)://", "", name)) == name:
        if "::" in name.partition("://")[0]:  # a cache in the chain would show a writer a stale store
            raise StoreError(f"{name} is a chain of addresses. Give the store's own, such as s3://bucket/x.")
        return Remote(name)
    if re.match(r"[a-z][a-z0-9]+:/", name) and "://" not in name and not os.path.isdir(name.split("/")[0]):
        raise StoreError(f"{name} seems to be an address that lost a slash. Give it as text, with ://.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    recover(target)
    return Folder(name, target)


def cached(place: Remote) -> Path:
    """The path on this machine that stands for an address, beside which unfinished work is kept."""
    address, home = place.name.rstrip("/"), os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    name = re.sub(r"[^\w.-]", "_", address.rpartition("/")[2], flags=re.ASCII)[:60]
    digest = hashlib.sha256(os.fsencode(address)).hexdigest()[:12]
    return Path(os.path.abspath(os.path.expanduser(home)), "basisgen", f"{name}-{digest}")
