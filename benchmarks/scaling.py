"""Ten times the modes, the quadrature points and the evaluation points; and the Gram products' rate.

python -m benchmarks.scaling
"""

import json
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np

import basisgen
from basisgen.mesh.quadrature import quadrature
from basisgen.mesh.refine import Refinement
from basisgen.networks.pencil import Pencil
from benchmarks.common import DOMAINS, heading, row, whole_process

SEMICIRCLE = DOMAINS / "semicircle.geo"


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def modes(count: int) -> float:
    return seconds(lambda: basisgen.build(SEMICIRCLE, modes=count))


def evaluation_points(count: int) -> float:
    basis, points = basisgen.build(SEMICIRCLE), np.random.default_rng(0).uniform(0, 0.7, (count, 2))
    return seconds(lambda: basis(points))


def quadrature_points(count: int) -> float:
    """The Gram matrices of a network of 301 features with a written envelope, on ever smaller cells."""
    model = basisgen.build(SEMICIRCLE, envelope="y*(1-x^2-y^2)", settings={"width": 301, "epochs": 0})._model
    refinement = Refinement.of(model.mesh)
    while 100 * len(refinement.mesh.cells) < count:
        cells = len(refinement.mesh.cells)
        refinement = refinement.bisect(np.arange(cells) < (count // 100 - cells) // 3 + 1, long=1)
    rule = quadrature(refinement.mesh, 22).take(slice(count // 100))  # 96 points a cell
    pencil = Pencil(model.problem, [rule], model.modes.envelopes, len(model.modes.coefficients), "cpu")
    return seconds(lambda: pencil.matrices(model.modes.network.arrays["frequencies"]))


def gram_rate() -> None:
    """A symmetric product of W functions at Q points needs Q·W² operations, half of a general one's."""
    square = np.random.default_rng(0).random((2000, 2000))
    peak = 2 * 2000**3 / seconds(lambda: square @ square, 5)
    heading(
        f"Gram products, beside numpy's matrix product at {peak / 1e9:.0f} GFLOP/s",
        "Modes",
        "Features",
        "Points",
        "Share of that rate",
    )
    for count in 15, 100, 300:
        model = basisgen.build(SEMICIRCLE, modes=count)._model
        rule, width = quadrature(model.mesh, 2 * model.order), len(model.modes.coefficients)
        pencil = Pencil(model.problem, [rule], model.modes.envelopes, width, "cpu")
        network = model.modes.network.arrays["frequencies"]
        rate = 3 * len(rule) * width**2 / seconds(lambda: pencil.matrices(network), 5)  # noqa: B023
        row(count, width, f"{len(rule):,}", f"{rate / peak:.0%}")


SIZES = {modes: 30, quadrature_points: 50_000, evaluation_points: 100_000}


def main() -> None:
    heading(
        "Ten times the size", "What", "From", "Seconds", "Ten times: seconds", "Peak MB", "Ten times: peak MB"
    )
    for work, size in SIZES.items():
        runs = [whole_process("benchmarks.scaling", work.__name__, count) for count in (size, 10 * size)]
        figures = [f"{run['seconds']:.2f}" for run in runs] + [f"{run['megabytes']:.0f}" for run in runs]
        row(work.__name__.replace("_", " "), f"{size:,}", *figures)
    gram_rate()


if __name__ == "__main__":
    warnings.simplefilter("ignore", basisgen.BasisWarning)
    if sys.argv[1:]:
        work = next(work for work in SIZES if work.__name__ == sys.argv[1])
        print(json.dumps({"seconds": work(int(sys.argv[2]))}))
    else:
        main()
