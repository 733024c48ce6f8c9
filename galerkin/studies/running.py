"""A run of many samples: where its chunks go, how they are gathered, and how it resumes."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import psutil

from basisgen import BasisWarning, InputError
from basisgen.kernel import Array, progress_bar, whole
from galerkin import studies
from galerkin.studies.journal import Journal
from galerkin.studies.tasks import Chunked, Outcome, Outcomes, Task, on_threads

WORKER_MEMORY = 150e6  # bytes, before it is given anything
Runner = Callable[[Chunked, Iterable[Task]], Outcomes]  # gives the outcomes in order


def runner_for(workers: int | None, scheduler: Any) -> Runner:
    if workers is None and scheduler is None:
        return on_threads
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give one of them.")
    if scheduler is not None and not str(scheduler).strip():
        raise InputError("--scheduler is empty. Give its address as tcp://HOST:PORT.")
    if workers is not None:
        most = int(psutil.virtual_memory().total / WORKER_MEMORY)
        if (workers := whole("--workers", workers, 1)) > most:
            raise InputError(
                f"--workers {workers} would not fit in memory. This machine has {os.cpu_count()} cores."
            )
        return partial(studies.cluster.on_workers, workers=workers)
    return partial(studies.cluster.on_scheduler, scheduler=scheduler)


@dataclass(frozen=True, eq=False)
class Run:
    experiment: Chunked
    runner: Runner
    samples: int
    seed: int
    kept: int  # the first samples, whose own results are wanted in memory

    @contextmanager
    def outcomes(self, journal: Journal | None) -> Iterator[Outcomes]:
        """A journal takes every result, and is discarded if the block ends well: write the store in it."""
        if journal is None:
            with closing(self.runner(self.experiment, self._tasks(0, self.kept))) as outcomes:
                yield outcomes
            return
        try:
            with closing(self._journalled(journal)) as outcomes:
                yield outcomes
        except KeyboardInterrupt as interrupt:
            interrupt.add_note("The finished chunks are kept: repeat the command to resume.")
            raise
        journal.discard()

    def journal(self, output: str | os.PathLike[str], identity: str, force: bool) -> Journal:
        return Journal(output, identity, self.samples, self.experiment.chunk, force, self.experiment.shape)

    def gather(
        self, outcomes: Iterable[Outcome], pick: Callable[[Array], Array] = np.asarray
    ) -> tuple[Any, Array]:
        """The whole tally, and what `pick` takes from the results of the `kept` samples.

        Chunks merge in order, so the sums are the same to the last bit wherever they ran.
        """
        nothing = np.empty((0, *self.experiment.shape))
        total = self.experiment.tally(nothing)
        kept = np.empty((min(self.samples, self.kept), *pick(nothing).shape[1:]))
        with progress_bar("Solving samples", self.samples) as bar:
            for tally, results in outcomes:
                if (done := total.count + total.failed) < len(kept) and results is not None:
                    kept[done : done + len(results)] = pick(results[: len(kept) - done])
                total += tally
                bar.advance(tally.count + tally.failed)
        return total, kept

    def tallied(self, chunks: Iterable[Array]) -> Iterator[Outcome]:
        return ((self.experiment.tally(results), results) for results in chunks)

    def _tasks(self, first: int, kept: int) -> Iterator[Task]:
        chunk = self.experiment.chunk
        for start in range(first * chunk, self.samples, chunk):
            yield Task(self.seed, start // chunk, min(chunk, self.samples - start), start < kept)

    def _journalled(self, journal: Journal) -> Outcomes:
        done = 0
        for outcome in self.tallied(journal.finished()):
            done += 1
            yield outcome
        if done:
            count = min(done * self.experiment.chunk, self.samples)
            message = f"Resuming after the {count:,} samples in {journal.path}."
            warnings.warn(message, BasisWarning, stacklevel=2)
        tasks = self._tasks(done, self.samples)
        if (first := next(tasks, None)) is not None:
            with closing(self.runner(self.experiment, chain([first], tasks))) as outcomes:
                for number, (tally, results) in enumerate(outcomes, done):
                    assert results is not None
                    journal.add(number, results)
                    yield tally, results


def identity_of(*stated: Any) -> str:
    """Of a run, from all that its results depend on."""
    return hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()
