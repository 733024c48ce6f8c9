"""The one adaptive loop: do a step, measure how far it misses, and stop or improve.

    with adapt("Refining", Stop(steps=12, stall=(3, 0.5)), deadline) as loop:
        for _ in loop:
            result = solve(mesh)
            loop.report(result.error / tolerance, f"{len(mesh)} cells")
            if loop.done():
                break
            mesh = refine(mesh)

The loop keeps the count, the clock and the misses so far. It shows progress, and logs each step and the
reason that it stopped.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf

from basisgen.support.deadline import Deadline
from basisgen.support.progress import Bar, progress_bar

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stop:
    """When to give up short of the tolerance."""

    steps: float = inf
    stall: tuple[int, float] | None = None  # (n, f): the last n steps have not cut the least miss to f times
    reserve: float = 0.0  # the time left must be more than this many times the last step's


class Loop:
    def __init__(self, name: str, stop: Stop, deadline: Deadline, bar: Bar, first: int) -> None:
        self.name, self.deadline, self._stop, self._bar = name, deadline, stop, bar
        self.step, self.reason = first, ""
        self.misses: list[float] = []  # each step's error over its tolerance
        self._began = deadline.elapsed

    def __iter__(self) -> Iterator[int]:
        while self.step < self._stop.steps:
            self._began = self.deadline.elapsed
            yield self.step
            self.step += 1
        self.reason = "it has taken all its steps"

    @property
    def seconds(self) -> float:
        """Of this step, so far."""
        return self.deadline.elapsed - self._began

    def restart_clock(self) -> None:
        """After work that later steps will not repeat."""
        self._began = self.deadline.elapsed

    def report(self, miss: float, text: str) -> None:
        self.misses.append(float(miss))
        self._bar.describe(f"{self.name}: {text}")
        log.info("%s, step %d: %s; %.3g times this stage's target", self.name, self.step + 1, text, miss)

    def improving(self, text: str) -> None:
        """Says what the next step will do differently."""
        log.info("%s: %s", self.name, text)

    @property
    def final(self) -> bool:
        return self.step >= self._stop.steps - 1

    @property
    def exhausted(self) -> str:
        """Why no further step should be taken, whatever the miss; empty if one may be."""
        patience, gain = self._stop.stall or (len(self.misses), 0)
        if len(self.misses) > patience and self.misses[-1] > gain * min(self.misses[:-patience]):
            return "it has stalled"
        if self.deadline.remaining <= self._stop.reserve * self.seconds:
            return "its time is up"
        return "it has taken all its steps" if self.final else ""

    def done(self, met: bool | None = None, giving_up: str = "") -> bool:
        """Whether to stop. By default a miss of 1 has `met` the tolerance. `giving_up` is a reason to."""
        met = self.misses[-1] <= 1 if met is None else met
        self.reason = "it has met its target" if met else giving_up or self.exhausted
        return bool(self.reason)


@contextmanager
def adapt(name: str, stop: Stop, deadline: Deadline, first: int = 0) -> Iterator[Loop]:
    """`first` numbers the first step, for a loop that resumes."""
    with progress_bar(name) as bar:
        yield (loop := Loop(name, stop, deadline, bar, first))
    log.info("%s stopped: %s", name, loop.reason or "no step can improve it")
