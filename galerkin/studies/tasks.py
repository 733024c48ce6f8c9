"""One chunk of samples as a task, and running the tasks on this process's threads."""

import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from basisgen.arrays import Array
from galerkin.studies.experiments import Experiment
from galerkin.studies.tally import Tally

Outcome = tuple[Tally, Array | None]
Outcomes = Generator[Outcome, None, None]

_lock = threading.Lock()
_limits: list[Any] = []  # one for each thread that is inside `one_blas_thread`; the first can undo it
_controller = cache(ThreadpoolController)


class Task(NamedTuple):
    seed: int
    chunk: int
    size: int
    keep: bool  # whether each sample's error comes back, or only their tally


def perform(experiment: Experiment, task: Task) -> Outcome:
    with one_blas_thread():
        errors = experiment.run(task.seed, task.chunk, task.size)
    return Tally.of(errors), errors if task.keep else None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The tasks already fill the cores, and sums come out the same on every machine's count of them."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def on_threads(experiment: Experiment, tasks: Iterable[Task]) -> Outcomes:
    """In order, by dask's threaded scheduler. Each graph is small, so memory does not grow with the tasks."""
    from dask import system, threaded  # only now, so that solving one problem never pays for loading it

    tasks = iter(tasks)
    with one_blas_thread(), ThreadPoolExecutor(system.CPU_COUNT) as pool:
        while window := list(islice(tasks, 4 * system.CPU_COUNT)):
            graph: Any = {f"chunk-{task.chunk}": (partial(perform, experiment, task),) for task in window}
            try:
                yield from threaded.get(graph, list(graph), pool=pool)
            except BaseException:
                pool.shutdown(wait=False, cancel_futures=True)
                raise
