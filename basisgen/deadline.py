"""The time that a piece of work has taken, and has left."""

import math
import time


class Deadline:
    """Counts from its creation. With `seconds` None it never passes."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds
        self._start = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        """Never negative; infinite where there is no limit."""
        return math.inf if self.seconds is None else max(0.0, self.seconds - self.elapsed)

    @property
    def passed(self) -> bool:
        return self.remaining == 0
