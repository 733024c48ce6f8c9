"""Replacing a folder so that a kill at any moment loses nothing.

The new folder is written as `new` in a hidden workspace beside the target. A rename cannot replace a full
folder, so the target first becomes `old` there. A workspace that holds both marks a swap that was cut short.
"""

import os
import re
import shutil
import socket
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil


@contextmanager
def workspace(target: Path) -> Iterator[Path]:
    """A hidden folder beside the target, named for this machine and process, and removed afterwards."""
    target.parent.mkdir(parents=True, exist_ok=True)
    prefix = f"{_prefix(target)}{_machine()}-{os.getpid()}-"
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=target.parent))
    try:
        yield folder
    finally:
        _restore(folder, target)
        _discard(folder)


def swap(folder: Path, target: Path) -> None:
    """Put a workspace's `new` in the target's place."""
    if target.exists():
        _flush(folder / "new")
        target.rename(folder / "old")
    try:
        (folder / "new").rename(target)
    except OSError:
        if not target.exists() or (folder / "old").exists():
            raise
        target.rename(folder / "old")  # a reader took the swap for a dead one, and put the old store back
        (folder / "new").rename(target)


def recover(target: Path) -> None:
    """Undo a swap that was cut short, and clear away what dead writers on this machine left."""
    name = re.compile(re.escape(_prefix(target)) + r"([0-9a-f]{8})-(\d{1,9})-\w{8}")
    with suppress(OSError):  # a folder that may not be listed or changed is left as it is
        for folder in list(target.parent.iterdir()):
            if match := name.fullmatch(folder.name):
                _restore(folder, target)
                if match[1] == _machine() and not psutil.pid_exists(int(match[2])):
                    _discard(folder)


def _restore(folder: Path, target: Path) -> None:
    if (folder / "old").exists() and (folder / "new").exists() and not target.exists():
        (folder / "old").rename(target)


def _discard(folder: Path) -> None:
    shutil.rmtree(folder / "new", ignore_errors=True)  # first, so that half an `old` is never restored
    shutil.rmtree(folder, ignore_errors=True)


def _flush(folder: Path) -> None:
    """Get the new files onto the disk before the old ones go, in case the power fails."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())


def _prefix(target: Path) -> str:
    short = target.name if len(os.fsencode(target.name)) < 200 else f"{zlib.crc32(os.fsencode(target.name))}"
    return f".{short}.writing-"


def _machine() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"
