"""One mode's hidden layer: its trial functions, and its part in the stored network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basisgen.arrays import Array, blocks
from basisgen.geometry.quadrature import Quadrature
from basisgen.modes import Field, Weights, network_inputs
from basisgen.networks.peaked import PeakedNetwork, bumps
from basisgen.operators import Operator
from basisgen.p_harmonic.quotient import Quotient, jets_of


class Ground:
    """A rule, with everything at its points that does not depend on the network."""

    def __init__(self, operator: Operator, rule: Quadrature, envelopes: Field, device: str) -> None:
        self.rule, self.quotient = rule, Quotient.of(operator, rule)
        self.inputs, self.unit = network_inputs(rule)
        self.envelopes = jets_of(envelopes, rule)
        self.device = torch.device(device)

    def tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), device=self.device)

    def dress(self, jets: Tensor, envelopes: Tensor, block: slice) -> Tensor:
        """The jets of D·φ, from those of φ in the network's coordinates: (…, 1 + axis, point)."""
        slopes = jets[..., 1:, :]
        if self.rule.projector is not None:
            slopes = (self.tensor(self.rule.projector[..., block]) * slopes[..., None, :, :]).sum(dim=-2)
        result = jets[..., :1, :] * envelopes
        result[..., 1:, :].addcmul_(slopes, envelopes[..., :1, :], value=1 / self.unit)
        return result


@dataclass(frozen=True, eq=False)
class Layer:
    """Its trial functions: for each envelope 1, the sines and the cosines; then the localised units'."""

    frequencies: Array  # (envelope, unit, axis)
    centres: Array  # (unit, axis)
    shapes: Array  # (unit, axis, axis)
    carriers: Array  # (unit,): the envelope that each localised unit multiplies

    @staticmethod
    def of(frequencies: Array) -> "Layer":
        axes = frequencies.shape[2]
        return Layer(frequencies, np.zeros((0, axes)), np.zeros((0, axes, axes)), np.zeros(0, dtype=np.int64))

    @property
    def waves(self) -> int:
        return len(self.frequencies) * (2 * self.frequencies.shape[1] + 1)

    @property
    def monomials(self) -> int:
        return comb(self.frequencies.shape[2] + 2, 2)

    @property
    def width(self) -> int:
        return self.waves + len(self.centres) * self.monomials

    def table(self, ground: Ground) -> Array:
        """(trial function, 1 + axis, point)"""
        result = np.empty((self.width, *ground.envelopes.shape[1:]))
        frequencies, centres, shapes = map(ground.tensor, (self.frequencies, self.centres, self.shapes))
        units = frequencies.shape[1]
        rates = torch.cat([torch.zeros_like(frequencies[:, :1]), frequencies, -frequencies], dim=1)[..., None]
        for block in blocks(len(ground.rule), result[..., 0].size, 300_000):
            points, envelopes = (
                ground.tensor(ground.inputs[block]),
                ground.tensor(ground.envelopes[..., block]),
            )
            angles = frequencies @ points.T
            sines = angles.sin()
            waves = torch.cat([torch.ones_like(angles[:, :1]), sines, angles.cos(), sines], dim=1)[:, :, None]
            jets = torch.cat([waves[:, : 2 * units + 1], waves[:, units:] * rates], dim=2)
            result[: self.waves, :, block] = ground.dress(jets, envelopes[:, None], block).flatten(0, 1).cpu()
            jets = ground.dress(bumps(centres, shapes, points), envelopes[self.carriers, None], block)
            result[self.waves :, :, block] = jets.flatten(0, 1).cpu()
        return result

    def moved(self, step: Array) -> "Layer":
        """`step` has an entry for each hidden weight. A localised unit moves in units of its own size."""
        frequencies, centres, shapes = np.split(step, np.cumsum([self.frequencies.size, self.centres.size]))
        shifts = np.linalg.solve(self.shapes, centres.reshape(*self.centres.shape, 1))[..., 0]
        return replace(
            self,
            frequencies=self.frequencies + frequencies.reshape(self.frequencies.shape),
            centres=self.centres + shifts,
            shapes=self.shapes + 0.3 * shapes.reshape(self.shapes.shape) @ self.shapes,
        )

    def pulled_back(self, frequencies: Array, centres: Array, shapes: Array) -> Array:
        """A gradient in the hidden weights, as one in the step of `moved`."""
        shifts = np.linalg.solve(self.shapes.swapaxes(1, 2), centres[..., None])
        return np.concatenate(
            [frequencies.ravel(), shifts.ravel(), 0.3 * (shapes @ self.shapes.swapaxes(1, 2)).ravel()]
        )


@dataclass(frozen=True, eq=False)
class Member:
    """A hidden layer with its last layer."""

    layer: Layer
    coefficients: Array

    def _network(self, ground: Ground) -> PeakedNetwork:
        weights = stacked([self])
        tensors: dict[str, Any] = {name: ground.tensor(array) for name, array in weights.arrays.items()}
        return PeakedNetwork(**tensors, **weights.options)

    def _jets(self, ground: Ground, network: PeakedNetwork, block: slice) -> Tensor:
        values, slopes = network(ground.tensor(ground.inputs[block]))
        envelopes = ground.tensor(ground.envelopes[..., block])
        return ground.dress(torch.cat([values, *slopes], dim=1), envelopes, block).sum(dim=0)

    def jet(self, ground: Ground) -> Array:
        with torch.no_grad():
            return self._jets(ground, self._network(ground), slice(None)).cpu().numpy()

    def gradient(self, ground: Ground, fluxes: Array) -> tuple[Array, Array, Array]:
        """Of Σ fluxes·jet, in the frequencies, the centres and the shapes."""
        network = self._network(ground).requires_grad_(False)
        hidden = [
            weight.requires_grad_() for weight in (network.frequencies, network.centres, network.shapes)
        ]
        with torch.enable_grad():
            for block in blocks(len(ground.rule), self.layer.width, 400_000):
                (self._jets(ground, network, block) * ground.tensor(fluxes[:, block])).sum().backward()
        a, b, c = (np.zeros(w.shape) if w.grad is None else w.grad.cpu().numpy() for w in hidden)
        return a, b, c


def stacked(members: Sequence[Member]) -> Weights:
    """The network whose output (m, i) multiplies envelope m in member i."""
    layers = [member.layer for member in members]
    envelopes = len(layers[0].frequencies)
    waves = [member.coefficients[: member.layer.waves].reshape(envelopes, -1) for member in members]
    halves = [np.hsplit(wave[:, 1:], 2) for wave in waves]
    amplitudes = np.concatenate([member.coefficients[member.layer.waves :] for member in members])
    arrays = {
        "biases": np.column_stack([wave[:, 0] for wave in waves]),
        "frequencies": np.concatenate([layer.frequencies for layer in layers], axis=1),
        "sines": np.hstack([half[0] for half in halves]),
        "cosines": np.hstack([half[1] for half in halves]),
        "centres": np.concatenate([layer.centres for layer in layers]),
        "shapes": np.concatenate([layer.shapes for layer in layers]),
        "amplitudes": amplitudes.reshape(-1, layers[0].monomials),
        "carriers": np.eye(envelopes)[:, np.concatenate([layer.carriers for layer in layers])],
    }
    counts = {
        "waves": [layer.frequencies.shape[1] for layer in layers],
        "peaks": [len(layer.centres) for layer in layers],
    }
    return Weights("peaked", arrays, counts)
