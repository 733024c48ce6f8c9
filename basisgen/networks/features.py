"""Trial functions: each envelope times each of its network's features, and their part in the forms."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from basisgen import networks
from basisgen.mesh.fields import Field, values_at
from basisgen.mesh.quadrature import Points, network_inputs
from basisgen.mesh.wrapping import Wrapping
from basisgen.networks import sine
from basisgen.networks.weights import Weights
from basisgen.problem.forms import Term, grad, integral, times, unknown
from basisgen.support.arrays import Array, blocks, library_of, on_device
from basisgen.support.threads import in_parallel

BLOCK = 160_000  # features times points at once: small enough to stay in the cache
FEWEST_POINTS = 800  # at once, however wide the network: thinner matrix products are inefficient


class Row(NamedTuple):
    """A weighted strain at points. For a feature φ of envelope D it is own · φ + Σ_a links_a ∂φ/∂x_a."""

    form: int  # which form it is part of
    own: Any  # (envelope, 1, point)
    links: Any  # (envelope, axis, point), or None if it has no gradient
    signs: Any  # (point,), or None if all are +1


@dataclass(frozen=True, eq=False)
class Batch:
    """Everything about some points that does not depend on the network's weights, on a device."""

    inputs: Any  # (axis, point)
    rows: list[Row]

    @staticmethod
    def of(
        points: Points,
        envelopes: Field,
        terms: Iterable[tuple[int, Term, Array, Array | None]],
        wrapping: Wrapping | None,
        device: str = "cpu",
    ) -> "Batch":
        """Each term comes with its form's number, and with its root and signs as `root_of` gives them."""
        terms, (inputs, unit), rows = list(terms), network_inputs(points), []
        if any(term.has_gradients for _, term, *_ in terms):
            values, gradients = envelopes.at(points)
        else:
            values = gradients = np.ascontiguousarray(values_at(envelopes, points))
        inputs, slopes = wrapping(inputs) if wrapping else (inputs, None)
        for form, term, root, signs in terms:
            owns = times(root, term.strains(values, gradients))
            if term.has_gradients:  # (envelope, row, axis, point)
                links = term.strain[..., 1:].transpose(2, 0, 1) @ values[:, None]
                links = points.tangential(times(root / unit, links).swapaxes(1, 2))
                links = links if slopes is None else np.einsum("erap,pak->erkp", links, slopes)
            for row in range(len(term.strain)):
                sloped = term.has_gradients and links[:, row].any()  # a tensor's root mixes the rows
                parts = owns[:, row, None], links[:, row] if sloped else None, signs
                rows.append(Row(form, *(None if each is None else on_device(each, device) for each in parts)))
        return Batch(on_device(np.ascontiguousarray(inputs.T), device), rows)

    @property
    def numbers(self) -> int:
        return sum(np.prod(part.shape) for row in self.rows for part in row[1:] if part is not None)

    def strains(self, frequencies: Any, sines: Any, cosines: Any) -> Iterator[Any]:
        """Of a sine network, for each row in turn and in one buffer: (envelope, feature, point)."""
        library, (envelopes, units, points) = library_of(sines), sines.shape
        result = library.empty((envelopes, 2 * units + 1, points), dtype=sines.dtype, device=sines.device)
        odd, even = result[:, 1 : 1 + units], result[:, 1 + units :]
        for row in self.rows:
            result[:, :1] = row.own
            library.multiply(row.own, sines, out=odd)
            library.multiply(row.own, cosines, out=even)
            if row.links is not None:
                rates = frequencies @ row.links
                odd += rates * cosines
                rates *= sines
                even -= rates
            yield result


def feature_blocks(count: int, each: int, width: int) -> Iterator[slice]:
    """Slices of `count` cells with `each` points, for a network with `width` trial functions."""
    return blocks(count, each * width, max(BLOCK, FEWEST_POINTS * width))


def _strains_of(weights: Weights) -> Callable[[Batch], Iterator[Array]]:
    """Any network but the sine's runs as its torch module."""
    if weights.kind in (sine.PLAIN, sine.PERIODIC):
        frequencies = weights.arrays["frequencies"]
        return lambda batch: batch.strains(frequencies, *sine.waves(frequencies, batch.inputs))
    network = networks.to_function(weights)

    def strains(batch: Batch) -> Iterator[Array]:
        features, slopes = network(batch.inputs.T)
        for row in batch.rows:
            links = () if row.links is None else row.links.swapaxes(0, 1)[:, :, None]
            yield sum(map(np.multiply, links, slopes), row.own * features)

    return strains


def evaluate_modes(
    envelopes: Field, weights: Weights, coefficients: Array, points: Points, sloped: bool = True
) -> tuple[Array, Array]:
    """Values (mode, component, point) and, if `sloped`, gradients (mode, component, local axis, point)."""
    components, axes, count = envelopes.components, points.mesh.axes, coefficients.shape[1]
    strains, wrapping, last = _strains_of(weights), sine.wrapping_of(weights), coefficients.T.copy()
    terms = _jet_terms(envelopes, points)[: 1 + sloped]
    values = np.empty((count, components, len(points)))
    gradients = np.empty((count, components * axes * sloped, len(points)))
    results = [*values.swapaxes(0, 1), *gradients.swapaxes(0, 1)]

    def fill(block: slice) -> None:
        batch = Batch.of(points.take(block), envelopes, terms, wrapping)
        own = slice(block.start * points.each, block.stop * points.each)
        for result, strain in zip(results, strains(batch), strict=True):
            np.matmul(last, strain.reshape(len(coefficients), -1), out=result[:, own])

    in_parallel(fill, list(feature_blocks(len(points.cells), points.each, len(coefficients))))
    return values, gradients.reshape(count, components, axes * sloped, len(points))


def loads_on(
    envelopes: Field, frequencies: Array, wrapping: Wrapping | None, points: Points, forces: Array
) -> Array:
    """(trial function, load): the work of forces (load, component, point) on a sine network's functions."""
    width, total = len(frequencies) * (2 * frequencies.shape[1] + 1), np.zeros(len(forces))
    for block in feature_blocks(len(points.cells), points.each, width):
        batch = Batch.of(points.take(block), envelopes, _jet_terms(envelopes, points)[:1], wrapping)
        own = forces[..., block.start * points.each : block.stop * points.each]
        for component, values in enumerate(
            batch.strains(frequencies, *sine.waves(frequencies, batch.inputs))
        ):
            total = total + values.reshape(width, -1) @ own[:, component].T
    return total


def _jet_terms(envelopes: Field, points: Points) -> list[tuple[int, Term, Array, None]]:
    """For `Batch.of`: the rows of the first are the values, and those of the second the gradients."""
    u, one = unknown(envelopes.components, points.mesh.axes), np.ones((1, 1))
    return [(0, integral(strain, lambda _: one).terms[0], one, None) for strain in (u, grad(u))]
