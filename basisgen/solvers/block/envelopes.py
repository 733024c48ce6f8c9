"""The mesh and the envelopes on which a network of a given size works."""

import logging
from dataclasses import replace

import numpy as np

from basisgen.fem.assembly import System, assemble
from basisgen.fem.envelopes import local_responses, static_responses
from basisgen.fem.resolution import affordable, space_for
from basisgen.fem.rounds import Reference
from basisgen.fem.written_envelope import written_envelope
from basisgen.mesh.fields import Field
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import quadrature
from basisgen.networks.sine import first_frequencies, spread
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.block.sizing import Size
from basisgen.solvers.block.spots import find_spots
from basisgen.support.arrays import Array

log = logging.getLogger(__name__)

# Tuned on benchmarks/domains.py.
PHASE = 1.7  # of a unit across a cell, for each order: the rule still integrates that
MATERIALS = 4  # in a piece; any more share their envelopes
LEAST_SHIFT, USUAL_SHIFT = 0.002, 0.1  # λ₁ + σ, over the span of the modes
ONE_LEVEL = 1e-6  # of λ₁: modes that span less share one eigenvalue, and give the shift no scale
MOST_GROWTH, UNKNOWNS_EACH = 8, 100  # unknowns, over the reference's or the width: no network fills more
PLAIN_SHIFT, LOCAL_SHIFT = 5, 4  # times modulus / (density × length²): a response dies out over that length


def resolving(problem: Eigenproblem, reference: Reference, size: Size) -> System:
    """The reference's elements, with those cells halved across which a unit would wave unseen by the rule."""
    refinement, space = reference.refinement, reference.system.space
    frequency = size.reach * (1 + size.tail) / refinement.mesh.unit
    most = max(MOST_GROWTH * space.size, UNKNOWNS_EACH * size.width)
    while (long := frequency * refinement.mesh.lengths > PHASE * space.order).any():
        step = refinement.rerooted().bisect(long) if reference.mixed else None
        finer = refinement.bisect(long) if step is None else refinement.then(step)
        richer = space_for(problem, finer, space.order if step is None else space.orders[step.parents])
        if richer.size > most or not affordable(richer, reference.count):
            break
        refinement, space = finer, richer
    if refinement is reference.refinement:
        return reference.system
    log.info("Refined to %d cells, so that the rule sees the shortest waves", len(refinement.mesh.cells))
    return assemble(space, problem)


def untrained(
    problem: Eigenproblem, reference: Reference, system: System, size: Size, rng: np.random.Generator
) -> tuple[Field, Array]:
    """The envelopes, and their first frequencies: (envelope, unit, axis)."""
    mesh, (envelopes, widths) = system.space.mesh, _envelopes(problem, reference, system, size)
    axes = problem.network_axes()
    frequencies = first_frequencies(size.width, len(envelopes), axes, size.reach, rng, size.tail)
    for row, width in zip(frequencies[::-1], widths[::-1], strict=False):
        row[:] = spread(len(row), axes, rng) * 2 * mesh.unit / width
    return envelopes, frequencies


def material_parts(problem: Eigenproblem, mesh: Mesh) -> Array:
    """(cell,): the parts that get envelopes of their own, as each material has its own wavelength."""
    numbers = MATERIALS * mesh.pieces + problem.material_numbers(mesh) % MATERIALS
    return np.unique(numbers, return_inverse=True)[1]


def _envelopes(
    problem: Eigenproblem, reference: Reference, system: System, size: Size
) -> tuple[Field, Array]:
    """The envelopes, and the width of each that is local to a spot. Those come last."""
    if written := written_envelope(problem):
        return written, np.zeros(0)
    mesh = system.space.mesh
    parts = material_parts(problem, mesh)
    shift, rule = _shift(reference), quadrature(mesh, 2)
    fields = [static_responses(system, shift, size.loads, parts, problem)]
    spots = find_spots(reference) if size.local else []
    softness = float(np.median(problem.softest(rule) / problem.operator.density.at(rule)))
    if spots and problem.operator.potential is not None:  # the shift for a deep well suits no other mode
        plain = assemble(system.space, problem.altered(potential=None))
        fields.append(
            static_responses(plain, PLAIN_SHIFT * softness / mesh.diameter**2, size.loads, parts, problem)
        )
    widths = sorted(spot.width for spot in spots)
    for width in sorted(set(widths)):
        centres = np.array([spot.centre for spot in spots if spot.width == width])
        fields.append(local_responses(system, shift + LOCAL_SHIFT * softness / width**2, centres, width))
    values = np.concatenate([field.values for field in fields], axis=2)
    return replace(fields[0], values=values), np.repeat(widths, system.space.components)


def _shift(reference: Reference) -> float:
    """Too small a shift makes every response the first mode; too large a one, a mere boundary layer."""
    lowest, highest = reference.pairs.values[[0, reference.count - 1]]
    span = max(highest - lowest, (reference.pairs.values[-1] - lowest) / 2)
    if LEAST_SHIFT * span <= lowest + reference.pairs.shift <= span or span <= ONE_LEVEL * abs(lowest):
        return reference.pairs.shift
    return USUAL_SHIFT * span - lowest
