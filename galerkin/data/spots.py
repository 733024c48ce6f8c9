"""The narrow features of data that are given as expressions."""

from collections.abc import Iterable

import numpy as np

from basisgen.kernel import SEEN, Array, Findings, Mesh, Operation, Points, Program, fold, search, simplex
from galerkin.data.breakpoints import thinned
from galerkin.data.given import Piecewise
from galerkin.spaces.cellwise import uncut

MOMENTS = (0.13, 0.382, 0.618, 0.87, 1.0)  # of the whole time: when a spot is looked for
MOST_WATCHED = 1000  # patches
DEGREE = 7  # of the rule whose points watch each
FAINT = 1e-6  # of the tallest feature: a lower one is not watched


def searched(
    data: Piecewise, mesh: Mesh, cells: Array, corners: Array, labels: Array, time: float | None, work: float
) -> Findings:
    """Of these patches, each with its label; without a time, for the parts that do not depend on it.

    A vector's formula is the sum of its components. A callable's patches are left whole.
    """
    parts, owners = [], data.owners(labels)
    for number in np.unique(owners):
        expressions = data.parts[number][1].expressions if number >= 0 else ()
        program, own = _sum(expression.program for expression in expressions), owners == number
        if time is None:
            program = _steady_parts(program)
        else:
            program = tuple(float(time) if step == "t" else step for step in program)
        parts.append(search(program, mesh, cells[own], corners[own], work))
    return Findings.joined(parts)


def in_cells(data: Piecewise, time: float | None, mesh: Mesh, work: float) -> Findings:
    cells = np.arange(len(mesh.cells))
    return searched(data, mesh, cells, uncut(mesh, cells), mesh.regions, time, work)


def _sum(programs: Iterable[Program]) -> Program:
    return (0.0, *(step for program in programs for step in (*program, Operation("+", 2))))


def _steady_parts(program: Program) -> Program:
    """The sum of its largest parts that do not depend on t."""
    parts: list[Program] = []

    def apply(name: str, operands: list[Program | None]) -> Program | None:
        steady = [operand for operand in operands if operand is not None]
        if len(steady) < len(operands):
            parts.extend(steady)
            return None
        return (*(step for operand in steady for step in operand), Operation(name, len(operands)))

    return fold(program, lambda step: None if step == "t" else (step,), apply) or _sum(parts)


def watch_points(data: Piecewise, probes: Points, end: float, work: float) -> tuple[Points | None, bool]:
    """Points in the spots that the probes would miss; and whether one moves, which they cannot follow."""
    mesh, missed = probes.mesh, []
    for time in (None, *(end * share for share in MOMENTS)):
        found = in_cells(data, time, mesh, work)
        tall = found.heights > FAINT * np.nan_to_num(found.heights).max()
        missed.append(found.take(tall & ~found.chained & (found.shares * probes.each < SEEN / 4)))
    found = Findings.joined(missed)
    if not len(found.cells):
        return None, False
    rows = thinned(np.arange(len(found.cells)), MOST_WATCHED)
    points = Points(mesh, found.cells[rows], simplex.rule(mesh.dimension, DEGREE)[0] @ found.corners[rows])
    places = [set(map(bytes, part.corners)) for part in missed]
    alone = (own and not any(own & other for other in places if other is not own) for own in places[1:])
    return points, any(alone)
