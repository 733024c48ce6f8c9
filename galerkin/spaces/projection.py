"""Stiffness, mass and loads of functions that are known at quadrature points.

Values are (function, component, point) and gradients (function, component, local axis, point).
"""

import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from basisgen import Basis, BasisWarning, BoxBasis, Family, InputError, load
from basisgen.kernel import Array, Eigenproblem, Points, Quadrature, Sampled, flat, whole
from galerkin.spaces.cellwise import extend

BasisSource = Basis | str | os.PathLike[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial(Sampled):
    """The functions that a solution is a combination of. They need not diagonalise the operator."""

    problem: Eigenproblem

    def at(self, points: Points) -> tuple[Array, Array]:
        """Off the rule, as on the facets of a spring, they are fitted: no network is run."""
        if points is self.rule:
            return self.values, self.gradients
        return extend(self.values, self.rule, points), extend(self.gradients, self.rule, points)

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        """Stiffness and mass."""
        with np.errstate(over="ignore", invalid="ignore"):
            matrices = self.problem.pencil(self, self.rule)
        if not np.isfinite(matrices).all():
            raise InputError("The stiffness overflows floating point. Scale --coefficient down.")
        return matrices

    def test(self, sources: Array, fluxes: Array | None = None) -> Array:
        """∫ source_j · v_i + flux_j : ∇v_i, as (i, j)."""
        result = flat(self.values) @ flat(sources * self.rule.weights).T
        if fluxes is not None:
            result += flat(self.gradients) @ flat(fluxes * self.rule.weights).T
        return result

    def first(self, count: int) -> "Trial":
        return replace(self, values=self.values[:count], gradients=self.gradients[:count])

    def without(self, motions: Array) -> Array:
        """Orthonormal columns: the combinations that are orthogonal to these orthonormal motions."""
        if not len(motions):
            return np.eye(len(self))
        directions, overlaps, _ = np.linalg.svd(self.test(self.problem.inertia(self.rule, motions)))
        return directions[:, int((overlaps > 0.5 * np.sqrt(self.matrices[1].diagonal().min())).sum()) :]


def norm(values: Array, rule: Quadrature) -> float:
    """In L2, without the density."""
    peak = float(np.abs(values).max(initial=0))
    return peak and peak * float(np.sqrt(((values / peak) ** 2 * rule.weights).sum()))


def as_basis(given: BasisSource) -> Basis:
    """Loads a path, and refuses the kinds of basis that have no points to integrate over."""
    basis = load(given) if isinstance(given, str | os.PathLike) else given
    if isinstance(basis, Basis):
        return basis
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else "This"
    remedies: dict[type, str] = {
        Family: f"{name} is a parametric basis. Take it at one value first, with "
        "`basisgen eval STORE --at NAME=VALUE -o one.zarr`, and solve in that.",
        BoxBasis: f"{name} is a basis on a box, which has no mesh to assemble on. "
        "Build one from a geometry file, with `basisgen build domain.geo`.",
    }
    kind = type(basis)
    raise InputError(remedies.get(kind, f"Give a Basis or the path of its store, not a {kind.__name__}."))


def finer_build(basis: Basis) -> str:
    """What makes these modes more accurate."""
    return "a higher --order" if "order" in basis.settings else "a smaller --tol"


def remedy_for(basis: Basis, count: int, error: float) -> str:
    """For this error of a solution in the first modes. More do not help where each is about as far off."""
    if np.median(basis.errors[:count]) > error / 2:
        return f"The modes themselves are too coarse. Build with {finer_build(basis)}"
    return f"Use more modes (the basis has {len(basis)})" if count < len(basis) else "Build more modes"


def modes_of(basis: Basis, problem: Eigenproblem, count: int | None) -> Trial:
    """The first modes, from the stored arrays alone: no network is run."""
    if basis.first > 1:
        message = (
            f"This basis is a band, without the {basis.first - 1} modes below it, which a solution may need."
        )
        warnings.warn(message + " Build it with --modes.", BasisWarning, stacklevel=3)
    count = len(basis) if count is None else whole("--modes", count, 1)
    if count > len(basis):
        raise InputError(
            f"--modes is {count}, but the basis has {len(basis)}. Use fewer, or build with --modes {count}."
        )
    model = basis._model
    values = basis.values[:count].reshape(count, len(basis.points), -1)
    gradients = basis.gradients[:count].reshape(*values.shape, -1)
    axes = model.mesh.frame.axes
    if not np.array_equal(axes, np.eye(axes.shape[1])):
        gradients = gradients @ axes.T
    values, gradients = (np.ascontiguousarray(np.moveaxis(part, 1, -1)) for part in (values, gradients))
    return Trial(model.rule, values, gradients, problem=problem)
