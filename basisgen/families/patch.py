"""A box of values over which one mesh deforms, and the members of the family within it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from basisgen.families.parameters import Box, Parameter, describe, named, network_inputs
from basisgen.fem.adaptive import solve_to
from basisgen.fem.assembly import System, assemble
from basisgen.fem.resolution import space_for
from basisgen.fem.rounds import Reference
from basisgen.mesh.domain import Domain
from basisgen.mesh.refine import Refinement
from basisgen.numerics.interpolation import Interpolant
from basisgen.operators import eigenproblem
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError

CHECK = 0.12  # of the tolerance, over a range: the finite elements' own error. Interpolation needs the rest
CLEARANCE, LEAST_SPREAD = 0.1, 1e-3  # of the modes' spread: see `Member.shift`; its floor, in a cluster


@dataclass(frozen=True, eq=False)
class Shape:
    """The domain as a function of the parameters: the same cells, with interpolated nodes."""

    reference: Domain
    box: Box  # has length only along the parameters that move the nodes
    interpolant: Interpolant  # of `entries`
    distortion: Array  # (cell,): the most at any value, with the interpolant's own error

    @staticmethod
    def entries(domain: Domain) -> Array:
        return np.append(domain.mesh.nodes, list(domain.variables.values()))

    def at(self, point: Array) -> Domain:
        if not self.box.dimension:
            return self.reference
        mesh, entries = self.reference.mesh, self.interpolant(self.box.to_unit(point[None]))[0]
        nodes = entries[: mesh.nodes.size].reshape(mesh.nodes.shape)
        variables = dict(zip(self.reference.variables, entries[mesh.nodes.size :].tolist(), strict=True))
        mesh = replace(mesh, nodes=nodes, distortion=self.distortion)
        return replace(self.reference, mesh=mesh, variables=variables)


@dataclass(frozen=True, eq=False)
class Member:
    """The problem at one point, on its finite elements."""

    point: Array
    values: dict[str, float]  # the point, by name
    inputs: Array  # the point as the network takes it
    problem: Eigenproblem
    system: System
    solved: Reference | None
    shifted: bool  # see Patch

    @property
    def shift(self) -> float:
        """Makes K + shift·M definite, with its lowest eigenvalue neither tiny nor among the others."""
        if not self.shifted:
            return 0.0
        lowest, highest = self.reference.pairs.values[[0, -1]]
        return float(CLEARANCE * max(highest - lowest, LEAST_SPREAD * abs(lowest)) - lowest)

    @property
    def reference(self) -> Reference:
        assert self.solved is not None
        return self.solved


@contextmanager
def naming(values: dict[str, float]) -> Iterator[None]:
    """Says at which values a refusal arose."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("At "):
            raise
        raise InputError(f"At {describe(values)}: {error}") from None


@dataclass(frozen=True, eq=False)
class Patch:
    parameters: tuple[Parameter, ...]
    statement: Statement
    box: Box
    shape: Shape
    # The refinement and the order that suit every member. None where a material's features move with the
    # parameters, so that each member needs a mesh of its own.
    elements: tuple[Refinement, int] | None = None
    shifted: bool = False  # whether K alone will not do for the envelopes: see `Member.shift`

    def problem(self, point: Array, domain: Domain | None = None) -> Eigenproblem:
        """On the interpolated shape, unless the domain itself is given."""
        domain, values = domain or self.shape.at(point), named(self.parameters, point)
        variables = {name: values.get(name, value) for name, value in domain.variables.items()}
        shared = {name: value for name, value in variables.items() if name in self.statement.variables}
        statement = self.statement.with_values({**shared, **self.statement.values, **values})
        return eigenproblem(replace(domain, variables=variables), statement)

    def _member(
        self, point: Array, problem: Eigenproblem, system: System, solved: Reference | None
    ) -> Member:
        inputs = network_inputs(self.parameters, point)
        return Member(point, named(self.parameters, point), inputs, problem, system, solved, self.shifted)

    def _start(self, problem: Eigenproblem) -> tuple[Refinement, int] | None:
        return self.elements and (self.elements[0].on(problem.domain.mesh), self.elements[1])

    def assembled(self, point: Array) -> Member:
        """On the shared elements, with no eigenvalue solved for."""
        with naming(named(self.parameters, point)):
            problem = self.problem(point)
            start = self._start(problem)
            assert start is not None
            system = assemble(space_for(problem, *start), problem)
            return self._member(point, problem, system, None)

    def solved(
        self, point: Array, count: int, tolerance: float, deadline: Deadline, domain: Domain | None = None
    ) -> Member:
        """With finite-element eigenvalues to the tolerance. After the deadline, the first attempt stands."""
        with naming(named(self.parameters, point)):
            problem = self.problem(point, domain)
            result = solve_to(problem, count, tolerance, deadline, start=self._start(problem))
            return self._member(point, problem, result.system, result)
