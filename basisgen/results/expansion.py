"""Between fields and their coefficients in a basis."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from basisgen.expressions import Expression
from basisgen.mesh.fields import flat
from basisgen.mesh.listed import at_user_vertices, from_user_vertices, user_vertices
from basisgen.mesh.locate import nearest
from basisgen.mesh.quadrature import quadrature
from basisgen.problem.given import Piecewise
from basisgen.solvers.modes import Model
from basisgen.store.reading import Deferred
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning, InputError

FINER = 3  # degrees more, in the rule that checks how well an expression is integrated
MISSED = 1e-3  # of ∫ |f|: the two rules differ by more only at a jump or a narrow feature
LINEAR_DEGREE = 4  # of a rule for the product of two linear fields and a density that varies
RESOLVED = 0.1  # the least mass that interpolation may leave a mix of modes, or the fit magnifies noise

Stored = Array | Deferred | None


def on_rule(model: Model, name: str, stored: Stored) -> Array:
    """One of a Basis's arrays: as it is held, or read from its store, or failing that worked out."""
    array = stored() if isinstance(stored, Deferred) else stored
    return model.on_rule(name) if array is None else array


@dataclass(frozen=True, eq=False)
class Expansion:
    """Fields are laid out as a mode is, (…, place[, component]), at the rule's "points" or the "vertices"."""

    model: Model
    stored: Stored  # the modes at the points

    @cached_property
    def values(self) -> Array:
        return on_rule(self.model, "values", self.stored)

    @property
    def axes(self) -> int:
        """How many a single field has."""
        return 1 + (self.model.modes.components > 1)

    @cached_property
    def vertices(self) -> Array:
        return user_vertices(self.model.domain)

    @cached_property
    def vertex_values(self) -> Array:
        return at_user_vertices(self.model.domain, self.model.mesh, self.model.modes)

    @cached_property
    def vertex_weights(self) -> Array:
        rule = quadrature(self.model.domain.mesh, LINEAR_DEGREE)
        return rule.weights @ from_user_vertices(self.model.domain, rule)

    def modes(self, at: str) -> Array:
        """(mode, place[, component])"""
        return self.values if at == "points" else self.vertex_values

    def duals(self, at: str) -> Array:
        """(mode, place[, component]): their plain products with a field are its coefficients."""
        return self._weighted(self.values, self.model.masses) if at == "points" else self._vertex_duals

    def unused(self, at: str) -> Array:
        """(place[, component]): true at a vertex of no cell, where a field may be anything."""
        return np.isnan(self.modes(at)[0])

    def place_of(self, shape: tuple[int, ...], at: str | None = None) -> str:
        """Where fields of this shape are given."""
        counts = {"points": len(self.model.rule), "vertices": len(self.vertices)}
        shapes = {name: (count, self.model.modes.components)[: self.axes] for name, count in counts.items()}
        if at not in (None, *shapes):
            raise InputError(f'`at` must be "points" or "vertices", not {at!r}.')
        shapes = {at: shapes[at]} if at else shapes
        fitting = [name for name, own in shapes.items() if shape[-self.axes :] == own]
        if not fitting:
            ends = " or ".join(f"{own} at basis.{name}" for name, own in shapes.items())
            raise InputError(f"f has the shape {shape}. It must end in {ends}, after any axes of a batch.")
        if len(fitting) > 1:
            raise InputError('This basis has as many points as vertices. Add at="points" or at="vertices".')
        return fitting[0]

    def are_vertices(self, points: Any) -> bool:
        """Whether these are the vertices, in whichever floating type."""
        points = numbers_of("Points", points)
        return points.dtype.kind == "f" and np.array_equal(
            points, self.vertices.astype(points.dtype), equal_nan=True
        )

    def check_coefficients(self, shape: tuple[int, ...]) -> None:
        if shape[-1:] != (len(self.model.modes),):
            raise InputError(
                f"The coefficients have the shape {shape}. Its last axis must have one for each of the "
                f"{len(self.model.modes)} modes."
            )

    def project(self, f: Any, at: str | None = None) -> tuple[Array, str]:
        """The coefficients (…, mode), and where f was given."""
        if _is_table(f, self.model.modes.components):
            fields = numbers_of("f", f)
            at = self.place_of(fields.shape, at)
        else:
            fields, at = self._evaluated(f), "points"
        if (wrong := ~(np.isfinite(fields) | self.unused(at))).any():
            raise InputError(f"f is not finite at the index {np.argwhere(wrong)[0].tolist()}. Correct it.")
        batch, fields = fields.shape[: -self.axes], fields.reshape(-1, *fields.shape[-self.axes :])
        if at == "points":  # the duals would take as much memory as the modes
            coefficients = flat(self._weighted(fields, self.model.masses)) @ flat(self.values).T
        else:
            coefficients = flat(np.where(self.unused(at), 0, fields)) @ flat(self._vertex_duals).T
        return coefficients.reshape(*batch, len(self.model.modes)), at

    def _weighted(self, fields: Array, masses: Array) -> Array:
        """(field, point[, component]), times the mass that each point stands for."""
        return fields * masses[:, 0, 0] if self.axes == 1 else np.einsum("pab,kpb->kpa", masses, fields)

    @cached_property
    def _vertex_duals(self) -> Array:
        """Least squares in the mass of linear elements: (U M Uᵀ)⁻¹ U M, for the modes U at the vertices.

        Interpolation shrinks a mode and its share of the data alike, so that most of its error cancels.
        """
        model, domain = self.model, self.model.domain
        rule = quadrature(domain.mesh, min(model.degree, LINEAR_DEGREE))
        linear, masses = from_user_vertices(domain, rule), model.problem.masses(rule)
        modes = np.atleast_3d(np.nan_to_num(self.vertex_values))
        duals = np.zeros(modes.shape)
        for a, b in np.argwhere(masses.any(axis=0)):
            mass = linear.T @ linear.multiply((masses[:, a, b] * rule.weights)[:, None])
            duals[..., a] += modes[..., b] @ mass
        gram = flat(duals) @ flat(modes).T
        if np.linalg.eigvalsh(gram)[0] > RESOLVED:
            return np.linalg.solve(gram, flat(duals)).reshape(self.vertex_values.shape)
        warnings.warn(
            f"The {len(self.vertices)} vertices are too few to tell {len(modes)} modes apart, so the field "
            "is taken as linear between them. Give it at `basis.points`, or build fewer modes.",
            BasisWarning,
            stacklevel=6,
        )
        inside, located = nearest(domain.mesh, model.mesh.frame.to_user(model.rule.positions))
        linear = from_user_vertices(domain, located)
        return np.array([linear.T @ dual[inside] for dual in self.duals("points")])

    def _evaluated(self, f: Any) -> Array:
        """(point[, component]), of expressions or callables."""
        model, rule = self.model, self.model.rule
        given = Piecewise.of("f", f, model.problem, model.mesh.dimension, timed=False)
        values = given.at(rule)
        if given.expressions and not given.uniform:
            finer = quadrature(model.mesh, model.degree + FINER)
            check = given.at(finer) * finer.weights
            gaps = finer.by_cell(check).sum(axis=2) - rule.by_cell(values * rule.weights).sum(axis=2)
            if (gap := np.abs(gaps).sum()) > MISSED * (size := np.abs(check).sum()):
                warnings.warn(
                    f"f jumps or varies between the basis's points, which miss about {gap / size:.0e} of its "
                    "integral. Give a jump by region, as REGION=EXPRESSION, or build more modes.",
                    BasisWarning,
                    stacklevel=4,
                )
        return values.T.reshape(self.values.shape[1:])


def _is_table(f: Any, components: int) -> bool:
    """Whether it lists values by place. One number or expression for each component does not."""
    if not isinstance(f, list | tuple):
        return not callable(f) and np.ndim(f) > (components > 1 and np.shape(f) in ((2,), (3,)))
    if any(isinstance(part, str | Expression) for part in f):
        return False
    return components == 1 or len(f) > 3 or any(map(np.iterable, f))


def numbers_of(name: str, given: Any) -> Array:
    """A real or complex array."""
    try:
        array = np.asarray(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype}.")
    return np.ma.filled(given.astype(float), np.nan) if np.ma.is_masked(given) else array


def gains(g: Any, eigenvalues: Array) -> Array:
    """(…, mode): g(λ), of a callable, an expression in `lambda` or `λ`, or the numbers themselves."""
    with np.errstate(all="ignore"):
        if isinstance(g, str | Expression):
            g = Expression(g)({"lambda": eigenvalues, "λ": eigenvalues})
        elif callable(g):
            try:
                g = g(eigenvalues.copy())
            except (TypeError, ValueError):  # it takes one number at a time, as math.exp does
                g = np.stack([g(value) for value in eigenvalues], axis=-1)
    result = numbers_of("g", g)
    if result.shape[-1:] not in ((), eigenvalues.shape):
        raise InputError(f"g gives the shape {result.shape}. It must give one number for each eigenvalue.")
    if not np.isfinite(result).all():
        mode = np.nonzero(~np.isfinite(np.atleast_1d(result)))[-1][0]
        raise InputError(
            f"g is not finite at the eigenvalue {eigenvalues[mode]:g} of mode {mode + 1}. "
            "Give it a value there, such as 0 to leave that mode out."
        )
    return result
