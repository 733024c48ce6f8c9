"""The finished chunks of a run, in one file beside its output, so that the same command can go on from them.

The file is a header, one checksum for each chunk, and then every sample's result in order.
"""

import math
import os
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from basisgen import StoreError
from basisgen.kernel import Array, store

MARK = b"galerkin unfinished samples 1\n"
_HEADER = 128  # bytes
_NUMBER = np.dtype("<f8")


class Journal:
    def __init__(
        self,
        output: str | os.PathLike[str],
        identity: str,
        samples: int,
        chunk: int,
        force: bool,
        shape: tuple[int, ...],
    ) -> None:
        """Refuses to replace another run's chunks without `force`, and any other file even with it."""
        self.path = Path(os.path.realpath(store.local_path(output)) + ".partial")
        self._header = (MARK + identity.encode()).ljust(_HEADER)
        self._samples, self._chunk, self._shape = samples, chunk, shape
        self._each = _NUMBER.itemsize * math.prod(shape)  # bytes of one result
        self._start = _HEADER + 8 * -(-samples // chunk)
        self._ours = False
        free = shutil.disk_usage(next(folder for folder in self.path.parents if folder.exists())).free
        if not os.path.lexists(self.path):
            if (needed := 2 * self._each * samples) > free:
                raise StoreError(
                    f"Storing {samples:,} samples takes {1e-9 * needed:,.1f} GB for a moment, "
                    f"and the disk has {1e-9 * free:,.1f}. Leave out -o, or ask for fewer samples."
                )
            return
        found = None
        if self.path.is_file() and os.access(self.path, os.R_OK):
            with self.path.open("rb") as file:
                found = file.read(_HEADER)
        if found is None or (found and not found.startswith(MARK)):
            raise StoreError(
                f"{self.path} is in the way, and is not an unfinished run. Move it, or change -o."
            )
        self._ours = found == self._header
        if found and not self._ours and not force:
            raise StoreError(
                f"{self.path} holds an unfinished run with another basis or other options. "
                "Repeat that command to finish it, pass --force to discard it, or change -o."
            )

    def finished(self) -> Iterator[Array]:
        """The results of each chunk, up to the first that is missing or damaged."""
        if not self._ours:
            return
        with self.path.open("rb") as file:
            for number, first in enumerate(range(0, self._samples, self._chunk)):
                file.seek(_HEADER + 8 * number)
                checksum = file.read(8)
                file.seek(self._start + self._each * first)
                content = file.read(self._each * min(self._chunk, self._samples - first))
                if checksum != _checksum(content):
                    return
                yield np.frombuffer(content, _NUMBER).reshape(-1, *self._shape)

    def add(self, number: int, results: Array) -> None:
        content = results.astype(_NUMBER, copy=False).tobytes()
        try:
            if not self._ours:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self.path.write_bytes(self._header)
                self._ours = True
            with self.path.open("rb+") as file:
                file.seek(self._start + self._each * number * self._chunk)
                file.write(content)
                file.seek(_HEADER + 8 * number)
                file.write(_checksum(content))
        except OSError as error:
            raise StoreError(
                f"Cannot write {self.path}: {error.strerror}. Free some space, and repeat the command."
            ) from error

    def results(self) -> Array:
        """All of them, mapped from the file and not read into memory."""
        return np.memmap(self.path, _NUMBER, "r", self._start, (self._samples, *self._shape))

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


def _checksum(content: bytes) -> bytes:
    return b"done" + zlib.crc32(content).to_bytes(4, "little")
