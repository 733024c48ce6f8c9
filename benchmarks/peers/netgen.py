"""NGSolve: curved high-order elements, geometric refinement at the corner, its own sparse Cholesky."""

from contextlib import nullcontext
from functools import cache, partial

import ngsolve
import numpy as np
from netgen import occ
from ngsolve import dx, grad

from benchmarks.peers import arpack

ORDERS = {"semicircle": (4, 8, 11, 14, 17), "l_shape": (4, 6, 8), "ball": (4, 6, 8)}


def _mesh(domain: str, target: float, order: int, size: float) -> ngsolve.Mesh:
    if domain == "ball":
        geometry = occ.OCCGeometry(occ.Sphere((0, 0, 0), 1))
    elif domain == "semicircle":
        face = occ.WorkPlane().MoveTo(-1, 0).LineTo(1, 0).Direction(0, 1).Arc(1, 180).Face()
        geometry = occ.OCCGeometry(face, dim=2)
    else:
        plane = occ.WorkPlane().MoveTo(0, 0)
        for corner in (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1):
            plane = plane.LineTo(*corner)
        face = plane.Close().Face()
        for vertex in face.vertices:
            vertex.hpref = float(vertex.p.x == vertex.p.y == 0)
        geometry = occ.OCCGeometry(face, dim=2)
    mesh = ngsolve.Mesh(geometry.GenerateMesh(maxh=size, curvaturesafety=1))
    if domain == "l_shape":
        mesh.RefineHP(int(np.ceil(np.log(target / 4e-3) / np.log(0.2 ** (4 / 3)))), factor=0.2)
    else:
        mesh.Curve(min(order, 9))
    return mesh


def eigenvalues(domain: str, modes: int, target: float, order: int, size: float) -> np.ndarray:
    return _solve(lambda: _mesh(domain, target, order, size), modes, target, order)


def annulus(
    values, modes: int, target: float, order: int, size: float, safety: float, threads: bool
) -> np.ndarray:
    def mesh() -> ngsolve.Mesh:
        ring = occ.Circle((0, 0), 1).Face() - occ.Circle((0, 0), values[0]).Face()
        result = ngsolve.Mesh(occ.OCCGeometry(ring, dim=2).GenerateMesh(maxh=size, curvaturesafety=safety))
        result.Curve(order)
        return result

    return _solve(mesh, modes, target, order, threads)


def _graded(shape, size: float, layers: int, is_singular) -> ngsolve.Mesh:
    for vertex in shape.vertices:
        vertex.hpref = float(is_singular(vertex.p))
    mesh = ngsolve.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=size))
    if layers:
        mesh.RefineHP(layers, factor=0.2)
    return mesh


@cache
def _blocks(size: float, layers: int) -> ngsolve.Mesh:
    faces = [occ.MoveTo(k % 3 / 3, k // 3 / 3).Rectangle(1 / 3, 1 / 3).Face() for k in range(9)]
    for number, face in enumerate(faces):
        face.name = f"b{number}"
    shape = occ.Glue(faces)
    for edge in shape.edges:
        edge.name = "wall" if max(abs(edge.center.x - 0.5), abs(edge.center.y - 0.5)) > 0.49 else "inner"
    return _graded(shape, size, layers, lambda p: 0.1 < p.x < 0.9 and 0.1 < p.y < 0.9)


def blocks(values, modes: int, target: float, order: int, size: float, layers: int, threads: bool):
    """One mesh serves every member."""
    mesh = _blocks(size, layers)
    coefficient = mesh.MaterialCF({f"b{number}": float(value) for number, value in enumerate(values)})
    return _solve(lambda: mesh, modes, target, order, threads, coefficient, "wall")


def profile(values, modes: int, target: float, order: int, size: float, layers: int, threads: bool):
    length, plane = (len(values) - 1) / 2, occ.WorkPlane().MoveTo(0, 0)
    for corner in (length, 0), *[(number / 2, height) for number, height in enumerate(values)][::-1]:
        plane = plane.LineTo(*corner)
    mesh = partial(_graded, plane.Close().Face(), size, layers, lambda p: 0.1 < p.x < length - 0.1)
    return _solve(mesh, modes, target, order, threads)


def _solve(
    mesh, modes: int, target: float, order: int, threads: bool = True, c=1, fixed: str = ".*"
) -> np.ndarray:
    ngsolve.ngsglobals.msg_level = 0
    with ngsolve.TaskManager() if threads else nullcontext():
        space = ngsolve.H1(mesh(), order=order, dirichlet=fixed)
        u, v = space.TnT()
        stiffness = ngsolve.BilinearForm(c * grad(u) * grad(v) * dx(bonus_intorder=2)).Assemble().mat
        mass = ngsolve.BilinearForm(u * v * dx(bonus_intorder=2)).Assemble().mat
        inverse = stiffness.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    size = space.FreeDofs().NumSet()
    return arpack(action(inverse, space), action(mass, space), size, modes, target, space.mesh.dim == 3)


def action(matrix, space):
    """A matrix as a function of numpy vectors, on the free unknowns."""
    free = np.flatnonzero(space.FreeDofs())
    given, found = (ngsolve.GridFunction(space).vec.CreateVector() for _ in range(2))
    given[:] = 0

    def apply(vector):
        given.FV().NumPy()[free] = vector
        matrix.Mult(given, found)
        return found.FV().NumPy()[free]

    return apply
