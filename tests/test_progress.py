import io
import math
import sys
import threading

from basisgen.support import progress
from basisgen.support.deadline import Deadline


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work(monkeypatch, stream, delay):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", delay)
    with progress.progress_bar("Training [1]", 4) as outer, progress.progress_bar("Inner", None) as inner:
        outer.advance(2)
        inner.describe("Widening")
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer) and thread.interval == 0:
                thread.join()
        if progress._display:
            progress._display.refresh()
    return stream.getvalue()


def test_long_work_shows_nested_bars_on_a_terminal(monkeypatch):
    shown = work(monkeypatch, Terminal(), delay=0)
    assert all(part in shown for part in ("Training [1]", "50%", "Widening"))
    assert progress._display is None


def test_quick_work_and_pipes_show_nothing(monkeypatch):
    assert work(monkeypatch, Terminal(), delay=1000) == ""
    assert work(monkeypatch, io.StringIO(), delay=0) == ""


def test_deadlines():
    assert Deadline(0).passed
    assert not Deadline(1e6).passed
    assert Deadline(None).remaining == math.inf
