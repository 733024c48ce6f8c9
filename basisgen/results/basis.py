"""An ordered, orthonormal basis on one domain."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen import results, store
from basisgen.expressions.options import whole
from basisgen.fem.envelopes import torsion
from basisgen.mesh.fields import in_user_layout, sample
from basisgen.results import matern
from basisgen.results.expansion import Expansion, gains, numbers_of, on_rule
from basisgen.results.inertia import Inertia
from basisgen.results.result import Result, hertz, problem_summary
from basisgen.results.stress import Stress
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Model
from basisgen.solvers.solution import Solution
from basisgen.store.format_1 import encode
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

BULKY = 200_000_000  # bytes
GMSH_FORMATS, GMSH_CELLS = (".geo", ".msh", ".step", ".stp", ".brep"), 250_000


class _OnRule:
    """A field that, unless it is given, is read or worked out when it is first used. It may be gigabytes."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, basis: "Basis", value: Array | None) -> None:
        vars(basis)[self._name] = value

    def __get__(self, basis: "Basis | None", owner: type) -> Array:
        if basis is None:
            return None  # type: ignore[return-value]  # the dataclass asks for the default
        if (held := vars(basis)[self._name]) is None or callable(held):
            shared = self._name == "values"  # so that they are held once
            self.__set__(
                basis, basis._expansion.values if shared else on_rule(basis._model, self._name, held)
            )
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
        return self._expansion.vertices

    @property
    def vertex_values(self) -> Array:
        """(mode, vertex[, component]): the modes at `vertices`; NaN at one that no cell uses."""
        return self._expansion.vertex_values

    @property
    def vertex_weights(self) -> Array:
        """(vertex,): each one's share of the domain, in L^d. They integrate a linear field exactly."""
        return self._expansion.vertex_weights

    @property
    def total_mass(self) -> float:
        """Of an elastic basis: per unit thickness in plane stress or strain, and per unit area of a rod."""
        return self._inertia.total_mass

    @property
    def participation(self) -> Array:
        """(mode, motion): Γ = ∫ ρ u_k·r, for unit translations r, then rotations about the centre of mass."""
        return self._inertia.participation

    @property
    def effective_mass(self) -> Array:
        """(mode, motion): Γ², a mass for a translation and a moment of inertia for a rotation."""
        return self._inertia.effective_mass

    def __call__(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point[, component]); NaN outside the domain."""
        return sample(self._model.mesh, self._model.modes, points, sloped=False)[0]

    def gradient(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point[, component], axis); NaN outside the domain."""
        return sample(self._model.mesh, self._model.modes, points)[1]

    def stress(self, points: ArrayLike) -> Array:
        """points (point, axis) -> (mode, point, axis, axis): σ = C : ε(u_k), in E·u/L; NaN outside.

        A plate's is the bending stress on its upper face. `errors` does not cover a mode's stress.

        >>> material = {"operator": "elasticity", "young": 1, "poisson": 0.3}
        >>> basis = basisgen.build("square.geo", modes=2, method="fem", **material)
        >>> basis.stress([[0.2, 0.5]]).shape
        (2, 1, 2, 2)
        """
        stress = Stress(self._model.problem, self._model.mesh, self._model.modes)
        return stress.trimmed(stress(points))

    def project(self, f: Any, at: str | None = None) -> Array:
        """(…, mode): the coefficients c_k = ∫ ρ f·u_k, in the mass that makes the modes orthonormal.

        f: an expression, such as "x*y" or "0, -1"; a callable f(points) or f(x, y[, z]); {region: either};
            or arrays (…, place[, component]) at `points` or at `vertices`.
        at: "points" or "vertices", needed only where there are as many of each.

        >>> basis = basisgen.build("square.geo", modes=3, method="fem")
        >>> abs(basis.project("2 * sin(pi*x) * sin(pi*y)")).round(3)
        array([1., 0., 0.])
        """
        return self._expansion.project(f, at)[0]

    def reconstruct(self, c: ArrayLike, points: ArrayLike | None = None) -> Array:
        """(…, point[, component]): the fields Σ c_k u_k; NaN outside the domain.

        c: coefficients (…, mode).
        points: (point, axis) in L, such as `vertices`. By default the basis's own `points`.

        >>> basis = basisgen.build("square.geo", modes=3, method="fem")
        >>> basis.reconstruct(basis.project("sin(pi*x) * sin(pi*y)"), [[0.5, 0.5]]).round(2)
        array([1.])
        """
        self._expansion.check_coefficients((c := numbers_of("c", c)).shape)
        if points is None:
            return np.tensordot(c, self.values, 1)
        return np.tensordot(
            c, self.vertex_values if self._expansion.are_vertices(points) else self(points), 1
        )

    def filter(self, f: Any, g: Any, at: str | None = None) -> Array:
        """Σ g(λ_k) ⟨f, u_k⟩ u_k, at `vertices` if f was given there, and otherwise at `points`.

        f, at: as in `project`. What the modes cannot express of f is dropped.
        g: a callable of the eigenvalues (mode,), an expression in `lambda`, or gains (…, mode).

        >>> basis = basisgen.build("square.geo", modes=3, method="fem")
        >>> cooled = basis.filter(basis.values[0], lambda eigenvalues: np.exp(-0.1 * eigenvalues))
        >>> np.allclose(cooled, np.exp(-0.2 * np.pi**2) * basis.values[0])
        True
        """
        factors, (c, at) = gains(g, self._spectrum("A filter")), self._expansion.project(f, at)
        try:
            c = factors * c
        except ValueError:
            raise InputError(
                f"g's shape {factors.shape} does not go with f's coefficients' {c.shape}."
            ) from None
        return np.tensordot(c, self._expansion.modes(at), 1)

    def random_field(
        self, samples: int, length: float, smoothness: float = 1.5, std: float = 1.0, seed: int = 0
    ) -> Array:
        """(sample, mode): independent normal coefficients of Matérn fields, for `reconstruct`.

        samples: how many fields. With one `seed`, a longer run begins with a shorter one.
        length, smoothness, std: as in `matern_variances`, which gives the coefficients' variances.

        >>> basisgen.build("square.geo", modes=3, method="fem").random_field(100, length=0.3).shape
        (100, 3)
        """
        deviations = np.sqrt(self.matern_variances(length, smoothness, std))
        matern.check_unit(self._model.problem.softest(self._model.rule) / self.density)
        generator = np.random.default_rng(whole("seed", seed, 0))
        return deviations * generator.standard_normal((whole("samples", samples, 0), len(self)))

    def matern_variances(self, length: float, smoothness: float = 1.5, std: float = 1.0) -> Array:
        """(mode,): v_k ∝ (2ν/ℓ² + λ_k)^−(ν + d/2), such that Σ v_k |u_k|² averages std² over the domain.

        length: ℓ, in L where λ is in 1/L². With a coefficient c and a density ρ, the field's is ℓ √(c/ρ).
        smoothness: ν > 0. The field has fewer than ν derivatives.
        std: in the field's unit.

        >>> basisgen.build("square.geo", modes=3, method="fem").matern_variances(length=0.3).round(3)
        array([0.602, 0.199, 0.199])
        """
        eigenvalues, dimension = self._spectrum("A Matérn field"), self._model.mesh.dimension
        moved = self._model.problem.operator.displacement(np.atleast_3d(self.values).T)
        squares = np.einsum("cpk,cpk,p->k", moved, moved, self.weights) / self.weights.sum()
        return matern.variances(eigenvalues, squares, dimension, length, smoothness, std)

    def to_torch(self) -> "results.SpectralModule":
        """A module that does what calling the basis does, with `project` and `reconstruct` on tensors."""
        return results.SpectralModule(self._expansion)

    def save(self, path: str | os.PathLike[str], force: bool = False, compact: bool | None = None) -> None:
        """Writes a Zarr store. An existing basis is replaced only with `force`; anything else, never.

        compact: leaves out the arrays at the quadrature points, which `load` can work out again. By default
            they are left out only where they would take over 200 MB, and `order` was given or the mesh is not
            a gmsh file of up to 250,000 cells.
        """
        store.write(path, encode(self._kind, self, self._is_bulky if compact is None else compact), force)

    @property
    def _bulk(self) -> int:
        """The bytes of `values` and `gradients`."""
        model = self._model
        return 8 * len(self) * len(model.rule) * model.modes.components * (1 + len(model.mesh.frame.origin))

    @property
    def _is_bulky(self) -> bool:
        """Scripts read those arrays from the stores of gmsh's own formats, which therefore keep them."""
        model = self._model
        from_gmsh = (
            model.domain.name.lower().endswith(GMSH_FORMATS) and len(model.domain.mesh.cells) <= GMSH_CELLS
        )
        return self._bulk > BULKY and ("order" in self.settings or not from_gmsh)

    def summary(self) -> dict[str, Any]:
        summary = super().summary() | problem_summary(
            self._model.domain, self._model.statement, self.eigenvalues
        )
        summary |= {"order": self.settings["order"]} if "order" in self.settings else {}
        summary["points"] = len(self._model.rule)
        with suppress(InputError):  # it is not elastic, or its operator is not known here
            summary |= {key: np.asarray(value).tolist() for key, value in vars(self._inertia).items()}
        return summary if self.residuals is None else summary | {"residuals": self.residuals.tolist()}

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self._model, vars(self)["values"])

    @cached_property
    def _inertia(self) -> Inertia:
        if not (self._model.statement.young or self._model.statement.stiffness):
            raise InputError("Only an elastic basis has masses. Build one with --operator elasticity.")
        return Inertia.of(self._expansion)

    def _spectrum(self, asker: str) -> Array:
        if self._model.statement.p != 2:
            raise InputError(f"{asker} needs the spectrum of a linear operator. Build the basis without --p.")
        return self.eigenvalues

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
