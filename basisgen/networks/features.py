"""Trial functions: each envelope times each of its network's features, and their strains."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basisgen.arrays import Array, blocks
from basisgen.geometry.quadrature import Quadrature, Sites
from basisgen.modes import Field, network_inputs
from basisgen.operators import Operator
from basisgen.threads import in_parallel, one_thread_each

BLOCK = 400_000  # features times points at once: small enough to stay in the cache
KEPT = 60_000_000  # numbers about the envelopes that may stay in memory


@dataclass(frozen=True, eq=False)
class Batch:
    """Everything about some points that does not depend on the network. Rows are (envelope, 1, point).

    For a feature φ of envelope D, the strain of Dφ is s_k(D) φ + Σ_a link_ka ∂φ/∂x_a.
    """

    inputs: Tensor  # (point, axis)
    values: list[Tensor]  # a row for each component
    strains: list[Tensor]  # a row for each term
    links: list[list[tuple[int, Tensor]]]  # for each term, the axes that enter it
    potential: Tensor | None = None  # V/ρ: (point,)

    def features(self, network: torch.nn.Module) -> tuple[list[Tensor], list[Tensor]]:
        """The components and the strains of every trial function, each (envelope × feature, point)."""
        features, slopes = network(self.inputs)
        strains = []
        for own, links in zip(self.strains, self.links, strict=True):
            strain = own * features
            for axis, link in links:
                strain.addcmul_(link, slopes[axis])
            strains.append(strain.flatten(0, 1))
        return [(value * features).flatten(0, 1) for value in self.values], strains


def batch(
    sites: Sites,
    envelopes: Field,
    strain: Array,
    device: torch.device,
    value_weights: Array | float = 1.0,
    strain_weights: Array | float = 1.0,
    potential: Array | None = None,
) -> Batch:
    """`strain` is an operator's; the weights multiply the values (point,) and the strains (term, point)."""

    def rows(array: Array) -> list[Tensor]:
        return list(torch.tensor(np.ascontiguousarray(array[:, :, None]), device=device))

    values, gradients = envelopes.at(sites)
    inputs, scale = network_inputs(sites)
    weights = np.broadcast_to(strain_weights, (len(strain), len(sites)))[:, None]
    links = np.tensordot(strain, values, (1, 1)) * (weights[:, None] / scale)  # (term, axis, envelope, point)
    if sites.projector is not None:
        links = np.einsum("kbmp,bap->kamp", links, sites.projector)
    return Batch(
        torch.tensor(inputs, device=device),
        rows(values.swapaxes(0, 1) * value_weights),
        rows(np.tensordot(strain, gradients, ((1, 2), (1, 2))) * weights),
        [[(a, rows(term[a : a + 1])[0]) for a in range(len(term)) if term[a].any()] for term in links],
        None if potential is None else torch.tensor(potential, device=device),
    )


def cell_blocks(sites: Sites, width: int) -> Iterator[slice]:
    """Slices of the cells, for a network with `width` trial functions."""
    return blocks(len(sites.cells), sites.each * width, max(BLOCK, 400 * width))


def weighted_batches(
    rule: Quadrature, envelopes: Field, operator: Operator, width: int, device: torch.device
) -> Iterator[Batch]:
    """Batches weighted so that mass = Σ |values|^p and energy = Σ |strains|^p + potential·|values|^p."""
    strain = operator.strain(rule.mesh.axes)
    for block in cell_blocks(rule, width):
        part = rule.take(block)
        density = operator.density.at(part)
        with one_thread_each():  # or numpy's threads would still spin when torch takes the batch
            made = batch(
                part,
                envelopes,
                strain,
                device,
                (density * part.weights) ** (1 / operator.p),
                np.sqrt(operator.moduli(part)) * part.weights ** (1 / operator.p),
                None if operator.potential is None else operator.potential.at(part) / density,
            )
        yield made


class WeightedBatches:
    """`weighted_batches` for many passes: kept if they are small, and otherwise made again each time."""

    def __init__(
        self, rule: Quadrature, envelopes: Field, operator: Operator, width: int, device: torch.device
    ) -> None:
        self._arguments = rule, envelopes, operator, width, device
        small = len(rule) * len(envelopes) * operator.components * (2 + rule.mesh.axes**2) < KEPT
        self._kept = list(weighted_batches(*self._arguments)) if small else None

    def __iter__(self) -> Iterator[Batch]:
        return weighted_batches(*self._arguments) if self._kept is None else iter(self._kept)


def evaluate(
    sites: Sites, envelopes: Field, network: torch.nn.Module, coefficients: Tensor
) -> tuple[Array, Array]:
    """Values (mode, component, point) and gradients (mode, component, local axis, point)."""
    components, axes, count = envelopes.components, sites.mesh.axes, coefficients.shape[1]
    every_derivative = np.eye(components * axes).reshape(-1, components, axes)
    values = np.empty((count, components, len(sites)))
    gradients = np.empty((count, components * axes, len(sites)))

    @torch.no_grad()
    def fill(block: slice) -> None:
        part = batch(sites.take(block), envelopes, every_derivative, coefficients.device)
        points = slice(block.start * sites.each, block.stop * sites.each)
        for result, features in zip((values, gradients), part.features(network), strict=True):
            for index, feature in enumerate(features):
                result[:, index, points] = (coefficients.T @ feature).cpu().numpy()

    in_parallel(fill, list(cell_blocks(sites, len(coefficients))))
    return values, gradients.reshape(count, components, axes, -1)
