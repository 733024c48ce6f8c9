"""Threads for whole tasks, in place of the libraries' own.

numpy and torch each keep a pool whose idle threads spin, so work that turns from one to the other is quicker
with neither pool.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
MOST_THREADS = 8  # beyond these, Python's own lock is the limit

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
        blas = _blas(torch is not None, "scipy.linalg" in sys.modules)
        counts = [library["num_threads"] for library in blas.info()]
        own = torch.get_num_threads() if torch else 1
        if not _inside:
            _undo.enter_context(blas.limit(limits=1))
        outer = getattr(_own, "threads", 1)
        threads = outer if _inside else min(max(counts, default=os.cpu_count() or 1), MOST_THREADS)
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
    with one_thread_each() as threads, ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items) if threads > 1 else map(work, items))
