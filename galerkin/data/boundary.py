"""Values on the fixed boundary."""

import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from basisgen import BasisWarning, InputError
from basisgen.kernel import Array, Eigenproblem, ElementField, Findings, Points, Space, blocks, simplex
from galerkin.data.breakpoints import Breakpoints, thinned
from galerkin.data.given import Piecewise, by_group
from galerkin.data.resolved import DOUBT, ROUGH, doubted, patch_rule, subdivide, warn_of_doubt
from galerkin.data.spots import searched
from galerkin.spaces.cellwise import uncut

MISSED = 0.01  # on average over a facet, beside the largest value
SEARCH = {2: 10_000, 3: 100_000}  # points that search the fixed boundary evenly, by the domain's dimension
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


def boundary_values(given: Any, problem: Eigenproblem) -> Piecewise:
    """Refuses a group that the basis leaves free: its modes could not keep a value there."""
    mesh = problem.domain.mesh
    values = Piecewise.of("--boundary", given, problem, mesh.dimension - 1, timed=True)
    fixed = problem.fixed(mesh)
    for group, _ in by_group(given):
        if group in ("", "all"):
            free = not fixed.any()
        else:
            free = not fixed[np.isin(mesh.facets, problem.domain.labels([group], mesh.dimension - 1))].all()
        if free:
            raise InputError(
                f"--boundary sets a value on {group or 'all'}, which this basis leaves free. "
                f"To prescribe u there, build the basis with --dirichlet {group or 'all'}. "
                "A flux or a traction cannot be applied."
            )
    return values


@dataclass(frozen=True, eq=False)
class _Part:
    """A rule on facets that have one number within their cells, or on patches of them."""

    side: int
    located: Points
    weights: Array  # (cell or 1, point), on the reference facet

    def sample(self, values: Piecewise, time: float) -> Array:
        """(component, cell, point)"""
        return self.located.by_cell(_on_facets(values, self.side, self.located, time))

    def shapes(self, space: Space) -> tuple[Array, Array]:
        """The facet's own: (cell or 1, point, node), and their numbers (cell, node)."""
        dimension, places = space.mesh.dimension, np.delete(self.located.barycentric, self.side, axis=2)
        on_facet = simplex.lattice(dimension, space.order)[:, self.side] == 0
        nodes = space.nodes[self.located.cells][:, on_facet]
        if dimension == 1:
            return places, nodes
        own = np.delete(simplex.lattice(dimension, space.order)[on_facet], self.side, axis=1)
        order = (own[:, None] == simplex.lattice(dimension - 1, space.order)).all(axis=2).argmax(axis=1)
        table = simplex.shapes(space.order, places.reshape(-1, dimension))[:, order]
        return table.reshape(*places.shape[:2], -1), nodes


@dataclass(frozen=True, eq=False)
class Trace:
    """Boundary values at some times, and a space's functions on its fixed facets.

    A facet on which the plain rule cannot integrate the values is given an adaptive one.
    """

    space: Space
    values: Piecewise
    times: Array  # the first is the end

    @property
    def error(self) -> float:
        """Of the values' integral, estimated, over ∫|g|."""
        return self._adapted[1]

    @cached_property
    def probes(self) -> list[_Part]:
        """Where to watch the values change: the plain rule's points, and some in each narrow feature."""
        parts = list(self._plain)
        for part in self._plain if self._searched else ():
            cells, corners = self._cut(part)
            centres = Points(self.space.mesh, cells, corners.mean(axis=1)[:, None])
            parts.append(_Part(part.side, centres, np.empty(0)))
        return parts

    @property
    def coordinates(self) -> dict[str, Array]:
        each = [part.located.coordinates for part in self._plain]
        return {name: np.concatenate([coordinates[name] for coordinates in each]) for name in "xyz"}

    def watch(self, time: float) -> Array:
        return np.concatenate([part.sample(self.values, time).ravel() for part in self.probes])

    def check(self, lifting: ElementField, size: float) -> None:
        """Warns where the space cannot take the final values, as at a jump. `size` is the solution's."""
        misses, peak = np.zeros(self.space.constraints.fixed.shape), size
        for part in self._adapted[0]:
            wanted, (shapes, nodes) = part.sample(self.values, self.times[0]), part.shapes(self.space)
            held = (shapes @ lifting.values[nodes, :, 0]).transpose(2, 0, 1)
            gaps = (np.abs(held - wanted) * part.weights).sum(axis=2).max(axis=0)
            np.add.at(misses[:, part.side], part.located.cells, gaps / self._plain[0].weights.sum())
            peak = max(peak, np.abs(wanted).max() if len(part.weights) == 1 else 0)  # a spike is no measure
        if (miss := misses.max() / (peak or 1.0)) > MISSED:
            warnings.warn(
                "--boundary jumps, or varies too quickly for this basis's mesh, so nearby the solution "
                f"misses it by {miss:.0%} of its size. Smooth it, or build more modes for a finer mesh.",
                BasisWarning,
                stacklevel=3,
            )

    def project(self) -> Array:
        """(distinct node, component, time): the L2 projection, which a jump disturbs little."""
        space, total = self.space, len(self.space.free_nodes)
        loads, mass = np.zeros((total, self.values.components, len(self.times))), coo_array((total, total))
        for part in self._plain:
            [shapes], nodes = part.shapes(space)
            local = (shapes.T * part.weights) @ shapes * _sizes(part.side, part.located)[:, None, None]
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
            mass = mass + coo_array((local.ravel(), (rows.ravel(), columns.ravel())), mass.shape)
        for part in self._adapted[0]:
            shapes, nodes = part.shapes(space)
            weights = part.weights * _sizes(part.side, part.located)[:, None]
            for number, time in enumerate(self.times):
                local = (part.sample(self.values, time) * weights).swapaxes(0, 1) @ shapes
                np.add.at(loads[..., number], nodes, local.swapaxes(1, 2))
        held = np.flatnonzero(~space.free_nodes)
        projected = splu(mass.tocsr()[held][:, held].tocsc()).solve(loads[held].reshape(len(held), -1))
        loads[held] = projected.reshape(len(held), *loads.shape[1:])
        return loads

    @property
    def _searched(self) -> bool:
        return self.space.mesh.dimension > 1 and not self.values.uniform

    @property
    def _degree(self) -> int:
        return (0, EDGE_DEGREE, 2 * self.space.order + FACE_EXTRA)[self.space.mesh.dimension - 1]

    @cached_property
    def _plain(self) -> list[_Part]:
        mesh, fixed = self.space.mesh, self.space.constraints.fixed
        points, weights = simplex.rule(mesh.dimension - 1, self._degree)
        parts = []
        for side in np.flatnonzero(fixed.any(axis=0)).tolist():
            located = Points(mesh, np.flatnonzero(fixed[:, side]), np.insert(points, side, 0, axis=1)[None])
            parts.append(_Part(side, located, weights[None]))
        return parts

    @cached_property
    def _adapted(self) -> tuple[list[_Part], float]:
        """A rule that covers the fixed facets once, and its error."""
        if not self._searched:
            return self._plain, 0.0
        mesh, count, found = self.space.mesh, self.space.constraints.fixed.sum(), []
        degree, total, error = self.space.order + PATCH_EXTRA[mesh.dimension], 0.0, 0.0
        for part in self._plain:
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
                parts.append(_Part(part.side, part.located.take(~rough), part.weights))
            chosen = np.flatnonzero(np.isin(cells, part.located.cells[rough]))
            for block in blocks(len(chosen), degree**mesh.dimension):
                places, weights = patch_rule(corners[chosen[block]], degree)
                parts.append(_Part(part.side, Points(mesh, cells[chosen[block]], places), weights))
        doubt = sum(doubted(each, mesh) for each in self._found.values()) / total
        if doubt > DOUBT:
            warn_of_doubt("--boundary")
        return parts, error / total + min(doubt, 1)

    def _integrand(self, side: int, points: Points) -> Array:
        """Over the cell's measure, by which patches multiply it, and times the facet's."""
        values = np.vstack([_on_facets(self.values, side, points, time) for time in self.times])
        return values * (_sizes(side, points)[:, None] / points.measure).ravel()

    @cached_property
    def _found(self) -> dict[int, Findings]:
        """The search of a solid's facets, by their side."""
        mesh, result = self.space.mesh, {}
        for part in self._plain if mesh.dimension == 3 else ():
            cells, corners = part.located.cells, uncut(mesh, part.located.cells, part.side)
            work = SEARCH[3] * len(cells) / self.space.constraints.fixed.sum()
            for time in thinned(self.times, SEARCHED):
                labels = mesh.facets[cells, part.side]
                result[part.side] = found = searched(self.values, mesh, cells, corners, labels, time, work)
                cells, corners = found.cells, found.corners
        return result

    def _cut(self, part: _Part) -> tuple[Array, Array]:
        """The first patches' cells and corners. Edges are cut at and around the expressions' breakpoints."""
        mesh, cells = self.space.mesh, part.located.cells
        if mesh.dimension != 2:
            return self._found[part.side].cells, self._found[part.side].corners
        times = thinned(self.times, SEARCHED)

        def on_edge(fractions: Array) -> Array:
            return np.insert(np.stack([1 - fractions, fractions], axis=-1), part.side, 0, axis=-1)

        def along(paths: Array, fractions: Array) -> dict[str, Array]:
            points = Points(mesh, cells[paths % len(cells)], (1 - 3 * INSET) * on_edge(fractions) + INSET)
            known = {name: axis.reshape(fractions.shape) for name, axis in points.coordinates.items()}
            return {**known, "t": times[paths // len(cells), None]}

        steps = SEARCH[2] // self.space.constraints.fixed.sum()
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


def _sizes(side: int, points: Points) -> Array:
    """(cell,): the facet's, over the reference facet's, as if it were flat."""
    corners = np.delete(points.mesh.corners[points.cells], side, axis=1)
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
