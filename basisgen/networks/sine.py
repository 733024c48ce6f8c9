"""One hidden layer of sine units for each envelope: φ(x) = [1, sin(w_j·x), cos(w_j·x)].

A unit gives both its sine and its cosine, so its phase is left to the last layer, which is solved for. The
frequencies w are (envelope, unit, axis). On a periodic domain, x stands for a `Wrapping`'s coordinates.
"""

from math import ceil
from typing import Any

import numpy as np

from basisgen.mesh.wrapping import Wrapping
from basisgen.networks.weights import Weights
from basisgen.support.arrays import Array, library_of

PLAIN, PERIODIC = "sine", "periodic-sine"  # the kinds of its `Weights`
# By the number of axes: 1/g, or 1/ρ and 1/ρ², for the golden and plastic ratios. Their multiples never bunch.
LOW_DISCREPANCY = {2: [0.6180339887498949], 3: [0.7548776662466927, 0.5698402909980532]}
JITTER = (0.3, 0.7)  # a radius's place within its shell: at 0 the first unit would repeat the constant


def at_rest(frequencies: Array, wrapping: Wrapping | None) -> Weights:
    arrays = {"frequencies": frequencies, **(vars(wrapping) if wrapping else {})}
    return Weights(PERIODIC if wrapping else PLAIN, arrays)


def wrapping_of(weights: Weights) -> Wrapping | None:
    if weights.kind != PERIODIC:
        return None
    return Wrapping(**{name: array for name, array in weights.arrays.items() if name != "frequencies"})


def waves(frequencies: Any, inputs: Any) -> tuple[Any, Any]:
    """The sines and the cosines (envelope, unit, point) at (axis, point), as arrays or as tensors.

    Both come from the half angle's tangent, for which numpy has vector code: it is ten times as quick.
    """
    tangents = library_of(inputs).tan((0.5 * frequencies) @ inputs)
    cosines = 2 / (1 + tangents * tangents)
    tangents *= cosines
    cosines -= 1
    return tangents, cosines


def first_frequencies(
    width: float, envelopes: int, axes: int, reach: float, rng: np.random.Generator, tail: float = 0.0
) -> Array:
    """(envelope, unit, axis), for about `width` features. All but the share `tail` lie within the `reach`.

    One even spread is dealt out among the envelopes, so none repeats another.
    """
    units = max(1, ceil((width / envelopes - 1) / 2))
    points = spread(units * envelopes, axes, rng)
    share = np.linalg.norm(points, axis=1, keepdims=True) ** axes
    beyond = np.maximum(share - (1 - tail), 0) / tail if tail else 0
    points *= reach * (1 - tail) ** (-1 / axes) * (1 + beyond**2)
    owners = rng.permuted(np.tile(np.arange(envelopes), (units, 1)), axis=1)
    return points.reshape(units, envelopes, axes)[np.arange(units)[:, None], owners].swapaxes(0, 1).copy()


def spread(count: int, axes: int, rng: np.random.Generator) -> Array:
    """Points that fill half the unit ball evenly, at random: (count, axes), outward from the centre.

    w and −w give the same features, so half is enough.
    """
    radii = ((np.arange(count) + rng.uniform(*JITTER)) / count) ** (1 / axes)
    if axes == 1:
        return radii[:, None]
    if axes not in LOW_DISCREPANCY:
        directions = rng.normal(size=(count, axes))
        return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    fractions = (np.arange(count)[:, None] * LOW_DISCREPANCY[axes] + rng.random(axes - 1)) % 1
    if axes == 2:
        angle = np.pi * fractions
        return radii[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    height, angle = fractions[:, 0], 2 * np.pi * fractions[:, 1]
    ring = np.sqrt(1 - height**2)
    return radii[:, None] * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
