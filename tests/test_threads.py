import threading
import time

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import basisgen
from basisgen.support.threads import in_parallel, one_thread_each


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    with threadpool_limits(2, "blas"):
        yield
    torch.set_num_threads(before)


def test_the_libraries_get_their_threads_back_after_a_failure():
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda number: 1 / number, [3, 2, 1, 0])
    assert (blas_threads(), torch.get_num_threads()) == ({2}, 2)


def test_an_interrupt_while_tasks_are_handed_out_leaves_none_to_run():
    class Interrupted(list):
        def __iter__(self):
            yield from super().__iter__()
            raise KeyboardInterrupt

    done = []
    with pytest.raises(KeyboardInterrupt):
        in_parallel(lambda item: (time.sleep(0.01), done.append(item)), Interrupted(range(50)))
    before = len(done)
    in_parallel(abs, range(4))  # behind whatever is left in the queue
    assert len(done) == before


def test_a_task_starts_no_threads_of_its_own():
    seen = set()
    with one_thread_each() as threads:
        in_parallel(lambda _: seen.add(threading.get_ident()), range(9))
        assert (threads, blas_threads(), torch.get_num_threads()) == (2, {1}, 1)
    assert seen == {threading.get_ident()}


def test_modes_are_the_same_on_any_number_of_threads(domains):
    basis = basisgen.build(domains / "semicircle.geo", modes=6, tol=1e-4)
    points = np.random.default_rng(0).uniform(0, 0.7, (50_000, 2))
    shared = basis(points)
    with one_thread_each():
        assert basis(points) == pytest.approx(shared, abs=1e-9)
