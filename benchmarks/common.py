"""Markdown tables, and the time and memory of a whole process."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
DOMAINS = ROOT / "pipelines" / "domains"

# A process starts with its parent's peak memory, so each command is the child of a small launcher.
_LAUNCHER = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
result = json.loads(subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, check=True).stdout)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps({**result, "wall": time.perf_counter() - start, "megabytes": peak / 1e6}))
"""


def whole_process(module: str, *arguments: object) -> dict[str, Any]:
    """The JSON that `python -m module` prints, with the process's `wall` time and peak `megabytes`."""
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=ROOT).stdout)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(title: str, *cells: str) -> None:
    print(f"\n### {title}\n")
    row(*cells)
    row("---", *["---:"] * (len(cells) - 1))
