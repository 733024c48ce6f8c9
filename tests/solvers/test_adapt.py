import logging

import pytest

from basisgen.numerics.adapt import Stop, adapt
from basisgen.support.deadline import Deadline


@pytest.mark.parametrize(
    ("misses", "stop", "seconds", "steps", "reason"),
    [
        ([90, 9, 0.9, 0.09], Stop(), None, 3, "met its target"),
        ([90, 9, 3, 2], Stop(steps=2), None, 2, "taken all its steps"),
        ([90, 9, 8, 7, 0.1], Stop(stall=(2, 0.5)), None, 4, "stalled"),
        ([90, 9], Stop(), 0, 1, "time is up"),
    ],
)
def test_the_loop_stops_and_says_why(misses, stop, seconds, steps, reason, caplog):
    with caplog.at_level(logging.INFO), adapt("Trying", stop, Deadline(seconds)) as loop:
        for step in loop:
            loop.report(misses[step], "so far")
            if loop.done():
                break
    assert loop.misses == misses[:steps] and reason in caplog.messages[-1]
