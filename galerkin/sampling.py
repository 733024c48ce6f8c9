"""Many manufactured problems, whose exact solutions are known."""

import hashlib
import json
import logging
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
import psutil

from basisgen import BasisWarning, InputError, StoreError
from basisgen.kernel import (
    Array,
    Deadline,
    ElementField,
    MaterialInput,
    array_hash,
    one_thread_each,
    parse_vector,
    progress_bar,
    store,
    whole,
)
from galerkin import studies
from galerkin.equations import EQUATIONS, Equation, equation_for
from galerkin.equations.transient import Transient
from galerkin.manufactured import Family, Stage, family_for
from galerkin.spaces.correction import correct, static_responses
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import BasisSource, Trial, as_basis, modes_of
from galerkin.statistics import KEPT, Statistics
from galerkin.studies.experiments import Experiment, experiment_for
from galerkin.studies.journal import Journal
from galerkin.studies.tally import Tally
from galerkin.studies.tasks import Outcome, Outcomes, Task, on_threads

log = logging.getLogger(__name__)

MOST_SAMPLES = 10**13  # more is taken for a mistake
WORKER_MEMORY = 150e6  # bytes, before it is given anything
STEPS = 16  # of the error against the modes, at most


def sample(
    basis: BasisSource = "basis.zarr",
    samples: int = 10_000,
    *,
    pde: str | None = None,
    modes: int | None = None,
    seed: int = 0,
    family: str | None = None,
    envelope: str | None = None,
    solution: Any = None,
    param: Any = (),
    coefficient: MaterialInput | None = None,
    wavenumber: float | None = None,
    p: float | None = None,
    static_correction: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    output: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Statistics:
    """Draws exact solutions T, solves a(T̂, v) = a(T, v) in the modes, and tallies the errors.

    a is the weak form of a steady equation, and each error is ∫|T − T̂|² / ∫|T|², which has no unit.

    basis, pde, modes, coefficient, wavenumber, p, static_correction: as in `galerkin.solve`.
    samples, seed: how many; the same seed gives the same errors on any number of workers.
    family: "polynomial" (default), D times a random cubic; "bumps", D times three Gaussians; or
        "coefficient", the polynomial in a random medium.
    envelope: D, an expression that vanishes on the fixed boundary; by default −ΔD = 1.
    solution: a T of your own in place of the family: an expression in x, y, z and the symbols of `param`.
    param: {name: (low, high) or [values]}, each drawn uniformly.
    workers: how many local processes to run on; by default this one's threads.
    scheduler: the address of a dask scheduler to run on, or a Client.
    output: a Zarr store for every error, with which an interrupted run resumes. Nothing else is written.
    force: replaces another run's results there.

    >>> basis = basisgen.build("square.geo", modes=10, method="fem")
    >>> galerkin.sample(basis, 100, solution="a * sin(pi*x) * sin(pi*y)", param={"a": (1, 2)}).mean < 1e-6
    True
    """
    clock, samples, seed = Deadline(), whole("--samples", samples, 1), whole("--seed", seed, 0)
    if samples > MOST_SAMPLES:
        raise InputError(f"--samples is past the limit of {MOST_SAMPLES:.0e}. Ask for fewer.")
    if pde in EQUATIONS and issubclass(EQUATIONS[pde], Transient):
        raise InputError(f"--samples is for steady equations. Solve --pde {pde} from --initial instead.")
    runner = _runner(workers, scheduler)
    if output is not None:
        store.check_target(output, force=True, kind="samples")
    basis = as_basis(basis)
    equation = equation_for(basis, pde, coefficient, wavenumber=wavenumber, p=p)
    model, trial = basis._model, modes_of(basis, equation.problem, modes)
    drawn = family_for(family, Stage(model, equation.problem, envelope), solution, param)
    elements = Elements(equation.problem, model.space, model.rule)
    responses = static_responses(elements) if static_correction else None
    study = Study(equation, drawn, trial, responses, samples, seed)
    log.info("Sampling %s in %d modes, from the family %s", equation.name, len(trial), drawn.name)
    settings = equation.settings() | {"family": drawn.name, "seed": seed}
    settings["static_correction"] = responses is not None
    if envelope is not None:
        settings["envelope"] = str(envelope)
    if solution is not None:
        settings["solution"] = ", ".join(map(str, parse_vector(solution)))
        settings["param"] = [str(symbol) for symbol in vars(drawn)["symbols"].values()]

    def finish(outcomes: Iterable[Outcome]) -> Statistics:
        tally, errors = study.gather(outcomes)
        return Statistics(
            modes=len(trial),
            errors=errors,
            settings=settings,
            seconds=clock.elapsed,
            _tally=tally,
            _by_modes=study.by_modes,
        )

    if output is None:
        with closing(runner(study.experiment, study.tasks(0, keep_all=False))) as outcomes:
            result = finish(outcomes)
    else:
        stated = [settings, samples, array_hash(trial.values), model.problem.statement.to_json()]
        identity = hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()
        if (done := _stored(output, identity, force)) is not None:
            chunk = study.experiment.chunk
            result = finish(_tallied(done[start : start + chunk] for start in range(0, samples, chunk)))
        else:
            journal = Journal(output, identity, samples, study.experiment.chunk, force)
            try:
                with closing(_journalled(study, runner, journal)) as outcomes:
                    result = finish(outcomes)
                store.write(output, result._record(journal.errors(), identity), force)
            except KeyboardInterrupt as interrupt:
                interrupt.add_note("The finished chunks are kept: repeat the command to resume.")
                raise
            journal.discard()
    if result.failed:
        warnings.warn(
            f"{result.failed:,} of {samples:,} samples failed to converge, or were not finite. "
            "Their errors are NaN, and the statistics leave them out, so they may flatter the basis.",
            BasisWarning,
            stacklevel=2,
        )
    return result


@dataclass(frozen=True, eq=False)
class Study:
    equation: Equation
    family: Family
    modes: Trial
    responses: ElementField | None
    samples: int
    seed: int

    @cached_property
    def experiment(self) -> Experiment:
        return self._with(self.modes)

    def _with(self, modes: Trial) -> Experiment:
        trial = modes if self.responses is None else correct(modes, self.responses).trial
        return experiment_for(self.equation, self.family, trial)

    def tasks(self, first: int, keep_all: bool) -> Iterator[Task]:
        chunk = self.experiment.chunk
        for start in range(first * chunk, self.samples, chunk):
            yield Task(self.seed, start // chunk, min(chunk, self.samples - start), keep_all or start < KEPT)

    def gather(self, outcomes: Iterable[Outcome]) -> tuple[Tally, Array]:
        """Chunks merge in order, so the sums are the same to the last bit wherever they ran."""
        total, kept = Tally(), np.empty(min(self.samples, KEPT))
        with progress_bar("Solving samples", self.samples) as bar:
            for tally, errors in outcomes:
                if (done := total.count + total.failed) < KEPT and errors is not None:
                    kept[done : done + len(errors)] = errors
                total += tally
                bar.advance(tally.count + tally.failed)
        return total, kept

    def by_modes(self) -> dict[int, float]:
        """The mean error against the number of modes, leaving out the numbers that have no solution."""
        count, means = len(self.modes), {}
        steps = np.unique(np.geomspace(1, count, STEPS).round()) if count > STEPS else range(1, count + 1)
        with warnings.catch_warnings(), progress_bar("Error against modes", len(steps)) as bar:
            warnings.simplefilter("ignore", BasisWarning)
            for step in map(int, steps):
                with suppress(InputError):
                    experiment = self.experiment if step == count else self._with(self.modes.first(step))
                    with one_thread_each():
                        tally = Tally.of(experiment.run(self.seed, 0, min(self.samples, experiment.pilot)))
                    means[step] = tally.mean if tally.count else np.nan
                bar.advance()
        return means


def _runner(workers: int | None, scheduler: Any) -> Any:
    """A function from an experiment and its tasks to their outcomes, in order."""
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


def _tallied(chunks: Iterable[Array]) -> Iterator[Outcome]:
    return ((Tally.of(errors), errors) for errors in chunks)


def _stored(output: str | os.PathLike[str], identity: str, force: bool) -> Array | None:
    """The errors, if this very run has finished there. Refuses to replace another without `force`."""
    if not force and os.path.lexists(os.path.expanduser(output)):
        with suppress(StoreError):
            if (record := store.read(output)).attributes.get("identity") == identity:
                warnings.warn(
                    f"{output} holds this run already, so it was not repeated.", BasisWarning, stacklevel=3
                )
                return record.arrays["errors"][1]
    store.check_target(output, force, "samples")
    return None


def _journalled(study: Study, runner: Any, journal: Journal) -> Outcomes:
    done = 0
    for outcome in _tallied(journal.finished()):
        done += 1
        yield outcome
    if done:
        count = min(done * study.experiment.chunk, study.samples)
        warnings.warn(f"Resuming after the {count:,} samples in {journal.path}.", BasisWarning, stacklevel=2)
    tasks = study.tasks(done, keep_all=True)
    if (first := next(tasks, None)) is not None:
        with closing(runner(study.experiment, chain([first], tasks))) as outcomes:
            for number, (tally, errors) in enumerate(outcomes, done):
                journal.add(number, errors)
                yield tally, errors
