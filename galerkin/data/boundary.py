"""Values on the fixed boundary."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from basisgen import BasisWarning, InputError
from basisgen.kernel import Array, Eigenproblem, ElementField, Piecewise, Space, by_group, simplex
from galerkin.data.facets import OnFacets, Part, sizes

MISSED = 0.01  # on average over a facet, beside the largest value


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
        if free and problem.statement.hold:
            raise InputError(
                f"--boundary needs a group that is wholly fixed, and {group or 'all'} is not. --hold keeps "
                f"its directions at zero. To prescribe u there, build with --dirichlet {group or 'all'}."
            )
        if free:
            raise InputError(
                f"--boundary sets a value on {group or 'all'}, which this basis leaves free to move. "
                f"To prescribe u there, build the basis with --dirichlet {group or 'all'}. "
                "To load it, give --flux, --traction or --pressure."
            )
    return values


@dataclass(frozen=True, eq=False)
class Trace(OnFacets):
    """Boundary values at some times, and a space's functions on its fixed facets."""

    space: Space

    @staticmethod
    def of(space: Space, values: Piecewise, times: Array) -> "Trace":
        return Trace("--boundary", space.mesh, space.order, space.constraints.fixed, values, times, space)

    def check(self, lifting: ElementField, size: float) -> None:
        """Warns where the space cannot take the final values, as at a jump. `size` is the solution's."""
        misses, peak = np.zeros(self.space.constraints.fixed.shape), size
        for part in self.adapted[0]:
            wanted, (shapes, nodes) = part.sample(self.values, self.times[0]), _shapes(part, self.space)
            held = (shapes @ lifting.values[nodes, :, 0]).transpose(2, 0, 1)
            gaps = (np.abs(held - wanted) * part.weights).sum(axis=2).max(axis=0)
            np.add.at(misses[:, part.side], part.located.cells, gaps / self.plain[0].weights.sum())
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
        for part in self.plain:
            [shapes], nodes = _shapes(part, space)
            local = (shapes.T * part.weights) @ shapes * sizes(part.side, part.located)[:, None, None]
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
            mass = mass + coo_array((local.ravel(), (rows.ravel(), columns.ravel())), mass.shape)
        for part in self.adapted[0]:
            shapes, nodes = _shapes(part, space)
            weights = part.weights * sizes(part.side, part.located)[:, None]
            for number, time in enumerate(self.times):
                local = (part.sample(self.values, time) * weights).swapaxes(0, 1) @ shapes
                np.add.at(loads[..., number], nodes, local.swapaxes(1, 2))
        held = np.flatnonzero(~space.free_nodes)
        projected = splu(mass.tocsr()[held][:, held].tocsc()).solve(loads[held].reshape(len(held), -1))
        loads[held] = projected.reshape(len(held), *loads.shape[1:])
        return loads


def _shapes(part: Part, space: Space) -> tuple[Array, Array]:
    """The facet's own: (cell or 1, point, node), and their numbers (cell, node)."""
    dimension, places = space.mesh.dimension, np.delete(part.located.barycentric, part.side, axis=2)
    on_facet = simplex.lattice(dimension, space.order)[:, part.side] == 0
    nodes = space.nodes[part.located.cells][:, on_facet]
    if dimension == 1:
        return places, nodes
    own = np.delete(simplex.lattice(dimension, space.order)[on_facet], part.side, axis=1)
    order = (own[:, None] == simplex.lattice(dimension - 1, space.order)).all(axis=2).argmax(axis=1)
    table = simplex.shapes(space.order, places.reshape(-1, dimension))[:, order]
    return table.reshape(*places.shape[:2], -1), nodes
