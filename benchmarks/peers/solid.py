"""NGSolve on a .vtu file, or Netgen's coarsest mesh of a STEP file: the free modes of steel. Prints JSON.

python -m benchmarks.peers.solid FILE MODES ORDER
"""

import json
import sys
import time

import ngsolve
import numpy as np
from netgen import meshing, occ
from ngsolve import Grad, InnerProduct, Sym, div, dx
from threadpoolctl import threadpool_limits

from benchmarks.peers import arpack
from benchmarks.peers.netgen import action

YOUNG, POISSON, DENSITY = 210e3, 0.3, 7.85e-9  # for millimetres


def _mesh(path: str, order: int) -> ngsolve.Mesh:
    if not path.endswith(".vtu"):
        mesh = ngsolve.Mesh(occ.OCCGeometry(path).GenerateMesh(curvaturesafety=1))
        mesh.Curve(order)
        return mesh
    import meshio  # here, so that it adds nothing to the time of a STEP file

    given, own = meshio.read(path), meshing.Mesh(dim=3)
    own.AddPoints(given.points)
    own.AddElements(
        dim=3, index=own.AddRegion("steel", dim=3), data=given.cells_dict["tetra"].astype(np.int32)
    )
    return ngsolve.Mesh(own)


def free_modes(path: str, modes: int, order: int) -> dict:
    ngsolve.ngsglobals.msg_level = 0
    shear, lame = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / (1 + POISSON) / (1 - 2 * POISSON)
    with ngsolve.TaskManager(), threadpool_limits(1, "blas"):
        mesh, start = _mesh(path, order), time.perf_counter()
        shift = 0.1 * YOUNG / DENSITY / (np.ptp(mesh.ngmesh.Coordinates(), axis=0) ** 2).sum()
        space = ngsolve.VectorH1(mesh, order=order)
        u, v = space.TnT()
        energy = 2 * shear * InnerProduct(Sym(Grad(u)), Sym(Grad(v))) + lame * div(u) * div(v)
        stiffness, mass = (
            ngsolve.BilinearForm(form * dx, symmetric=True).Assemble().mat
            for form in (energy + shift * DENSITY * u * v, DENSITY * u * v)
        )
        solve, weigh = (action(m, space) for m in (stiffness.Inverse(inverse="sparsecholesky"), mass))
        values = arpack(solve, weigh, space.ndof, modes, 1e-3, repeats=True)
    return {"eigenvalues": (values - shift).tolist(), "seconds": time.perf_counter() - start}


if __name__ == "__main__":
    print(json.dumps(free_modes(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))
