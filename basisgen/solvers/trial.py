"""The mesh and the envelopes on which a network of a given size works."""

from dataclasses import replace

import numpy as np

from basisgen.arrays import Array
from basisgen.elements.adapt import Yardstick
from basisgen.elements.assembly import System, assemble
from basisgen.elements.envelopes import local_responses, static_responses
from basisgen.elements.resolution import affordable, space_for
from basisgen.geometry.quadrature import quadrature
from basisgen.modes import Field, network_inputs
from basisgen.problem import Problem
from basisgen.solvers.job import Job
from basisgen.solvers.sizing import Size
from basisgen.solvers.spots import find_spots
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
    most = max(8 * yardstick.system.space.size, 100 * size.width)  # no network fills a finer space
    while (long := frequency * refinement.mesh.lengths > 1.7 * order).any():
        finer = refinement.bisect(long)
        space = space_for(problem, finer, order)
        if space.size > most or not affordable(space, yardstick.count):
            break
        refinement = finer
    if refinement is yardstick.refinement:
        return yardstick.system
    return assemble(space_for(problem, refinement, order), problem.operator)


def envelopes_for(job: Job, yardstick: Yardstick, system: System, size: Size) -> tuple[Field, Array]:
    """The envelopes, and the width of each that is local to a spot. Those come last."""
    problem, mesh = job.problem, system.space.mesh
    if problem.statement.envelope is not None:
        return written_envelope(job), np.zeros(0)
    materials = problem.material_numbers(mesh) % 4  # the waves in each material have their own length
    parts = np.unique(4 * mesh.pieces + materials, return_inverse=True)[1]
    shift, rule = _shift(yardstick), quadrature(mesh, 2)
    fields = [static_responses(system, shift, size.loads, parts)]
    spots = find_spots(yardstick) if size.local else []
    softness = float(np.median(problem.operator.softest(rule) / problem.operator.density.at(rule)))
    if spots and problem.operator.potential is not None:  # the shift for a deep well suits no other mode
        plain = assemble(system.space, replace(problem.operator, potential=None))
        fields.append(static_responses(plain, 5 * softness / mesh.diameter**2, size.loads, parts))
    widths = sorted(spot.width for spot in spots)
    for width in sorted(set(widths)):
        centres = np.array([spot.centre for spot in spots if spot.width == width])
        fields.append(local_responses(system, shift + 4 * softness / width**2, centres, width))
    values = np.concatenate([field.values for field in fields], axis=2)
    return replace(fields[0], values=values), np.repeat(widths, system.space.components)


def _shift(yardstick: Yardstick) -> float:
    """Too small a shift makes every response the first mode; too large a one, a mere boundary layer."""
    lowest, highest = yardstick.pairs.values[[0, yardstick.count - 1]]
    spread = max(highest - lowest, (yardstick.pairs.values[-1] - lowest) / 2)
    if 0.002 * spread <= lowest + yardstick.pairs.shift <= spread or spread <= 1e-6 * abs(lowest):
        return yardstick.pairs.shift
    return 0.1 * spread - lowest
