"""The child process: a script that calls gmsh on behalf of `session.Session`. It imports nothing of ours.

Each line of input is a JSON list of calls, [name, arguments]. Each line of output holds their results. Long
lists of numbers go as {"doubles": their bytes in hexadecimal}, which takes a tenth of the time.
"""

from __future__ import annotations

import json
import os
import sys
from _queue import SimpleQueue
from _thread import start_new_thread
from ctypes import string_at
from functools import reduce

TYPE_CHECKING = False  # importing it would delay every build
if TYPE_CHECKING:
    from typing import Any, TextIO

TAKING_ENTITIES = ("model.removeEntities", "model.mesh.removeEmbedded")  # as tuples, which JSON lacks
KEPT = 200  # errors, and as many warnings, of one list of calls
END = "End of the calls\n"


def unpacked(entries: dict[str, Any]) -> Any:
    if "doubles" not in entries:
        return entries
    return memoryview(bytes.fromhex(entries["doubles"])).cast("d").tolist()


def listen(requests: TextIO, queue: SimpleQueue, scratch: str) -> None:
    """Ends the process when the parent goes, even while gmsh is busy."""
    for line in requests:
        queue.put(line)
    if scratch:
        import shutil  # only now, so that gmsh starts sooner

        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


def collect_log(messages: TextIO, logs: SimpleQueue) -> None:
    """Keeps gmsh's first complaints. Its own logger keeps all, which in an endless loop fills the memory."""
    while True:
        kept: dict[str, list[str]] = {"Error   ": [], "Warning ": []}
        while not (line := messages.readline()).endswith(END):
            level, _, text = line.partition(":")
            if level in kept and len(kept[level]) < KEPT:
                kept[level].append(f"{level.strip()}:{text.rstrip()}")
        logs.put([line for lines in kept.values() for line in lines])


def find_library(name: str) -> str | None:
    """gmsh imports ctypes' own, which takes a fifth of the start, and seldom calls it."""
    del sys.modules["ctypes.util"]
    import ctypes.util

    return ctypes.util.find_library(name)


def serve(gmsh_folder: str, scratch: str) -> None:
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    nowhere = os.open(os.devnull, os.O_RDWR)  # a geometry file may print, or prompt
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    queue: SimpleQueue = SimpleQueue()
    start_new_thread(listen, (requests, queue, scratch))
    logs: SimpleQueue = SimpleQueue()
    reading, writing = os.pipe()
    os.dup2(writing, 2)
    start_new_thread(collect_log, (os.fdopen(reading, encoding="utf-8", errors="replace"), logs))

    def send(**reply: Any) -> None:
        print(json.dumps(reply), file=replies, flush=True)

    sys.path.append(gmsh_folder)
    sys.modules["numpy"] = None  # type: ignore[assignment]  # gmsh starts sooner without it
    sys.modules["ctypes.util"] = stand_in = type(sys)("ctypes.util")
    vars(stand_in)["find_library"] = find_library
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
    except (OSError, AttributeError) as error:
        send(unavailable=str(error))
        return
    gmsh._ostring = lambda text: text.value.decode(errors="replace")  # names in old meshes are not UTF-8

    def doubles(pointer: Any, size: int) -> dict[str, str]:
        packed = {"doubles": string_at(pointer, 8 * size).hex()}
        gmsh.lib.gmshFree(pointer)
        return packed

    gmsh._ovectordouble = doubles

    def run(name: str, given: list[Any]) -> Any:
        if name in TAKING_ENTITIES:
            given[0] = [tuple(entity) for entity in given[0]]
        return reduce(getattr, name.split("."), gmsh)(*given)

    while True:
        calls = json.loads(queue.get(), object_hook=unpacked)
        try:
            reply = {"results": [run(*call) for call in calls]}
        except Exception as error:
            reply = {"failure": str(error)}  # type: ignore[dict-item]
        os.write(2, END.encode())
        send(log=logs.get(), **reply)


if __name__ == "__main__":
    serve(*sys.argv[1:])
