"""An envelope that the user wrote as a formula."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from basisgen.expressions import Expression
from basisgen.expressions.syntax import COMPARISONS, Operation
from basisgen.fem.materials.features import jumps
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, on_facets, quadrature
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import COORDINATES, Material
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

_ABRUPT = {*COMPARISONS, "where", "sign", "step", "floor", "ceil", "mod", "atan2"}
ROUNDING, CURVING = 1e-7, 100  # loose enough for a formula with rounded constants, and for a steep one


def leeway(mesh: Mesh) -> float:
    """How large, relatively, a formula that vanishes on the true boundary may be on the mesh's."""
    return ROUNDING + CURVING * float(mesh.distortion.max())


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
    def checked(text: str, problem: Eigenproblem, mesh: Mesh, components: int = 1) -> "WrittenEnvelope":
        """Refuses a formula that is not finite, is zero all over a piece, or is not zero where fixed."""
        expression = Expression(text).substitute(problem.statement.values)
        expression.require(COORDINATES, "--envelope")
        envelope, rule = WrittenEnvelope(expression.text, components), quadrature(mesh, 8)
        values, gradients = envelope.at(rule)
        wrong = ~(np.isfinite(values[0, 0]) & np.isfinite(gradients[0, 0]).all(axis=0))
        if wrong.any():
            place = rule.describe(int(wrong.argmax()))
            raise InputError(f"--envelope or its slope is not finite at {place}.")
        sizes = np.zeros(mesh.pieces.max() + 1)
        np.maximum.at(sizes, mesh.pieces, rule.by_cell(np.abs(values[0, 0])).max(axis=1))
        if not sizes.all():
            raise InputError(
                "--envelope is zero all over a piece of the domain. Only the boundary may be zero."
            )
        points = on_facets(mesh, problem.fixed(mesh), 12)
        if len(cells := points.cells):
            leak = np.abs(expression(points.coordinates))
            if not (share := leak / sizes[mesh.pieces[cells]].repeat(points.each)).max() <= leeway(mesh):
                worst = int(share.argmax())
                raise InputError(
                    f"--envelope must vanish on the fixed boundary, but is {leak[worst]:.3g} in size at "
                    f"{points.describe(worst)}. Correct it, or leave it out."
                )
        refuse_jumps("--envelope", expression, mesh)
        return envelope

    def __len__(self) -> int:
        return self.components

    @cached_property
    def _formulas(self) -> list[Expression]:
        expression = Expression(self.text)
        return [expression, *(expression.derivative(name) for name in "xyz")]

    def at(self, points: Points) -> tuple[Array, Array]:
        axes, coordinates = points.mesh.frame.axes, points.coordinates
        value, *slopes = (formula(coordinates) for formula in self._formulas[: 1 + axes.shape[1]])
        gradient = points.tangential(axes @ np.array(slopes))
        unit = np.eye(self.components)
        return np.multiply.outer(unit, value), np.multiply.outer(unit, gradient)


def written_envelope(problem: Eigenproblem, mesh: Mesh | None = None) -> WrittenEnvelope | None:
    """The problem's own --envelope, if it has one."""
    if (text := problem.statement.envelope) is None:
        return None
    return WrittenEnvelope.checked(text, problem, mesh or problem.domain.mesh, problem.operator.components)
