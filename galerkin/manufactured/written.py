"""The user's own solution, with random symbols in it. Its load follows from its derivatives, by sympy."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from basisgen import BasisWarning, InputError
from basisgen.kernel import (
    Array,
    Expression,
    Parameter,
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


@dataclass(frozen=True, eq=False)
class Written(Family):
    name = "expression"

    envelope: Envelope
    symbols: Mapping[str, Parameter]
    formulas: list[list[Expression]]  # for each component: itself, then its derivative along each user axis
    coordinates: Mapping[str, Array]
    axes: Array
    projector: Array | None

    @classmethod
    def given(cls, stage: Stage, solution: Any, param: Any) -> Self:
        if solution is None:
            raise InputError('This family needs the solution, as in --solution "sin(a*x)*y" --param a=1:2.')
        symbols = {
            name: Parameter.of(name, value) for name, value in sorted(assignments("--param", param).items())
        }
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
        rule, axes = stage.rule, stage.rule.mesh.frame.axes
        formulas = [[e, *(e.derivative(name) for name in "xyz"[: axes.shape[1]])] for e in expressions]
        family = cls(stage.envelope("1"), symbols, formulas, rule.coordinates, axes, rule.projector)
        family._check(stage)
        drawn = {name: float(symbol.quantile(np.array([0.4]))[0]) for name, symbol in symbols.items()}
        for expression in expressions:
            refuse_jumps("--solution", expression.substitute(drawn), rule.mesh)
        family._check_resolution(stage)
        return family

    @property
    def draws(self) -> int:
        return len(self.symbols)

    def solutions(self, draws: Array) -> tuple[Array, Array]:
        known = self._known(draws, self.coordinates)
        jets = np.array([[formula(known) for formula in row] for row in self.formulas]).transpose(2, 0, 1, 3)
        with np.errstate(invalid="ignore"):
            gradients = self.axes @ jets[:, :, 1:]
            if self.projector is not None:
                gradients = np.einsum("abp,scbp->scap", self.projector, gradients)
            return self.envelope.apply(jets[:, :, 0], gradients)

    def _known(self, draws: Array, coordinates: Mapping[str, Array]) -> dict[str, Array]:
        drawn = {
            name: symbol.quantile(draws[:, [i]]) for i, (name, symbol) in enumerate(self.symbols.items())
        }
        return {**coordinates, **drawn, " sample": np.zeros((len(draws), 1))}

    def _check(self, stage: Stage) -> None:
        """Refuses a solution that is not finite, is zero, or does not vanish on the fixed boundary."""
        rule, mesh = stage.rule, stage.rule.mesh
        points, largest, leak, worst = on_facets(mesh, stage.problem.fixed(mesh), 12), 0.0, 0.0, 0
        for draws in np.random.default_rng(0).random((TRIALS, 1, self.draws)):
            values, gradients = self.solutions(draws)
            if (wrong := ~np.isfinite(gradients + values[:, :, None]).all(axis=(0, 1, 2))).any():
                raise InputError(
                    f"--solution or its slope is not finite at {rule.describe(int(wrong.argmax()))}. "
                    "Correct it, or narrow --param."
                )
            raw = np.abs([row[0](self._known(draws, self.coordinates)) for row in self.formulas])
            if np.abs(values).max() > 1e-12 * (raw * np.abs(self.envelope.values)).max():
                largest = max(largest, float(np.abs(values).max()))
            if len(points) and stage.written is None:
                known = self._known(draws, points.coordinates)
                edge = np.nan_to_num(np.abs([row[0](known) for row in self.formulas]).max(axis=(0, 1)))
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

    def _check_resolution(self, stage: Stage) -> None:
        """Warns where ∫T² changes with the rule."""
        rules = (stage.rule, quadrature(stage.rule.mesh, stage.rule.degree + 5))
        places, worst = [rule.coordinates for rule in rules], 0.0
        for draws in np.random.default_rng(0).random((TRIALS, 1, self.draws)):
            coarse, fine = (
                sum(float(row[0](self._known(draws, place))[0] ** 2 @ rule.weights) for row in self.formulas)
                for rule, place in zip(rules, places, strict=True)
            )
            worst = max(worst, abs(coarse - fine) / (max(coarse, fine) or 1))
        if worst > 0.01:
            warnings.warn(
                f"--solution varies too quickly for this basis's quadrature, which misjudges its size "
                f"by {worst:.0%}, so the errors are rough. Smooth it, or build more modes for a finer rule.",
                BasisWarning,
                stacklevel=2,
            )
