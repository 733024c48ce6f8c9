"""Modes as functions: envelopes, a network's weights and a last layer, in plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from basisgen.fem.space import ElementField, Space
from basisgen.mesh.domain import Domain
from basisgen.mesh.fields import Field, combine, in_user_layout, values_at
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, Quadrature, quadrature
from basisgen.networks.features import evaluate_modes
from basisgen.networks.weights import Weights
from basisgen.operators import eigenproblem
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array, blocks


@dataclass(frozen=True, eq=False)
class Modes:
    """u_i = Σ_m Σ_j coefficients[(m, j), i] · D_m(x) · φ_mj(x). Without a network, φ is 1."""

    envelopes: Field
    network: Weights | None
    coefficients: Array

    @property
    def components(self) -> int:
        return self.envelopes.components

    def __len__(self) -> int:
        return self.coefficients.shape[1]

    @cached_property
    def _combined(self) -> ElementField | None:
        """Finite elements have far fewer nodes than points at which they are asked for."""
        field = self.envelopes
        if not isinstance(field, ElementField):
            return None
        if np.array_equal(self.coefficients, np.eye(len(field))):
            return field
        return replace(field, values=np.tensordot(field.values, self.coefficients, 1))

    def values_at(self, points: Points) -> Array:
        if self.network is not None:
            return evaluate_modes(self.envelopes, self.network, self.coefficients, points, sloped=False)[0]
        if self._combined is not None:
            return self._combined.values_at(points)
        return combine(self.coefficients, values_at(self.envelopes, points))

    def at(self, points: Points) -> tuple[Array, Array]:
        if self.network is not None:
            return evaluate_modes(self.envelopes, self.network, self.coefficients, points)
        if self._combined is not None:
            return self._combined.at(points)
        values, gradients = self.envelopes.at(points)
        return combine(self.coefficients, values), combine(self.coefficients, gradients)


@dataclass(frozen=True, eq=False)
class Model:
    """What lies behind a basis. It can be opened and evaluated where its operator is not known."""

    domain: Domain
    statement: Statement
    mesh: Mesh  # the domain's, refined
    order: int  # of the finite elements that resolve the modes on it
    degree: int  # of the rule whose points are stored
    modes: Modes
    torsion: ElementField  # D of the manufactured family: −ΔD = 1, or D = 1 on a piece with nothing fixed

    @cached_property
    def problem(self) -> Eigenproblem:
        return eigenproblem(self.domain, self.statement)

    @cached_property
    def rule(self) -> Quadrature:
        return quadrature(self.mesh, self.degree)

    @cached_property
    def masses(self) -> Array:
        """(point, component, component): the mass that each point of the rule stands for."""
        return self.problem.masses(self.rule) * self.rule.weights[:, None, None]

    @cached_property
    def space(self) -> Space:
        return Space(self.mesh, self.order, self.problem.constraints(self.mesh), self.modes.components)

    def on_rule(self, name: str) -> Array:
        """One of a Basis's arrays: its points, weights, density, values or gradients."""
        rule, frame = self.rule, self.mesh.frame
        if name == "points":
            return frame.to_user(rule.positions)
        if name in ("weights", "density"):
            return rule.weights if name == "weights" else self.problem.operator.density.at(rule)
        shape = (len(self.modes), len(rule), *[self.modes.components] * (self.modes.components > 1))
        result = np.empty(shape if name == "values" else (*shape, len(frame.origin)))
        for block in blocks(len(rule.cells), rule.each * len(self.modes) * self.modes.components):
            part = in_user_layout(frame, *self.modes.at(rule.take(block)))[name == "gradients"]
            result[:, block.start * rule.each : block.stop * rule.each] = part
        return result
