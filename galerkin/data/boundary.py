"""Values on the fixed boundary."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from basisgen import BasisWarning, InputError
from basisgen.arrays import Array
from basisgen.elements.space import ElementField, Space
from basisgen.geometry import simplex
from basisgen.geometry.quadrature import Sites
from basisgen.problem import Problem
from galerkin.data.given import Piecewise, by_group

MISSED = 0.01  # on average over a facet, beside the largest value


def boundary_values(given: Any, problem: Problem) -> Piecewise:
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
class Trace:
    """A space's functions on its fixed facets."""

    space: Space

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        dimension = self.space.mesh.dimension - 1
        return simplex.rule(dimension, (0, 400, 2 * self.space.order + 12)[dimension])  # dense, for jumps

    @cached_property
    def _sides(self) -> list[tuple[int, Sites]]:
        """The fixed facets, by their number within the cell."""
        mesh, fixed = self.space.mesh, self.space.fixed
        return [
            (
                side,
                Sites(mesh, np.flatnonzero(fixed[:, side]), np.insert(self._rule[0], side, 0, axis=1)[None]),
            )
            for side in range(mesh.dimension + 1)
            if fixed[:, side].any()
        ]

    @property
    def coordinates(self) -> dict[str, Array]:
        return {name: np.concatenate([sites.coordinates[name] for _, sites in self._sides]) for name in "xyz"}

    def sample(self, values: Piecewise, time: float) -> list[Array]:
        """(component, facet, point) for each side."""
        facets = self.space.mesh.facets
        return [
            values.at(sites, time, facets[sites.cells, side]).reshape(-1, len(sites.cells), sites.each)
            for side, sites in self._sides
        ]

    def check(self, values: Piecewise, lifting: ElementField, time: float, size: float) -> None:
        """Warns where the space cannot take these values, as at a jump. `size` is the solution's."""
        wanted = self.sample(values, time)
        peak, misses = max(size, *(np.abs(side).max() for side in wanted)) or 1.0, []
        for (_, sites), side in zip(self._sides, wanted, strict=True):
            held = sites.shapes(lifting.order)[0] @ lifting.values[lifting.nodes[sites.cells], :, 0]
            misses.append(
                (np.abs(held.transpose(2, 0, 1) - side) @ self._rule[1]).max() / self._rule[1].sum()
            )
        if (miss := max(misses) / peak) > MISSED:
            warnings.warn(
                "--boundary jumps, or varies too quickly for this basis's mesh, so nearby the solution "
                f"misses it by {miss:.0%} of its size. Smooth it, or build more modes for a finer mesh.",
                BasisWarning,
                stacklevel=3,
            )

    def project(self, values: Piecewise, times: Array) -> Array:
        """(distinct node, component, time): the L2 projection, which a jump disturbs little."""
        space, mesh = self.space, self.space.mesh
        total = len(space.free_nodes)
        loads, mass = np.zeros((total, values.components, len(times))), coo_array((total, total))
        samples = [self.sample(values, time) for time in times]
        for number, (side, sites) in enumerate(self._sides):
            on_facet = simplex.lattice(mesh.dimension, space.order)[:, side] == 0
            shapes, nodes = sites.shapes(space.order)[0][:, on_facet], space.nodes[sites.cells][:, on_facet]
            corners = np.delete(mesh.corners[sites.cells], side, axis=1)
            edges = corners[:, 1:] - corners[:, :1]
            sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))[:, None, None]
            tests = shapes.T * self._rule[1]
            local = np.array([sample[number] @ tests.T for sample in samples]).transpose(2, 3, 1, 0)
            np.add.at(loads, nodes, local * sizes[..., None])
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
            mass = mass + coo_array(
                ((tests @ shapes * sizes).ravel(), (rows.ravel(), columns.ravel())), mass.shape
            )
        held = np.flatnonzero(~space.free_nodes)
        projected = splu(mass.tocsr()[held][:, held].tocsc()).solve(loads[held].reshape(len(held), -1))
        loads[held] = projected.reshape(len(held), *loads.shape[1:])
        return loads
