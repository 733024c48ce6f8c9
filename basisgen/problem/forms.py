"""Forms: sums of integrals, each of a weighted square of a strain. Every solver and check reads these.

A strain is a linear map of a field's values and gradients: an array (…, component, 1 + local axis), whose
last axis stands for (u, ∂u/∂x, ∂u/∂y, …). Strains are indexed, added and scaled as arrays are:

    integral(grad(u), conductivity) + integral(u, spring, over=walls)
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from basisgen.mesh.fields import Field, flat
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, Quadrature
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import total_of

Weight = Callable[[Points], Array]  # see `integral`
Facets = Callable[[Mesh], Array]  # (cell, facet): true or false


def unknown(components: int, axes: int) -> Array:
    """The field u itself: u[i] is component i."""
    return np.multiply.outer(np.eye(components), np.eye(1 + axes)[0])


def grad(strain: Array) -> Array:
    """grad(u)[i, a] is ∂u_i/∂x_a. The strain must hold values only."""
    if strain[..., 1:].any():
        raise ValueError("a form holds first derivatives only")
    return np.einsum("...c,aj->...acj", strain[..., 0], np.eye(strain.shape[-1])[1:])


def integral(strain: ArrayLike, weight: Weight, over: Facets | None = None) -> "Form":
    """∫ sᵀ W s over the cells or some facets, where the rows of s are the strain's entries.

    W is given at points, in one of three shapes, which also say how a power p ≠ 2 enters:
    - (point,): a factor of either sign, as a Material gives: W |s|^p;
    - (row or 1, point): a positive modulus for each row: (Σ W_k s_k²)^(p/2);
    - (row, row, point): a symmetric positive tensor: (sᵀ W s)^(p/2).
    """
    strain = np.asarray(strain, dtype=float)
    return Form((Term(strain.reshape(-1, *strain.shape[-2:]), weight, over),))


def stretch_by(stretch: Array | None, gradients: Array, transposed: bool = False) -> Array:
    """R or Rᵀ, from `Term.stretched`, times (…, axis, point)."""
    return (
        gradients if stretch is None else times(stretch.swapaxes(0, 1) if transposed else stretch, gradients)
    )


def root_of(weight: Array, p: float = 2.0) -> tuple[Array, Array | None]:
    """R for `times`, and signs (point,) unless all are +1, such that the integrand is sign · |R s|^p."""
    if weight.ndim == 1:
        return np.abs(weight[None]) ** (1 / p), np.sign(weight) if (weight < 0).any() else None
    return np.sqrt(weight) if weight.ndim == 2 else np.linalg.cholesky(weight.T).T, None


def times(root: Array, rows: Array) -> Array:
    """A diagonal (row or 1, point) or full (row, row, point) matrix times (…, row, point)."""
    return root * rows if root.ndim == 2 else np.einsum("klp,...lp->...kp", root, rows)


@dataclass(frozen=True, eq=False)
class Term:
    strain: Array  # (row, component, 1 + local axis)
    weight: Weight
    over: Facets | None = None

    @cached_property
    def has_values(self) -> bool:
        return bool(self.strain[..., 0].any())

    @cached_property
    def has_gradients(self) -> bool:
        return bool(self.strain[..., 1:].any())

    def rules(self, rule: Quadrature) -> list[Quadrature]:
        """Where it is integrated, within the cells of this rule."""
        return [rule] if self.over is None else rule.on_facets(self.over(rule.mesh))

    def moduli(self, points: Points, p: float = 2.0) -> Array:
        """The weight for `times`: a factor becomes one modulus for all rows."""
        weight = self.weight(points)
        return weight[None] ** (2 / p) if weight.ndim == 1 else weight

    def strains(self, values: Array, gradients: Array) -> Array:
        """(function, row, point), from what `Field.at` gives."""
        if not self.has_gradients:
            return self.strain[..., 0] @ values
        result = flat(self.strain[..., 1:]) @ gradients.reshape(len(gradients), -1, gradients.shape[-1])
        return result + self.strain[..., 0] @ values if self.has_values else result

    def stretched(self, points: Points, p: float = 2.0) -> tuple[Array, Array | None]:
        """For scalar u, the part in ∇u as m |R ∇u|²: m (point,), and R (axis, axis, point) or None for 1."""
        strain, weight, axes = self.strain[:, 0, 1:], self.moduli(points, p), points.mesh.axes
        if weight.shape[:-1] == (1,) and np.array_equal(strain, np.eye(axes)):
            return weight[0], None
        tensor = np.einsum("ka,bkp->pab", strain, times(weight, strain.T[..., None]))
        mean = np.einsum("paa->p", tensor) / axes
        return mean, np.linalg.cholesky(tensor / mean[:, None, None]).T


@dataclass(frozen=True, eq=False)
class Form:
    terms: tuple[Term, ...]

    def __add__(self, other: "Form") -> "Form":
        return Form(self.terms + other.terms)

    @property
    def stiffness(self) -> "Form":
        """Its terms that hold gradients and lie in the cells."""
        return Form(tuple(term for term in self.terms if term.has_gradients and term.over is None))

    def gram(self, field: Field, rule: Quadrature) -> Array:
        """(function, function): the bilinear form between the field's functions."""
        parts = (_gram(term, field, part) for term in self.terms for part in term.rules(rule))
        return sum(parts, np.zeros((len(field), len(field))))

    def factor(self, rule: Quadrature, values: Array) -> Array:
        """(function, entry): F with F·Fᵀ the `gram` of a positive form of values only, as a mass is."""
        rows = [
            times(root_of(term.weight(rule) * rule.weights)[0], term.strains(values, values))
            for term in self.terms
        ]
        return flat(np.concatenate(rows, axis=1))

    def densities(self, points: Points, values: Array, gradients: Array, p: float = 2.0) -> Array:
        """(function, point): the sum of the integrands, wherever they lie."""
        total = np.zeros((len(values), len(points)))
        for term in self.terms:
            root, signs = root_of(term.weight(points), p)
            sizes = (times(root, term.strains(values, gradients)) ** 2).sum(axis=1) ** (p / 2)
            total += sizes if signs is None else signs * sizes
        return total

    def by_cell(self, field: Field, rule: Quadrature, p: float = 2.0, unit: float = 1.0) -> Array:
        """(cell, function): the form of `unit` times each function."""
        total = np.zeros((len(rule.cells), len(field)))
        for term in self.terms:
            for part in term.rules(rule):
                values, gradients = field.at(part)
                densities = Form((term,)).densities(part, unit * values, unit * gradients, p)
                total[np.searchsorted(rule.cells, part.cells)] += (
                    part.by_cell(densities * part.weights).sum(axis=2).T
                )
        return total

    def apply(self, points: Points, values: Array, gradients: Array) -> tuple[Array, Array]:
        """The sources f and fluxes g of these functions u, with a(u, v) = ∫ f·v + g : ∇v over the cells."""
        sources, fluxes = np.zeros(values.shape), np.zeros(gradients.shape)
        for term in self.terms:
            assert term.over is None
            stresses = times(term.moduli(points), term.strains(values, gradients))
            if term.has_values:
                sources += term.strain[..., 0].T @ stresses
            if term.has_gradients:
                fluxes += (flat(term.strain[..., 1:]).T @ stresses).reshape(gradients.shape)
        return sources, fluxes


def _gram(term: Term, field: Field, rule: Quadrature) -> Array:
    (values, gradients), (root, signs) = field.at(rule), root_of(term.weight(rule))
    root, size = root * np.sqrt(rule.weights), len(field) * gradients[0, ..., 0].size

    def add(total: Array, block: slice) -> None:
        rows = times(root[..., block], term.strains(values[..., block], gradients[..., block]))
        total += flat(rows) @ flat(rows if signs is None else rows * signs[block]).T

    some = [*blocks(len(rule), size, max(200_000, 1000 * len(field)))]
    return total_of(add, some, lambda: np.zeros((len(field), len(field))))
