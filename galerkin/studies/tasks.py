"""One chunk of samples as a task, and running the tasks on this process's threads."""

from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from basisgen.kernel import Array, libraries, one_thread_each
from galerkin.studies.experiments import Experiment
from galerkin.studies.tally import Tally

AHEAD = 4  # tasks under way for each thread: enough that none idles, and few enough to hold
Outcome = tuple[Tally, Array | None]
Outcomes = Generator[Outcome, None, None]


class Task(NamedTuple):
    seed: int
    chunk: int
    size: int
    keep: bool  # whether each sample's error comes back, or only their tally


def perform(experiment: Experiment, task: Task) -> Outcome:
    with one_thread_each():  # sums then come out the same on any number of cores
        errors = experiment.run(task.seed, task.chunk, task.size)
    return Tally.of(errors), errors if task.keep else None


def on_threads(experiment: Experiment, tasks: Iterable[Task]) -> Outcomes:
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
