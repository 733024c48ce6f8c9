"""The spectrum of a Matérn random field."""

import warnings

import numpy as np

from basisgen.expressions.options import number
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning, InputError

STRETCHED = 10  # times the length asked for: materials that change it more are surely in units of their own


def variances(
    eigenvalues: Array, mean_squares: Array, dimension: int, length: float, smoothness: float, std: float
) -> Array:
    """(mode,): v ∝ (2ν/ℓ² + λ)^−(ν + d/2), with Σ v · mean_squares = std²."""
    length, smoothness, std = number("length", length), number("smoothness", smoothness), number("std", std)
    if min(length, smoothness) <= 0 or std < 0:
        raise InputError(
            "A Matérn field needs a positive length and smoothness, and a std of 0 or more, "
            f"not {length:g}, {smoothness:g} and {std:g}."
        )
    with np.errstate(all="ignore"):  # a high smoothness would overflow the power, but not its logarithm
        powers = -(smoothness + dimension / 2) * np.log1p(eigenvalues * length * length / (2 * smoothness))
    if not np.isfinite(powers).all():
        raise InputError(
            f"A Matérn field needs a positive, finite 2ν/ℓ² + λ, and the lowest λ is {eigenvalues[0]:g}. "
            f"Give a length below {length:g}."
        )
    shape = np.exp(powers - powers.max())
    return std**2 * shape / (shape @ mean_squares)


def check_unit(squared_speeds: Array) -> None:
    """ℓ is a length only if λ is in 1/L², so where stiffness / density (point,) is near 1."""
    if not 1 / STRETCHED < (speed := float(np.sqrt(np.median(squared_speeds)))) < STRETCHED:
        warnings.warn(
            f"With this basis's materials, the field's own length is about {speed:.2g} times `length`. "
            "Divide `length` by that, or build the basis without materials.",
            BasisWarning,
            stacklevel=3,
        )
