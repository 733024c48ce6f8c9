"""The processor time to read, check and repair meshes of about two million cells."""

import tempfile
import time
import warnings
from itertools import permutations
from pathlib import Path

import meshio
import numpy as np

from basisgen.meshing.reader import read_domain


def cube(dimension, steps):
    lattice = np.indices([steps + 1] * dimension).reshape(dimension, -1).T
    strides = (steps + 1) ** np.arange(dimension)[::-1]
    walks = np.array([np.cumsum([0, *turns]) for turns in permutations(strides)])
    origins = np.flatnonzero(lattice.max(axis=1) < steps)
    return lattice / steps, (origins[:, None, None] + walks).reshape(-1, dimension + 1).astype(np.int32)


def report(what, mesh):
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        read_domain(mesh)
    print(f"| {what} | {time.process_time() - began:.1f} |", flush=True)


def main():
    print("| Mesh | Seconds |\n| --- | --- |")
    report("Tetrahedra, as arrays", cube(3, 70))
    points, cells = cube(2, 1000)
    points = np.column_stack([points, points[:, 0] ** 2])
    report("A curved surface, as arrays", (points, cells))
    loose = points[cells.ravel()], np.arange(cells.size).reshape(-1, 3)
    report("The same, with every vertex repeated", loose)
    for suffix, kind in {"ply": "binary", "vtu": "binary", "off": "text", "obj": "text"}.items():
        with tempfile.TemporaryDirectory() as folder:
            meshio.write_points_cells(path := Path(folder, f"surface.{suffix}"), points, {"triangle": cells})
            report(f"The same, as {kind} `.{suffix}`", path)


if __name__ == "__main__":
    main()
