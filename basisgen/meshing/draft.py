"""From a mesh in gmsh's three coordinates to a Mesh in the fewest that hold it."""

from dataclasses import dataclass, replace

import numpy as np

from basisgen.mesh.domain import Group
from basisgen.mesh.mesh import Frame, Mesh
from basisgen.meshing.curving import Curved
from basisgen.meshing.pinches import part_vertices
from basisgen.meshing.skeleton import find_facets
from basisgen.support.arrays import Array

FLAT = 1e-7  # of the domain's size; a ripple changes eigenvalues by its square
ROUNDING = 4e-15  # of a coordinate's size: some twenty units in its last place


def facet_labels(cells: Array, walls: Array, labels: Array) -> Array:
    """(cell, facet): the label of the wall that each facet is, or 0."""
    result, near = np.zeros_like(cells), np.isin(cells, walls).sum(axis=1) >= walls.shape[1]
    if near.any():
        result[near] = np.append(labels, 0)[find_facets(walls, cells[near])]
    return result


@dataclass(frozen=True, eq=False)
class Draft:
    """As a Mesh, but vertex numbers may have gaps, and nodes are three coordinates from `origin`."""

    cells: Array
    nodes: Array
    order: int
    regions: Array
    facets: Array
    distortion: Array
    origin: Array
    groups: list[Group]

    @staticmethod
    def of(curved: Curved, factor: float) -> "Draft":
        """`factor` is gmsh's lengths over the user's."""
        skeleton, shape = curved.skeleton, curved.shape
        walls, tags = skeleton.walls
        shift = 1 - int(tags.min(initial=1))  # an entity may have the tag 0, which a label cannot be
        groups = [
            replace(g, labels=tuple(tag + shift for tag in g.labels if tag + shift > 0))
            if g.dimension == shape.dimension - 1
            else g
            for g in shape.groups
        ]
        facets = facet_labels(skeleton.cells, walls, tags + shift)
        nodes, origin = curved.nodes / factor, shape.origin / factor
        cells, regions = skeleton.cells, skeleton.regions
        return Draft(cells, nodes, curved.order, regions, facets, curved.distortion, origin, groups)

    def frame(self, rounding: float = 0.0) -> Frame:
        """`rounding` is how far a short floating type may have moved the nodes."""
        points = self.nodes.reshape(-1, 3)
        low, high = points.min(axis=0), points.max(axis=0)
        centre, size = self.origin + (low + high) / 2, float((high - low).max())
        tolerance = FLAT * size + ROUNDING * np.abs(centre).max() + rounding
        users = int(np.flatnonzero(np.abs(centre) + high - low > FLAT * size).max()) + 1
        spread = (points - points.mean(axis=0))[:, :users]
        directions = np.linalg.svd(np.linalg.qr(spread, mode="r"))[2]
        directions = directions[np.abs(spread @ directions.T).max(axis=0) > tolerance]
        varying = np.flatnonzero((high - low)[:users] > tolerance)
        if len(directions) == users or len(directions) < self.cells.shape[1] - 1:
            return Frame(centre[:users], np.eye(users))
        if len(varying) == len(directions):
            return Frame(centre[:users], np.eye(users)[varying])
        # The user's own axes, laid onto the line or plane, do not depend on how the mesh is spread in it.
        shadows = directions.T @ directions
        nearest = np.sort(np.argsort(-shadows.diagonal().round(6), kind="stable")[: len(directions)])
        axes, signs = np.linalg.qr(shadows[:, nearest])
        axes = (axes * np.sign(signs.diagonal())).T
        local = spread @ axes.T
        middle = (local.min(axis=0) + local.max(axis=0)) / 2
        return Frame((self.origin + points.mean(axis=0))[:users] + middle @ axes, axes)

    def offsets(self, frame: Frame) -> Array:
        """The nodes, less the frame's origin: (cell, node, 3)."""
        return self.nodes + (self.origin - np.pad(frame.origin, (0, 3 - len(frame.origin))))

    def to_mesh(self, frame: Frame) -> Mesh:
        cells = (np.cumsum(np.bincount(self.cells.ravel()) > 0) - 1)[self.cells]
        nodes = self.offsets(frame)[..., : len(frame.origin)] @ frame.axes.T
        mesh = Mesh(cells, nodes, self.order, self.regions, self.facets, self.distortion, frame)
        return part_vertices(mesh)
