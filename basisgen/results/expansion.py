"""Between fields and their coefficients in a basis."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from basisgen.expressions import Expression
from basisgen.mesh.fields import flat
from basisgen.mesh.quadrature import quadrature
from basisgen.problem.given import Piecewise
from basisgen.solvers.modes import Model
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning, InputError

FINER = 3  # degrees more, in the rule that checks how well an expression is integrated
MISSED = 1e-3  # of ∫ |f|: the two rules differ by more only at a jump or a narrow feature


@dataclass(frozen=True, eq=False)
class Expansion:
    """Fields are laid out as a mode is, (…, place[, component]), at the "points" of the stored rule."""

    model: Model
    values: Array  # of the modes at the points

    @property
    def axes(self) -> int:
        """How many a single field has."""
        return self.values.ndim - 1

    def modes(self, at: str) -> Array:
        """(mode, place[, component])"""
        return self.values

    def duals(self, at: str) -> Array:
        """(mode, place[, component]): their plain products with a field are its coefficients."""
        return self._weighted(self.values)

    def place_of(self, shape: tuple[int, ...], at: str | None = None) -> str:
        """Where fields of this shape are given."""
        if shape[-self.axes :] != self.values.shape[1:]:
            raise InputError(f"f has the shape {shape}. It must end in {self.values.shape[1:]}.")
        return "points"

    def check_coefficients(self, shape: tuple[int, ...]) -> None:
        if shape[-1:] != (len(self.values),):
            raise InputError(
                f"The coefficients have the shape {shape}. Its last axis must have one for each of the "
                f"{len(self.values)} modes."
            )

    def project(self, f: Any, at: str | None = None) -> tuple[Array, str]:
        """The coefficients (…, mode), and where f was given."""
        fields = numbers_of("f", f) if _is_table(f, self.model.modes.components) else self._evaluated(f)
        at = self.place_of(fields.shape, at)
        if not np.isfinite(fields).all():
            index = tuple(np.argwhere(~np.isfinite(fields))[0].tolist())
            raise InputError(f"f is not finite at the index {index}. Correct it.")
        batch, fields = fields.shape[: -self.axes], fields.reshape(-1, *fields.shape[-self.axes :])
        coefficients = flat(self._weighted(fields)) @ flat(self.values).T
        return coefficients.reshape(*batch, len(self.values)), at

    def _weighted(self, fields: Array) -> Array:
        """(field, point[, component]), times the mass that each point stands for."""
        masses = self.model.masses
        return fields * masses[:, 0, 0] if self.axes == 1 else (masses @ fields[..., None])[..., 0]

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
