"""Networks of all the axes with the cores that join them: random ones, a bump, and the sum of two."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from basisgen.solvers.box.job import GUARDS, LOPSIDED, BoxJob, with_guards
from basisgen.solvers.box.network import Network
from basisgen.solvers.box.products import formula
from basisgen.solvers.box.separable.axis import Axis, factors_at
from basisgen.solvers.box.separable.operator import Operator
from basisgen.solvers.box.separable.rules import Rule
from basisgen.solvers.box.spots import narrow_edges
from basisgen.solvers.box.wells import Well
from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import InputError

_LEAST_UNITS = 6  # at the start, besides two for each half-wave that an axis needs
_UNITS_IN_A_WELL = 12  # on each axis, for one mode; more are added as needed
_WELL_REACH = 1.5  # those units spread over this many of the bump's widths, for the mode's tails


@dataclass(frozen=True, eq=False)
class State:
    axes: list[Axis]
    cores: list[Array]  # (row, function, column); the first one's rows are the modes, then the guards

    @staticmethod
    def random(job: BoxJob, operator: Operator, rng: np.random.Generator) -> "State":
        """The cores lean towards the smoother functions. Several modes get guards, if there is room."""
        settings, box = job.settings, job.problem.box
        width = settings.width or _LEAST_UNITS + 2 * math.ceil(job.count ** (1 / box.dimension))
        even, rules, axes = Rule(np.linspace(-1, 1, settings.panels + 1)), {}, []
        for index, texts in enumerate(operator.factors):
            if texts not in rules:
                edges = np.concatenate([even.edges, *(narrow_edges(box, formula(text)) for text in texts)])
                rule = Rule(np.unique(edges.round(15)))
                rules[texts] = rule.fitted_to(partial(factors_at, box, index, texts))
            empty = Axis(
                job.problem.envelope, index, texts, rules[texts], settings.activation, np.empty((2, 0))
            )
            axes.append(empty.widened(width, rng, even, None))
        sizes = [axis.mixing.shape[1] for axis in axes]
        rooms = {"width": math.prod(sizes), "rank": settings.rank or job.count + GUARDS}
        for name, room in rooms.items():
            if room < job.count:
                raise InputError(f"The setting '{name}' is too small for {job.count} modes. Raise it.")
        modes, columns, cores = min(with_guards(job.count), *rooms.values()), 1, []
        for index, size in reversed(list(enumerate(sizes))):
            rows = min(modes + 1, size * columns) if index else modes
            cores.append(rng.standard_normal((rows, size, columns)) / (1.0 + np.arange(size)[:, None]) ** 2)
            columns = rows
        return State(axes, cores[::-1])

    def to_arrays(self) -> dict[str, Array]:
        arrays = {f"core{k}": core for k, core in enumerate(self.cores)}
        for axis in self.axes:
            arrays |= {f"hidden{axis.index}": axis.hidden, f"edges{axis.index}": axis.panels.edges}
        return arrays

    def restored(self, arrays: Mapping[str, Array]) -> "State":
        """These axes, with the units and cores that `to_arrays` gave."""
        axes = [
            replace(axis, hidden=arrays[f"hidden{k}"], panels=Rule(arrays[f"edges{k}"]))
            for k, axis in enumerate(self.axes)
        ]
        return State(axes, [arrays[f"core{k}"] for k in range(len(axes))])

    def bump(self, well: Well, rng: np.random.Generator) -> "State":
        """One mode that starts in the well, with all its units there."""
        axes, cores = [], []
        for axis, centre, half in zip(self.axes, well.centre, well.halves, strict=True):
            around = Rule(np.clip([centre - _WELL_REACH * half, centre + _WELL_REACH * half], -1, 1))
            empty = replace(axis, hidden=np.empty((2, 0)))
            axes.append(new := empty.widened(_UNITS_IN_A_WELL, rng, around, around.weights))
            heights = (1 - ((new.rule.points - centre) / half) ** 2).clip(min=0) ** 2
            core = (heights * np.sqrt(new.rule.weights)) @ new.functions(new.rule)[0]
            cores.append(core[None, :, None] / np.linalg.norm(core))
        return State(axes, cores)

    def joined(self, other: "State") -> "State":
        """The units of both, and the modes of both."""
        axes, cores = [], []
        for own, core, foreign, extra in zip(self.axes, self.cores, other.axes, other.cores, strict=True):
            axes.append(axis := replace(own, hidden=np.hstack([own.hidden, foreign.hidden])))
            upper = np.pad(axis.overlap(own) @ core, ((0, 0), (0, 0), (0, extra.shape[2])))
            lower = np.pad(axis.overlap(foreign) @ extra, ((0, 0), (0, 0), (core.shape[2], 0)))
            cores.append(np.concatenate([upper, lower]))
        return State(axes, [*cores[:-1], cores[-1].sum(axis=2, keepdims=True)])

    def network(self, count: int) -> Network:
        """Of the first modes. Signs make each one's mean against a lopsided weight positive."""
        arrays: dict[str, Array] = {}
        means = np.ones(1)
        for axis, core in zip(self.axes[::-1], self.cores[::-1], strict=True):
            weight = np.exp(-axis.rule.points / (LOPSIDED + axis.index)) * np.sqrt(axis.rule.weights)
            means = core @ means @ (weight @ axis.functions(axis.rule)[0])
            means /= np.abs(means).max(initial=TINY)
            parts = {"hidden": axis.hidden, "mixing": axis.mixing, "core": core}
            arrays |= {f"{name}{axis.index}": part for name, part in parts.items()}
        arrays["core0"] = (arrays["core0"] * np.where(means < 0, -1, 1)[:, None, None])[:count]
        return Network("separable", self.axes[0].activation, arrays)
