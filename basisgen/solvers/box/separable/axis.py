"""One axis's network: its hidden units, the orthonormal functions that they span, and their integrals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from basisgen.networks.layers import Activation
from basisgen.networks.separable import units
from basisgen.solvers.box.products import formula
from basisgen.solvers.box.region import Box, Envelope
from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import InputError

_NODES, _WEIGHTS = legendre.leggauss(10)  # on each panel: exact to degree 19
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_SHORTEST = 2.0**-36  # panel: a jump is then placed to about _MISFIT
_MOST_PANELS = 1000  # bounds the work on a potential that is rough everywhere
_PROBES = (np.arange(16384) + 0.381966) / 8192 - 1  # so that a spike between a panel's nodes is seen
_END = 1e-4  # of a panel: probes this near its ends see a jump beyond its outer nodes
_MISFIT, _LOCAL_MISFIT = 1e-11, 1e-7  # of a function's integral, and of its value: a panel may meet either
_UNIT_SCALES = 1.2  # the longest panel, over a unit's 1/w: tanh has poles π/2 of those off the axis
_FLATTEST = 1e-9  # stands for a slope of 0

CUTOFF = 1e-9  # combinations of units that are smaller than this are mostly rounding
STEEPEST = 1e4  # slope of a unit; the splines that estimate the error see nothing much sharper
_JITTER = 0.2, 0.8  # a new unit's place within its even share, which keeps it apart from its neighbours
_REACH = 1.1  # of the first centres: those outside the box give the ends units on both sides
_NEIGHBOUR = 5  # a new unit's spacing is taken from this many nearest centres, its own included
_CLOSEST = 1e-9  # stands for the distance between centres that coincide
_SLOPES = 0.25, 0.5  # over that spacing: flatter units are nearly dependent, and steeper ones leave steps
_LEAST_FREQUENCY = 0.1  # a sine of frequency 0 vanishes


@dataclass(frozen=True, eq=False)
class Rule:
    """Gauss rules on panels of [−1, 1] fitted to the potential's jumps and the network's sharp units."""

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


def factors_at(box: Box, index: int, texts: tuple[str, ...], points: Array) -> Array:
    """The potential's factors on one axis, as (factor, point)."""
    user = box.to_user(points)
    values = np.array([formula(text)({"x": user}) for text in texts]).reshape(len(texts), len(points))
    if not (finite := np.isfinite(values).all(axis=0)).all():
        raise InputError(
            f"--potential is not finite where x{index + 1} = {user[~finite][0]:.6g}. "
            "Correct it, or change --extent."
        )
    return values


@dataclass(frozen=True, eq=False)
class Axis:
    envelope: Envelope
    index: int
    texts: tuple[str, ...]  # the potential's factors
    panels: Rule  # fitted to those factors
    activation: Activation
    hidden: Array  # (2, unit): the w and c of σ(w·(ξ − c))

    @property
    def width(self) -> int:
        return self.hidden.shape[1]

    @cached_property
    def rule(self) -> Rule:
        return self.panels.resolving(self.hidden, local=self.activation != "sin")

    def factors(self, rule: Rule) -> Array:
        return factors_at(self.envelope.box, self.index, self.texts, rule.points)

    def weighted_envelope(self, rule: Rule) -> list[Array]:
        """D and D′, times the root of the weights."""
        return [part * np.sqrt(rule.weights) for part in self.envelope.along(self.index, rule.points, 1)]

    @cached_property
    def mixing(self) -> Array:
        """(unit, function): orthonormal functions that diagonalise −d²/dξ², the smoothest first."""
        values, slopes = units(
            self.activation, self.hidden, self.rule.points, self.weighted_envelope(self.rule), np
        )
        _, sizes, rotation = np.linalg.svd(np.linalg.qr(values, mode="r"), full_matrices=False)
        kept = sizes > CUTOFF * sizes[0]
        mixing = rotation[kept].T / sizes[kept]
        mixing = mixing @ np.linalg.inv(np.linalg.qr(values @ mixing, mode="r"))
        return mixing @ np.linalg.svd(np.linalg.qr(slopes @ mixing, mode="r"))[2][::-1].T

    def functions(self, rule: Rule) -> list[Array]:
        """Values and slopes (point, function), times the root of the weights."""
        pair = units(self.activation, self.hidden, rule.points, self.weighted_envelope(rule), np)
        return [part @ self.mixing for part in pair]

    @cached_property
    def matrices(self) -> Array:
        """(operator, function, function)."""
        values, slopes = self.functions(self.rule)
        products = [(values.T * factor) @ values for factor in self.factors(self.rule)]
        return np.array([np.eye(values.shape[1]), slopes.T @ slopes, *products])

    def overlap(self, old: "Axis") -> Array:
        """(function, old function): takes a combination of the old functions to the nearest one of these."""
        return self.functions(self.rule)[0].T @ old.functions(self.rule)[0]

    def widened(self, count: int, rng: np.random.Generator, rule: Rule, need: Array | None) -> "Axis":
        """With more random units, placed by the `need` at the rule's points, as sharp as they are close."""
        shares = (np.arange(count) + rng.uniform(*_JITTER, count)) / count
        if need is None:
            centres = 2 * _REACH * shares - _REACH
        else:
            total = np.cumsum(rule.weights * (need / rule.weights) ** (1 / 3) + TINY)
            centres = np.interp(shares * total[-1], total, rule.points)
        if self.activation == "sin":
            slopes = (self.width + rng.permutation(shares) * count) + _LEAST_FREQUENCY
        else:
            distances = np.sort(np.abs(centres[:, None] - np.append(self.hidden[1], centres)), axis=1)
            spacing = distances[:, :_NEIGHBOUR][:, -1].clip(min=_CLOSEST) / 2
            slopes = rng.uniform(*_SLOPES, count) / spacing * (2 if self.activation == "sigmoid" else 1)
        return replace(self, hidden=np.hstack([self.hidden, [slopes.clip(max=STEEPEST), centres]]))
