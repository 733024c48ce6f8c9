"""Gauss rules on panels of [−1, 1] fitted to the potential's jumps and the network's sharp units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from basisgen.support.arrays import Array

_NODES, _WEIGHTS = legendre.leggauss(10)  # on each panel: exact to degree 19
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_SHORTEST = 2.0**-36  # panel: a jump is then placed to about _MISFIT
_MOST_PANELS = 1000  # bounds the work on a potential that is rough everywhere
_PROBES = (np.arange(16384) + 0.381966) / 8192 - 1  # so that a spike between a panel's nodes is seen
_END = 1e-4  # of a panel: probes this near its ends see a jump beyond its outer nodes
_MISFIT, _LOCAL_MISFIT = 1e-11, 1e-7  # of a function's integral, and of its value: a panel may meet either
_UNIT_SCALES = 1.2  # the longest panel, over a unit's 1/w: tanh has poles π/2 of those off the axis
_FLATTEST = 1e-9  # stands for a slope of 0


@dataclass(frozen=True, eq=False)
class Rule:
    edges: Array

    @cached_property
    def points(self) -> Array:
        return (self.edges[:-1, None] + np.outer(np.diff(self.edges), (_NODES + 1) / 2)).ravel()

    @cached_property
    def weights(self) -> Array:
        """They sum to 1, so that a product over many axes stays in range."""
        return np.outer(np.diff(self.edges), _WEIGHTS / 4).ravel()

    def halved(self, which: Array | slice = slice(None)) -> "Rule":
        return Rule(np.union1d(self.edges, ((self.edges[:-1] + self.edges[1:]) / 2)[which]))

    def fitted_to(self, functions: Callable[[Array], Array]) -> "Rule":
        """Halves panels until a polynomial on each matches the functions, given as (function, point)."""
        rule, probed = self, functions(_PROBES)
        if not len(probed):
            return rule
        sizes = (np.abs(probed) * (1 - _PROBES**2) ** 2).mean(axis=1, keepdims=True)
        while len(rule.edges) < _MOST_PANELS:
            widths = np.diff(rule.edges)
            ends = np.concatenate([rule.edges[:-1] + _END * widths, rule.edges[1:] - _END * widths])
            places, values = np.concatenate([_PROBES, ends]), np.hstack([probed, functions(ends)])
            panel = np.searchsorted(rule.edges, places).clip(1, len(widths)) - 1
            local = legendre.legvander(2 * (places - rule.edges[panel]) / widths[panel] - 1, len(_NODES) - 1)
            series = functions(rule.points).reshape(len(probed), len(widths), -1) @ _TO_SERIES.T
            misfit = np.abs([(each[panel] * local).sum(axis=1) for each in series] - values)
            # Modes vanish at the ends, and a Gauss rule is far better than the polynomial through its nodes.
            matters = misfit * widths[panel] * (1 - places**2) ** 2 > _MISFIT * sizes
            rough = np.unique(panel[(matters & (misfit > _LOCAL_MISFIT * np.abs(values))).any(axis=0)])
            if not len(rough := rough[widths[rough] > _SHORTEST]):
                break
            rule = rule.halved(rough)
        return rule

    def resolving(self, hidden: Array, local: bool) -> "Rule":
        """Halves panels until none is long beside a unit's scale or, for `local` units, its distance."""
        rule = self
        while True:
            reach = np.maximum(rule.edges[:-1, None] - hidden[1], hidden[1] - rule.edges[1:, None])
            lengths = _UNIT_SCALES / np.abs(hidden[0]).clip(min=_FLATTEST)
            allowed = (lengths + local * reach.clip(min=0) / 2).min(axis=1)
            if not (rough := np.diff(rule.edges) > allowed).any():
                return rule
            rule = rule.halved(rough)
