"""The parts into which a material's expression divides a mesh, where its jumps lie along facets."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from basisgen.arrays import Array
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import in_every_cell
from basisgen.materials import Material

INSET = 1e-7  # barycentric


def parts(material: Material, mesh: Mesh) -> Array:
    """(cell,): equal where cells are joined by facets across which the material is continuous."""
    sides = mesh.dimension + 1
    middles = np.where(np.eye(sides), INSET, (1 - INSET) / mesh.dimension)
    values = material.unchecked(in_every_cell(mesh, middles))
    one, other = mesh.shared_facets
    jump = np.abs(values[one] - values[other]) > 0.01 * np.abs(values[one])
    if not jump.any():
        return np.zeros(len(mesh.cells), dtype=int)
    joins = np.ones((~jump).sum()), (one[~jump] // sides, other[~jump] // sides)
    return connected_components(coo_array(joins, shape=(len(mesh.cells),) * 2), directed=False)[1]
