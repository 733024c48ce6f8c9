"""An envelope that the user wrote as a formula."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from basisgen.arrays import Array
from basisgen.elements.features import jumps
from basisgen.errors import InputError
from basisgen.expressions import Expression
from basisgen.expressions.syntax import COMPARISONS, Operation
from basisgen.geometry import simplex
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import Sites, quadrature
from basisgen.materials import COORDINATES, Material
from basisgen.problem import Problem

_ABRUPT = {*COMPARISONS, "where", "sign", "step", "floor", "ceil", "mod", "atan2"}


def refuse_jumps(option: str, expression: Expression, mesh: Mesh) -> None:
    """A function with a jump has no finite energy, though its slope at every point suggests one."""
    if not any(isinstance(step, Operation) and step.name in _ABRUPT for step in expression.program):
        return
    size = float(np.abs(expression(quadrature(mesh, 8).coordinates)).max())
    raised = Expression(f"({expression}) + {100 * size!r}")
    if jumps(Material(option, raised, {}), mesh).any():  # raised, so that rounding near zero is no jump
        raise InputError(f"{option} jumps inside the domain. Give a continuous formula.")


@dataclass(frozen=True, eq=False)
class WrittenEnvelope:
    """D(x) times each unit vector in turn."""

    text: str
    components: int = 1

    @staticmethod
    def checked(text: str, problem: Problem, mesh: Mesh, components: int = 1) -> "WrittenEnvelope":
        """Refuses a formula that is not finite, is zero all over a piece, or is not zero where fixed."""
        expression = Expression(text).substitute(problem.statement.values)
        expression.require(COORDINATES, "--envelope")
        envelope, rule = WrittenEnvelope(expression.text, components), quadrature(mesh, 8)
        values, gradients = envelope.at(rule)
        wrong = ~(np.isfinite(values[0, 0]) & np.isfinite(gradients[0, 0]).all(axis=0))
        if wrong.any():
            raise InputError(
                f"--envelope or its slope is not finite at {rule.describe(int(wrong.argmax()))}."
            )
        sizes = np.zeros(mesh.pieces.max() + 1)
        np.maximum.at(sizes, mesh.pieces, np.abs(values[0, 0]).reshape(len(mesh.cells), -1).max(axis=1))
        if not sizes.all():
            raise InputError(
                "--envelope is zero all over a piece of the domain. Only the boundary may be zero."
            )
        cells, facets = np.nonzero(problem.fixed(mesh))
        if len(cells):
            on_facet = simplex.rule(mesh.dimension - 1, 12)[0]
            places = np.array([np.insert(on_facet, i, 0, axis=1) for i in range(mesh.dimension + 1)])
            sites = Sites(mesh, cells, places[facets])
            leak = np.abs(expression(sites.coordinates))
            if not (share := leak / sizes[mesh.pieces[cells]].repeat(sites.each)).max() <= (
                1e-7 + 100 * mesh.distortion.max()
            ):
                worst = int(share.argmax())
                raise InputError(
                    f"--envelope must vanish on the fixed boundary, but is {leak[worst]:.3g} in size at "
                    f"{sites.describe(worst)}. Correct it, or leave it out."
                )
        refuse_jumps("--envelope", expression, mesh)
        return envelope

    def __len__(self) -> int:
        return self.components

    @cached_property
    def _formulas(self) -> list[Expression]:
        expression = Expression(self.text)
        return [expression, *(expression.derivative(name) for name in "xyz")]

    def at(self, sites: Sites) -> tuple[Array, Array]:
        axes, coordinates = sites.mesh.frame.axes, sites.coordinates
        value, *slopes = (formula(coordinates) for formula in self._formulas[: 1 + axes.shape[1]])
        gradient = axes @ np.array(slopes)
        if sites.projector is not None:
            gradient = np.einsum("abp,bp->ap", sites.projector, gradient)
        unit = np.eye(self.components)
        return np.multiply.outer(unit, value), np.multiply.outer(unit, gradient)
