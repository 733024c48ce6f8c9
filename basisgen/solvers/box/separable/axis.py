"""One axis's network: its hidden units, the orthonormal functions that they span, and their integrals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from basisgen.networks.layers import Activation
from basisgen.networks.separable import units
from basisgen.solvers.box.envelope import Envelope
from basisgen.solvers.box.products import formula
from basisgen.solvers.box.region import Box
from basisgen.solvers.box.separable.rules import Rule
from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import InputError

CUTOFF = 1e-9  # combinations of units that are smaller than this are mostly rounding
STEEPEST = 1e4  # slope of a unit; the splines that estimate the error see nothing much sharper
_JITTER = 0.2, 0.8  # a new unit's place within its even share, which keeps it apart from its neighbours
_REACH = 1.1  # of the first centres: those outside the box give the ends units on both sides
_NEIGHBOUR = 5  # a new unit's spacing is taken from this many nearest centres, its own included
_CLOSEST = 1e-9  # stands for the distance between centres that coincide
_SLOPES = 0.25, 0.5  # over that spacing: flatter units are nearly dependent, and steeper ones leave steps
_LEAST_FREQUENCY = 0.1  # a sine of frequency 0 vanishes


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
