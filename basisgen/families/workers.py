"""Work for each value of the parameters, shared among threads by dask."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from basisgen.progress import Bar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
MOST_THREADS = 8  # beyond these, Python's own lock is the limit

_controllers: dict[bool, ThreadpoolController] = {}  # finding the libraries is slow; torch brings more


def for_each(work: Callable[[Item], Outcome], items: Iterable[Item], bar: Bar | None = None) -> list[Outcome]:
    """In order. Where several fail, which failure is raised does not depend on the threads."""
    queue = list(items)
    failures: dict[int, Exception] = {}

    def task(index: int) -> Outcome | None:
        if any(earlier < index for earlier in list(failures)):
            return None
        try:
            return work(queue[index])
        except Exception as error:
            failures[index] = error
            return None
        finally:
            if bar is not None:
                bar.advance()

    if len(queue) < 2:
        return [work(item) for item in queue]
    graph = {f"member-{index}": (task, index) for index in range(len(queue))}
    with _one_thread_each() as threads:
        outcomes = dask.threaded.get(graph, list(graph), num_workers=min(threads, CPU_COUNT, MOST_THREADS))
    if failures:
        raise failures[min(failures)]
    return list(outcomes)


@contextmanager
def _one_thread_each() -> Iterator[int]:
    """Takes the threads that the libraries would use, for whole tasks, and gives them back."""
    torch = sys.modules.get("torch")
    if (loaded := torch is not None) not in _controllers:
        _controllers[loaded] = ThreadpoolController().select(user_api="blas")
    libraries = _controllers[loaded]
    threads = max((library["num_threads"] for library in libraries.info()), default=CPU_COUNT)
    before = torch and torch.get_num_threads()
    try:
        if torch:
            torch.set_num_threads(1)
        with libraries.limit(limits=1):
            yield threads
    finally:
        if torch:
            torch.set_num_threads(before)
