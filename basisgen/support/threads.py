"""Threads for whole tasks, in place of the libraries' own.

numpy, scipy and torch each keep a pool whose idle threads spin, so work that turns from one to another is
quicker with none of them.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache, reduce
from operator import iadd
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
MOST_THREADS = 8  # beyond these, Python's own lock is the limit
SHARES = 4  # of a sum, each of which holds a total of its own

_lock = threading.Lock()
_inside = 0  # threads that are in `one_thread_each`; the last to leave gives the pool back
_undo = ExitStack()
_own = threading.local()  # `threads`: what this thread gets if it asks again


@cache
def _blas(*loaded: bool) -> ThreadpoolController:
    """Finding the libraries is slow, so it is done again only when a module has brought its own."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread_each(keep_tasks: bool = False) -> Iterator[int]:
    """Holds the libraries to one thread. Gives the number of tasks that may run at once in their place.

    Whoever asks again inside gets 1, but for this very thread if it is to `keep_tasks`.
    """
    global _inside
    torch = sys.modules.get("torch")
    with _lock:
        own = torch.get_num_threads() if torch else 1
        threads = outer = getattr(_own, "threads", 1)
        if not _inside:
            blas = _blas(torch is not None, "scipy.linalg" in sys.modules)
            counts = [library["num_threads"] for library in blas.info()]
            threads = min(max(counts, default=os.cpu_count() or 1), MOST_THREADS)
            _undo.enter_context(blas.limit(limits=1))
        _own.threads = threads if keep_tasks else 1
        _inside += 1
    try:
        if torch and own > 1:
            torch.set_num_threads(1)
        yield threads
    finally:
        _own.threads = outer
        if torch and own > 1:
            torch.set_num_threads(own)
        with _lock:
            _inside -= 1
            if not _inside:
                _undo.close()


def in_parallel(work: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """What `work` gives for each item. It is called in no fixed order."""
    if len(items) < 2:
        return [*map(work, items)]
    with one_thread_each() as threads:
        if threads == 1:
            return [*map(work, items)]
        pool, tasks = _pool(threads, os.getpid()), []
        try:
            for item in items:  # one by one, so that Ctrl-C among them leaves none in the queue
                tasks.append(pool.submit(work, item))
            return [task.result() for task in tasks]
        finally:
            wait([task for task in tasks if not task.cancel()])


def total_of(add: Callable[[Outcome, Item], None], items: Sequence[Item], zero: Callable[[], Outcome]) -> Any:
    """The sum of what `add` adds to a `zero` in place, for each item. It rounds alike on any threads."""

    def total(share: int) -> Outcome:
        result = zero()
        for item in items[share::SHARES]:
            add(result, item)
        return result

    return reduce(iadd, in_parallel(total, range(min(SHARES, max(len(items), 1)))))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads takes as long as a small task. A forked process has none of its parent's."""
    return ThreadPoolExecutor(threads, "basisgen")
