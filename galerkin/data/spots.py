"""The narrow features of data that are given as expressions."""

from collections.abc import Iterable, Iterator

import numpy as np

from basisgen.kernel import SEEN, Array, Findings, Mesh, Operation, Points, Program, fold, search, simplex
from galerkin.data.breakpoints import thinned
from galerkin.data.given import Piecewise
from galerkin.spaces.cellwise import uncut

MOMENTS = (0.13, 0.382, 0.618, 0.87, 1.0)  # of the whole time: when a spot is looked for
MOST_WATCHED = 1000  # patches


def searched(
    data: Piecewise, mesh: Mesh, cells: Array, corners: Array, labels: Array, time: float, work: float
) -> Findings:
    """Of these patches, each with its label. A callable's are left whole."""
    parts = []
    for own, program in _programs(data, labels):
        fixed = tuple(float(time) if step == "t" else step for step in program)
        parts.append(search(fixed, mesh, cells[own], corners[own], work))
    return Findings.joined(parts)


def _programs(data: Piecewise, labels: Array) -> Iterator[tuple[Array, Program]]:
    """Which of the labels each formula covers; a vector's is the sum of its components."""
    owners = data.owners(labels)
    for number in np.unique(owners):
        expressions = data.parts[number][1].expressions if number >= 0 else ()
        yield owners == number, _sum(expression.program for expression in expressions)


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
    mesh, cells, labels = probes.mesh, probes.cells, probes.mesh.regions

    def missed(found: Findings) -> Findings:
        tall = found.heights > 1e-6 * np.nan_to_num(found.heights).max()
        return found.take(tall & ~found.chained & (found.shares * probes.each < SEEN / 4))

    corners = uncut(mesh, cells)
    steady = missed(
        Findings.joined(
            search(_steady_parts(program), mesh, cells[own], corners[own], work)
            for own, program in _programs(data, labels)
        )
    )
    moments = [missed(searched(data, mesh, cells, corners, labels, end * each, work)) for each in MOMENTS]
    found = Findings.joined([steady, *moments])
    if not len(found.cells):
        return None, False
    rows = thinned(np.arange(len(found.cells)), MOST_WATCHED)
    points = Points(mesh, found.cells[rows], simplex.rule(mesh.dimension, 7)[0] @ found.corners[rows])
    places = [set(map(bytes, part.corners)) for part in (steady, *moments)]
    return points, any(
        own and not any(own & other for other in places if other is not own) for own in places[1:]
    )
