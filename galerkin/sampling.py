"""Many problems: the user's own with random inputs, or manufactured ones with known solutions."""

import logging
import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np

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
from galerkin.ensemble import Ensemble
from galerkin.equations import EQUATIONS, Equation, equation_for
from galerkin.equations.transient import Transient
from galerkin.manufactured import Family, Stage, family_for
from galerkin.spaces.correction import correct, static_responses
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import BasisSource, Trial, as_basis, modes_of
from galerkin.statistics import KEPT, Statistics
from galerkin.studies.experiments import Experiment, experiment_for
from galerkin.studies.running import Run, identity_of, runner_for
from galerkin.studies.tally import Tally
from galerkin.studies.tasks import Outcome
from galerkin.uncertain.study import random_study

log = logging.getLogger(__name__)

MOST_SAMPLES = 10**13  # more is taken for a mistake
STEPS = 16  # of the error against the modes, at most
OWN_PROBLEM = (
    "is for a problem of your own, and --samples alone manufactures its problems. "
    "Leave one out, or add --random NAME=LAW."
)
Laws = Mapping[str, Any] | str | Iterable[str]


@overload
def sample(basis: BasisSource = ..., samples: int = ..., *, random: Laws, **options: Any) -> Ensemble: ...
@overload
def sample(
    basis: BasisSource = ..., samples: int = ..., *, random: None = ..., **options: Any
) -> Statistics: ...
def sample(  # type: ignore[misc]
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
    random: Laws | None = None,
    source: Any = None,
    boundary: Any = None,
    flux: Any = None,
    traction: Any = None,
    pressure: Any = None,
    load: Any = None,
    initial: Any = None,
    velocity: Any = None,
    time: float | None = None,
    probe: Any = None,
    keep: bool = False,
    tol: float | None = None,
    estimate: bool = True,
) -> Ensemble | Statistics:
    """Solves many problems in the modes: your own with `random` inputs, or else manufactured ones.

    basis, pde, modes, coefficient, wavenumber, p, static_correction: as in `galerkin.solve`.
    samples, seed: how many; the same seed gives the same results on any number of workers.
    workers: how many local processes to run on; by default this one's threads.
    scheduler: the address of a dask scheduler to run on, or a Client.
    output: a Zarr store for the results, with which an interrupted run resumes. Nothing else is written.
    force: replaces another run's results there.

    With `random` it solves a(u, v; ξ) = f(v; ξ) for each draw ξ, and gives the Ensemble of u's statistics.

    random: {name: law}. The coefficient and the data may use these names in their expressions. A law is
        "LO:HI" or (low, high), a list of values, "normal(mean, std)", or "matern(length, smoothness, std)":
        a Gaussian field of mean zero, as in `Basis.random_field`, with its length in the basis's unit.
    source, boundary, flux, traction, pressure, load, initial, velocity, time: as in `galerkin.solve`.
    probe: (probe, axis), the points at which to give quantiles and errors too.
    keep: keeps each sample's inputs and coefficients: in `output` if there is one, or else in memory.
    tol: the relative truncation error above which a BasisWarning is given; 0.01 by default.
    estimate: False skips the check of the first samples against finite elements.

    Without `random` it draws exact solutions T, solves a(T̂, v) = a(T, v) for a steady equation, and gives the
    Statistics of the errors ∫|T − T̂|² / ∫|T|², which have no unit.

    family: "polynomial" (default), D times a random cubic; "bumps", D times three Gaussians; or
        "coefficient", the polynomial in a random medium.
    envelope: D, an expression that vanishes on the fixed boundary; by default −ΔD = 1.
    solution: a T of your own in place of the family: an expression in x, y, z and the symbols of `param`.
    param: {name: (low, high) or [values]}, each drawn uniformly.

    >>> basis = basisgen.build("square.geo", modes=10, method="fem")
    >>> galerkin.sample(basis, 100, solution="a * sin(pi*x) * sin(pi*y)", param={"a": (1, 2)}).mean < 1e-6
    True
    >>> problem = {"source": 1, "coefficient": "c", "random": {"c": "1:2"}, "static_correction": True}
    >>> result = galerkin.sample(basis, 10_000, probe=[(0.5, 0.5)], **problem)
    >>> round(result.probes[0]["mean"] / np.log(2), 3).item()
    0.074
    """
    clock, samples, seed = Deadline(), whole("--samples", samples, 1), whole("--seed", seed, 0)
    if samples > MOST_SAMPLES:
        raise InputError(f"--samples is past the limit of {MOST_SAMPLES:.0e}. Ask for fewer.")
    data = {"source": source, "boundary": boundary, "initial": initial, "velocity": velocity}
    data |= {"flux": flux, "traction": traction, "pressure": pressure, "load": load}
    if random is not None:
        made = {"family": family, "envelope": envelope, "solution": solution, "param": param or None}
        _refuse(made, "is for manufactured problems, and --random for a problem of your own. Leave one out.")
        posed = {"pde": pde, "coefficient": coefficient, "wavenumber": wavenumber, "p": p, "time": time}
        asked: dict[str, Any] = {"modes": modes, "static_correction": static_correction, "probe": probe}
        asked |= {"tol": tol, "estimate": estimate, "keep": keep, "output": output, "force": force}
        return random_study(
            runner_for(workers, scheduler),
            as_basis(basis),
            samples,
            seed,
            random,
            data,
            posed,
            clock,
            **asked,
        )
    own = {
        "time": time,
        "probe": probe,
        "tol": tol,
        "keep": keep or None,
        "no-estimate": not estimate or None,
    }
    _refuse(data | own, OWN_PROBLEM)
    if pde in EQUATIONS and issubclass(EQUATIONS[pde], Transient):
        raise InputError(f"--samples is for steady equations. Solve --pde {pde} from --initial instead.")
    runner = runner_for(workers, scheduler)
    if output is not None:
        store.check_target(output, force=True, kind="samples")
    basis = as_basis(basis)
    equation = equation_for(basis, pde, coefficient, wavenumber=wavenumber, p=p)
    model, trial = basis._model, modes_of(basis, equation.problem, modes)
    drawn = family_for(family, Stage(model, equation.problem, envelope), solution, param)
    elements = Elements(equation.problem, model.space, model.rule)
    responses = static_responses(elements) if static_correction else None
    study = Study(equation, drawn, trial, responses, samples, seed)
    run = Run(study.experiment, runner, samples, seed, KEPT)
    log.info("Sampling %s in %d modes, from the family %s", equation.name, len(trial), drawn.name)
    settings = equation.settings() | {"family": drawn.name, "seed": seed}
    settings["static_correction"] = responses is not None
    if envelope is not None:
        settings["envelope"] = str(envelope)
    if solution is not None:
        settings["solution"] = ", ".join(map(str, parse_vector(solution)))
        settings["param"] = [str(symbol) for symbol in vars(drawn)["symbols"].values()]

    def finish(outcomes: Iterable[Outcome]) -> Statistics:
        tally, errors = run.gather(outcomes)
        return Statistics(
            modes=len(trial),
            errors=errors,
            settings=settings,
            seconds=clock.elapsed,
            _tally=tally,
            _by_modes=study.by_modes,
        )

    stated = [settings, samples, array_hash(trial.values), model.problem.statement.to_json()]
    identity, chunk = identity_of(*stated), study.experiment.chunk
    if output is not None and (done := _stored(output, identity, force)) is not None:
        result = finish(run.tallied(done[start : start + chunk] for start in range(0, samples, chunk)))
    else:
        journal = None if output is None else run.journal(output, identity, force)
        with run.outcomes(journal) as outcomes:
            result = finish(outcomes)
            if output is not None and journal is not None:
                store.write(output, result._record(journal.results(), identity), force)
    if result.failed:
        warnings.warn(
            f"{result.failed:,} of {samples:,} samples failed to converge, or were not finite. "
            "Their errors are NaN, and the statistics leave them out, so they may flatter the basis.",
            BasisWarning,
            stacklevel=2,
        )
    return result


def _refuse(options: Mapping[str, Any], reason: str) -> None:
    if stray := [name for name, value in options.items() if value is not None]:
        raise InputError(f"--{stray[0]} {reason}")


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


def _stored(output: str | os.PathLike[str], identity: str, force: bool) -> Array | None:
    """The errors, if this very run has finished there. Refuses to replace another without `force`."""
    if not force and store.exists(output):
        with suppress(StoreError):
            if (record := store.read(output)).attributes.get("identity") == identity:
                warnings.warn(
                    f"{output} holds this run already, so it was not repeated.", BasisWarning, stacklevel=3
                )
                return record.arrays["errors"][1]
    store.check_target(output, force, "samples")
    return None
