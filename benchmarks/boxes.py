"""Both solvers on boxes, beside closed forms and the paper's errors.

python -m benchmarks.boxes [separable] [monte-carlo] [scatter] [--dimensions 1 5 9]
"""

import argparse
import time

import numpy as np

import basisgen
from benchmarks.common import heading, row

PAPER = dict(enumerate([0.006, 0.010, 0.016, 0.018, 0.017, 0.020, 0.021, 0.023, 0.024], start=1))
PAPER_IN_TEN = [0.028, 0.051]
PARTS = ["separable", "monte-carlo", "scatter"]


def cube(dimension, count):
    """The first eigenvalues of the unit cube, up to dimension + 1 of them."""
    return np.pi**2 * np.array([dimension] + [dimension + 3] * (count - 1))


def oscillator(dimension):
    """The options for V = Σ x_i² − Σ x_i·x_(i+1) = xᵀAx, and its lowest eigenvalue Σ √eig(A)."""
    terms = [f"x{i + 1}^2" for i in range(dimension)] + [f"-x{i}*x{i + 1}" for i in range(1, dimension)]
    true = np.sqrt(1 - np.cos(np.pi * np.arange(1, dimension + 1) / (dimension + 1))).sum()
    return {"box": dimension, "extent": (-6, 6), "potential": "+".join(terms)}, np.array([true])


def measure(true, **options):
    start = time.perf_counter()
    basis = basisgen.build(modes=len(true), **options)
    return basis, np.abs(basis.eigenvalues / true - 1), time.perf_counter() - start


def separable():
    heading("separable", "case", "worst error", "estimate", "target", "seconds", "target")
    for name, options, true, tolerance, limit in [
        ("10-cube, 11 modes", {"box": 10}, cube(10, 11), 1e-6, 60),
        ("100-cube", {"box": 100}, cube(100, 1), 1e-6, 30),
        ("coupled oscillator, d = 6", *oscillator(6), 1e-4, 120),
    ]:
        basis, errors, seconds = measure(true, **options)
        row(
            name,
            *(f"{e:.1e}" for e in (errors.max(), basis.errors.max(), tolerance)),
            f"{seconds:.1f}",
            limit,
        )


def monte_carlo(dimensions):
    heading(
        "monte-carlo",
        "case",
        "error",
        "standard error",
        "estimate",
        "the paper",
        "the paper / ours",
        "seconds",
    )
    for dimension in dimensions:
        papers = PAPER_IN_TEN if dimension == 10 else [PAPER[dimension]]
        true = cube(dimension, len(papers))
        basis, errors, seconds = measure(true, box=dimension, method="monte-carlo")
        for k, paper in enumerate(papers):
            figures = errors[k], basis.standard_errors[k] / true[k], basis.errors[k], paper
            name = f"{dimension}-cube, mode {k + 1}"
            row(name, *(f"{e:.1e}" for e in figures), f"{paper / errors[k]:.0f}", f"{seconds:.1f}")


def scatter(builds=12):
    """Whole builds with different seeds, so the scatter includes that of the training."""
    settings = {"epochs": 500, "samples": 16384}
    bases = [basisgen.build(box=3, method="monte-carlo", settings=settings, seed=s) for s in range(builds)]
    spread = np.std([basis.eigenvalues[0] for basis in bases], ddof=1)
    stated = np.sqrt(np.mean([basis.standard_errors[0] ** 2 for basis in bases]))
    heading("The standard error of monte-carlo", "case", "scatter", "standard error", "ratio")
    row(f"3-cube, {builds} seeds of 500 steps", f"{spread:.1e}", f"{stated:.1e}", f"{spread / stated:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--dimensions", nargs="+", type=int, choices=range(1, 11), default=range(1, 11))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    for part in arguments.parts or PARTS:
        {
            "separable": separable,
            "monte-carlo": lambda: monte_carlo(arguments.dimensions),
            "scatter": scatter,
        }[part]()
