"""Trial functions D(ξ) · exp(g(ξ)) · y_m(ξ) from a perceptron y, on numpy arrays or torch tensors.

The paper's have no g. Otherwise the inputs are z = (ξ − centre)·e^zoom, and g is −|z|²/2, plus a small
network of each z_k, plus the perceptron's last output. All of it is trained. Products and narrow peaks are
sums in g, and a perceptron finds those far easier.
"""

from collections.abc import Mapping
from typing import Any

from basisgen.networks.layers import Activation, Layer, activate, curvature, propagate

Jet = list[Any]  # values (point, output), then gradients (point, output, axis), then Laplacians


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
