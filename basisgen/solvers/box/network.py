"""A trained network of either solver, as plain arrays.

A perceptron y gives the trial functions D(ξ) · exp(g(ξ)) · y_m(ξ), on numpy arrays or torch tensors.
The paper's have no g. Otherwise the inputs are z = (ξ − centre)·e^zoom, and g is −|z|²/2, plus a small
network of each z_k, plus the perceptron's last output. All of it is trained. Products and narrow peaks are
sums in g, and a perceptron finds those far easier.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any, Literal

import numpy as np

from basisgen.networks import separable
from basisgen.networks.layers import Activation, Layer, activate, curvature, propagate
from basisgen.solvers.box.region import Envelope
from basisgen.support.arrays import Array, blocks

_TEMPORARIES = 8  # roughly how many arrays as wide as a layer are alive at once, for each axis

Jet = list[Any]  # values (point, output), then gradients (point, output, axis), then Laplacians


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


def trials(networks: list[Any], activation: Activation, envelope: Jet, points: Any, library: Any) -> Jet:
    """The trial functions of several perceptrons, side by side."""
    jets = [_own(arrays, activation, envelope, points, library) for arrays in networks]
    return [library.concatenate(parts, 1) for parts in zip(*jets, strict=True)]


def _own(arrays: Mapping[str, Any], activation: Activation, envelope: Jet, points: Any, library: Any) -> Jet:
    """One perceptron's trial functions, with as many derivatives as the envelope's jet has."""
    order, shape = len(envelope) - 1, [part[:, None] for part in envelope]
    depth = sum(name.startswith("weights") for name in arrays)
    layers = [(arrays[f"weights{k}"], arrays.get(f"biases{k}")) for k in range(depth)]
    if "zoom" not in arrays:
        layers[0] = (layers[0][0] / 2, layers[0][1])
        return _times(shape, _perceptron(layers, activation, points + 1, order, library))
    zoom, shifted = library.exp(arrays["zoom"]), points - arrays["centre"]
    layers[0] = (layers[0][0] * zoom[:, None], layers[0][1])
    outputs = _perceptron(layers, activation, shifted, order, library)
    profiles = _profiles(arrays, shifted * zoom, zoom, order, library)
    exponent = [own[:, None] + shared[:, -1:] for own, shared in zip(profiles, outputs, strict=True)]
    amplitude = [library.exp(exponent[0])]
    if order > 0:
        amplitude.append(amplitude[0][:, :, None] * exponent[1])
    if order > 1:
        amplitude.append(amplitude[0] * (exponent[2] + (exponent[1] ** 2).sum(2)))
    return _times(_times(shape, amplitude), [part[:, :-1] for part in outputs])


def _times(left: Jet, right: Jet) -> Jet:
    jet = [left[0] * right[0]]
    if len(left) > 1:
        jet.append(left[0][:, :, None] * right[1] + left[1] * right[0][:, :, None])
    if len(left) > 2:
        jet.append(left[0] * right[2] + 2 * (left[1] * right[1]).sum(2) + left[2] * right[0])
    return jet


def _profiles(arrays: Mapping[str, Any], inputs: Any, zoom: Any, order: int, library: Any) -> Jet:
    """Σ_k g_k(z_k), with every g_k(0) = 0 so that the sum stays in range."""
    slopes, offsets, heights = arrays["slopes"], arrays["offsets"], arrays["heights"]  # (unit, axis)
    value = library.tanh(inputs[:, None] * slopes + offsets)
    level = (library.tanh(offsets) * heights).sum()
    jet = [value.reshape(len(value), -1) @ heights.reshape(-1) - level - (inputs * inputs).sum(1) / 2]
    if order > 0:
        rise = (1 - value * value) * (heights * slopes)
        jet.append((rise.sum(1) - inputs) * zoom)
    if order > 1:
        bend = (value * rise).reshape(len(value), -1) @ (slopes * zoom**2).reshape(-1)
        jet.append(-2 * bend - (zoom**2).sum())
    return jet


def _perceptron(layers: list[Layer], activation: Activation, inputs: Any, order: int, library: Any) -> Jet:
    if order == 1:
        return list(propagate(layers, activation, inputs, library))
    values, gradients, laplacians = inputs, layers[0][0], 0
    for index, (weights, biases) in enumerate(layers):
        values = values @ weights if biases is None else values @ weights + biases
        if index < len(layers) - 1:
            values, slope = activate(activation, values, library)
            if order:
                next_weights = layers[index + 1][0]
                bend = curvature(activation, values, slope) * (gradients * gradients).sum(-2)
                laplacians = (bend + slope * laplacians) @ next_weights
                if index:
                    gradients = (gradients * slope[:, None]) @ next_weights
                else:  # still the same at every point, which saves a large array
                    paths = (gradients.T[:, :, None] * next_weights[:, None]).reshape(len(next_weights), -1)
                    gradients = (slope @ paths).reshape(len(inputs), len(gradients), -1)
    return [values, gradients.swapaxes(1, 2), laplacians] if order else [values]
