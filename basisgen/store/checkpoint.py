"""A build's checkpoint, as a store beside its output."""

import hashlib
import json
import os
import warnings
from collections.abc import Mapping
from typing import Any

from basisgen.store.archive import check_target, exists, read, remove, write
from basisgen.store.record import Record
from basisgen.support.arrays import Array
from basisgen.support.checkpoint import Checkpoint
from basisgen.support.deadline import Deadline
from basisgen.support.errors import BasisWarning, StoreError

INTERVAL = 3.0  # seconds of work that are worth a write


class StoredCheckpoint(Checkpoint):
    """It resumes only a build of the same `identity`."""

    def __init__(self, path: str | os.PathLike[str], identity: Any) -> None:
        self._path: str | os.PathLike[str] | None = path
        self._identity = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        self._record = Record({}, {"kind": "checkpoint", "identity": self._identity})
        self._since = Deadline()
        if not exists(path):
            return
        check_target(path, force=True, kind="checkpoint")
        try:
            found = read(path)
        except StoreError as error:
            warnings.warn(f"Starting afresh. {error}", BasisWarning, stacklevel=2)
            return
        if found.attributes.get("identity") == self._identity:
            self._record.arrays.update(found.arrays)
            warnings.warn(f"Resuming from the checkpoint {path}.", BasisWarning, stacklevel=2)

    def load(self, stage: str) -> dict[str, Array]:
        return self._record.below(stage)

    def save(self, stage: str, arrays: Mapping[str, Array]) -> None:
        """It is written out once enough work has been done since the last write."""
        if self._path is None:
            return
        for name in self.load(stage):
            del self._record.arrays[f"{stage}/{name}"]
        self._record.put_unnamed(stage, arrays)
        if self._since.elapsed >= INTERVAL:
            try:
                write(self._path, self._record, force=True)
            except StoreError as error:
                warnings.warn(f"Going on without a checkpoint. {error}", BasisWarning, stacklevel=2)
                self._path = None
            self._since = Deadline()


def discard(path: str | os.PathLike[str]) -> None:
    if os.path.lexists(path):
        remove(path, "checkpoint")
