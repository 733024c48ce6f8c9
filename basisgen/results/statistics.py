"""Moments, quantiles and sensitivities of the eigenvalues over the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy

from basisgen.expressions.options import whole
from basisgen.families.parameters import Parameters
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

SAMPLES = 4096
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
# The indices take a base sample, once for each parameter and twice more: about this many times the samples.
QUERIES, BASE_SAMPLES = 3, (256, 65_536)
NOISE = 0.1  # of an eigenvalue's worst error: about that error's own deviation
MOST_NUMBERS = 200_000_000  # samples times modes


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    values: Mapping[str, Array]  # of each parameter: (sample,)
    eigenvalues: Array  # (sample, mode)
    _indices: Callable[[], Array]

    @cached_property
    def sensitivity(self) -> Array:
        """(mode, parameter): total Sobol indices: the share of the variance that each has a part in."""
        return self._indices()

    @property
    def samples(self) -> int:
        return len(self.eigenvalues)

    @property
    def mean(self) -> Array:
        return self.eigenvalues.mean(axis=0)

    @property
    def std(self) -> Array:
        return self.eigenvalues.std(axis=0)

    @property
    def quantiles(self) -> dict[float, Array]:
        """By level; each is (mode,), and is a value that some sample has."""
        return dict(zip(LEVELS, np.quantile(self.eigenvalues, LEVELS, 0, method="inverted_cdf"), strict=True))

    def __repr__(self) -> str:
        return f"<Statistics: {self.eigenvalues.shape[1]} eigenvalues over {self.samples} samples>"

    def summary(self) -> dict[str, Any]:
        """What `basisgen stats --json` prints."""
        quantiles = {f"{level:g}": row.tolist() for level, row in self.quantiles.items()}
        return {
            "samples": self.samples,
            "mean": self.mean.tolist(),
            "std": self.std.tolist(),
            "quantiles": quantiles,
            "parameters": list(self.values),
            "sensitivity": self.sensitivity.tolist(),
        }


def scattered_points(parameters: Parameters, count: int, seed: int) -> Array:
    """(point, parameter): the start of a scrambled Sobol sequence."""
    sobol = scipy.stats.qmc.Sobol(len(parameters), rng=seed)
    shares = sobol.random_base2((count - 1).bit_length())[:count]
    return np.column_stack([p.quantile(column) for p, column in zip(parameters, shares.T, strict=True)])


def sample(
    parameters: Parameters, eigenvalues: Callable[[Array], Array], errors: Array, count: int, seed: int
) -> Statistics:
    count, seed = whole("--samples", count, 1), whole("--seed", seed, 0)
    if count > (most := MOST_NUMBERS // (len(errors) + 4 * len(parameters))):
        raise InputError(f"--samples {count} is past the limit of {most:,} for this family. Ask for fewer.")
    found = eigenvalues(points := scattered_points(parameters, count, seed))

    def indices() -> Array:
        """Zero for an eigenvalue that varies by less than its own error can."""
        base = np.clip(QUERIES * count // (len(parameters) + 2), *BASE_SAMPLES)
        laws = [SimpleNamespace(ppf=parameter.quantile) for parameter in parameters]
        with np.errstate(invalid="ignore", divide="ignore"):
            result = scipy.stats.sobol_indices(
                func=lambda x: np.tile(eigenvalues(x.T).T, (2, 1)),  # scipy fails on one of each
                n=2 ** int(np.ceil(np.log2(base))),
                dists=laws,
                rng=seed,
            )
        totals = np.nan_to_num(np.reshape(result.total_order, (2, len(errors), -1))[0]).clip(0, 1)
        probes = eigenvalues(scattered_points(parameters, BASE_SAMPLES[0], seed))
        return totals * (probes.std(axis=0) > NOISE * errors * np.abs(probes).mean(axis=0))[:, None]

    return Statistics(
        {p.name: column for p, column in zip(parameters, points.T, strict=True)}, found, indices
    )
