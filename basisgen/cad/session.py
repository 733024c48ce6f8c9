"""gmsh, in a child process with a time limit. It keeps global state, and a file can make it exit or hang."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from basisgen.cad.worker import unpacked
from basisgen.support import limits
from basisgen.support.errors import InputError

Call = tuple[Any, ...]  # a name in gmsh's API, such as "model.getValue", then its arguments

LIBRARIES = (
    "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 libxinerama1 "
    "libx11-6 libgomp1"
)
QUIET = {"General.AbortOnError": 0, "General.NoPopup": 1, "General.NumThreads": 1}
QUIET |= {"General.Terminal": 1, "General.Verbosity": 2}  # errors and warnings, which the worker collects


def options(settings: Mapping[str, float | str]) -> list[Call]:
    return [
        ("option.setString" if isinstance(value, str) else "option.setNumber", name, value)
        for name, value in settings.items()
    ]


def _packed(array: Any) -> Any:
    return {"doubles": array.tobytes().hex()} if array.dtype == float and array.ndim == 1 else array.tolist()


class Session:
    """`name` is the user's file, for messages. gmsh takes `scratch` for its home and works in `folder`.

    If `scratch` is `disposable`, the child removes it should this process be killed.
    """

    def __init__(self, name: str, scratch: Path, folder: Path, disposable: bool = False) -> None:
        spec = find_spec("gmsh")
        if spec is None or spec.origin is None:
            raise InputError("Reading a geometry file needs gmsh. Install it with: pip install gmsh")
        worker, library = Path(__file__).with_name("worker.py"), Path(spec.origin).parent
        self.name, self.scratch = name, scratch
        self.log: list[str] = []  # the errors and warnings of the last batch of calls
        self.allow_time()
        self._child = subprocess.Popen(
            [sys.executable, "-I", "-S", str(worker), str(library), str(scratch) * disposable],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=folder,
            env={**os.environ, "GMSH_HOME": str(scratch), "OMP_NUM_THREADS": "1"},
        )

    def allow_time(self) -> None:
        self._seconds = limits.READING_SECONDS

    @property
    def errors(self) -> list[str]:
        return [line.partition(":")[2].strip() for line in self.log if line.startswith("Error")]

    def __call__(self, *call: Any) -> Any:
        return self.batch([call])[0]

    def batch(self, calls: Iterable[Call]) -> list[Any]:
        self.send(calls)
        return self.receive()

    def each(self, name: str, first: int, tags: Sequence[int]) -> dict[int, Any]:
        """By tag, the results of `name(first, tag)`. `first` is usually a dimension."""
        return dict(zip(tags, self.batch((name, first, tag) for tag in tags), strict=True))

    def send(self, calls: Iterable[Call]) -> None:
        """Returns at once. One `receive` must follow."""
        assert self._child.stdin is not None
        line = json.dumps([(name, given) for name, *given in calls], default=_packed)
        with suppress(OSError):  # `receive` says why the child has gone
            self._child.stdin.write(line.encode() + b"\n")
            self._child.stdin.flush()

    def receive(self) -> list[Any]:
        assert self._child.stdout is not None
        began, timer = time.monotonic(), threading.Timer(max(self._seconds, 0), self._child.kill)
        timer.daemon = True
        timer.start()
        try:
            line = self._child.stdout.readline()
        finally:
            timer.cancel()
        self._seconds -= time.monotonic() - began
        if not line.endswith(b"\n"):
            if self._seconds <= 0:
                raise InputError(
                    f"Reading {self.name} passed the limit of {limits.READING_SECONDS:g} s. "
                    "Look for an endless loop, or simplify the shape."
                )
            raise InputError(f"gmsh crashed on {self.name}. Check that gmsh itself can open and mesh it.")
        reply = json.loads(line, object_hook=unpacked)
        if "unavailable" in reply:
            raise InputError(
                f"gmsh cannot start: {reply['unavailable']}.\n"
                f"On Debian or Ubuntu, run: sudo apt-get install {LIBRARIES}"
            )
        self.log = reply["log"]
        if "failure" in reply:
            cause = (self.errors or [reply["failure"]])[0]
            raise InputError(f"gmsh cannot read {self.name}: {cause.rstrip('.')}.")
        return reply["results"]

    def close(self) -> None:
        self._child.kill()
        self._child.wait()
        for pipe in (self._child.stdin, self._child.stdout):
            with suppress(OSError):
                assert pipe is not None
                pipe.close()
