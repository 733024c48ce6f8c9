"""All the data of one problem."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from basisgen import BasisWarning, InputError
from basisgen.kernel import (
    Array,
    Eigenproblem,
    ElementField,
    Points,
    Quadrature,
    Refinement,
    in_every_cell,
)
from galerkin.data.boundary import Trace, boundary_values
from galerkin.data.given import Piecewise, as_values, check_finite
from galerkin.data.resolved import BUDGET, DOUBT, Resolved, warn_of_doubt
from galerkin.data.spots import in_cells, watch_points
from galerkin.data.timeline import Signal, Timeline
from galerkin.spaces.cellwise import lattice
from galerkin.spaces.elements import Elements

PROBES = 30_000  # points at which a source is watched for changes in time
FINEST = 2000  # steps of their lattice along a cell's edge, at most
BUDGETS = 3  # all the snapshots together get this many times one source's points


@dataclass(frozen=True, eq=False)
class Forcing:
    timeline: Timeline
    sources: list[Resolved]  # at each snapshot
    boundary: Trace | None
    initial: Resolved
    velocity: Resolved

    @staticmethod
    def of(
        elements: Elements, time: float | None, source: Any, boundary: Any, initial: Any, velocity: Any
    ) -> "Forcing":
        """A steady problem has no `time`. Whatever is None is zero."""
        problem, rule = elements.problem, elements.rule
        load = _read("--source", source, problem, rule, timed=time is not None)
        held = None if boundary is None else boundary_values(boundary, problem)
        changing, moving = [], False
        if isinstance(load, Piecewise) and load.timed:
            points: Points = rule
            if not load.uniform:  # add an even lattice, so that a small source is seen to change
                places = np.vstack([rule.barycentric[0], lattice(rule.mesh, PROBES, 1, FINEST)])
                points = in_every_cell(rule.mesh, places)
            spots, moving = watch_points(load, points, time or 0.0, BUDGET)
            for each in (points, spots) if spots else (points,):
                changing.append(Signal(partial(load.at, each), load.expressions, each.coordinates))
        if held is not None and held.timed:
            if time is None:
                raise InputError(
                    "--boundary depends on t, but the equation is steady. Use --pde heat or wave."
                )
            trace = Trace(elements.space, held, np.linspace(time, 0, 3, endpoint=False))
            changing.append(Signal(trace.watch, held.expressions, trace.coordinates))
        timeline = Timeline.of(changing, time) if changing and time else Timeline.constant(time or 0.0)
        if moving:
            message = "--source has a moving spot that is too small to follow in time. Widen it."
            warnings.warn(message, BasisWarning, stacklevel=2)
            timeline = replace(timeline, error=1.0)
        times = timeline.snapshots
        if isinstance(load, Piecewise) and load.timed:
            budget = min(BUDGET, BUDGETS * BUDGET // len(times))
            sources = [_resolve(load, rule, moment, budget) for moment in times]
        else:
            sources = [_resolve(load, rule)] * len(times)
        _warn_if_unseen("--source", load, sources, rule)
        starts = []
        for option, given in (("--initial", initial), ("--velocity", velocity)):
            starts.append(_resolve(data := _read(option, given, problem, rule), rule))
            _warn_if_unseen(option, data, starts[-1:], rule)
        return Forcing(timeline, sources, Trace(elements.space, held, times) if held else None, *starts)

    def on(self, refinement: Refinement, rule: Quadrature) -> "Forcing":
        """The same data for a rule on a refinement of the mesh."""
        distinct = set(self.sources)
        budget = min(BUDGET, BUDGETS * BUDGET // len(distinct))
        moved = {source: source.on(refinement, rule, budget) for source in distinct}
        starts = (start.on(refinement, rule) for start in (self.initial, self.velocity))
        return Forcing(self.timeline, [moved[source] for source in self.sources], self.boundary, *starts)

    def sources_at(self, rule: Quadrature) -> Array:
        """(snapshot, component, point)"""
        return np.array([source.at(rule) for source in self.sources])

    def lifting(self, elements: Elements) -> ElementField | None:
        """For each snapshot, a function with its boundary values."""
        if self.boundary is None:
            return None
        trace, space = self.boundary, elements.space
        return elements.lift((trace if space is trace.space else replace(trace, space=space)).project())

    @property
    def error(self) -> float:
        """Of integrating the data, over their size."""
        inside = max(data.error for data in (*self.sources, self.initial, self.velocity))
        return inside + self.timeline.error + (self.boundary.error if self.boundary else 0)


def at_the_end(lifting: ElementField) -> ElementField:
    return replace(lifting, values=lifting.values[..., :1])


def _read(
    option: str, given: Any, problem: Eigenproblem, rule: Quadrature, timed: bool = False
) -> Piecewise | Resolved:
    listed = isinstance(given, list | tuple) and not any(isinstance(entry, str) for entry in given)
    if (listed or len(getattr(given, "shape", ()))) and len(given) > 3:
        values = as_values(option, given, len(rule), problem.operator.components)
        check_finite(option, values, rule)
        return Resolved.of_values(values, rule)
    return Piecewise.of(option, {} if given is None else given, problem, rule.mesh.dimension, timed)


def _resolve(
    data: Piecewise | Resolved, rule: Quadrature, time: float = 0.0, budget: int = BUDGET
) -> Resolved:
    if isinstance(data, Resolved):
        return data
    function = partial(data.at, time=time)
    if data.uniform:
        return Resolved(function, np.empty(0, dtype=int), 1, np.empty(0))
    return Resolved.of(function, partial(in_cells, data, time), rule, budget)


def _warn_if_unseen(option: str, data: Piecewise | Resolved, found: list[Resolved], rule: Quadrature) -> None:
    if max(part.doubt for part in found) > DOUBT:
        warn_of_doubt(option)
    elif isinstance(data, Piecewise) and not data.uniform and not any(part.at(rule).any() for part in found):
        warnings.warn(
            f"{option} is zero at every point tried. If it is meant to act on a very small spot, "
            "widen it, or make that spot a physical region.",
            BasisWarning,
            stacklevel=2,
        )
