"""Trial functions: each envelope times each of its network's features, and their part in the forms."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from basisgen.mesh.fields import Field, values_at
from basisgen.mesh.quadrature import Points, Quadrature, network_inputs
from basisgen.networks.catalogue import to_network
from basisgen.networks.sine import SineNetwork
from basisgen.networks.weights import Weights
from basisgen.numerics.ritz import LastLayer, add_upper
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.forms import Term, grad, integral, root_of, times, unknown
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel, one_thread_each

BLOCK = 400_000  # features times points at once: small enough to stay in the cache
FEWEST_POINTS = 400  # at once, however wide the network: thinner matrix products are inefficient
KEPT = 60_000_000  # numbers about the envelopes that may stay in memory


class Row(NamedTuple):
    """A weighted strain at points. For a feature φ of envelope D it is own · φ + Σ_a link_a ∂φ/∂x_a."""

    form: int  # which form it is part of
    own: Tensor  # (envelope, 1, point), as each link is
    links: list[tuple[int, Tensor]]  # for the axes that enter it
    signs: Tensor | None  # (point,), unless all are +1


@dataclass(frozen=True, eq=False)
class Batch:
    """Everything about some points that does not depend on the network."""

    inputs: Tensor  # (point, axis)
    rows: list[Row]

    @staticmethod
    def of(
        points: Points,
        envelopes: Field,
        terms: Iterable[tuple[int, Term, Array, Array | None]],
        device: torch.device,
    ) -> "Batch":
        """Each term comes with its form's number, and with its root and signs as `root_of` gives them."""

        def tensor(array: Array) -> Tensor:
            return torch.tensor(np.ascontiguousarray(array), device=device)

        (values, gradients), (inputs, unit), rows = envelopes.at(points), network_inputs(points), []
        for form, term, root, signs in terms:
            owns = times(root, term.strains(values, gradients))[:, :, None]
            links = np.zeros((0, len(term.strain)))
            if term.has_gradients:  # (axis, envelope, row, point)
                links = times(
                    root / unit, np.tensordot(term.strain[..., 1:], values, (1, 1)).transpose(1, 2, 0, 3)
                )
                links = np.moveaxis(points.tangential(np.moveaxis(links, 0, 2)), 2, 0)
            for row in range(len(term.strain)):
                used = [(a, tensor(link[:, row, None])) for a, link in enumerate(links) if link[:, row].any()]
                rows.append(Row(form, tensor(owns[:, row]), used, None if signs is None else tensor(signs)))
        return Batch(tensor(inputs), rows)

    def features(self, network: torch.nn.Module) -> list[Tensor]:
        """Each row for every trial function: (envelope × feature, point)."""
        features, slopes = network(self.inputs)
        strains = [row.own * features for row in self.rows]
        for strain, row in zip(strains, self.rows, strict=True):
            for axis, link in row.links:
                strain.addcmul_(link, slopes[axis])
        return [strain.flatten(0, 1) for strain in strains]


def feature_blocks(count: int, each: int, width: int) -> Iterator[slice]:
    """Slices of `count` cells with `each` points, for a network with `width` trial functions."""
    return blocks(count, each * width, max(BLOCK, FEWEST_POINTS * width))


class Pencil:
    """The energy and the mass of a network's trial functions on a rule, and their derivatives.

    Its batches are kept if they are small, and otherwise made again at each pass.
    """

    def __init__(
        self, problem: Eigenproblem, rule: Quadrature, envelopes: Field, width: int, device: torch.device
    ) -> None:
        self._terms = [
            (n, term) for n, form in enumerate((problem.energy, problem.mass)) for term in form.terms
        ]
        self._rule, self._envelopes, self._width, self._device = rule, envelopes, width, device
        small = len(rule) * len(envelopes) * envelopes.components * (2 + rule.mesh.axes**2) < KEPT
        self._kept = list(self._batches()) if small else None

    def _batches(self) -> Iterator[Batch]:
        for over in dict.fromkeys(term.over for _, term in self._terms):
            terms = [(form, term) for form, term in self._terms if term.over == over]
            for rule in terms[0][1].rules(self._rule):
                for part in map(rule.take, feature_blocks(len(rule.cells), rule.each, self._width)):
                    with one_thread_each():  # or numpy's threads would still spin when torch takes the batch
                        weighted = [(n, t, *root_of(t.weight(part) * part.weights)) for n, t in terms]
                        batch = Batch.of(part, self._envelopes, weighted, self._device)
                    yield batch

    @torch.no_grad()
    def matrices(self, network: torch.nn.Module) -> tuple[Tensor, Tensor]:
        totals = torch.zeros(2, self._width, self._width, dtype=torch.float64, device=self._device)
        for batch in self._kept or self._batches():
            for row, strain in zip(batch.rows, batch.features(network), strict=True):
                add_upper(totals[row.form], strain if row.signs is None else strain * row.signs, strain)
        energy, mass = totals.triu() + totals.triu(1).mT
        return energy, mass

    def backward(self, network: torch.nn.Module, layer: LastLayer, weights: Tensor) -> None:
        """Adds the gradient of Σ weights_i λ_i to the network's. The last layer is optimal, so it stays."""
        factors = 2 * weights[:, None], -2 * (weights * layer.eigenvalues)[:, None]
        for batch in self._kept or self._batches():
            strains, adjoints = batch.features(network), []
            with torch.no_grad():
                for row, strain in zip(batch.rows, strains, strict=True):
                    factor = factors[row.form] if row.signs is None else factors[row.form] * row.signs
                    adjoints.append(layer.coefficients @ (factor * (layer.coefficients.T @ strain)))
            torch.autograd.backward(strains, adjoints)


def evaluate_modes(
    envelopes: Field, weights: Weights, coefficients: Array, points: Points
) -> tuple[Array, Array]:
    """Values (mode, component, point) and gradients (mode, component, local axis, point)."""
    components, axes, count = envelopes.components, points.mesh.axes, coefficients.shape[1]
    network, last = to_network(weights), torch.tensor(coefficients)
    u, one = unknown(components, axes), np.ones((1, 1))
    terms = [(0, integral(strain, lambda _: one).terms[0], one, None) for strain in (u, grad(u))]
    values = np.empty((count, components, len(points)))
    gradients = np.empty((count, components * axes, len(points)))

    @torch.no_grad()
    def fill(block: slice) -> None:
        features = Batch.of(points.take(block), envelopes, terms, last.device).features(network)
        own = slice(block.start * points.each, block.stop * points.each)
        results = [*values.swapaxes(0, 1), *gradients.swapaxes(0, 1)]
        for result, feature in zip(results, features, strict=True):
            result[:, own] = (last.T @ feature).numpy()

    in_parallel(fill, list(feature_blocks(len(points.cells), points.each, len(coefficients))))
    return values, gradients.reshape(count, components, axes, -1)


@torch.no_grad()
def mode_values(envelopes: Field, weights: Weights, coefficients: Array, points: Points) -> Array:
    """(mode, component, point), without the work of the gradients."""
    network, last = to_network(weights), torch.tensor(coefficients.T)
    inputs, sizes = torch.tensor(network_inputs(points)[0]), torch.tensor(values_at(envelopes, points).copy())
    result = last.new_empty(len(last), envelopes.components, len(points))
    for block in feature_blocks(len(points), 1, len(coefficients)):
        features = (
            network.values(inputs[block]) if type(network) is SineNetwork else network(inputs[block])[0]
        )
        for component in range(envelopes.components):
            result[:, component, block] = last @ (sizes[:, component, None, block] * features).flatten(0, 1)
    return result.numpy()
