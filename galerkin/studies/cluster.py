"""Running the tasks on a dask cluster: a local one on loopback, or one that exists."""

import asyncio
import logging
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Any
from uuid import uuid4

import distributed

from basisgen import InputError
from galerkin.studies.experiments import Experiment
from galerkin.studies.tasks import AHEAD, Outcome, Outcomes, Task, perform

log = logging.getLogger(__name__)

CONNECTING = 6  # seconds to reach a scheduler
PATIENCE = 60  # seconds to wait while it has no workers
RESENDS = 3  # of the experiment, after every worker that held it is lost with no task done since
POLL = 2  # seconds to wait for a task before looking whether any workers are left
LOOPBACK = "127.0.0.1"
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def on_workers(experiment: Experiment, tasks: Iterable[Task], workers: int) -> Outcomes:
    with _local_cluster(workers) as (client, alive):
        yield from _stream(client, experiment, tasks, alive, workers)


def on_scheduler(experiment: Experiment, tasks: Iterable[Task], scheduler: Any) -> Outcomes:
    """`scheduler` is an address, a cluster, or a Client, which is left open."""
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            client = stack.enter_context(_join(scheduler))
            _await_workers(client, lambda: PATIENCE, 1)
            for address, versions in client.get_versions()["workers"].items():
                _check_version(f"worker at {address}", versions)
        yield from _stream(client, experiment, tasks, lambda: PATIENCE, 1)


def _join(scheduler: Any) -> Any:
    async def knock() -> None:
        """A Client would wait for ever at a port that accepts the connection and then says nothing."""
        security = distributed.Security().get_connection_args("client")
        comm = await asyncio.wait_for(distributed.comm.connect(scheduler, CONNECTING, **security), CONNECTING)
        try:
            await comm.write({"op": "versions", "reply": True})
            _check_version(f"scheduler at {scheduler}", await asyncio.wait_for(comm.read(), CONNECTING))
        finally:
            await comm.close()

    try:
        if isinstance(scheduler, str):
            with ThreadPoolExecutor(1) as pool:  # a notebook's own thread already runs an event loop
                pool.submit(asyncio.run, knock()).result()
        return distributed.Client(scheduler, timeout=CONNECTING, set_as_default=False)
    except InputError:
        raise
    except Exception as error:  # whatever else listens there may answer with anything
        cause = str(error) if isinstance(error, ValueError | TypeError) else "no scheduler answers there"
        raise InputError(
            f"Cannot reach the dask scheduler at {scheduler}: {cause}. "
            "Check that `dask scheduler` is running, and give its address as tcp://HOST:PORT."
        ) from None


def _check_version(part: str, versions: Any) -> None:
    """dask's messages change between releases, so a mixed cluster fails obscurely, or waits for ever."""
    if (found := versions["packages"]["distributed"]) != distributed.__version__:
        raise InputError(
            f"The dask {part} has version {found}, and this machine has {distributed.__version__}. "
            "They must match: run `pip install distributed==VERSION`, with one version, on every machine."
        )


@contextmanager
def _local_cluster(workers: int) -> Iterator[tuple[Any, Callable[[], float]]]:
    """The workers are plain child processes, so the calling script needs no `__main__` guard."""
    tempfile.gettempdir()  # raises OSError on a full disk, which dask would turn into a RuntimeError
    with ExitStack() as stack:
        sender = logging.getLogger("distributed.batched")  # logs a traceback if a stopped worker had mail
        stack.callback(sender.setLevel, sender.level)
        sender.setLevel(logging.CRITICAL)
        cluster = stack.enter_context(
            distributed.LocalCluster(
                n_workers=0,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        )
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"]
        command += ["--no-nanny", "--nthreads", "1", "--memory-limit", "0", "--death-timeout", str(PATIENCE)]
        environment = os.environ | dict.fromkeys(_THREADS, "1")
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        processes: list[subprocess.Popen[bytes]] = []
        stack.callback(_stop, processes)
        for _ in range(workers):
            processes.append(subprocess.Popen(command, env=environment, start_new_session=True, **quiet))
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        yield client, lambda: PATIENCE * any(process.poll() is None for process in processes)


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.kill()
    for process in processes:
        process.wait()


def _stream(
    client: Any, experiment: Experiment, tasks: Iterable[Task], patience: Callable[[], float], expected: int
) -> Outcomes:
    """In order, with only a few tasks for each thread under way. The experiment goes to each worker once."""
    tasks = iter(tasks)
    under_way: deque[tuple[Task, Any]] = deque()
    shared, threads, resends = None, 0, 0
    try:
        while True:
            if shared is None:
                threads = _await_workers(client, patience, expected)
                [shared] = client.scatter([experiment], broadcast=True, hash=False, direct=False)
                run, expected = uuid4().hex, 1
                log.info("The workers have the basis, and %d threads", threads)
            for task in islice(tasks, max(0, AHEAD * threads + 2 - len(under_way))):
                key = f"samples-{run}-{task.chunk}"
                future = client.submit(_perform, shared, *task, key=key, priority=-task.chunk)
                under_way.append((task, future))
            if not under_way:
                return
            try:
                outcome = under_way[0][1].result(timeout=POLL)
            except TimeoutError:
                threads = _await_workers(client, patience, 1)
            except (CancelledError, distributed.KilledWorker) as error:
                if (resends := resends + 1) > RESENDS:
                    raise InputError(
                        "The workers keep dying on the samples. Give them more memory, or use fewer --modes."
                    ) from error
                log.info("The workers that held the basis were lost, so it is sent again")
                tasks, shared = chain([task for task, _ in under_way], tasks), None
                under_way.clear()
            else:
                resends = 0
                if under_way.popleft()[0].chunk % (AHEAD * threads) == 0:  # the cluster may have grown
                    threads = max(threads, sum(client.nthreads().values()))
                yield outcome
    except InputError:
        raise
    except Exception as error:  # what fails on another machine comes back with any type
        if isinstance(error, OSError) or client.status != "running":
            raise InputError(
                "The connection to the dask scheduler was lost. "
                "Restart it and repeat the command; with -o it resumes."
            ) from error
        if re.search("ModuleNotFoundError|ImportError|deserializ", repr(error)):
            raise InputError(
                "The cluster cannot load the tasks. "
                "Install this version of basisgen on the scheduler and on every worker."
            ) from error
        raise


def _perform(experiment: Experiment, *task: Any) -> Outcome:
    return perform(experiment, Task(*task))


def _await_workers(client: Any, patience: Callable[[], float], expected: int) -> int:
    """The number of threads, once the expected workers are there; or once any is, and time is up."""
    began = time.monotonic()
    while True:
        if client.status != "running":
            raise ConnectionError
        threads, late = client.nthreads(), time.monotonic() - began >= patience()
        if len(threads) >= expected or (threads and late):
            return sum(threads.values())
        if late:
            raise InputError(
                f"The dask scheduler at {client.scheduler.address} has no workers left to run on. "
                "Start some with `dask worker ADDRESS`, or run without a cluster."
            )
        time.sleep(0.02)
