"""scikit-fem: curved quadratic elements on a graded gmsh mesh, and SuperLU's symmetric mode."""

import gmsh
import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

from benchmarks.common import DOMAINS
from benchmarks.peers import arpack

ORDERS = {"semicircle": (2,), "l_shape": (2,), "ball": (2,)}


def _mesh(domain: str, size: float) -> skfem.Mesh:
    dimension = 3 if domain == "ball" else 2
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(DOMAINS / f"{domain}.geo"))
    for option in "ExtendFromBoundary", "FromPoints":
        gmsh.option.setNumber(f"Mesh.MeshSize{option}", 0)
    field = gmsh.model.mesh.field.add("MathEval")
    grading = "Min(1, 0.0001 + 1.5 * (x^2 + y^2)^0.37)" if domain == "l_shape" else "1"
    gmsh.model.mesh.field.setString(field, "F", f"{size} * {grading}")
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    gmsh.model.mesh.generate(dimension)
    gmsh.model.mesh.setOrder(2)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    nodes = gmsh.model.mesh.getElements(dimension)[2][0].reshape(-1, 6 if dimension == 2 else 10)
    gmsh.finalize()
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    used, cells = np.unique(nodes, return_inverse=True)
    points, cells = points[used, :dimension].T.copy(), cells.reshape(nodes.shape).T.copy()
    return (
        skfem.MeshTri2(points, cells) if dimension == 2 else skfem.MeshTet2(points, cells[[*range(8), 9, 8]])
    )


def eigenvalues(domain: str, modes: int, target: float, order: int, size: float) -> np.ndarray:
    space = skfem.Basis(
        _mesh(domain, size), skfem.ElementTetP2() if domain == "ball" else skfem.ElementTriP2()
    )
    stiffness, masses = skfem.condense(
        laplace.assemble(space), mass.assemble(space), D=space.get_dofs(), expand=False
    )
    factor = splu(stiffness.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return arpack(factor.solve, masses.dot, masses.shape[0], modes, target, domain == "ball")
