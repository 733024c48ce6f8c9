"""How large a network a problem needs: a first guess from Weyl's law, and the next when that falls short."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from basisgen.fem.resolution import weyl_constant
from basisgen.fem.rounds import Reference
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.networks.sine import spread
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.block.spots import needs_ladders
from basisgen.support.arrays import Array

PEAK = 2.0  # a mode's highest wavenumber over its mean: √2 for an oscillator, and some to spare


@dataclass(frozen=True)
class Size:
    width: int  # trial functions in all
    loads: int  # polynomial loads; each gives an envelope for every piece and component
    reach: float  # the largest frequency, in the network's coordinates
    tail: float = 0.0  # the share of the units that lie beyond the reach
    local: bool = False  # whether modes that live in a small spot get envelopes of their own

    def frequencies(self, envelopes: int, axes: int, rng: np.random.Generator) -> Array:
        """(envelope, unit, axis). The envelopes take turns at one even spread, so none repeats another."""
        units = max(1, ceil((self.width / envelopes - 1) / 2))
        points = spread(units * envelopes, axes, rng)
        share = np.linalg.norm(points, axis=1, keepdims=True) ** axes
        beyond = np.maximum(share - (1 - self.tail), 0) / max(self.tail, 1e-9)
        points *= self.reach * (1 - self.tail) ** (-1 / axes) * (1 + beyond**2)
        owners = rng.permuted(np.tile(np.arange(envelopes), (units, 1)), axis=1)
        return points.reshape(units, envelopes, axes)[np.arange(units)[:, None], owners].swapaxes(0, 1).copy()


def first_size(problem: Eigenproblem, reference: Reference, tolerance: float) -> Size:
    """Enough units to fill the ball of wavenumbers, and more for each corner and hole.

    The constants are fitted so that plain shapes pass in the first round. They affect only the time.
    """
    components, mesh, count = problem.operator.components, reference.system.space.mesh, reference.count
    rule, dimension = quadrature(mesh, 4), mesh.dimension
    unit, reach = rule.mesh.unit, _reach(problem, reference, rule)
    # A slender part bends in waves shorter than its material's. Only envelopes bend without shearing.
    bending = unit * _mean_wavenumber(reference, rule) if components > 1 else 0.0
    slender, reach = bending > 1.1 * reach, max(reach, 0.9 * bending)

    digits = float(np.clip(-np.log10(tolerance), 1, 12))
    waves = components * weyl_constant(dimension) * rule.weights.sum() * (reach / unit) ** dimension
    margin = (0.2, 0.47, 0.42)[dimension - 1] * (digits + 2) * components ** (1 / dimension)
    width = ((1.35 * np.clip(waves, count, 6 * count)) ** (1 / dimension) + margin) ** dimension + 6
    corners, holes = _details(problem)
    width += min(digits * components**0.5 * (3.7 * corners + 9 * holes**0.8), 1500)
    loads = (2, 3, 4)[mesh.axes - 1] + min(1.2 * corners**0.7 + 6 * holes**0.2, 13) * min(digits / 6, 1)
    loads = max(loads, slender * (4 + count * (0.8 if dimension == 3 else 0.2)))
    return Size(ceil(width), round(min(loads, 24)), reach, local=needs_ladders(problem, reference))


def _reach(problem: Eigenproblem, reference: Reference, rule: Quadrature) -> float:
    """A little over the highest mode's wavenumber √((λρ − V)/c), in the network's coordinates."""
    operator, mesh, unit = problem.operator, rule.mesh, rule.mesh.unit
    highest = reference.pairs.values[reference.count - 1]
    kinetic = highest * operator.density.at(rule) - (operator.potential.at(rule) if operator.potential else 0)
    wavenumbers = np.sqrt(np.maximum(kinetic, 0) / problem.softest(rule)) * unit
    # A small soft inclusion or a potential's pole is left to the envelopes.
    ranking = np.argsort(wavenumbers)
    phase = np.cumsum(rule.weights[ranking] * wavenumbers[ranking] ** mesh.dimension)
    reach = max(1.1 * wavenumbers[ranking][np.searchsorted(phase, 0.9 * phase[-1])], 3.0)
    if operator.potential is not None:  # in 1D most of the phase may lie at a pole, where no mode waves
        reach = min(reach, max(PEAK * unit * _mean_wavenumber(reference, rule), 3.0))
    elif highest > 0:
        # Across a thin part all the modes are alike, and the envelopes carry that wave.
        narrowing = 1.5 * np.sqrt(np.ptp(reference.pairs.values) / highest)
        piece = mesh.corners[mesh.pieces == np.bincount(mesh.pieces).argmax()]
        reach = min(reach, max(narrowing * reach, 6 * unit / np.ptp(piece, axis=(0, 1)).max()))
    return float(reach)


def _details(problem: Eigenproblem) -> tuple[float, int]:
    """How many singular corners, by their strength, and how many holes a flat shape has."""
    mesh = problem.domain.mesh
    if not mesh.axes == mesh.dimension == 2:
        return 0, 0
    strengths = np.clip(3 * (1 - problem.ridges(mesh).exponents), 0, 1)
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
    factor = float(np.clip(1.15 + 0.2 * np.log10(max(misses.max(), 1)), 1.3, 2))
    low = misses[: max(1, len(misses) // 3)].max()
    size = replace(size, width=ceil(size.width * factor), local=size.local or misses.max() > 100)
    if low < max(1, 0.003 * misses.max()) and misses.max() < before / 20:
        return replace(size, tail=min(size.tail + 0.05, 0.4))
    if max(before / 6, 2) < misses.max() < 100 and 24 * (size.loads + 1) < size.width:
        return replace(size, loads=2 * (size.loads + 1))
    return replace(size, loads=ceil(size.loads * factor), tail=min(size.tail + 0.1, 0.4))
