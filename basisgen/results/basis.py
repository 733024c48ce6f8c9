"""An ordered, orthonormal basis on one domain."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from basisgen import networks, store
from basisgen.fem.envelopes import torsion
from basisgen.mesh.fields import in_user_layout, sample
from basisgen.mesh.listed import at_user_vertices, user_vertices
from basisgen.results.result import Result, hertz, problem_summary
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Model
from basisgen.solvers.solution import Solution
from basisgen.store.format_1 import encode
from basisgen.support.arrays import Array

if TYPE_CHECKING:
    import torch

BULKY = 200_000_000  # bytes
GMSH_FORMATS, GMSH_CELLS = (".geo", ".msh", ".step", ".stp", ".brep"), 250_000


class _OnRule:
    """A field that, unless it is given, is worked out when it is first used. It may be gigabytes."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, basis: "Basis", value: Array | None) -> None:
        vars(basis)[self._name] = value

    def __get__(self, basis: "Basis | None", owner: type) -> Array:
        if basis is None:
            return None  # type: ignore[return-value]  # the dataclass asks for the default
        if vars(basis)[self._name] is None:
            self.__set__(basis, basis._model.on_rule(self._name))
        return vars(basis)[self._name]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Basis(Result):
    """The ordered modes u_k of one domain, with ∫ ρ u_i·u_j = δ_ij. `build` and `load` give one.

    Lengths are in the geometry's unit L, so in d dimensions a mode is in (ρ L^d)^−½. Only a vector field
    has a component axis. A plate's is (w, θx, θy), and its inner product is ∫ ρ t (w w + t² θ·θ / 12).

    eigenvalues, errors: (mode,), ascending, and the estimated relative error of each.
    points, weights, density: a quadrature rule, (point, axis) in L and (point,) in L^d, and ρ there.
    values, gradients: the modes there, (mode, point[, component]) and (mode, point[, component], axis).
    residuals: (mode,), of a p-harmonic basis: how far each mode is from an eigenfunction.

    >>> basis = basisgen.build("square.geo", modes=1, method="fem")
    >>> abs(basis([[0.5, 0.5]])).round(2)
    array([[2.]])
    """

    _kind = "basis"

    points: _OnRule = _OnRule()
    weights: _OnRule = _OnRule()
    density: _OnRule = _OnRule()
    values: _OnRule = _OnRule()
    gradients: _OnRule = _OnRule()
    residuals: Array | None = None
    _model: Model

    @property
    def hertz(self) -> Array:
        """√λ / 2π: the natural frequencies, where the units are SI. NaN for a negative eigenvalue."""
        return hertz(self.eigenvalues)

    @property
    def vertices(self) -> Array:
        """(vertex, axis): a mesh's own, in its order. For a shape, those of the coarse mesh made of it."""
        return user_vertices(self._model.domain)

    @cached_property
    def vertex_values(self) -> Array:
        """(mode, vertex[, component]): the modes at `vertices`; NaN at one that no cell uses."""
        return at_user_vertices(self._model.domain, self._model.mesh, self._model.modes)

    def __call__(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point[, component]); NaN outside the domain."""
        return sample(self._model.mesh, self._model.modes, points)[0]

    def gradient(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point[, component], axis); NaN outside the domain."""
        return sample(self._model.mesh, self._model.modes, points)[1]

    def to_torch(self) -> "torch.nn.Module":
        """A module that does what calling the basis does, differentiably in the points."""
        modes = self._model.modes
        return networks.BasisModule(self._model.mesh, modes.envelopes, modes.network, modes.coefficients)

    def save(self, path: str | os.PathLike[str], force: bool = False, compact: bool | None = None) -> None:
        """Writes a Zarr store. An existing basis is replaced only with `force`; anything else, never.

        compact: leaves out the arrays at the quadrature points, which `load` can work out again. By default
            they are left out only where they would take over 200 MB, and `order` was given or the mesh is not
            a gmsh file of up to 250,000 cells.
        """
        store.write(path, encode(self._kind, self, self._is_bulky if compact is None else compact), force)

    @property
    def _is_bulky(self) -> bool:
        """Scripts read those arrays from the stores of gmsh's own formats, which therefore keep them."""
        model = self._model
        size = 8 * len(self) * len(model.rule) * model.modes.components * (1 + len(model.mesh.frame.origin))
        from_gmsh = (
            model.domain.name.lower().endswith(GMSH_FORMATS) and len(model.domain.mesh.cells) <= GMSH_CELLS
        )
        return size > BULKY and ("order" in self.settings or not from_gmsh)

    def summary(self) -> dict[str, Any]:
        summary = super().summary() | problem_summary(
            self._model.domain, self._model.statement, self.eigenvalues
        )
        summary |= {"order": self.settings["order"]} if "order" in self.settings else {}
        summary["points"] = len(self._model.rule)
        return summary if self.residuals is None else summary | {"residuals": self.residuals.tolist()}

    @staticmethod
    def _own_fields(job: Job, answer: Solution) -> dict[str, Any]:
        problem, rule, system = job.problem, answer.rule, answer.system
        order, envelope = answer.order or system.space.usual_order, torsion(problem, system)
        model = Model(
            problem.domain, problem.statement, rule.mesh, order, rule.degree, answer.modes, envelope
        )
        if answer.values is None or answer.gradients is None:
            return {"_model": model}
        values, gradients = in_user_layout(rule.mesh.frame, answer.values, answer.gradients)
        return {
            "points": rule.mesh.frame.to_user(rule.positions),
            "weights": rule.weights,
            "density": problem.operator.density.at(rule),
            "values": values,
            "gradients": gradients,
            "residuals": answer.residuals,
            "_model": model,
        }
