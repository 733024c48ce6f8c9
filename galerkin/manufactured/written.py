"""The user's own solution, with random symbols in it. Its load follows from its derivatives, by sympy."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from basisgen import BasisWarning, InputError
from basisgen.kernel import (
    Array,
    Parameter,
    Quadrature,
    assignments,
    leeway,
    on_facets,
    parse_vector,
    quadrature,
    refuse_jumps,
)
from galerkin.data.given import variables
from galerkin.manufactured.base import Envelope, Family, Stage

TRIALS = 16  # draws that are checked before any work
TYPICAL = 0.4  # the quantile of each symbol at which jumps are looked for: off a range's middle, often 0
ON_BOUNDARY = 12  # the degree of the rule whose points check the fixed boundary
ROUNDING = 1e-12  # of the solution: no more is left of a constant once its mean is taken off
FINER, UNRESOLVED = 5, 0.01  # a rule this many degrees higher may change ∫T² by this share


class Written(Family):
    name = "expression"

    def __init__(self, stage: Stage, solution: Any, param: Any) -> None:
        if solution is None:
            raise InputError('This family needs the solution, as in --solution "sin(a*x)*y" --param a=1:2.')
        stated = sorted(assignments("--param", param).items())
        symbols = {name: Parameter.of(name, value) for name, value in stated}
        known = {name: value for name, value in variables(stage.problem).items() if name not in symbols}
        expressions = [expression.substitute(known) for expression in parse_vector(solution)]
        if len(expressions) != stage.components:
            raise InputError(
                f"--solution has {len(expressions)} component(s), and the modes have {stage.components}. "
                "Give that many, between commas."
            )
        for expression in expressions:
            expression.require([*"xyz", *symbols], "--solution")
        used = {name for expression in expressions for name in expression.names} - {*"xyz"}
        if idle := sorted(symbols.keys() - used):
            raise InputError(
                f"--param {idle[0]} is not a symbol of --solution. Name one that is, or leave it out."
            )
        rule, self.axes = stage.rule, stage.rule.mesh.frame.axes
        # For each component: itself, then its derivative along each user axis.
        self.formulas = [[e, *map(e.derivative, "xyz"[: self.axes.shape[1]])] for e in expressions]
        self.symbols, self.draws, self.coordinates = symbols, len(symbols), rule.coordinates
        self.envelope = Envelope(stage, "1")
        trials = np.random.default_rng(0).random((TRIALS, 1, self.draws))
        self._check(stage, trials)
        drawn = {name: float(symbol.quantile(np.array([TYPICAL]))[0]) for name, symbol in symbols.items()}
        for expression in expressions:
            refuse_jumps("--solution", expression.substitute(drawn), rule.mesh)
        self._check_resolution(rule, trials)

    def solutions(self, draws: Array) -> tuple[Array, Array]:
        known = self._known(draws, self.coordinates)
        jets = np.array([[formula(known) for formula in row] for row in self.formulas]).transpose(2, 0, 1, 3)
        with np.errstate(invalid="ignore"):
            return self.envelope.apply(jets[:, :, 0], self.axes @ jets[:, :, 1:])

    def _known(self, draws: Array, coordinates: Mapping[str, Array]) -> dict[str, Array]:
        drawn = {name: each.quantile(draws[:, [i]]) for i, (name, each) in enumerate(self.symbols.items())}
        return {**coordinates, **drawn, " sample": np.zeros((len(draws), 1))}

    def _bare(self, draws: Array, coordinates: Mapping[str, Array]) -> Array:
        """(component, sample, point): the formulas without the envelope."""
        return np.array([row[0](self._known(draws, coordinates)) for row in self.formulas])

    def _check(self, stage: Stage, trials: Array) -> None:
        """Refuses a solution that is not finite, is zero, or does not vanish on the fixed boundary."""
        rule, mesh = stage.rule, stage.rule.mesh
        points, largest, leak, worst = on_facets(mesh, stage.problem.fixed(mesh), ON_BOUNDARY), 0.0, 0.0, 0
        for draws in trials:
            values, gradients = self.solutions(draws)
            if (wrong := ~np.isfinite(gradients + values[:, :, None]).all(axis=(0, 1, 2))).any():
                raise InputError(
                    f"--solution or its slope is not finite at {rule.describe(int(wrong.argmax()))}. "
                    "Correct it, or narrow --param."
                )
            raw = np.abs(self._bare(draws, self.coordinates))
            if np.abs(values).max() > ROUNDING * (raw * np.abs(self.envelope.values)).max():
                largest = max(largest, float(np.abs(values).max()))
            if len(points) and stage.written is None:
                edge = np.nan_to_num(np.abs(self._bare(draws, points.coordinates)).max(axis=(0, 1)))
                leak, worst = max((leak, worst), (float(edge.max()), int(edge.argmax())))
        if leak > largest * leeway(mesh):
            raise InputError(
                f"--solution must vanish on the fixed boundary, but is {leak:.3g} in size at "
                f"{points.describe(worst)}. Correct it, or give an --envelope to multiply it by."
            )
        if not largest:
            raise InputError(
                "--solution is zero all over the domain, once a free piece's mean is taken off, "
                "so it has no relative error. Correct it."
            )

    def _check_resolution(self, rule: Quadrature, trials: Array) -> None:
        """Warns where ∫T² changes with the rule."""
        finer, worst = quadrature(rule.mesh, rule.degree + FINER), 0.0
        rules = [(each.coordinates, each.weights) for each in (rule, finer)]
        for draws in trials:
            coarse, fine = ((self._bare(draws, places) ** 2 @ weights).sum() for places, weights in rules)
            worst = max(worst, abs(coarse - fine) / (max(coarse, fine) or 1))
        if worst > UNRESOLVED:
            warnings.warn(
                f"--solution varies too quickly for this basis's quadrature, which misjudges its size "
                f"by {worst:.0%}, so the errors are rough. Smooth it, or build more modes for a finer rule.",
                BasisWarning,
                stacklevel=2,
            )
