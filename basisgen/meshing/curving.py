"""Bends a straight mesh onto its shape: edges first, then faces, then cells, each blended from the last."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from basisgen.cad.shape import Shape
from basisgen.mesh import simplex
from basisgen.mesh.mesh import find_rows, parts_of
from basisgen.meshing.blending import blend, directions, evenness, inner_nodes, raising
from basisgen.meshing.skeleton import Skeleton
from basisgen.support.arrays import Array

CUSP = 0.02  # a face less even than this ends in a cusp; within a CAD file's tolerance, its curves may cross
MIDWAY = 4  # the order that is projected onto a surface first, so that the final one starts close to it
SMOOTH_GAP, RIPPLE = 2, 0.2  # weights in `_face_gaps`: ripples nearly cancel in an eigenvalue
FIRST_STRAIGHTENING = 0.02  # of an edge's bulge; it then doubles, so little more is given up than must be


@dataclass(frozen=True, eq=False)
class Curved:
    shape: Shape
    skeleton: Skeleton
    order: int

    @cached_property
    def _arcs(self) -> Array:
        """The lines that are not straight."""
        return np.flatnonzero(np.isin(self.skeleton.curves, self.shape.curved_curves))

    @cached_property
    def _shells(self) -> Array:
        """The triangles that are not flat."""
        return np.flatnonzero(np.isin(self.skeleton.surfaces, self.shape.curved_surfaces))

    def _on_arcs(self, places: Array) -> Array:
        """A CAD file's curves may end a little off their vertices, so they are shifted to meet them."""
        skeleton, arcs = self.skeleton, self._arcs
        shares = skeleton.spans[arcs] @ np.concatenate([np.eye(2), places]).T
        points = self.shape.on_curves(skeleton.curves[arcs], shares)
        return points[:, 2:] + places @ (skeleton.points[skeleton.lines[arcs]] - points[:, :2])

    @cached_property
    def edges(self) -> Array:
        """(edge, node, 3)"""
        skeleton, places = self.skeleton, simplex.nodes(1, self.order)
        ends = skeleton.points[skeleton.edges]
        nodes = places @ ends
        if self.order == 1:
            return nodes
        if skeleton.bends is not None:
            nodes += 4 * places.prod(axis=1)[:, None] * skeleton.bends[:, None]
        nodes[skeleton.line_edges[self._arcs], 1:-1] = self._on_arcs(places[1:-1])
        edges, tags = skeleton.edge_surfaces
        curved = np.isin(tags, self.shape.curved_surfaces)
        if curved.any():
            # A chord's projection is far from a polynomial; that of a close curve of lower order is near one.
            edges, tags = edges[curved], tags[curved]
            current, order = ends[edges], 1
            for higher in sorted({2, min(MIDWAY, self.order), self.order}):
                current, order = raising(1, order, higher) @ current, higher
                current[:, 1:-1] = self.shape.project(tags, current[:, 1:-1])
            nodes[edges] = current
        return nodes

    @cached_property
    def middles(self) -> Array:
        """(edge, 3)"""
        return (simplex.shapes(self.order, np.array([[0.5, 0.5]])) @ self.edges)[:, 0]

    @property
    def bends(self) -> Array:
        """(edge, 3): from the middle of its chord to its own."""
        return self.middles - self.skeleton.points[self.skeleton.edges].mean(axis=1)

    @cached_property
    def _faces(self) -> tuple[Array, Array]:
        if self.skeleton.dimension == 2:
            return self.skeleton.cells, np.arange(len(self.skeleton.cells))[:, None]
        return parts_of(self.skeleton.cells, 3)

    @cached_property
    def _face_edges(self) -> Array:
        return self.skeleton.edges_of(self._faces[0])

    @cached_property
    def _shell_faces(self) -> Array:
        if self.skeleton.dimension == 2:
            return self._shells
        return find_rows(self._faces[0], self.skeleton.triangles[self._shells])

    @cached_property
    def faces(self) -> Array:
        """(face, node, 3)"""
        nodes = blend(self.edges[self._face_edges], 2, self.order)
        if len(self._shells) and self.order > 2:
            current, tags = nodes[self._shell_faces], self.skeleton.surfaces[self._shells]
            for order in sorted({min(MIDWAY, self.order), self.order}):
                inner = inner_nodes(2, order)
                points = raising(2, self.order, order)[inner] @ current
                misses = self.shape.project(tags, points) - points
                current += raising(2, order, self.order)[:, inner] @ misses
            nodes[self._shell_faces] = current
        return nodes

    @cached_property
    def triangles(self) -> Array:
        """The nodes of the faces on surfaces, ordered as the skeleton's."""
        return self.faces[find_rows(self._faces[0], self.skeleton.triangles)]

    @cached_property
    def nodes(self) -> Array:
        """(cell, node, 3)"""
        skeleton = self.skeleton
        if self.order == 1:
            return simplex.nodes(skeleton.dimension, 1) @ skeleton.points[skeleton.cells]
        if skeleton.dimension == 1:
            return self.edges[skeleton.cell_edges[:, 0]]
        return self.faces if skeleton.dimension == 2 else blend(self.faces[self._faces[1]], 3, self.order)

    @cached_property
    def evenness(self) -> Array:
        return evenness(self.nodes, self.skeleton.dimension, self.order, self.skeleton.signs)

    @cached_property
    def pinched(self) -> Array:
        """(cell,): whether a solid's cell has a wall that ends in a cusp, which no motion inside can mend."""
        if self.skeleton.dimension < 3:
            return np.zeros(len(self.nodes), dtype=bool)
        walls = self.skeleton.triangles[evenness(self.triangles, 2, self.order) < CUSP]
        return np.isin(self._faces[1], find_rows(self._faces[0], walls)).sum(axis=1) > 0

    @cached_property
    def folded(self) -> Array:
        """(cell,). The very tip of a cusp has no volume, so its sign does not count."""
        return ~(self.evenness > -CUSP * self.pinched)

    @cached_property
    def _edge_gaps(self) -> Array:
        """(edge,): the greatest distance from its curve, which is met about midway between nodes."""
        gaps = np.zeros(len(self.skeleton.edges))
        if len(self._arcs):
            places = simplex.nodes(1, max(self.order, 3))
            places = (places[1:] + places[:-1]) / 2
            edges = self.skeleton.line_edges[self._arcs]
            start = self.edges[edges, :1]
            nodes = self.edges[edges] - start
            miss = simplex.shapes(self.order, places) @ nodes - (self._on_arcs(places) - start)
            tangents = simplex.shape_gradients(self.order, places)[:, 0] @ nodes
            across = np.linalg.norm(np.cross(miss, tangents), axis=2) / np.linalg.norm(tangents, axis=2)
            gaps[edges] = across.max(axis=1)
        return gaps

    @cached_property
    def _face_gaps(self) -> Array:
        """(face,): the distance from its surface, as an eigenvalue feels it.

        That is an integral of the signed gap against a smooth weight, in which ripples nearly cancel. So the
        gap's quadratic part counts twice over, and the rest by a fifth.
        """
        gaps = np.zeros(len(self._faces[0]))
        if len(self._shells):
            places, weights = simplex.rule(2, self.order + 3)
            points = simplex.shapes(self.order, places) @ self.faces[self._shell_faces]
            miss = self.shape.project(self.skeleton.surfaces[self._shells], points) - points
            tangents = simplex.shape_gradients(self.order, places) @ self.faces[self._shell_faces, None]
            normals = directions(tangents)
            signed = (miss * normals).sum(axis=2) / np.linalg.norm(normals, axis=2)
            smooth = simplex.shapes(2, places)
            projector = smooth @ np.linalg.solve(smooth.T * weights @ smooth, smooth.T * weights)
            felt = SMOOTH_GAP * np.abs(signed @ projector.T) + RIPPLE * np.abs(signed)
            gaps[self._shell_faces] = felt @ weights / weights.sum()
        return gaps

    @cached_property
    def measures(self) -> Array:
        """(cell,): length, area or volume, roughly."""
        places, weights = simplex.rule(self.skeleton.dimension, 3)
        tangents = simplex.shape_gradients(self.order, places) @ self.nodes[:, None]
        return np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))) @ weights

    @cached_property
    def distortion(self) -> Array:
        """(cell,): each facet's gap over the cell's height above it."""
        skeleton = self.skeleton
        if not len(self._arcs) and not len(self._shells):
            return np.zeros(len(skeleton.cells))
        lengths, edges = skeleton.lengths, skeleton.cell_edges
        if skeleton.dimension == 1:
            return (self._edge_gaps / lengths)[edges[:, 0]]
        if skeleton.dimension == 2:
            slivers = (self._edge_gaps * lengths)[edges].sum(axis=1)
            return (slivers + self._face_gaps * lengths[edges].max(axis=1)) / (2 * self.measures)
        corners = skeleton.points[self._faces[0]]
        areas = np.linalg.norm(directions(corners[:, 1:] - corners[:, :1]), axis=1) / 2
        return (self._face_gaps * areas)[self._faces[1]].sum(axis=1) / (3 * self.measures)

    @property
    def error(self) -> float:
        """About what the distortion does to an eigenvalue. Small cells may hold more than their share."""
        shares = self.measures ** (1 / self.skeleton.dimension)
        return float(self.distortion @ shares / shares.sum())


@dataclass(frozen=True, eq=False)
class Straightened(Curved):
    """Takes some edges of another curved mesh toward their chords, and their faces off the surface."""

    base: Curved
    straight: Array  # (edge,): how far, from 0 to 1

    @cached_property
    def edges(self) -> Array:
        places, ends = simplex.nodes(1, self.order), self.skeleton.edges
        bulges = self.base.edges - places @ self.base.skeleton.points[ends]
        return places @ self.skeleton.points[ends] + (1 - self.straight[:, None, None]) * bulges

    @cached_property
    def _faces(self) -> tuple[Array, Array]:
        return self.base._faces

    @cached_property
    def faces(self) -> Array:
        edges, nodes = self.base._face_edges, self.base.faces.copy()
        moved = (self.skeleton.points != self.base.skeleton.points).any(axis=1)
        changed = self.straight[edges].any(axis=1) | moved[self._faces[0]].any(axis=1)
        nodes[changed] = blend(self.edges[edges[changed]], 2, self.order)
        return nodes

    @cached_property
    def evenness(self) -> Array:
        result = self.base.evenness.copy()
        changed = (self.nodes != self.base.nodes).any(axis=(1, 2))
        signs = self.base.skeleton.signs[changed]
        result[changed] = evenness(self.nodes[changed], self.skeleton.dimension, self.order, signs)
        return result


def straightened(curved: Curved) -> Curved:
    """The last resort for folded cells: they give up their shape, which their distortion then shows.

    One that is folded even when straight also gives up the motion of its vertices.
    """
    base, skeleton, straight = curved, curved.skeleton, np.zeros(len(curved.skeleton.edges))
    while (bad := curved.folded).any():
        edges = skeleton.cell_edges[bad]
        vertices = skeleton.cells[bad][(straight[edges] == 1).all(axis=1)]
        if skeleton.rest is not None and (skeleton.points != skeleton.rest)[vertices].any():
            points = skeleton.points.copy()
            points[vertices] = skeleton.rest[vertices]
            skeleton = replace(skeleton, points=points)
        elif (straight[edges] == 1).all():
            break
        straight = straight.copy()
        straight[edges] = np.minimum(2 * straight[edges] + FIRST_STRAIGHTENING, 1)
        curved = Straightened(base.shape, skeleton, base.order, base, straight)
    return curved
