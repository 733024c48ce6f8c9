"""The energy and the mass of a sine network's trial functions on a rule, and their derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Quadrature
from basisgen.networks.features import Batch, feature_blocks
from basisgen.networks.sine import waves
from basisgen.numerics.ritz import LastLayer
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.forms import root_of
from basisgen.support.arrays import Array, on_device, to_numpy
from basisgen.support.threads import total_of

KEPT = 100_000_000  # numbers about the envelopes that may stay in memory; the rest are made at each pass


class Pencil:
    def __init__(
        self, problem: Eigenproblem, rules: Sequence[Quadrature], envelopes: Field, width: int, device: str
    ) -> None:
        """The `rules` cover the cells between them."""
        self._wrapping, self._envelopes = problem.wrapping, envelopes
        self._width, self._device = width, device
        terms = [(n, term) for n, form in enumerate((problem.energy, problem.mass)) for term in form.terms]
        places = {term.over: [each for each in terms if each[1].over == term.over] for _, term in terms}
        self._parts = [
            (own, whole, block)
            for own in places.values()
            for rule in rules
            for whole in own[0][1].rules(rule)
            for block in feature_blocks(len(whole.cells), whole.each, width)
        ]
        self._kept: dict[int, Batch] = {}

    def _batch(self, number: int) -> Batch:
        if (batch := self._kept.get(number)) is None:
            terms, whole, block = self._parts[number]
            part = whole.take(block)
            weighted = [(n, term, *root_of(term.weight(part) * part.weights)) for n, term in terms]
            batch = Batch.of(part, self._envelopes, weighted, self._wrapping, self._device)
            if (number + 1) * batch.numbers < KEPT:
                self._kept[number] = batch
        return batch

    def _sum(self, shape: tuple[int, ...], add: Callable[[Any, Batch], None]) -> Array:
        numbers, zero = range(len(self._parts)), lambda: on_device(np.zeros(shape), self._device)
        return to_numpy(total_of(lambda total, number: add(total, self._batch(number)), numbers, zero))

    def matrices(self, frequencies: Array) -> Array:
        """(2, trial function, trial function): the energy and the mass."""
        placed = on_device(frequencies, self._device)

        def add(totals: Any, batch: Batch) -> None:
            for row, strain in zip(
                batch.rows, batch.strains(placed, *waves(placed, batch.inputs)), strict=True
            ):
                strain = strain.reshape(self._width, -1)
                totals[row.form] += (strain if row.signs is None else strain * row.signs) @ strain.T

        return self._sum((2, self._width, self._width), add)

    def gradient(self, frequencies: Array, layer: LastLayer, weights: Array) -> Array:
        """Of Σ weights_i λ_i, in the frequencies. The last layer is optimal, so it is held still."""
        units, last = frequencies.shape[1], layer.coefficients
        scaled = 2 * last * weights, -2 * last * weights * layer.eigenvalues
        placed, last, *factors = (on_device(each, self._device) for each in (frequencies, last.T, *scaled))

        def add(total: Any, batch: Batch) -> None:
            sines, cosines = waves(placed, batch.inputs)
            turns = 0  # the derivative in each unit's angle
            for row, strain in zip(batch.rows, batch.strains(placed, sines, cosines), strict=True):
                modes = last @ strain.reshape(self._width, -1)
                adjoint = factors[row.form] @ (modes if row.signs is None else modes * row.signs)
                adjoint = adjoint.reshape(strain.shape)
                odd, even = adjoint[:, 1 : 1 + units], adjoint[:, 1 + units :]
                turns = turns + odd * strain[:, 1 + units :] - even * strain[:, 1 : 1 + units]
                if row.links is not None:
                    total += (odd * cosines - even * sines) @ row.links.mT
            total += turns @ batch.inputs.T

        return self._sum(frequencies.shape, add)
