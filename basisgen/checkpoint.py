"""The state of a long build, kept so that the same command can go on from it."""

import hashlib
import json
import os
import warnings
from collections.abc import Mapping
from typing import Any

from basisgen import store
from basisgen.arrays import Array
from basisgen.deadline import Deadline
from basisgen.errors import BasisWarning, StoreError
from basisgen.result import subgroup

INTERVAL = 3.0  # seconds of work that are worth a write


class Checkpoint:
    """Named stages, each a set of arrays. Without a path it keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None = None, identity: Any = None) -> None:
        self._path = path
        self._identity = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        self._record = store.Record({}, {"kind": "checkpoint", "identity": self._identity})
        self._since = Deadline()
        if path is None or not os.path.lexists(path):
            return
        store.check_target(path, force=True, kind="checkpoint")
        try:
            found = store.read(path)
        except StoreError as error:
            warnings.warn(f"Starting afresh. {error}", BasisWarning, stacklevel=2)
            return
        if found.attributes.get("identity") == self._identity:
            self._record.arrays.update(found.arrays)
            warnings.warn(f"Resuming from the checkpoint {path}.", BasisWarning, stacklevel=2)

    def load(self, stage: str) -> dict[str, Array]:
        """Empty where the stage has not been reached."""
        return subgroup(self._record, stage)

    def save(self, stage: str, arrays: Mapping[str, Array]) -> None:
        """Replaces the stage. It is written out once enough work has been done since the last write."""
        if self._path is None:
            return
        for name in self.load(stage):
            del self._record.arrays[f"{stage}/{name}"]
        for name, array in arrays.items():
            self._record.arrays[f"{stage}/{name}"] = (tuple(f"{name}_{i}" for i in range(array.ndim)), array)
        if self._since.elapsed >= INTERVAL:
            try:
                store.write(self._path, self._record, force=True)
            except StoreError as error:
                warnings.warn(f"Going on without a checkpoint. {error}", BasisWarning, stacklevel=2)
                self._path = None
            self._since = Deadline()


def discard(path: str | os.PathLike[str]) -> None:
    if os.path.lexists(path):
        store.remove(path, "checkpoint")
