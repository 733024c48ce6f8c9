"""What every family provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from basisgen.kernel import Array, Eigenproblem, Model, Quadrature, WrittenEnvelope, combine, flat
from galerkin.spaces.polynomials import rigid_motions


@dataclass(frozen=True, eq=False)
class Envelope:
    """Makes a function zero where the domain is fixed, and takes the rigid motion out of a free piece."""

    values: Array  # D: (point,)
    gradients: Array  # (local axis, point)
    motions: tuple[Array, Array]  # values and gradients
    duals: Array  # the motions' inertia times the weights: their products with a function give its rigid part

    def apply(self, values: Array, gradients: Array) -> tuple[Array, Array]:
        """Times D, less the mean."""
        gradients = gradients * self.values
        gradients += values[:, :, None] * self.gradients
        values = values * self.values
        if len(self.motions[0]):
            amounts = flat(self.duals) @ flat(values).T
            values -= combine(amounts, self.motions[0])
            gradients -= combine(amounts, self.motions[1])
        return values, gradients


@dataclass(frozen=True, eq=False)
class Stage:
    """Where a family is drawn."""

    model: Model
    problem: Eigenproblem
    written: str | None  # the user's own D

    @property
    def rule(self) -> Quadrature:
        return self.model.rule

    @property
    def components(self) -> int:
        return self.problem.operator.components

    def envelope(self, default: str | None = None) -> Envelope:
        """The user's D, or else this formula, or else the one in the store."""
        rule, problem = self.rule, self.problem
        if self.written is not None:
            values, gradients = WrittenEnvelope.checked(self.written, problem, rule.mesh).at(rule)
        else:
            values, gradients = (self.model.torsion if default is None else WrittenEnvelope(default)).at(rule)
        motions = rigid_motions(problem, rule)
        return Envelope(
            values[0, 0], gradients[0, 0], motions, problem.inertia(rule, motions[0]) * rule.weights
        )


class Family(ABC):
    """Each sample is a function of `draws` numbers, uniform on [0, 1). It holds plain data, for workers."""

    name: ClassVar[str]

    @classmethod
    def of(cls, stage: Stage) -> Self:
        raise TypeError(f"the family {cls.name} needs more than a stage")

    @property
    @abstractmethod
    def draws(self) -> int: ...

    @abstractmethod
    def solutions(self, draws: Array) -> tuple[Array, Array]:
        """Values (sample, component, point) and gradients (sample, component, local axis, point)."""

    def factors(self, draws: Array) -> Array | None:
        """(sample, point): what multiplies the equation's coefficient, if anything does."""
        return None
