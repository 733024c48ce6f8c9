"""The stores that paper.mk built, and how far they are from the truth."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import basisgen

SETTINGS = Path(__file__).parent / "settings"


@dataclass(frozen=True)
class Runs:
    folder: Path

    def recipe(self, name):
        return basisgen.load(self.folder / f"{name}-recipe.zarr")

    def default(self, name):
        return basisgen.load(self.folder / f"{name}-default.zarr")

    def both(self, name):
        return self.recipe(name), self.default(name)


def shortening(name, result):
    """In words, the settings in which a run differs from the recipe in full; empty if there are none."""
    full = tomllib.loads((SETTINGS / f"{name}.toml").read_text(encoding="utf-8"))
    return ", ".join(
        f"`{key}` = {result.settings[key]:,} in place of {value:,}"
        for key, value in full.items()
        if key != "max_epochs" and result.settings[key] != value
    )


def relative(found, truth):
    return np.abs(np.asarray(found) / truth - 1)


def first_trained(basis, count):
    """Where the first `count` modes to be trained stand in a sequential basis, which is sorted."""
    modes, quotients = basis.history["mode"], basis.history["eigenvalue"]
    lowest = [np.nanmin(quotients[modes == mode]) for mode in np.unique(modes)]
    return np.sort(np.argsort(np.argsort(lowest))[:count])


def mode_errors(found, exact, weights):
    """∫(û − u)² for each row of (mode, point), where u is normalised here and has the sign of û."""
    exact = exact / np.sqrt(exact**2 @ weights)[:, None]
    return (found - np.copysign(1, found * exact @ weights)[:, None] * exact) ** 2 @ weights


def gauss(count, length=1.0):
    """Points and weights on (0, length)."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return length * (points + 1) / 2, length * weights / 2


def polar(radii, angles):
    """A grid of points: (radius, angle, axis)."""
    return radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
