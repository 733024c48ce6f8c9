"""`basisgen build` on users' own meshes, beside LaPy and NGSolve. Every boundary is free.

python -m benchmarks.meshes [PART | FILE]...

The parts are surface, large, solid and million, which run by default; linear, a million unknowns at order 1,
which takes 15 GB; and factors, which needs `pip install cvxopt pypardiso`. A file is treated as the surface
is, with 100 modes. "Solving" is the time of the call, and "Process" adds the imports, and for us writing the
store.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import gmsh
import meshio
import numpy as np
from scipy.sparse import csc_array
from scipy.spatial import ConvexHull

import basisgen
from basisgen.fem.assembly import assemble
from basisgen.numerics.cholesky import Cholesky
from benchmarks.common import heading, row, whole_process
from benchmarks.parts import RIGID, STEEL, build_command
from benchmarks.peers import factors

VERTICES, MODES, FILE_MODES, SOLID_MODES = 30_000, 200, 100, 12
TURNS, LONG = 2, 25  # each contender's best turn counts, unless one takes it over so many seconds
MILLION = {1: 1.69, 2: 3.45}  # by order, the cell size that gives the drilled block a million unknowns
STEPS = 6  # of NGSolve's LOBPCG: the fewest that come within 1e-4 on a coarser mesh
COLUMNS = "Mesh", "Solver", "Solving, s", "Over the peer's", "Process, s", "Peak MB", "Estimate"


def folded_surface(folder: Path, count: int) -> Path:
    """A closed surface with folds, on unevenly spread vertices."""
    rng, index = np.random.default_rng(0), np.arange(count) + 0.5
    heights, turns = 1 - 2 * index / count, np.pi * (1 + 5**0.5) * index
    points = np.column_stack([*(np.sqrt(1 - heights**2) * [np.cos(turns), np.sin(turns)]), heights])
    points += 0.2 * np.sqrt(4 * np.pi / count) * rng.standard_normal(points.shape)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    rng = np.random.default_rng(1)  # the same folds for every count
    folds = np.sin(points @ rng.normal(0, 6, (3, 12)) + rng.uniform(0, 2 * np.pi, 12)).sum(axis=1)
    cells, path = ConvexHull(points).simplices, folder / f"{count:,} vertices.ply"
    meshio.write_points_cells(path, points * (1 + folds[:, None] / 24) * [70, 50, 40], {"triangle": cells})
    return path


def drilled_block(folder: Path, size: float = 4.6) -> Path:
    """In millimetres, and by default of about 100,000 tetrahedra. A stout part is the dearest to factor."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for option, value in (("General.Terminal", 0), ("Mesh.MeshSizeMax", size)):
        gmsh.option.setNumber(option, value)
    occ = gmsh.model.occ
    occ.cut([(3, occ.addBox(0, 0, 0, 200, 120, 100))], [(3, occ.addCylinder(120, 60, -1, 0, 0, 102, 30))])
    occ.synchronize()
    gmsh.model.mesh.generate(3)
    tags, points, _ = gmsh.model.mesh.getNodes()
    cells = np.searchsorted(np.sort(tags), gmsh.model.mesh.getElementsByType(4)[1]).reshape(-1, 4)
    gmsh.finalize()
    path = folder / f"{len(cells):,} tetrahedra.vtu"
    meshio.write_points_cells(path, points.reshape(-1, 3)[np.argsort(tags)], {"tetra": cells})
    return path


def ours(path: Path, folder: Path, modes: int, *options: object) -> tuple:
    return build_command(path, folder, "--modes", modes, *options)


def compare(path: Path, commands: dict[str, tuple], zeros: int = 1) -> None:
    """The first command is the peer's and the second ours, at one order. A third is our default."""
    runs: dict[str, list[dict]] = {name: [] for name in commands}
    for _ in range(TURNS):
        for name, command in commands.items():
            if not runs[name] or runs[name][0]["wall"] < LONG:
                runs[name].append(whole_process(*command))
    best = [min(own, key=lambda run: run["wall"]) for own in runs.values()]
    values = [np.array(run["eigenvalues"][zeros:]) for run in best]
    notes = ["", f"{np.abs(values[1] / values[0] - 1).max():.0e} from the peer"]
    if len(best) > 2:
        if (true := values[1] / values[2] - 1).min() > 1e-6:  # the default has a higher order
            ratios = best[1]["errors"][zeros:] / (true + best[2]["errors"][zeros:])
            notes[1] += f"; estimate / error {ratios.min():.2f} to {ratios.max():.2f}"
        notes.append(f"{'meets' if best[2]['converged'] else 'misses'} {best[2]['tolerance']:g}")
    for name, run, note in zip(commands, best, notes, strict=True):
        times = f"{run['seconds']:.1f}", f"{run['seconds'] / best[0]['seconds']:.2f}", f"{run['wall']:.1f}"
        estimate = f"{max(run['errors']):.1e}" if "errors" in run else ""
        row(
            f"{path.stem}, {len(run['eigenvalues'])} modes",
            name,
            *times,
            f"{run['megabytes']:.0f}",
            estimate,
            note,
        )


def beside_lapy(path: Path, folder: Path, modes: int, default: bool = True) -> None:
    own = partial(ours, path, folder, modes, "--neumann", "all")
    commands = {"LaPy": ("benchmarks.peers.shape_dna", path, modes), "`--order 1`": own("--order", 1)}
    compare(path, commands | ({"default": own()} if default else {}))


def beside_ngsolve(folder: Path) -> None:
    path = drilled_block(folder)
    own = partial(ours, path, folder, SOLID_MODES, *STEEL.split())
    peer = "benchmarks.peers.solid", path, SOLID_MODES, 1
    compare(path, {"NGSolve, order 1": peer, "`--order 1`": own("--order", 1), "default": own()}, RIGID)


def million(folder: Path) -> None:
    """At order 2, which is the default there."""
    path = drilled_block(folder, MILLION[2])
    peer = "benchmarks.peers.solid", path, SOLID_MODES, 2, STEPS
    compare(
        path, {"NGSolve, order 2": peer, "default": ours(path, folder, SOLID_MODES, *STEEL.split())}, RIGID
    )


def linear_million(folder: Path) -> None:
    """NGSolve has no multigrid below order 1 on one mesh, and would have to factor it."""
    path = drilled_block(folder, MILLION[1])
    run = whole_process(*ours(path, folder, SOLID_MODES, *STEEL.split(), "--order", 1))
    figures = f"{run['seconds']:.1f}", "", f"{run['wall']:.1f}", f"{run['megabytes']:.0f}"
    row(f"{path.stem}, {SOLID_MODES} modes", "`--order 1`", *figures, f"{max(run['errors']):.1e}", "")


def factorisations(folder: Path) -> None:
    """Of K + σM at order 1, ordering included; then 30 solves with 24 columns, as 200 modes take."""
    heading("Factorisations", "Mesh", "Library", "Factor, s", "Solves, s", "Both, s")
    elastic = {"operator": "elasticity", "young": 1, "poisson": 0.3}
    cases = [(folded_surface(folder, times * VERTICES), {}) for times in (1, 10)]
    for path, options in [*cases, (drilled_block(folder), elastic)]:
        model = basisgen.build(path, modes=1, order=1, neumann="all", **options)._model
        matrices = assemble(model.space, model.problem).shifted(1e-3)
        matrix = csc_array(model.space.operator(matrices))
        loads = np.random.default_rng(0).standard_normal((model.space.size, 24))
        for name, factor in {
            "ours": lambda _, m=matrices, s=model.space: Cholesky(s.connectivity, m).solve,
            "CHOLMOD": factors.cholmod,
            "PARDISO": factors.pardiso,
            "SuperLU": factors.superlu,
        }.items():
            try:
                factor(csc_array(np.eye(2))) if name != "ours" else None  # loads the library
            except ImportError:
                row(path.stem, name, "not installed", "", "")
                continue
            times = [time.perf_counter()]
            solve = factor(matrix)
            times.append(time.perf_counter())
            for _ in range(30):
                result = solve(loads)
            times.append(time.perf_counter())
            assert np.abs(matrix @ result - loads).max() < 1e-6
            row(path.stem, name, *(f"{seconds:.2f}" for seconds in (*np.diff(times), np.ptp(times))))


PARTS = {
    "surface": lambda folder: beside_lapy(folded_surface(folder, VERTICES), folder, MODES),
    "large": lambda folder: beside_lapy(folded_surface(folder, 10 * VERTICES), folder, MODES, default=False),
    "solid": beside_ngsolve,
    "million": million,
    "linear": linear_million,
    "factors": factorisations,
}

if __name__ == "__main__":
    chosen = sorted(
        sys.argv[1:] or ["surface", "large", "solid", "million"], key=lambda name: name == "factors"
    )
    if chosen != ["factors"]:
        heading("Users' meshes", *COLUMNS, "Eigenvalues")
    with tempfile.TemporaryDirectory() as scratch:
        for part in chosen:
            if part in PARTS:
                PARTS[part](Path(scratch))
            else:
                beside_lapy(Path(part).absolute(), Path(scratch), FILE_MODES)
