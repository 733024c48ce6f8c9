"""A trained network of either solver, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from basisgen.networks import separable
from basisgen.networks.layers import Activation
from basisgen.solvers.box import perceptrons
from basisgen.solvers.box.envelope import Envelope
from basisgen.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Network:
    """Its modes have mean square 1 over the box."""

    kind: Literal["separable", "perceptrons"]
    activation: Activation
    arrays: Mapping[str, Array]

    def jet(self, envelope: Envelope, points: Any, order: int, library: Any) -> list[Any]:
        """Values (point, mode), and with order 1 gradients (point, mode, axis), in unit coordinates."""
        if self.kind == "separable":
            envelopes = envelope.by_axis(points, order, library)
            return separable.evaluate(self.arrays, self.activation, points, envelopes, library)
        return perceptrons.modes(self.arrays, self.activation, envelope, points, order, library)

    @property
    def footprint(self) -> int:
        """Roughly how many numbers evaluating one point takes, for each axis."""
        return 8 * max(max(array.shape[0], array.shape[-1]) for array in self.arrays.values())
