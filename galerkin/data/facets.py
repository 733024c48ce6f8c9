"""Data on some facets of a mesh, and a rule that integrates them however rough they are."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from basisgen.kernel import Array, Findings, Mesh, Piecewise, Points, blocks, simplex
from galerkin.data.breakpoints import Breakpoints, thinned
from galerkin.data.resolved import DOUBT, ROUGH, doubted, patch_rule, subdivide, warn_of_doubt
from galerkin.data.spots import searched
from galerkin.spaces.cellwise import uncut

SEARCH = {2: 10_000, 3: 100_000}  # points that search the facets evenly, by the domain's dimension
BUDGET = {2: 150_000, 3: 1_000_000}  # points in all
LAYERS = 16.0 ** -np.arange(1, 7)  # of an edge: cuts on either side of a breakpoint
MOST_CUT = 2000  # breakpoints: more cuts would spend the budget
MOST_LAYERED = 200  # and so would the layers of more than this
INSET = 1e-11  # of a cell: on the edge itself, rounding would make roots where, say, x − 1 is zero
SHORTEST = 1e-10  # of an edge: a shorter patch is dropped
SEARCHED = 3  # snapshots that are searched for narrow features
EDGE_DEGREE = 400  # of the plain rule on an edge, whose points are few enough to allow it
FACE_EXTRA = 12  # degrees beyond the mass matrix's, of the plain rule on a face
PATCH_EXTRA = {2: 16, 3: 6}  # degrees beyond the order, of a patch's rule


@dataclass(frozen=True, eq=False)
class Part:
    """A rule on facets that have one number within their cells, or on patches of them."""

    side: int
    located: Points
    weights: Array  # (cell or 1, point), on the reference facet

    def sample(self, values: Piecewise, time: float) -> Array:
        """(component, cell, point)"""
        return self.located.by_cell(_on_facets(values, self.side, self.located, time))


@dataclass(frozen=True, eq=False)
class OnFacets:
    """A facet on which the plain rule cannot integrate the values is given an adaptive one."""

    option: str
    mesh: Mesh
    order: int  # of the polynomials that the values are integrated against
    chosen: Array  # (cell, facet)
    values: Piecewise
    times: Array  # the first is the end

    @property
    def error(self) -> float:
        """Of the values' integral, estimated, over ∫|g|."""
        return self.adapted[1]

    @cached_property
    def probes(self) -> list[Part]:
        """Where to watch the values change: the plain rule's points, and some in each narrow feature."""
        parts = list(self.plain)
        for part in self.plain if self._searched else ():
            cells, corners = self._cut(part)
            centres = Points(self.mesh, cells, corners.mean(axis=1)[:, None])
            parts.append(Part(part.side, centres, np.empty(0)))
        return parts

    @property
    def coordinates(self) -> dict[str, Array]:
        each = [part.located.coordinates for part in self.plain]
        return {name: np.concatenate([coordinates[name] for coordinates in each]) for name in "xyz"}

    def watch(self, time: float) -> Array:
        return np.concatenate([part.sample(self.values, time).ravel() for part in self.probes])

    @property
    def _searched(self) -> bool:
        return self.mesh.dimension > 1 and not self.values.uniform

    @property
    def _degree(self) -> int:
        return (0, EDGE_DEGREE, 2 * self.order + FACE_EXTRA)[self.mesh.dimension - 1]

    @cached_property
    def plain(self) -> list[Part]:
        mesh, chosen = self.mesh, self.chosen
        points, weights = simplex.rule(mesh.dimension - 1, self._degree)
        parts = []
        for side in np.flatnonzero(chosen.any(axis=0)).tolist():
            located = Points(mesh, np.flatnonzero(chosen[:, side]), np.insert(points, side, 0, axis=1)[None])
            parts.append(Part(side, located, weights[None]))
        return parts

    @cached_property
    def adapted(self) -> tuple[list[Part], float]:
        """A rule that covers the facets once, and its error."""
        if not self._searched:
            return self.plain, 0.0
        mesh, count, found = self.mesh, self.chosen.sum(), []
        degree, total, error = self.order + PATCH_EXTRA[mesh.dimension], 0.0, 0.0
        for part in self.plain:
            function, cells = partial(self._integrand, part.side), part.located.cells
            share = len(cells) / count / max(1, len(self.times) / 4)
            even, budget = (int(share * points[mesh.dimension]) for points in (SEARCH, BUDGET))
            features = self._found.get(part.side)
            patches, own = subdivide(function, mesh, degree, *self._cut(part), even, budget, features)
            defects = patches.defects(function, mesh, self._degree, cells, part.side)
            found.append((part, patches.cells, patches.corners, defects))
            mass = float(np.abs(patches.masses).sum())
            total, error = total + mass, error + own * mass
        total, parts = total or 1.0, []
        for part, cells, corners, defects in found:
            rough = defects > ROUGH * total / count
            if not rough.all():
                parts.append(Part(part.side, part.located.take(~rough), part.weights))
            chosen = np.flatnonzero(np.isin(cells, part.located.cells[rough]))
            for block in blocks(len(chosen), degree**mesh.dimension):
                places, weights = patch_rule(corners[chosen[block]], degree)
                parts.append(Part(part.side, Points(mesh, cells[chosen[block]], places), weights))
        doubt = sum(doubted(each, mesh) for each in self._found.values()) / total
        if doubt > DOUBT:
            warn_of_doubt(self.option)
        return parts, error / total + min(doubt, 1)

    def _integrand(self, side: int, points: Points) -> Array:
        """Over the cell's measure, by which patches multiply it, and times the facet's."""
        values = np.vstack([_on_facets(self.values, side, points, time) for time in self.times])
        return values * (sizes(side, points)[:, None] / points.measure).ravel()

    @cached_property
    def _found(self) -> dict[int, Findings]:
        """The search of a solid's facets, by their side."""
        mesh, result = self.mesh, {}
        for part in self.plain if mesh.dimension == 3 else ():
            cells, corners = part.located.cells, uncut(mesh, part.located.cells, part.side)
            work = SEARCH[3] * len(cells) / self.chosen.sum()
            for time in thinned(self.times, SEARCHED):
                labels = mesh.facets[cells, part.side]
                result[part.side] = found = searched(self.values, mesh, cells, corners, labels, time, work)
                cells, corners = found.cells, found.corners
        return result

    def _cut(self, part: Part) -> tuple[Array, Array]:
        """The first patches' cells and corners. Edges are cut at and around the expressions' breakpoints."""
        mesh, cells = self.mesh, part.located.cells
        if mesh.dimension != 2:
            return self._found[part.side].cells, self._found[part.side].corners
        times = thinned(self.times, SEARCHED)

        def on_edge(fractions: Array) -> Array:
            return np.insert(np.stack([1 - fractions, fractions], axis=-1), part.side, 0, axis=-1)

        def along(paths: Array, fractions: Array) -> dict[str, Array]:
            points = Points(mesh, cells[paths % len(cells)], (1 - 3 * INSET) * on_edge(fractions) + INSET)
            known = {name: axis.reshape(fractions.shape) for name, axis in points.coordinates.items()}
            return {**known, "t": times[paths // len(cells), None]}

        steps = SEARCH[2] // self.chosen.sum()
        found = Breakpoints.of(self.values.expressions, along, len(cells) * len(times), 1.0, steps)
        marks = np.column_stack([found.paths % len(cells), found.places])
        marks = thinned(np.unique(marks, axis=0), MOST_CUT)
        offsets = np.r_[0, LAYERS, -LAYERS] if len(marks) < MOST_LAYERED else np.zeros(1)
        edges = np.r_[marks[:, 0].astype(int).repeat(len(offsets)), np.arange(len(cells)).repeat(2)]
        cuts = np.r_[(marks[:, 1:] + offsets).ravel().clip(0, 1), np.tile([0, 1], len(cells))]
        order = np.lexsort((cuts, edges))
        edges, ends = edges[order[:-1]], np.column_stack([cuts[order[:-1]], cuts[order[1:]]])
        kept = np.diff(ends)[:, 0] > SHORTEST  # this also drops the step from one edge to the next
        return cells[edges[kept]], on_edge(ends[kept])


def _on_facets(values: Piecewise, side: int, points: Points, time: float) -> Array:
    return values.at(points, time, points.mesh.facets[points.cells, side])


def sizes(side: int, points: Points) -> Array:
    """(cell,): the facet's, over the reference facet's, as if it were flat."""
    corners = np.delete(points.mesh.corners[points.cells], side, axis=1)
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
