"""NGSolve on a .vtu file, or Netgen's coarsest mesh of a STEP file: the free modes of steel. Prints JSON.

python -m benchmarks.peers.solid FILE MODES ORDER [STEPS]

With STEPS it takes that many of its LOBPCG, with its multigrid, in place of ARPACK on a factor.
"""

import json
import sys
import time

import ngsolve
import numpy as np
from netgen import meshing, occ
from ngsolve import Grad, InnerProduct, Sym, Trace, div, dx
from ngsolve.eigenvalues import LOBPCG
from threadpoolctl import threadpool_limits

from benchmarks.peers import arpack
from benchmarks.peers.netgen import action

YOUNG, POISSON, DENSITY = 210e3, 0.3, 7.85e-9  # for millimetres
GUARDS = 2  # modes beyond those that are wanted, so that the last converges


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


def free_modes(path: str, modes: int, order: int, steps: int = 0) -> dict:
    ngsolve.ngsglobals.msg_level = 0
    shear, lame = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / (1 + POISSON) / (1 - 2 * POISSON)
    with ngsolve.TaskManager(), threadpool_limits(1, "blas"):
        mesh, start = _mesh(path, order), time.perf_counter()
        shift = 0.1 * YOUNG / DENSITY / (np.ptp(mesh.ngmesh.Coordinates(), axis=0) ** 2).sum()
        # Its multigrid has a coarse level of order 1 only on the first of these.
        space = ngsolve.H1(mesh, order=order, dim=3) if steps else ngsolve.VectorH1(mesh, order=order)
        u, v = space.TnT()
        spread = Trace(Grad(u)) * Trace(Grad(v)) if steps else div(u) * div(v)
        energy, inertia = (
            2 * shear * InnerProduct(Sym(Grad(u)), Sym(Grad(v))) + lame * spread,
            DENSITY * u * v,
        )
        forms = [
            ngsolve.BilinearForm(form * dx, symmetric=True) for form in (energy + shift * inertia, inertia)
        ]
        cycle = ngsolve.Preconditioner(forms[0], "multigrid", inverse="sparsecholesky") if steps else None
        stiffness, mass = (form.Assemble().mat for form in forms)
        if steps:
            found, _ = LOBPCG(stiffness, mass, cycle.mat, modes + GUARDS, steps, printrates=False)
            values = np.array(found)[:modes]
        else:
            solve, weigh = (action(m, space) for m in (stiffness.Inverse(inverse="sparsecholesky"), mass))
            values = arpack(solve, weigh, space.ndof, modes, 1e-3, repeats=True)
    return {"eigenvalues": (values - shift).tolist(), "seconds": time.perf_counter() - start}


if __name__ == "__main__":
    print(json.dumps(free_modes(sys.argv[1], *map(int, sys.argv[2:]))))
