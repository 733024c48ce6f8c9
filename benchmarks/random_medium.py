"""A pressure drop across a log-normal medium on the unit square, against scikit-fem solving each sample.

python -m benchmarks.random_medium [--scale 0.1]

Both solve the same media. Their errors are measured on the first samples, against fine cubic elements, and
scikit-fem gets the quickest order and mesh that are as accurate. The two are timed in turns.
"""

import argparse
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import skfem
from scipy.linalg import solveh_banded
from skfem.helpers import dot, grad

import basisgen
import galerkin
from benchmarks.common import heading, row

SQUARE = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
Physical Curve("inlet") = {4}; Physical Curve("outlet") = {2}; Physical Surface("rock") = {1};
"""
CASES = (  # the law of log c, the modes, and whether the static correction is added
    ("matern(0.5, 2.5, 1)", 20, False),
    ("matern(0.3, 2.5, 1)", 40, False),
    ("matern(0.5, 2.5, 1)", 20, True),
)
TRIED = 60  # samples by which the errors are measured
TURNS = 5  # each is a whole run of ours, and a share of scikit-fem's samples
SHARE = 0.05  # of them, in each turn: its time is in proportion to their number
GRID = np.stack(np.meshgrid(*[(np.arange(41) + 0.5) / 41] * 2)).reshape(2, -1)  # where errors are measured
ELEMENTS = {1: skfem.ElementTriP1, 2: skfem.ElementTriP2, 3: skfem.ElementTriP3}
REFERENCE = (3, 20)  # its order, and its squares along a side
Solver = Callable[[np.ndarray], np.ndarray]


def peer(modes: basisgen.Basis, order: int, side: int) -> tuple[skfem.Basis, dict[str, Solver]]:
    """From a field's coefficients to the solution. What no sample changes is prepared once, untimed.

    "plain" is scikit-fem as its examples use it. "tuned" takes only its cell matrices, and adds them straight
    into a band for LAPACK.
    """
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side + 1)] * 2)
    basis = skfem.Basis(mesh, ELEMENTS[order](), intorder=2 * order)
    places = np.asarray(basis.global_coordinates())
    field, (x, y) = modes(places.reshape(2, -1).T), basis.doflocs.round(9)
    form = skfem.BilinearForm(lambda u, v, w: w.c * dot(grad(u), grad(v)))
    walls, free = (x == 0) * 1.0, np.lexsort((y, x))
    free = free[(x[free] > 0) & (x[free] < 1)]
    place = np.full(basis.N, -1)
    place[free] = np.arange(len(free))
    rows, columns = place[form.elemental(basis, c=np.ones(places.shape[1:])).indices]
    lower = (columns >= 0) & (rows >= columns)
    entries, width = ((rows - columns) * len(free) + columns)[lower], (rows - columns)[lower].max() + 1

    fixed = np.flatnonzero(place < 0)

    def plain(coefficients: np.ndarray) -> np.ndarray:
        matrix = form.assemble(basis, c=np.exp(coefficients @ field).reshape(places.shape[1:]))
        return skfem.solve(*skfem.condense(matrix, x=walls.copy(), D=fixed))

    def tuned(coefficients: np.ndarray) -> np.ndarray:
        parts = form.elemental(basis, c=np.exp(coefficients @ field).reshape(places.shape[1:]))
        band = np.bincount(entries, parts.data[lower], width * len(free)).reshape(width, -1)
        load = -np.bincount(parts.indices[0], parts.data * walls[parts.indices[1]])[free]
        solution = walls.copy()
        solution[free] = solveh_banded(band, load, lower=True, check_finite=False)
        return solution

    return basis, {"plain": plain, "tuned": tuned}


def on_grid(basis: skfem.Basis, solvers: dict[str, Solver], fields: np.ndarray) -> np.ndarray:
    return np.array([solvers["tuned"](each) for each in fields]) @ basis.probes(GRID).T


def timed(work: Callable[[Any], Any], items: Any) -> np.ndarray:
    """Seconds on the clock, and of the processors."""
    start = np.array([time.perf_counter(), time.process_time()])
    for item in items:
        work(item)
    return np.array([time.perf_counter(), time.process_time()]) - start


def compare(basis: basisgen.Basis, law: str, corrected: bool, samples: int) -> None:
    def ours(samples: int, estimate: bool = False, keep: bool = False) -> galerkin.Ensemble:
        problem: Any = {"boundary": "inlet=1", "coefficient": "exp(g)", "static_correction": corrected}
        return galerkin.sample(basis, samples, random={"g": law}, estimate=estimate, keep=keep, **problem)

    kept = ours(max(samples, TRIED), keep=True)
    assert kept.inputs is not None and kept._coefficients is not None
    fields = kept.inputs["g"]
    true = on_grid(*peer(basis, *REFERENCE), fields[:TRIED])

    def error(found: np.ndarray) -> float:
        return float(np.linalg.norm(found - true) / np.linalg.norm(true))

    target = error(kept._coefficients[:TRIED] @ kept._functions.sampled(basis._model.mesh, GRID.T)[..., 0])
    best: dict[str, tuple[float, str, float, Solver]] = {}
    for order in ELEMENTS:  # for each order the coarsest mesh that is as accurate, and of those the quickest
        for side in (*range(2, 12), *range(12, 37, 2)):
            elements, solvers = peer(basis, order, side)
            if (own := error(on_grid(elements, solvers, fields[:TRIED]))) <= 1.1 * target:
                for kind, solve in solvers.items():
                    seconds = min(timed(solve, fields[:TRIED])[1] for _ in range(3))
                    found = (seconds, f"P{order} on {2 * side**2} triangles", own, solve)
                    best[kind] = min(best.get(kind, found), found)
                break
    assert np.allclose(*(solve(fields[0]) for solve in solvers.values()))
    parts = fields[: TURNS * (each := max(1, round(SHARE * samples)))].reshape(TURNS, each, -1)
    turns = [
        [timed(ours, [samples]), *(timed(solve, part) * samples / each for *_, solve in best.values())]
        for part in parts
    ]
    mine, *theirs = np.median(turns, axis=0)
    checked = ours(samples, estimate=True)
    title = f"`{law}` in {len(basis)} modes{', with the static correction' * corrected}"
    row(title, f"galerkin, {os.cpu_count()} threads", f"{target:.1e}", f"{mine[0]:.2f}", 1, 1)
    row("", "and with its error estimate, which is", f"{checked.error:.1e}", f"{checked.seconds:.2f}", "", "")
    for (kind, (_, name, own, _)), seconds in zip(best.items(), theirs, strict=True):
        ratios = (f"{ratio:.0f}" for ratio in seconds / mine)
        row("", f"scikit-fem, {kind}, {name}", f"{own:.1e}", f"{seconds[0]:.1f}", *ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of samples")
    samples = round(10_000 * parser.parse_args().scale)
    warnings.simplefilter("ignore", basisgen.BasisWarning)
    heading(
        f"{samples:,} samples of a log-normal medium, without imports",
        *("log c", "Solver", "Error", "Seconds", "Time over ours", "Processor time over ours"),
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "square.geo")).write_text(SQUARE)
        for law, modes, corrected in CASES:
            basis = basisgen.build(path, modes=modes, method="fem", dirichlet=["inlet", "outlet"])
            compare(basis, law, corrected, samples)


if __name__ == "__main__":
    main()
