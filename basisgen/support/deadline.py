"""The time, or the work, that a task has taken and has left."""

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

    def share(self, fraction: float) -> "Deadline":
        """That fraction of what is left, on the same kind of clock."""
        return Deadline(fraction * self.remaining)

    def spend(self, work: float) -> None:
        """A timed deadline needs no telling."""


class Effort(Deadline):
    """A deadline whose clock moves only by `spend`, so that where it stops does not depend on the machine."""

    def __init__(self, allowed: float, whole: "Effort | None" = None) -> None:
        super().__init__(allowed)
        self.spent, self._whole = 0.0, whole

    @property
    def elapsed(self) -> float:
        return self.spent

    def share(self, fraction: float) -> "Effort":
        return Effort(fraction * self.remaining, self)

    def spend(self, work: float) -> None:
        self.spent += work
        if self._whole is not None:
            self._whole.spend(work)
