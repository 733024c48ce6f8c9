"""Robin boundaries, on which the energy gains ∫ β u·u: convection, or a bed of springs."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from basisgen.mesh.domain import Domain
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, on_facets, quadrature
from basisgen.problem.materials import Material
from basisgen.problem.statement import Statement
from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import InputError

ROUNDING = 1e-9  # of a formula's usual size: one that vanishes on the boundary may fall this far below zero
PROBING = 20  # the degree of the rule on which β is first checked


@dataclass(frozen=True, eq=False, kw_only=True)
class Spring(Material):
    """One formula for β, and the labels of the facets that it acts on."""

    labels: tuple[int, ...]

    def facets(self, mesh: Mesh) -> Array:
        """(cell, facet)"""
        return mesh.boundary & np.isin(mesh.facets, self.labels)

    def refusal(self, points: Points, index: int, value: float) -> InputError:
        return InputError(
            f"--robin is {value:.6g} at {points.describe(index)}. It must be finite, and zero or more."
        )


def springs(statement: Statement, domain: Domain) -> tuple[Spring, ...]:
    """`all` is the boundary that no other option names."""
    mesh, texts = domain.mesh, dict[int, str]()
    for group, text in statement.robin:
        outer = set(mesh.facets[mesh.boundary].tolist())
        if group == "all":
            named = [name for name in statement.boundary_groups if name != "all"]
            labels = outer - set(domain.labels(named, mesh.dimension - 1))
        else:
            labels = outer & set(domain.labels([group], mesh.dimension - 1))
        if not labels:
            raise InputError(f"--robin {group} acts on no part of the boundary of {domain.name}.")
        if any(texts.setdefault(label, text) != text for label in sorted(labels)):
            raise InputError(f"--robin gives two values for {group}. Give one.")
    return tuple(
        _checked(text, tuple(label for label in texts if texts[label] == text), statement, domain)
        for text in dict.fromkeys(texts.values())
    )


def _checked(text: str, labels: tuple[int, ...], statement: Statement, domain: Domain) -> Spring:
    mesh, material = domain.mesh, Material.of("robin", (("", text),), domain, statement.values, (-inf, inf))
    spring = Spring(**vars(material), labels=labels)
    size = np.median(np.abs(np.nan_to_num(spring.unchecked(quadrature(mesh, 1)))))
    spring = replace(spring, bounds=(-ROUNDING * float(size) - TINY, inf))
    spring.at(on_facets(mesh, spring.facets(mesh), PROBING))
    return spring
