"""Progress bars on standard error. One appears only where a person is watching and the work proves long."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from basisgen.support import libraries

DELAY = 0.7  # seconds of work before a bar appears

_lock = threading.RLock()
_display: Any = None  # rich's Progress, shared by the bars on show: a terminal has room for one live display


class Bar:
    def __init__(self, description: str, total: float | None) -> None:
        self.description = description
        self.total = total
        self.completed: float = 0
        self._task: Any = None
        self._closed = False

    def advance(self, n: float = 1) -> None:
        self.completed += n
        self._update()

    def describe(self, text: str) -> None:
        self.description = text
        self._update()

    def _update(self) -> None:
        if self._task is not None:
            with _lock:
                if not self._closed:
                    _display.update(self._task, completed=self.completed, description=self.description)

    def _show(self) -> None:
        global _display
        with _lock:
            if self._closed:
                return
            if _display is None:
                _display = _start_display()
            self._task = _display.add_task(self.description, total=self.total, completed=self.completed)

    def _close(self) -> None:
        global _display
        with _lock:
            self._closed = True
            if self._task is not None:
                _display.remove_task(self._task)
                if not _display.tasks:
                    _display.stop()
                    _display = None


@contextmanager
def progress_bar(description: str, total: float | None = None) -> Iterator[Bar]:
    """A bar that vanishes when the work ends. `total` is None where the amount is unknown. Bars may nest."""
    bar = Bar(description, total)
    timer = threading.Timer(DELAY, bar._show)
    timer.daemon = True
    if _watched():
        timer.start()
    try:
        yield bar
    finally:
        timer.cancel()
        bar._close()


def announce(text: str) -> None:
    """One line on standard error, for what a user should know but need not act on."""
    if sys.stderr is not None:
        print(text, file=sys.stderr)


def _watched() -> bool:
    in_notebook = "ipykernel" in sys.modules and find_spec("ipywidgets") is not None  # rich needs widgets
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def _start_display() -> Any:
    console, progress = libraries.console, libraries.progress

    display = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    )
    display.start()
    return display
