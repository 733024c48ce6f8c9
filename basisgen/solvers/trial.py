"""The mesh and the envelopes on which a network of a given size works."""

import numpy as np

from basisgen.elements.adapt import Yardstick
from basisgen.elements.assembly import System, assemble
from basisgen.elements.envelopes import static_responses
from basisgen.elements.resolution import affordable, space_for
from basisgen.geometry.quadrature import quadrature
from basisgen.modes import Field, network_inputs
from basisgen.problem import Problem
from basisgen.solvers.job import Job
from basisgen.solvers.sizing import Size
from basisgen.written_envelope import WrittenEnvelope


def written_envelope(job: Job) -> WrittenEnvelope:
    problem = job.problem
    assert problem.statement.envelope is not None
    components = problem.operator.components
    return WrittenEnvelope.checked(problem.statement.envelope, problem, problem.domain.mesh, components)


def resolving(problem: Problem, yardstick: Yardstick, size: Size) -> System:
    """The yardstick's elements, with those cells halved across which a unit would wave unseen by the rule."""
    refinement, order = yardstick.refinement, yardstick.system.space.order
    frequency = size.reach * (1 + size.tail) / network_inputs(quadrature(refinement.mesh, 1))[1]
    while (long := frequency * refinement.mesh.lengths > 1.7 * order).any():
        finer = refinement.bisect(long)
        if not affordable(space_for(problem, finer, order), yardstick.count):
            break
        refinement = finer
    if refinement is yardstick.refinement:
        return yardstick.system
    return assemble(space_for(problem, refinement, order), problem.operator)


def envelopes_for(job: Job, yardstick: Yardstick, system: System, loads: int) -> Field:
    if job.problem.statement.envelope is not None:
        return written_envelope(job)
    # Far below the modes, a shift makes every response the first mode; far above, a mere boundary layer.
    lowest, highest = yardstick.pairs.values[[0, yardstick.count - 1]]
    spread = max(highest, yardstick.pairs.values[-1] / 2) - lowest
    shift = yardstick.pairs.shift
    if not 0.002 * spread <= lowest + shift <= spread:
        shift = 0.1 * spread - lowest if spread > 1e-3 * abs(lowest) else shift
    mesh = system.space.mesh
    materials = job.problem.material_numbers(mesh) % 4  # the waves in each material have their own length
    parts = np.unique(4 * mesh.pieces + materials, return_inverse=True)[1]
    return static_responses(system, shift, loads, parts)
