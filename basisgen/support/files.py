"""Users' files: their text, whichever editor saved it, and output that keeps the old file if it fails."""

import codecs
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from basisgen.support.errors import InputError


def check_file(path: str | os.PathLike[str], suffixes: Sequence[str]) -> Path:
    """Refuses now what `replacing` would. The suffix keeps a slip from overwriting another kind of file."""
    if "://" in str(path):
        raise InputError(
            f"Cannot write {path}: only a store can go to an address. Give a path for this file."
        )
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: its name must end in {' or '.join(suffixes)}.")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it exists and is not a file. Choose another path.")
        parent = next(folder for folder in target.parents if folder.exists())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: {parent} is not a writable folder. Choose another path.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str], suffixes: Sequence[str]) -> Iterator[Path]:
    """A path to write to, whose file takes the target's place if all goes well."""
    target = check_file(path, suffixes)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as folder:
            draft = Path(folder, "draft" + Path(path).suffix.lower())
            yield draft
            draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another path."
        ) from error


def decode(content: bytes) -> str:
    """UTF-8, UTF-16 or Latin-1, with or without a byte-order mark, to text whose lines end in \\n."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")
