"""LaPy on a mesh file of triangles or tetrahedra, as its manual shows. Prints JSON.

python -m benchmarks.peers.shape_dna FILE MODES
"""

import json
import sys
import time

import lapy
import meshio


def free_modes(path: str, modes: int) -> dict:
    mesh = meshio.read(path)
    cells, points, start = mesh.cells_dict, mesh.points.astype(float), time.perf_counter()
    shape = (
        lapy.TetMesh(points, cells["tetra"]) if "tetra" in cells else lapy.TriaMesh(points, cells["triangle"])
    )
    values, _ = lapy.Solver(shape).eigs(k=modes)
    return {"eigenvalues": values.tolist(), "seconds": time.perf_counter() - start}


if __name__ == "__main__":
    print(json.dumps(free_modes(sys.argv[1], int(sys.argv[2]))))
