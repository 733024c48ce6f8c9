"""What every family provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from basisgen import InputError
from basisgen.kernel import (
    Array,
    Constraints,
    Eigenproblem,
    Field,
    Model,
    Points,
    Space,
    Statement,
    WrittenEnvelope,
    combine,
    eigenproblem,
    flat,
    on_facets,
    simplex,
    stretch_by,
    tied_points,
)
from galerkin.spaces.cellwise import extend
from galerkin.spaces.elements import Elements
from galerkin.spaces.polynomials import rigid_motions

CHECKED = 6  # the degree of the rule whose points check rollers and periodic walls
BREACH = 3e-3  # of a solution's size: more than a polynomial fit of it misses on a wall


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
            field = _torsion(stage) if default is None else WrittenEnvelope(default)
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


def _torsion(stage: Stage) -> Field:
    """The stored D, unless it must vanish on rollers and periodic walls too, for any product to suit them."""
    model, mesh, statement = stage.model, stage.rule.mesh, stage.problem.statement
    if not (statement.hold or statement.periodic):
        return model.torsion
    own = stage.problem.constraints(mesh)
    zero = own.fixed | own.held
    zero[mesh.ties.cells, mesh.ties.facets] = True
    space = Space(mesh, model.order, Constraints(mesh, zero, np.full(zero.shape, -1)))
    plain = Elements(eigenproblem(model.domain, Statement(neumann=("all",))), space, stage.rule)
    loads = np.where(np.bincount(mesh.pieces, zero.any(axis=1)) > 0, 1, plain.shift)[mesh.pieces]
    return space.field(plain.factor.solve(plain.test(loads.repeat(stage.rule.each)[None, None])))


def refuse_breaches(stage: Stage, values: Array) -> None:
    """Refuses (sample, component, point) solutions that cross a roller, or differ between periodic walls."""
    rule, mesh = stage.rule, stage.rule.mesh
    constraints, gaps = stage.problem.constraints(mesh), {}

    def at(points: Points) -> Array:
        return points.by_cell(extend(values, rule, points)).transpose(2, 3, 1, 0)

    if constraints.held.any():
        points = on_facets(mesh, constraints.held, CHECKED)
        gaps["--hold"] = constraints.projectors(points, np.nonzero(constraints.held)[1]) @ at(points)
    if len(mesh.twins):
        first, second = map(at, tied_points(mesh, simplex.rule(mesh.dimension - 1, CHECKED)[0]))
        gaps["--periodic"] = constraints.tie_turns(stage.components)[:, None] @ first - second
    for option, gap in gaps.items():
        if (miss := np.abs(gap).max() / (np.abs(values).max() or 1)) > BREACH:
            raise InputError(
                f"The manufactured solution breaks the basis's {option} by {miss:.1%} of its size. "
                "Correct --solution or --envelope."
            )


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
