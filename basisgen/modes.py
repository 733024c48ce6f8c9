"""Modes as functions: envelopes, a network's weights and a last layer, in plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import Any, Protocol

import numpy as np

from basisgen.arrays import Array
from basisgen.elements.space import ElementField
from basisgen.geometry.quadrature import Sites


class Field(Protocol):
    """Several functions on a mesh."""

    @property
    def components(self) -> int: ...

    def __len__(self) -> int: ...

    def at(self, sites: Sites) -> tuple[Array, Array]:
        """Values (function, component, point) and gradients (function, component, local axis, point)."""
        ...


@dataclass(frozen=True, eq=False)
class Weights:
    """A network at rest. `basisgen.networks.catalogue` turns it into a torch module and back."""

    kind: str
    arrays: Mapping[str, Array]
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Modes:
    """u_i = Σ_m Σ_j coefficients[(m, j), i] · D_m(x) · φ_mj(x). Without a network, φ is 1."""

    envelopes: Field
    network: Weights | None
    coefficients: Array

    @property
    def components(self) -> int:
        return self.envelopes.components

    def __len__(self) -> int:
        return self.coefficients.shape[1]

    @cached_property
    def _combined(self) -> ElementField | None:
        """Finite elements have far fewer nodes than points at which they are asked for."""
        field = self.envelopes
        return (
            replace(field, values=np.tensordot(field.values, self.coefficients, 1))
            if isinstance(field, ElementField)
            else None
        )

    def at(self, sites: Sites) -> tuple[Array, Array]:
        if self.network is not None:  # the one place where using a basis loads torch
            return import_module("basisgen.networks.catalogue").evaluate_modes(self, sites)
        if self._combined is not None:
            return self._combined.at(sites)
        values, gradients = self.envelopes.at(sites)
        return combine(self.coefficients, values), combine(self.coefficients, gradients)


def combine(coefficients: Array, functions: Array) -> Array:
    """(function, new function) and (function, …) -> (new function, …)"""
    flat = coefficients.T @ functions.reshape(len(functions), -1)
    return flat.reshape(len(flat), *functions.shape[1:])


def network_inputs(sites: Sites) -> tuple[Array, float]:
    """Coordinates in which the bounding box is centred and its longest side is −1 to 1; and their unit."""
    low, high = sites.mesh.bounds
    scale = float((high - low).max()) / 2
    return (sites.points - (low + high) / 2) / scale, scale
