"""From the user's options to a basis on a box."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from importlib import import_module

import numpy as np

from basisgen import limits
from basisgen.box.basis import BoxBasis
from basisgen.box.envelope import Envelope
from basisgen.box.job import BoxJob
from basisgen.box.region import Box
from basisgen.box.separable.operator import Inseparable, Operator
from basisgen.checkpoint import Checkpoint
from basisgen.deadline import Deadline
from basisgen.errors import BasisWarning, InputError
from basisgen.expressions import Expression
from basisgen.settings import SettingsSource, read_settings

TOLERANCES = {"separable": 1e-6, "monte-carlo": 1e-2}


def build_box(
    dimension: int,
    *,
    extent: tuple[float, float] = (0.0, 1.0),
    modes: int = 1,
    tol: float | None = None,
    max_time: float | None = None,
    method: str | None = None,
    potential: str | None = None,
    envelope: str | None = None,
    settings: SettingsSource = None,
    values: Mapping[str, float] | None = None,
    seed: int = 0,
    device: str = "cpu",
    checkpoint: str | os.PathLike[str] | None = None,
) -> BoxBasis:
    """The lowest modes of −Δ + potential on extent^dimension, with u = 0 on the boundary."""
    deadline, method = Deadline(max_time), method or "separable"
    if method not in TOLERANCES:
        raise InputError(f"There is no method '{method}' for a box. Choose from {', '.join(TOLERANCES)}.")
    _check_size(method, dimension, modes)
    box = _box(dimension, extent)
    formula, written = _formulas(box, values or {}, potential=potential, envelope=envelope)
    shape = Envelope(box, written.text if written else None)
    shape.check()

    def job_for(method: str) -> BoxJob:
        return BoxJob(box, formula, shape, modes, tol or TOLERANCES[method], seed, device, deadline)

    job, inputs, handover = job_for(method), [], ""
    job.potential_at(np.random.default_rng(0).uniform(-1, 1, (1000, dimension)))
    if method == "separable":
        try:
            inputs.append(Operator.of(job))
        except Inseparable as reason:
            method, job, handover = (
                "monte-carlo",
                job_for("monte-carlo"),
                f"{reason}, so it needs monte-carlo",
            )
    solver = import_module(f"basisgen.box.{method.replace('-', '_')}.solver")
    try:
        _check_size(method, dimension, modes)
        chosen = read_settings(solver.Settings, settings)
    except InputError as error:
        raise InputError(f"{handover}. {error}" if handover else str(error)) from None
    if handover:
        warnings.warn(f"{handover}, which is used in place of separable.", BasisWarning, stacklevel=4)
    texts = [each.text if each else None for each in (formula, written)]
    identity = [dimension, extent, texts, modes, job.tolerance, method, seed, asdict(chosen)]
    solution = solver.solve(replace(job, checkpoint=Checkpoint(checkpoint, identity)), chosen, *inputs)
    sampled = {name: getattr(solution, name) for name in ("standard_errors", "training_averages")}
    return BoxBasis(
        eigenvalues=solution.eigenvalues / box.half**2,
        errors=solution.errors,
        tolerance=job.tolerance,
        method=method,
        seconds=deadline.elapsed,
        settings={"seed": seed, **asdict(chosen)},
        history={name: np.array(column) for name, column in job.history.items()},
        potential=formula.text if formula else None,
        **{name: array / box.half**2 for name, array in sampled.items() if array is not None},
        _envelope=shape,
        _network=solution.network,
    )


def _check_size(method: str, dimension: int, modes: int) -> None:
    for option, asked, limit in (
        ("box", dimension, limits.BOX_DIMENSIONS),
        ("modes", modes, limits.BOX_MODES),
    ):
        if asked > limit[method]:
            raise InputError(
                f"--{option} {asked} is past the limit of {limit[method]} for {method}. Ask for fewer."
            )


def _box(dimension: int, extent: tuple[float, float]) -> Box:
    low, high = map(float, extent)
    if not low < high:
        raise InputError(f"--extent is {low:g}:{high:g}. Write it as LO:HI, with LO below HI.")
    if not max(1e-100, 1e-6 * max(abs(low), abs(high))) <= high - low <= 1e100:
        raise InputError(
            f"--extent={low!r}:{high!r} is too long, too short or too far from 0 for float64. "
            "Shift or rescale it."
        )
    return Box(dimension, (low, high))


def _formulas(box: Box, values: Mapping[str, float], **texts: str | None) -> list[Expression | None]:
    """Each option's formula with the values of --set in place. Refuses a name that means nothing."""
    given = {option: Expression(text) for option, text in texts.items() if text is not None}
    known = {name for formula in given.values() for name in formula.names} - box.axes.keys()
    if unknown := sorted(values.keys() - known):
        raise InputError(
            f"No expression has a variable '{unknown[0]}'. "
            f"Those that can be set: {', '.join(sorted(known)) or 'none'}."
        )
    for option in given:
        given[option] = given[option].substitute(values)
        given[option].require(box.axes, f"--{option}")
    return [given.get(option) for option in texts]
