"""`basisgen build` at its defaults on parts and busy shapes, beside NGSolve. Times are whole processes'.

python -m benchmarks.parts [FILE...]

A .geo, .step or .stp solid is free steel in millimetres. Anything else has the Laplacian's fixed modes.
With files, only those run.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import basisgen
from benchmarks.common import DOMAINS, ROOT, heading, row, whole_process
from benchmarks.peers.solid import DENSITY, POISSON, YOUNG

SHAPES = [DOMAINS / "bracket.geo", *sorted((ROOT / "benchmarks" / "shapes").glob("*.geo"))]
MODES, RIGID, ORDER = 12, 6, 5
STEEL = f"--operator elasticity --young {YOUNG} --poisson {POISSON} --density {DENSITY} --neumann all"
TURNS = 2  # each contender's best time counts, unless one turn takes it over 25 s
TO_STEP = "import gmsh, sys; gmsh.initialize(); gmsh.open(sys.argv[1]); gmsh.write(sys.argv[2])"


def build_command(path: Path, folder: Path, *options: object) -> tuple:
    return "basisgen", "build", path, *options, "-o", folder / "basis.zarr", "--force", "--json"


def worst_estimate(run: dict) -> str:
    return f"{max(run['errors']):.1e}" + " (missed)" * (not run["converged"])


def compare(path: Path, folder: Path) -> None:
    solid = path.suffix.lower() in (".geo", ".step", ".stp") and basisgen.inspect(path)["dimension"] == 3
    options = [*STEEL.split(), "--modes", MODES] * solid
    commands = [build_command(path, folder, *options)]
    if solid:
        step = folder / "part.step" if path.suffix.lower() == ".geo" else path
        if step is not path:
            subprocess.run([sys.executable, "-c", TO_STEP, path, step], check=True, capture_output=True)
        commands.append(("benchmarks.peers.solid", step, MODES, ORDER))
    runs: list[list[dict]] = [[], []]
    for _ in range(TURNS):
        for own, command in zip(runs, commands, strict=False):
            if not own or 0 < own[0]["wall"] < 25:
                try:
                    own.append(whole_process(*command))
                except subprocess.CalledProcessError:
                    own.append({"wall": 0})
    ours, peer = (min(own, key=lambda run: run["wall"], default={"wall": 0}) for own in runs)
    if not ours["wall"]:
        return row(path.name, "failed", *[""] * 6)
    beside = ["failed" * solid, "", ""]
    if peer["wall"]:
        gaps = np.divide(peer["eigenvalues"][RIGID:], ours["eigenvalues"][RIGID:]) - 1
        beside = [
            f"{peer['wall']:.1f}",
            f"{gaps.min():+.0e} to {gaps.max():+.0e}",
            f"{ours['wall'] / peer['wall']:.2f}",
        ]
    estimate = worst_estimate(ours)
    row(path.name, ours["method"], estimate, f"{ours['wall']:.1f}", f"{ours['megabytes']:.0f}", *beside)


def beside_fem(path: Path, folder: Path, *options: object) -> None:
    """The better of two turns each."""
    commands = [build_command(path, folder, *options, "--method", method) for method in ("fem", "block")]
    turns = [[whole_process(*command) for command in commands] for _ in range(TURNS)]
    runs = [min(own, key=lambda run: run["wall"]) for own in zip(*turns, strict=True)]
    for run in runs:
        times = f"{run['wall']:.1f}", f"{run['wall'] / runs[0]['wall']:.2f}"
        row(
            f"{path.name}, {len(run['errors'])} modes",
            run["method"],
            worst_estimate(run),
            *times,
            f"{run['megabytes']:.0f}",
        )


if __name__ == "__main__":
    columns = "Method", "Estimate", "Seconds", "Peak MB", "NGSolve, seconds", "NGSolve over ours − 1", "Ratio"
    heading("Parts and busy shapes", "File", *columns)
    with tempfile.TemporaryDirectory() as scratch:
        for file in [Path(name).absolute() for name in sys.argv[1:]] or SHAPES:
            compare(file, Path(scratch))
        if not sys.argv[1:]:
            heading("The network on parts", "File", "Method", "Estimate", "Seconds", "Over fem's", "Peak MB")
            beside_fem(DOMAINS / "bracket.geo", Path(scratch), *STEEL.split(), "--modes", 16)
            beside_fem(ROOT / "benchmarks" / "shapes" / "comb.geo", Path(scratch))
