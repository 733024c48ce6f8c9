"""A trained network of either solver, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any, Literal

import numpy as np

from basisgen.networks import separable
from basisgen.networks.layers import Activation
from basisgen.solvers.box.envelope import Envelope
from basisgen.solvers.box.perceptrons import trials
from basisgen.support.arrays import Array, blocks

_TEMPORARIES = 8  # roughly how many arrays as wide as a layer are alive at once, for each axis


@dataclass(frozen=True, eq=False)
class Network:
    """Its modes have mean square 1 over the box."""

    kind: Literal["separable", "perceptrons"]
    activation: Activation
    arrays: Mapping[str, Array]  # perceptron k's are named `net{k}_…`, and `mixing` combines their outputs

    def jet(self, envelope: Envelope, points: Any, order: int, library: Any) -> list[Any]:
        """Values (point, mode), and with order 1 gradients (point, mode, axis), in unit coordinates."""
        if self.kind == "separable":
            envelopes = envelope.by_axis(points, order, library)
            return separable.evaluate(self.arrays, self.activation, points, envelopes, library)
        prefixes = takewhile(lambda name: name + "weights0" in self.arrays, (f"net{k}_" for k in count()))
        networks = [
            {name.removeprefix(prefix): part for name, part in self.arrays.items() if name.startswith(prefix)}
            for prefix in prefixes
        ]
        jet = trials(networks, self.activation, envelope.jet(points, order, library), points, library)
        mixing = self.arrays["mixing"]
        return [part @ mixing if part.ndim == 2 else mixing.T @ part for part in jet]

    def at(self, envelope: Envelope, points: Array, order: int = 0) -> Array:
        """Values (mode, point), or with order 1 gradients (mode, point, axis), in a fixed memory."""
        widest = max(max(array.shape[0], array.shape[-1]) for array in self.arrays.values())
        modes = self.arrays["core0"].shape[0] if self.kind == "separable" else self.arrays["mixing"].shape[1]
        result = np.empty((modes, len(points), *[points.shape[1]] * order))
        for block in blocks(len(points), _TEMPORARIES * widest * points.shape[1]):
            result[:, block] = self.jet(envelope, points[block].clip(-1, 1), order, np)[order].swapaxes(0, 1)
        return result
