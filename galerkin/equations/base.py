"""What every equation provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from basisgen import InputError
from basisgen.kernel import Array, Eigenproblem, ElementField, Form, Quadrature, combine, flat, number
from galerkin.data.forcing import Forcing
from galerkin.spaces.cellwise import extend, spread
from galerkin.spaces.elements import Elements
from galerkin.spaces.polynomials import rigid_motions
from galerkin.spaces.projection import Trial, norm

BALANCE = 1e-6  # the net load that a free piece may have, over the gross load
MARGINS = (10, 100)  # it may also have these multiples of the data's and the geometry's estimated errors
DOUBTFUL = 0.01  # the most of the data's error that counts there
ROUNDING = 1e-6  # of a load's size: a smaller total is reported as 0


@dataclass(frozen=True, eq=False)
class Equation(ABC):
    """The solution is u = lifting + Σ a_i v_i, where the trial functions v_i vanish on the fixed boundary."""

    name: ClassVar[str]
    operators: ClassVar[tuple[str, ...]]  # of the bases that it can be solved in
    options: ClassVar[frozenset[str]] = frozenset()
    needs: ClassVar[tuple[str, str] | None] = None  # the option that gives its number, and how to ask for it
    faded: ClassVar[float] = 0.0  # of the initial value: an error is never relative to less

    problem: Eigenproblem  # its operator is linear, with the equation's materials

    @classmethod
    def of(cls, problem: Eigenproblem, options: Mapping[str, Any]) -> Self:
        if cls.needs is None:
            return cls(problem)
        name, request = cls.needs
        if name not in options:
            raise InputError(f"--pde {cls.name} needs {request}")
        return cls(problem, **{name: number(f"--{name}", options[name])})

    @abstractmethod
    def solve(self, trial: Trial, forcing: Forcing, lifting: ElementField | None) -> Array:
        """The coefficients a."""

    @abstractmethod
    def reference(
        self, elements: Elements, forcing: Forcing, lifting: ElementField | None, trial: Trial, guess: Array
    ) -> Array:
        """The finite-element unknowns of the same problem. The modal answer may speed it up."""

    def settings(self) -> dict[str, Any]:
        """What it takes to state the equation, beside the basis."""
        own = {name: value for name, value in vars(self).items() if name != "problem"}
        coefficient = [f"{region}={text}".lstrip("=") for region, text in self.problem.statement.coefficient]
        return {"pde": self.name, **own} | ({"coefficient": coefficient} if coefficient else {})

    def size(self, values: Array, forcing: Forcing, rule: Quadrature) -> float:
        """What the error of a solution with these values is relative to."""
        return max(norm(values, rule), self.faded and self.faded * norm(forcing.initial.at(rule), rule))

    def lingering(self, forcing: Forcing, rule: Quadrature, order: int) -> Array:
        """(cell,): the norm of any data that pass into the solution, but are too fine for this order."""
        return np.zeros(len(rule.cells))

    def kernel(self, rule: Quadrature) -> Array:
        """The motions that the equation leaves undetermined. The solution is orthogonal to them."""
        return rigid_motions(self.problem, rule, idle_only=True)[0]

    def determined(self, trial: Trial) -> Array:
        """Orthonormal columns: the combinations of the trial functions without the zero modes."""
        kept = trial.without(self.kernel(trial.rule))
        if not kept.shape[1]:
            raise InputError(
                f"The first {len(trial)} mode(s) only move a free piece as a whole. Use more, with --modes."
            )
        return kept

    def balanced(self, forcing: Forcing, rule: Quadrature) -> Array:
        """The sources. Refuses a net load on a free piece, and removes one that is only integration error."""
        sources, kernel = forcing.sources_at(rule), self.kernel(rule)
        if not len(kernel):
            return sources
        net = flat(kernel * rule.weights) @ flat(sources).T
        sizes = np.abs(forcing.sources[0].at(rule)) + sum(load.on(rule).sizes for load in forcing.loads)
        moved = self.problem.operator.displacement  # a motion across the load feels its rounding too
        across = np.hypot.reduce(moved(np.abs(kernel).swapaxes(0, 1))) * np.hypot.reduce(moved(sizes))
        gross = (np.maximum(across, (np.abs(kernel) * sizes).sum(axis=1)) @ rule.weights)[:, None]
        slack = BALANCE + np.dot(MARGINS, (min(forcing.error(rule), DOUBTFUL), rule.mesh.distortion.max()))
        if (np.abs(net) > slack * gross).any():
            raise _imbalance(self.problem, forcing, kernel, net[:, 0], rule)
        return sources - self.problem.inertia(rule, combine(net, kernel))

    def weak_form(self, rule: Quadrature, values: Array, gradients: Array) -> tuple[Array, Array]:
        """The source and the flux that, tested against v, give the equation's a(u, v)."""
        terms = self.problem.energy.terms
        sources, fluxes = Form(tuple(term for term in terms if not term.over)).apply(rule, values, gradients)
        for term in terms:
            for part in term.rules(rule) if term.over else ():
                forces = Form((replace(term, over=None),)).apply(
                    part, extend(values, rule, part), np.zeros(0)
                )[0]
                sources += spread(forces * part.weights, part, rule)
        return sources, fluxes


def _imbalance(
    problem: Eigenproblem, forcing: Forcing, motions: Array, net: Array, rule: Quadrature
) -> InputError:
    """For a load that does this work on these rigid motions."""
    driving = problem.inertia(rule, combine(net, motions))  # the part that no support takes
    pieces = rule.mesh.pieces.repeat(rule.each)
    inside = pieces == pieces[np.abs(driving).max(axis=0).argmax()]
    driving = problem.operator.displacement(driving) * inside
    totals, volume = driving @ rule.weights, rule.weights @ inside
    totals = np.where(np.abs(totals) > ROUNDING * (np.abs(driving) @ rule.weights).max(), totals, 0)
    sliding = np.zeros_like(motions[:1])
    sliding[0, : len(totals)] = totals[:, None] * inside
    momentum = flat(problem.inertia(rule, sliding) * rule.weights)[0]
    if np.sum((flat(motions) @ momentum) ** 2) < (1 - ROUNDING) * momentum @ sliding.ravel():
        totals = 0 * totals  # it cannot slide that way, but turns about a support
    where = "the domain" if inside.all() else f"the piece with {rule.describe(int(inside.argmax()))}"
    what, measure = ("load", "total") if forcing.loads else ("--source", "mean")
    size = ", ".join(f"{total:.9g}" for total in totals / (1 if forcing.loads else volume))
    cause = (
        f"its {measure} is {size if len(totals) == 1 else f'({size})'}"
        if totals.any()
        else "it has a net moment"
    )
    remedy = "Subtract that" if len(totals) == 1 and not forcing.loads else "Balance it"
    return InputError(
        f"Nothing keeps {where} from moving as a whole, so a steady solution needs a balanced {what}, "
        f"but {cause}. {remedy}, or build the basis with --dirichlet."
    )
