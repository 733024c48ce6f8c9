"""Moves a mesh onto another shape with the same entities, as a smooth function of that shape."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from basisgen.cad.shape import Shape
from basisgen.mesh import simplex
from basisgen.meshing.blending import directions
from basisgen.meshing.curving import Curved
from basisgen.meshing.untangle import quadratic_shapes
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

STIFFENING = 1.5  # small cells resist strain by this power of their size, and so move nearly rigidly
RANK_CUTOFF = 1e-6  # of the affine fit: held points in one plane say nothing of the motion across it
MISMATCH = 1e-4  # of the extent: a curve that ends farther from its vertex, past a CAD tolerance, is another


class Extension:
    """Continues a motion of the held unknowns into some cells, by a fixed linear map.

    The best affine fit is followed exactly, and the rest is harmonic in quadratic (or linear) elements.
    """

    def __init__(
        self, places: Array, unknowns: Array, nodes: Array, order: int, held: Array, rank: int
    ) -> None:
        """`places` holds 1, x, y and z in the quadratic unknowns. `unknowns` and `nodes` are by cell."""
        points, weights = simplex.rule(rank, 4)
        width = unknowns.shape[1] if order > 1 else rank + 1
        unknowns, slopes = unknowns[:, :width], quadratic_shapes(points)[1][..., :width]
        tangents = np.einsum("pan,cnx->cpax", simplex.shape_gradients(order, points), nodes - nodes[:, :1])
        metric = tangents @ tangents.swapaxes(2, 3)
        measures = np.sqrt(np.linalg.det(metric)) * weights
        ends = unknowns[:, list(combinations(range(rank + 1), 2))]
        lengths = np.linalg.norm(places[ends[..., 0]] - places[ends[..., 1]], axis=2)
        sizes = np.full(len(places), np.inf)
        np.minimum.at(sizes, ends, lengths[..., None])
        measures /= (sizes[unknowns[:, : rank + 1]] @ points.T) ** STIFFENING
        local = np.einsum("cp,pam,cpan->cmn", measures, slopes, np.linalg.inv(metric) @ slopes)
        rows, columns = np.repeat(unknowns, width, axis=1).ravel(), np.tile(unknowns, width).ravel()
        matrix = coo_array((local.ravel(), (rows, columns)), shape=(len(held), len(held))).tocsr()
        own = np.unique(unknowns)
        self.held, self.free = own[held[own]], own[~held[own]]
        self._coupling = matrix[self.free][:, self.held]
        solvable = len(self.free) and len(self.held)
        self._factors = splu(matrix[self.free][:, self.free].tocsc()) if solvable else None
        self._affine = places[self.free], places[self.held]
        self._fit = np.linalg.pinv(places[self.held], RANK_CUTOFF)

    def apply(self, motion: Array) -> None:
        """Sets the free unknowns' motion, in place."""
        if self._factors is not None:
            affine = self._fit @ motion[self.held]
            rest = motion[self.held] - self._affine[1] @ affine
            motion[self.free] = self._affine[0] @ affine - self._factors.solve(self._coupling @ rest)


class Motion:
    """Carries a mesh onto another shape with the same entities: curves, then surfaces, then volumes."""

    def __init__(self, reference: Curved) -> None:
        self.reference = reference
        shape, skeleton, order = reference.shape, reference.skeleton, reference.order
        self._count = count = len(skeleton.points)
        self._start = np.concatenate([skeleton.points, reference.bends])
        places = np.column_stack([self._start / shape.extent, np.arange(len(self._start)) < count])
        held, on_surfaces = skeleton.held([]), skeleton.unknowns(skeleton.triangles)
        self._surfaces: dict[int, Extension] = {}
        self._shares: dict[int, tuple[Array, Array]] = {}
        for tag in shape.tags[2]:
            rows = np.flatnonzero(skeleton.surfaces == tag)
            nodes = reference.triangles[rows]
            self._surfaces[tag] = Extension(places, on_surfaces[rows], nodes, order, held, 2)
            if tag in shape.curved_surfaces:
                own = np.unique(on_surfaces[rows])
                low, high = shape.surface_range(tag)
                parameters = shape.nearest(tag, np.concatenate([skeleton.points, reference.middles])[own])[1]
                self._shares[tag] = own, (parameters - low) / (high - low)
        self._volume = None
        if skeleton.dimension == 3:
            held, unknowns = skeleton.held(shape.tags[2]), skeleton.unknowns(skeleton.cells)
            self._volume = Extension(places, unknowns, reference.nodes, order, held, 3)

    def onto(self, shape: Shape) -> Curved:
        skeleton, order, count = self.reference.skeleton, self.reference.order, self._count
        motion = np.zeros_like(self._start)
        along = shape.on_curves(skeleton.curves, skeleton.spans @ [[1, 0, 0.5], [0, 1, 0.5]])
        motion[skeleton.lines] = along[:, :2] - skeleton.points[skeleton.lines]
        vertices, tags = skeleton.corners.T
        motion[vertices] = shape.points(tags) - skeleton.points[vertices]
        ends = (skeleton.points + motion[:count])[skeleton.lines]
        if np.abs(ends - along[:, :2]).max() > MISMATCH * shape.extent:
            raise InputError(f"{shape.name} numbers its curves differently. Narrow the range.")
        edges = count + skeleton.line_edges
        motion[edges] = along[:, 2] - along[:, :2].mean(axis=1) - self._start[edges]
        for tag, extension in self._surfaces.items():
            if tag in self._shares:
                self._slide(shape, tag, motion)
            else:
                extension.apply(motion)
            if tag in self._shares or tag in shape.curved_surfaces:
                self._project(shape, tag, motion)
        if self._volume is not None:
            self._volume.apply(motion)
        return Curved(shape, skeleton.moved(motion), order)

    def _slide(self, shape: Shape, tag: int, motion: Array) -> None:
        """To the same shares of a curved surface's parameters, corrected so as to meet its curves."""
        (own, shares), extension = self._shares[tag], self._surfaces[tag]
        low, high = shape.surface_range(tag)
        places = np.zeros_like(motion)
        places[own] = shape.on_surface(tag, low + shares * (high - low))
        guess = self._motion_to(places)
        correction = motion - guess
        extension.apply(correction)
        motion[extension.free] = (guess + correction)[extension.free]

    def _project(self, shape: Shape, tag: int, motion: Array) -> None:
        free = self._surfaces[tag].free
        if len(free):
            places = self._start + motion
            places[self._count :] += places[self.reference.skeleton.edges].mean(axis=1)
            places[free] = shape.nearest(tag, places[free])[0]
            motion[free] = self._motion_to(places)[free]

    def _motion_to(self, places: Array) -> Array:
        """From where the vertices and the edges' middles are to be."""
        motion = places - self._start
        motion[self._count :] -= places[self.reference.skeleton.edges].mean(axis=1)
        return motion

    def is_upright(self, curved: Curved) -> bool:
        """Whether no straight line or flat triangle has turned over, which its own map cannot show."""
        skeleton = curved.skeleton
        if skeleton.dimension == 3:
            return True
        centre = np.full((1, skeleton.dimension + 1), 1 / (skeleton.dimension + 1))
        slopes = simplex.shape_gradients(curved.order, centre)[0]
        before, after = directions(slopes @ self.reference.nodes), directions(slopes @ curved.nodes)
        flipped = np.einsum("cx,cx->c", before, after) <= 0
        bent = curved.shape.curved_curves if skeleton.dimension == 1 else curved.shape.curved_surfaces
        return not (flipped & ~np.isin(skeleton.regions, bent)).any()
