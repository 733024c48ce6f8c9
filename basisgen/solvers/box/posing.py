"""From the user's options to a problem on a box."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from basisgen.expressions import Expression
from basisgen.expressions.options import number, whole
from basisgen.problem.statement import Statement
from basisgen.solvers.box.envelope import Envelope
from basisgen.solvers.box.job import LARGEST, BoxProblem
from basisgen.solvers.box.region import Box
from basisgen.solvers.box.separable.operator import Inseparable, Operator
from basisgen.solvers.request import Request
from basisgen.support import limits
from basisgen.support.errors import BasisWarning, InputError

log = logging.getLogger(__name__)

_CHECK_POINTS = 1000  # enough to refuse a potential that is undefined on part of the box before any work
_SHORTEST = 1e-6  # side, over its distance from 0: coordinates then keep ten of float64's digits


@contextmanager
def pose_box(request: Request, statement: Statement) -> Iterator[tuple[str, Callable[[], BoxProblem]]]:
    """A problem that `separable` cannot take goes to `monte-carlo`."""
    _check_options(request, statement)
    method, dimension = request.method, whole("--box", request.box, 1)
    _check_size(method, dimension, request.count)
    box = _box(dimension, request.extent)
    potential = statement.potential[0][1] if statement.potential else None
    formula, written = _formulas(box, statement.values, potential=potential, envelope=statement.envelope)
    problem, handover = BoxProblem(box, formula, Envelope(box, written.text if written else None)), ""
    problem.envelope.check()
    problem.potential_at(np.random.default_rng(0).uniform(-1, 1, (_CHECK_POINTS, dimension)))
    try:
        if method == "separable":
            Operator.of(problem)
    except Inseparable as reason:
        method, handover = "monte-carlo", f"{reason}, so it needs monte-carlo"
        log.info("%s", handover)
    try:
        _check_size(method, dimension, request.count)
        yield method, lambda: problem
    except InputError as error:
        raise InputError(f"{handover}. {error}" if handover else str(error)) from None
    if handover:
        warnings.warn(f"{handover}, which is used in place of separable.", BasisWarning, stacklevel=5)


def _check_options(request: Request, statement: Statement) -> None:
    plain = Statement(potential=statement.potential, envelope=statement.envelope, values=statement.values)
    extra = [name for name, value in asdict(statement).items() if value != asdict(plain)[name]]
    if extra := extra + ["param"] * bool(request.param):
        raise InputError(f"--{extra[0].replace('_', '-')} does not go with --box. Use a geometry file.")
    if len(statement.potential) > 1 or any(region for region, _ in statement.potential):
        raise InputError("A box has no regions. Give --potential as one expression.")


def _check_size(method: str, dimension: int, modes: int) -> None:
    for option, asked, limit in (
        ("box", dimension, limits.BOX_DIMENSIONS),
        ("modes", modes, limits.BOX_MODES),
    ):
        if asked > limit[method]:
            raise InputError(
                f"--{option} {asked} is past the limit of {limit[method]} for {method}. Ask for fewer."
            )


def _box(dimension: int, extent: Any) -> Box:
    ends = extent.split(":") if isinstance(extent, str) else (0, 1) if extent is None else extent
    if np.shape(ends) != (2,):
        raise InputError(f"--extent is {extent!r}. Write it as LO:HI.")
    low, high = (number("--extent", end) for end in ends)
    if not low < high:
        raise InputError(f"--extent is {low:g}:{high:g}. Write it as LO:HI, with LO below HI.")
    if not max(1 / LARGEST, _SHORTEST * max(abs(low), abs(high))) <= high - low <= LARGEST:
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
