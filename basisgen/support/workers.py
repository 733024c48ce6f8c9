"""Work for each value of the parameters, shared among threads by dask."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from basisgen.support import libraries
from basisgen.support.progress import Bar
from basisgen.support.threads import one_thread_each

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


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
    with one_thread_each() as threads:
        outcomes = libraries.threaded.get(
            graph, list(graph), num_workers=min(threads, libraries.system.CPU_COUNT)
        )
    if failures:
        raise failures[min(failures)]
    return list(outcomes)
