"""Finite elements on the basis's mesh. They give liftings and static responses, and check a solution."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from basisgen import InputError
from basisgen.kernel import (
    Array,
    Cholesky,
    Eigenproblem,
    ElementField,
    Iterative,
    Quadrature,
    Refinement,
    Space,
    System,
    assemble,
    blocks,
    combine,
    flat,
    rule_for,
    simplex,
    solver_for,
    space_for,
    to_factor,
)
from galerkin.spaces.cellwise import fit, in_parents, inherit
from galerkin.spaces.polynomials import rigid_motions

log = logging.getLogger(__name__)

RAISABLE = {1: 500_000, 2: 200_000, 3: 25_000}  # unknowns: up to here the check takes one order more
LOOSE = 1e-4  # of the usual eigenvalue: a shift that holds a free piece, and hardly changes a solution
SHIFTS = 30  # tried at most, each 8 times the last: together they span 27 decades
DEPTH = 4  # of a Krylov space, at least, however many loads there are
NEW = (1e-20, 0.1)  # the squared share of a vector that must be left after each pass, or it is rounding
RELIEVED = 1e-9  # of a load: what is left of one that only accelerates a free piece
RANK = 1e-13  # of a Gram matrix's largest eigenvalue: smaller ones are rounding


@dataclass(frozen=True, eq=False)
class Elements:
    """Nothing is assembled until it is needed."""

    problem: Eigenproblem
    space: Space
    rule: Quadrature
    refinement: Refinement | None = None  # of the basis's mesh, where the space is not on that itself

    def finer(self) -> "Elements":
        """One order higher and on another rule, where that is affordable; otherwise the same."""
        if self.space.size > RAISABLE[self.space.mesh.dimension]:
            log.info("The check keeps the basis's order, which has %d unknowns already", self.space.size)
            return self
        space = replace(self.space, order=self.space.order + 1)
        return Elements(self.problem, space, rule_for(space, self.problem.operator))

    def on(self, refinement: Refinement, order: int) -> "Elements":
        space = space_for(self.problem, refinement, order)
        return Elements(self.problem, space, rule_for(space, self.problem.operator), refinement)

    @cached_property
    def system(self) -> System:
        return assemble(self.space, self.problem, self.rule)

    @cached_property
    def shift(self) -> float:
        """A σ that makes K + σM positive definite: 0 where that will do, and small where a piece is free."""
        step = LOOSE * self.problem.usual_eigenvalue(self.rule)
        shift = 0.0 if self.problem.anchored(self.space.mesh).all() else step
        for attempt in range(SHIFTS):
            try:
                self._factored.solver(shift)
            except np.linalg.LinAlgError:
                shift = 8 * shift + step / LOOSE
            else:
                return 2 * shift if attempt else shift  # clear of a negative eigenvalue
        raise InputError(
            "The operator has no lower bound in floating point. Look for a pole in its materials."
        )

    @cached_property
    def _factored(self) -> System:
        space = to_factor(self.space)
        return self.system if space is self.space else assemble(space, self.problem)

    @cached_property
    def factor(self) -> Cholesky | Iterative:
        """Of K + σM."""
        return solver_for(self.space, self._factored, self.problem, self.shift)

    def test(self, sources: Array, fluxes: Array | None = None) -> Array:
        """∫ source_j · v_i + flux_j : ∇v_i, as (unknown i, j)."""
        rule, (columns, components, _) = self.rule, sources.shape
        cells, order = len(rule.cells), self.space.order
        weighted = (sources * rule.weights).reshape(columns, components, cells, -1).transpose(2, 3, 1, 0)
        local = rule.shapes(order)[0].T @ weighted.reshape(cells, rule.each, -1)
        if fluxes is not None:
            weighted = (fluxes * rule.weights).reshape(columns, components, -1, cells, rule.each)
            weighted = weighted.transpose(3, 4, 2, 1, 0).reshape(cells, rule.each, -1, local.shape[2])
            slopes = rule.shape_gradients(order)[0].reshape(-1, local.shape[1])
            local += slopes.T @ (rule.inverse @ weighted).reshape(cells, len(slopes), -1)
        return self.space.scatter(local.reshape(cells, -1, columns))

    def relieved(self, loads: Array) -> Array:
        """These sources, less the inertia of the rigid motion that they would give a free piece."""
        if not len(motions := rigid_motions(self.problem, self.rule, idle_only=True)[0]):
            return loads
        net = flat(motions * self.rule.weights) @ flat(loads).T
        rest = loads - self.problem.inertia(self.rule, combine(net, motions))
        return rest[np.abs(flat(rest)).max(axis=1) > RELIEVED * np.abs(flat(loads)).max(axis=1)]

    def lift(self, boundary: Array) -> ElementField:
        """The least-energy extension of (distinct node, component, function) values on the fixed facets."""
        space = self.space
        local = boundary[space.nodes].reshape(len(space.nodes), -1, boundary.shape[2])
        inside = space.field(self.factor.solve(-space.scatter(self.system.shifted(self.shift) @ local)))
        return replace(inside, values=inside.values + boundary)

    def interpolate(self, values: Array, rule: Quadrature) -> Array:
        """(unknown, function): finite-element functions close to those with these values on a rule."""
        space = self.space
        order = min(space.order, rule.degree // 2)
        nodes = simplex.nodes(space.mesh.dimension, space.order)
        parts = []
        for block in blocks(len(values), values[0].size):
            local = fit(values[block], rule, order)  # (function, component, cell, node)
            if self.refinement is None or rule.mesh is space.mesh:
                local = local @ simplex.shapes(order, nodes).T
            else:
                local = inherit(local, order, in_parents(self.refinement, nodes))
            parts.append(space.averaged(np.ascontiguousarray(local.transpose(2, 3, 1, 0))))
        return np.hstack(parts)

    def krylov(self, loads: Array, size: int, extras: list[Array], least: int = DEPTH) -> Array:
        """Orthonormal columns that span S·loads, (SM)·S·loads, … for S = (K + σM)⁻¹, and then the extras."""
        weigh = self.system.times_mass
        vectors, weighted = np.empty((2, self.space.size, 0))

        def extend(block: Array) -> int:
            nonlocal vectors, weighted
            peaks = np.abs(block).max(axis=0)
            block = block[:, peaks > 0] / peaks[peaks > 0]
            if not block.size:
                return 0
            block = block / np.sqrt(np.einsum("ij,ij->j", block, weigh(block)))
            for share in NEW:  # the second pass removes what rounding left of the first
                if block.size:
                    block = block - vectors @ (weighted.T @ block)
                    squares, transform = np.linalg.eigh(block.T @ weigh(block))
                    kept = squares > max(share, RANK * squares[-1])
                    block = block @ (transform[:, kept] / np.sqrt(squares[kept]))
            if block.size:
                vectors, weighted = np.hstack([vectors, block]), np.hstack([weighted, weigh(block)])
            return block.shape[1]

        for depth in count():
            added = extend(self.factor.solve(loads))
            if not added or (depth >= least and vectors.shape[1] >= size):
                break
            loads = weighted[:, -added:]
        for block in extras:
            extend(block)
        return vectors
