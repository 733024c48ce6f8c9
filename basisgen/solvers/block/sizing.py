"""How large a network a problem needs: a first guess from Weyl's law, and the next when that falls short."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from basisgen.fem.resolution import weyl_constant
from basisgen.fem.rounds import Reference
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.block.spots import has_spots
from basisgen.support.arrays import Array

# The first width and loads are fitted so that plain shapes pass in one round. They affect only the time.
SURPLUS, MOST_WAVES = 1.35, 6  # units for each wave in the ball of wavenumbers; waves for each mode, at most
RIM = (0.2, 0.47, 0.42)  # by dimension: units added along each axis, for each digit
SPARE_DIGITS, SPARE_UNITS, MOST_DIGITS = 2, 6, 12  # even one loose mode needs a few units; rounding ends it
PER_CORNER, PER_HOLE, HOLE_POWER = 3.7, 9, 0.8  # units for each digit
CORNER_LOADS, HOLE_LOADS = (1.2, 0.7), (6, 0.2)  # a factor, and a power of how many there are
DETAIL_LOADS, FULL_DIGITS = 13, 6  # those loads at most; fewer digits take a part of them
BENDING_LOADS, PER_MODE = 4, (0.2, 0.2, 0.8)  # of a slender part, and more for each mode by dimension
MOST_LOADS = 24  # each envelope costs a static solve, and takes its share of the width
SLENDER, BENDING = 1.1, 0.9  # a mode's wavenumber over the material's that shows bending; the reach over it
STRENGTH = 3  # times 1 − exponent: the corner of an L, with exponent 2/3, counts as one

# Busy shapes, from benchmarks/parts.py. Pairs are for a scalar and for a vector, whose stiff directions idle.
BUSY = 1.5  # times the waves' units: details that would take more are left to the envelopes
BUSY_CELLS = 1000  # of the domain's own mesh, as a scan has, with a kink at every facet
BUSY_PER_MODE, BUSY_SPARE, BUSY_LOADS = (0.6, 1.8), 8, (32, 60)  # envelopes; and the most loads
BUSY_DIGITS = 4.5  # past which the envelopes grow with the digits
FEATURES, BUSY_WAVES = 11, 1.5  # for each envelope; and the least width, over the waves' units
COVERED, LEAST_UNCOVERED = (0.33, 0.66), 0.1  # of the reach, by an envelope for each mode; the units' least

OVERREACH, BULK = 1.1, 0.9  # the reach, over the wavenumber that covers this share of the phase
LEAST_REACH = 3.0  # about one wave across the bounding box, which spans −1 to 1
PEAK = 2.0  # a mode's highest wavenumber over its mean: √2 for an oscillator, and some to spare
NARROWING = 1.5  # times the wavenumber along a thin part, which the spread of the eigenvalues gives

GROWTH, PER_DECADE, GROWTH_RANGE = 1.15, 0.2, (1.3, 2)  # of the width: less wastes rounds, and more units
FAR = 100  # a larger miss may be a mode in a spot, which more loads would not help
LOW_MISS, FAST, SLOW = 0.003, 20, 6  # of the worst miss, negligible in a low mode; gains of a round
BUSY_GROWTH, MOST_BUSY_LOADS = 0.8, 100  # a busy shape's loads go as its width to this power, up to these
UNITS_EACH = 24  # for each load, that the width must have before the loads may double
TAIL_STEP, MOST_TAIL = 0.1, 0.4  # short waves fit detail, but are taken from those that fit the modes


@dataclass(frozen=True)
class Size:
    width: int  # trial functions in all
    loads: int  # polynomial loads; each gives an envelope for every piece and component
    reach: float  # the largest frequency, in the network's coordinates
    tail: float = 0.0  # the share of the units that lie beyond the reach
    local: bool = False  # whether modes that live in a small spot get envelopes of their own
    busy: bool = False  # whether the envelopes hold the detail, and so must grow with the width


def first_size(problem: Eigenproblem, reference: Reference, tolerance: float) -> Size:
    """Enough units to fill the ball of wavenumbers, and more for each corner and hole."""
    components, mesh, count = problem.operator.components, reference.system.space.mesh, reference.count
    rule, dimension = quadrature(mesh, 4), mesh.dimension
    unit, reach = rule.mesh.unit, _reach(problem, reference, rule)
    # A slender part bends in waves shorter than its material's. Only envelopes bend without shearing.
    bending = unit * _mean_wavenumber(reference, rule) if components > 1 else 0.0
    slender, reach = bending > SLENDER * reach, max(reach, BENDING * bending)

    digits = float(np.clip(-np.log10(tolerance), 1, MOST_DIGITS))
    waves = components * weyl_constant(dimension) * rule.weights.sum() * (reach / unit) ** dimension
    waves = SURPLUS * np.clip(waves, count, MOST_WAVES * count)
    rim = RIM[dimension - 1] * (digits + SPARE_DIGITS) * components ** (1 / dimension)
    width = (waves ** (1 / dimension) + rim) ** dimension + SPARE_UNITS
    corners, holes = _details(problem)
    more = digits * components**0.5 * (PER_CORNER * corners + PER_HOLE * holes**HOLE_POWER)
    local = has_spots(problem, reference)
    detailed = reference.mixed or more > BUSY * width or len(problem.domain.mesh.cells) > BUSY_CELLS
    if detailed or (components == dimension == 3 and slender):
        return replace(_for_a_busy_shape(count, components, dimension, digits, width, reach), local=local)
    detail = sum(factor * n**power for n, (factor, power) in ((corners, CORNER_LOADS), (holes, HOLE_LOADS)))
    loads = 1 + mesh.axes + min(detail, DETAIL_LOADS) * min(digits / FULL_DIGITS, 1)
    loads = max(loads, slender * (BENDING_LOADS + count * PER_MODE[dimension - 1]))
    return Size(ceil(width + more), round(min(loads, MOST_LOADS)), reach, local=local)


def _for_a_busy_shape(
    count: int, components: int, dimension: int, digits: float, waves: float, reach: float
) -> Size:
    """More envelopes than modes hold every detail, and leave long waves to the units.

    So the width follows the modes, and not the shape, and the cost grows only as the mesh does.
    """
    vector = components > 1
    envelopes = (BUSY_PER_MODE[vector] * count + BUSY_SPARE) * max(digits / BUSY_DIGITS, 1)
    loads = min(ceil(envelopes / components), BUSY_LOADS[vector])
    covered = COVERED[vector] * (loads * components / count) ** (1 / dimension)
    width = max(FEATURES * loads * components, BUSY_WAVES * waves)
    return Size(ceil(width), loads, reach * max(1 - covered, LEAST_UNCOVERED), busy=True)


def _reach(problem: Eigenproblem, reference: Reference, rule: Quadrature) -> float:
    """A little over the highest mode's wavenumber √((λρ − V)/c), in the network's coordinates."""
    operator, mesh, unit = problem.operator, rule.mesh, rule.mesh.unit
    if operator.bends:  # its waves have no one speed
        return max(OVERREACH * unit * _mean_wavenumber(reference, rule), LEAST_REACH)
    highest = reference.pairs.values[reference.count - 1]
    kinetic = highest * operator.density.at(rule) - (operator.potential.at(rule) if operator.potential else 0)
    wavenumbers = np.sqrt(np.maximum(kinetic, 0) / problem.softest(rule)) * unit
    # A small soft inclusion or a potential's pole is left to the envelopes.
    ranking = np.argsort(wavenumbers)
    phase = np.cumsum(rule.weights[ranking] * wavenumbers[ranking] ** mesh.dimension)
    reach = max(OVERREACH * wavenumbers[ranking][np.searchsorted(phase, BULK * phase[-1])], LEAST_REACH)
    if operator.potential is not None:  # in 1D most of the phase may lie at a pole, where no mode waves
        reach = min(reach, max(PEAK * unit * _mean_wavenumber(reference, rule), LEAST_REACH))
    elif highest > 0:
        # Across a thin part all the modes are alike, and the envelopes carry that wave.
        narrowing = NARROWING * np.sqrt(np.ptp(reference.pairs.values) / highest)
        piece = mesh.corners[mesh.pieces == np.bincount(mesh.pieces).argmax()]
        reach = min(reach, max(narrowing * reach, 2 * LEAST_REACH * unit / np.ptp(piece, axis=(0, 1)).max()))
    return float(reach)


def _details(problem: Eigenproblem) -> tuple[float, int]:
    """How many singular corners, by their strength, and how many holes a flat shape has."""
    mesh = problem.domain.mesh
    if not mesh.axes == mesh.dimension == 2:
        return 0, 0
    strengths = np.clip(STRENGTH * (1 - problem.ridges(mesh).exponents), 0, 1)
    return float(strengths.sum()), max(0, int(mesh.pieces.max() + 1 - mesh.euler))


def _mean_wavenumber(reference: Reference, rule: Quadrature) -> float:
    """The largest ‖∇u‖ / ‖u‖ among the modes."""
    values, gradients = reference.modes.at(rule)
    slopes, sizes = (
        (array**2 @ rule.weights).reshape(len(array), -1).sum(axis=1) for array in (gradients, values)
    )
    return float(np.sqrt((slopes / sizes).max()))


def grown(size: Size, misses: Array, before: float = np.inf) -> Size:
    """`misses` is each mode's error over its share of the tolerance; `before` is the last round's worst.

    Where only the high modes miss, units are lacking. Where the low ones do too, or widening did
    little, it is the shape's detail.
    """
    worst, low = misses.max(), misses[: max(1, len(misses) // 3)].max()
    factor = float(np.clip(GROWTH + PER_DECADE * np.log10(max(worst, 1)), *GROWTH_RANGE))
    size = replace(size, width=ceil(size.width * factor), local=size.local or worst > FAR)
    if size.busy:
        return replace(size, loads=min(ceil(size.loads * factor**BUSY_GROWTH), MOST_BUSY_LOADS))
    if low < max(1, LOW_MISS * worst) and worst < before / FAST:
        return replace(size, tail=min(size.tail + TAIL_STEP / 2, MOST_TAIL))
    if max(before / SLOW, 2) < worst < FAR and UNITS_EACH * (size.loads + 1) < size.width:
        return replace(size, loads=2 * (size.loads + 1))
    return replace(size, loads=ceil(size.loads * factor), tail=min(size.tail + TAIL_STEP, MOST_TAIL))
