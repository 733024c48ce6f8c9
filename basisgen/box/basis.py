"""An ordered, orthonormal basis on a box of any dimension."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen import store
from basisgen.arrays import Array, blocks
from basisgen.box.envelope import Envelope
from basisgen.box.network import Network
from basisgen.box.region import Box
from basisgen.errors import InputError
from basisgen.precision import rounding_of
from basisgen.result import Result, subgroup

if TYPE_CHECKING:
    import torch

_SAMPLED = ("standard_errors", "training_averages")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BoxBasis(Result):
    """Modes of −Δ + V with ∫ u_i·u_j = δ_ij over the box, in the user's own coordinates and units."""

    potential: str | None = None
    standard_errors: Array | None = None  # (mode,), of `monte-carlo`, in the eigenvalues' units
    training_averages: Array | None = None  # (mode,), of `monte-carlo`: the last steps' mean quotient
    _envelope: Envelope
    _network: Network

    @property
    def dimension(self) -> int:
        return self._envelope.box.dimension

    @property
    def extent(self) -> tuple[float, float]:
        """The ends of every side."""
        return self._envelope.box.extent

    def __call__(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point); NaN outside the box."""
        return self._sample(points, 0)

    def gradient(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point, axis); NaN outside the box."""
        return self._sample(points, 1)

    def to_torch(self) -> "torch.nn.Module":
        """A module that does what calling the basis does, differentiably in the points."""
        return import_module("basisgen.box.module").BoxModule(self._envelope, self._network)

    def summary(self) -> dict[str, Any]:
        sampled = {name: getattr(self, name).tolist() for name in _SAMPLED if getattr(self, name) is not None}
        return super().summary() | self._problem() | sampled

    def _problem(self) -> dict[str, Any]:
        box = {"dimension": self.dimension, "extent": list(self.extent)}
        return box | {"potential": self.potential, "envelope": self._envelope.text}

    def _sample(self, points: ArrayLike, order: int) -> Array:
        box = self._envelope.box
        try:
            array = np.asarray(points, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"Points must be an array of numbers: {error}") from None
        unit = box.to_unit(box.rows(array))
        inside = np.flatnonzero(box.contains(unit, rounding_of(points)))
        result = np.full((len(self), len(unit), *[box.dimension] * order), np.nan)
        with np.errstate(over="ignore"):
            result[:, inside] = self._in_unit(unit[inside], order) / box.half**order * box.amplitude
        if np.isinf(result).any():
            raise InputError(
                f"The {('values', 'gradients')[order]} of modes of norm 1 on this box pass 1e308, "
                "which float64 cannot hold. Build in units that bring the side nearer to 1."
            )
        return result

    def _in_unit(self, points: Array, order: int = 0) -> Array:
        """Of the modes with mean square 1, in unit coordinates. These stay in range whatever the extent."""
        result = np.empty((len(self), len(points), *[self.dimension] * order))
        for block in blocks(len(points), self._network.footprint * self.dimension):
            jet = self._network.jet(self._envelope, points[block].clip(-1, 1), order, np)
            result[:, block] = jet[order].swapaxes(0, 1)
        return result

    def _record(self) -> store.Record:
        record, network = self._common_record("box"), self._network
        record.attributes.update(
            self._problem(), network={"kind": network.kind, "activation": network.activation}
        )
        for name in _SAMPLED:
            if getattr(self, name) is not None:
                record.arrays[name] = (("mode",), getattr(self, name))
        # A train has three arrays an axis, and a store pays for each array: keep them end to end in one.
        arrays = network.arrays
        record.arrays["network/weights"] = (("weight",), np.concatenate([a.ravel() for a in arrays.values()]))
        record.attributes["network"]["shapes"] = [[name, array.shape] for name, array in arrays.items()]
        return record

    @classmethod
    def _from_record(cls, record: store.Record) -> "BoxBasis":
        about, network = record.attributes, record.attributes["network"]
        ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in network["shapes"]])
        parts = zip(network["shapes"], np.split(subgroup(record, "network")["weights"], ends), strict=False)
        arrays = {name: part.reshape(shape) for (name, shape), part in parts}
        sampled: dict[str, Any] = {name: record.arrays[name][1] for name in _SAMPLED if name in record.arrays}
        return cls(
            **cls._common_fields(record),
            **sampled,
            potential=about["potential"],
            _envelope=Envelope(Box(about["dimension"], tuple(about["extent"])), about["envelope"]),
            _network=Network(network["kind"], network["activation"], arrays),
        )
