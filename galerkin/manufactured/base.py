"""What every family provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from basisgen.kernel import Array, Eigenproblem, Field, Model, WrittenEnvelope, combine, flat, stretch_by
from galerkin.spaces.polynomials import rigid_motions


class Stage:
    """Where a family is drawn. `written` is the user's own D."""

    def __init__(self, model: Model, problem: Eigenproblem, written: str | None) -> None:
        self.model, self.problem, self.written = model, problem, written
        self.rule, self.components = model.rule, problem.operator.components


class Envelope:
    """Makes a function zero where the domain is fixed, and takes the rigid motion out of a free piece."""

    def __init__(self, stage: Stage, default: str | None = None) -> None:
        """D is the user's, or else this formula, or else the one in the store."""
        rule, problem = stage.rule, stage.problem
        if stage.written is not None:
            field: Field = WrittenEnvelope.checked(stage.written, problem, rule.mesh)
        else:
            field = stage.model.torsion if default is None else WrittenEnvelope(default)
        values, gradients = field.at(rule)
        self.values, self.gradients, self.projector = values[0, 0], gradients[0, 0], rule.projector
        self.motions = rigid_motions(problem, rule)
        self.duals = problem.inertia(rule, self.motions[0]) * rule.weights  # they pick out a rigid part

    def apply(self, values: Array, gradients: Array) -> tuple[Array, Array]:
        """Times D, less the mean; on a curved line or surface, with the gradients along it."""
        gradients = stretch_by(self.projector, gradients) * self.values
        gradients += values[:, :, None] * self.gradients
        values = values * self.values
        if len(self.motions[0]):
            amounts = flat(self.duals) @ flat(values).T
            values -= combine(amounts, self.motions[0])
            gradients -= combine(amounts, self.motions[1])
        return values, gradients


class Family(ABC):
    """Each sample is a function of `draws` numbers, uniform on [0, 1). It holds plain data, for workers."""

    name: ClassVar[str]
    draws: int

    @abstractmethod
    def solutions(self, draws: Array) -> tuple[Array, Array]:
        """Values (sample, component, point) and gradients (sample, component, local axis, point)."""

    def factors(self, draws: Array) -> Array | None:
        """(sample, point): what multiplies the equation's coefficient, if anything does."""
        return None
