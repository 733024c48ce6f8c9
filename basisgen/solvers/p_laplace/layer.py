"""One mode's hidden layer: its trial functions, and its part in the stored network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb

import numpy as np
import torch
from torch import Tensor

from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Quadrature, network_inputs
from basisgen.networks.catalogue import to_network
from basisgen.networks.peaked import bumps
from basisgen.networks.sine_module import sine_features
from basisgen.networks.weights import Weights
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.p_laplace.quotient import Quotient, jets_of
from basisgen.support.arrays import Array, blocks

TABLE_BLOCK, GRADIENT_BLOCK = 300_000, 400_000  # numbers at once: small enough to stay in the cache
RESHAPING = 0.3  # of a unit's shape, in a step that moves it by its own size: a full one could flatten it


class Tables:
    """A rule, with everything at its points that does not depend on the network."""

    def __init__(self, problem: Eigenproblem, rule: Quadrature, envelopes: Field, device: str) -> None:
        self.rule, self.quotient = rule, Quotient.of(problem, rule)
        self.inputs, self.unit = network_inputs(rule)
        self.envelopes = jets_of(envelopes, rule)
        self.device = torch.device(device)

    def tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), device=self.device)

    def times_envelopes(self, jets: Tensor, envelopes: Tensor, block: slice) -> Tensor:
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

    def table(self, tables: Tables) -> Array:
        """(trial function, 1 + axis, point)"""
        result = np.empty((self.width, *tables.envelopes.shape[1:]))
        frequencies, centres, shapes = map(tables.tensor, (self.frequencies, self.centres, self.shapes))
        for block in blocks(len(tables.rule), result[..., 0].size, TABLE_BLOCK):
            points = tables.tensor(tables.inputs[block])
            envelopes = tables.tensor(tables.envelopes[..., block])
            values, slopes = sine_features(frequencies, points)
            jets = tables.times_envelopes(torch.stack([values, *slopes], dim=2), envelopes[:, None], block)
            result[: self.waves, :, block] = jets.flatten(0, 1).cpu()
            jets = bumps(centres, shapes, points)
            jets = tables.times_envelopes(jets, envelopes[self.carriers, None], block)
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
            shapes=self.shapes + RESHAPING * shapes.reshape(self.shapes.shape) @ self.shapes,
        )

    def pulled_back(self, frequencies: Array, centres: Array, shapes: Array) -> Array:
        """A gradient in the hidden weights, as one in the step of `moved`."""
        shifts = np.linalg.solve(self.shapes.swapaxes(1, 2), centres[..., None])
        strains = RESHAPING * (shapes @ self.shapes.swapaxes(1, 2))
        return np.concatenate([frequencies.ravel(), shifts.ravel(), strains.ravel()])


@dataclass(frozen=True, eq=False)
class ModeNetwork:
    """A hidden layer with its last layer."""

    layer: Layer
    coefficients: Array

    def _jets(self, tables: Tables, network: torch.nn.Module, block: slice) -> Tensor:
        values, slopes = network(tables.tensor(tables.inputs[block]))
        envelopes = tables.tensor(tables.envelopes[..., block])
        return tables.times_envelopes(torch.cat([values, *slopes], dim=1), envelopes, block).sum(dim=0)

    def jet(self, tables: Tables) -> Array:
        with torch.no_grad():
            return self._jets(tables, to_network(stacked([self]), tables.device), slice(None)).cpu().numpy()

    def gradient(self, tables: Tables, fluxes: Array) -> list[Array]:
        """Of Σ fluxes·jet, in the frequencies, the centres and the shapes."""
        network = to_network(stacked([self]), tables.device).requires_grad_(False)
        hidden = [network.get_parameter(n).requires_grad_() for n in ("frequencies", "centres", "shapes")]
        with torch.enable_grad():
            for block in blocks(len(tables.rule), self.layer.width, GRADIENT_BLOCK):
                (self._jets(tables, network, block) * tables.tensor(fluxes[:, block])).sum().backward()
        return [np.zeros(w.shape) if w.grad is None else w.grad.cpu().numpy() for w in hidden]


def stacked(networks: Sequence[ModeNetwork]) -> Weights:
    """The network whose output (m, i) multiplies envelope m in mode i."""
    layers = [network.layer for network in networks]
    envelopes = len(layers[0].frequencies)
    waves = [network.coefficients[: network.layer.waves].reshape(envelopes, -1) for network in networks]
    halves = [np.hsplit(wave[:, 1:], 2) for wave in waves]
    amplitudes = np.concatenate([network.coefficients[network.layer.waves :] for network in networks])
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
