"""One chunk of samples as a task, and running the tasks on this process's threads."""

from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Protocol

from basisgen.kernel import Array, libraries, one_thread_each

AHEAD = 4  # tasks under way for each thread: enough that none idles, and few enough to hold
Outcome = tuple[Any, Array | None]  # a chunk's tally, and its results if they are kept
Outcomes = Generator[Outcome, None, None]


class Chunked(Protocol):
    """What a worker is sent. It holds plain data."""

    @property
    def chunk(self) -> int:
        """Samples in one task."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one sample's result."""

    def run(self, seed: int, chunk: int, count: int) -> Array:
        """The first results of one chunk. They depend on nothing but the seed and the chunk's number."""

    def tally(self, results: Array) -> Any:
        """Their statistics, which add up, and have a `count` of good samples and a number that `failed`."""


class Task(NamedTuple):
    seed: int
    chunk: int
    size: int
    keep: bool  # whether each sample's result comes back, or only their tally


def perform(experiment: Chunked, task: Task) -> Outcome:
    with one_thread_each():  # sums then come out the same on any number of cores
        results = experiment.run(task.seed, task.chunk, task.size)
        return experiment.tally(results), results if task.keep else None


def on_threads(experiment: Chunked, tasks: Iterable[Task]) -> Outcomes:
    """In order, by dask's threaded scheduler. Each graph is small, so memory does not grow with the tasks."""
    tasks = iter(tasks)
    with one_thread_each(), ThreadPoolExecutor(libraries.system.CPU_COUNT) as pool:
        while window := list(islice(tasks, AHEAD * libraries.system.CPU_COUNT)):
            graph: Any = {f"chunk-{task.chunk}": (partial(perform, experiment, task),) for task in window}
            try:
                yield from libraries.threaded.get(graph, list(graph), pool=pool)
            except BaseException:
                pool.shutdown(wait=False, cancel_futures=True)
                raise
