"""Rigid turns of a solid's curved cells, which are polynomials of the cells' own order.

Elements of a lower order cannot turn without strain. In a slender part, whose modes are nearly all turning,
that stiffens them far more than their top degrees show.
"""

import numpy as np

from basisgen.fem.assembly import System
from basisgen.fem.space import Space
from basisgen.mesh import simplex
from basisgen.support.arrays import Array


def turns(space: Space) -> Array:
    """(cell, local value, axis): the turn about each axis through vertex 0, at the cell's order."""
    mesh, places = space.mesh, simplex.nodes(3, space.order)
    points = np.empty((len(mesh.cells), len(places), 3))
    for order in np.unique(space.orders).tolist():
        table = simplex.shapes(order, places) @ simplex.shapes(mesh.order, simplex.nodes(3, order))
        points[space.orders == order] = table @ (mesh.nodes - mesh.corners[:, :1])[space.orders == order]
    return space.from_nodes(np.cross(points[:, :, None], np.eye(3)).reshape(len(points), -1, 3))


def strain_of_turning(system: System, turned: Array, local: Array) -> Array:
    """(cell, mode): the energy of each mode's turn there. The vertices' values come first in a cell."""
    moves = local[:, 3:12] - np.tile(local[:, :3], (1, 3, 1))
    angles = np.linalg.pinv(turned[:, 3:12], rcond=1e-3) @ moves
    energies = turned.swapaxes(1, 2) @ (system.stiffness @ turned)
    too_low = system.space.orders < system.space.mesh.order
    return np.einsum("cam,cab,cbm->cm", angles, energies, angles).clip(0) * too_low[:, None]
