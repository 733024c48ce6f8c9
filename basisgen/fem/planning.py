"""The next mesh and orders of a large problem, in which each cell pays only for the error that it holds.

One price, in error per unknown, decides everything: a layer round a ridge, or one more order in a cell, is
bought where it would remove more error than it costs. The price is the highest that meets the goal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial, log

import numpy as np

from basisgen.fem.estimate import Estimate
from basisgen.fem.grading import SHARP, deepest_layers, sharp_ridges, untouched, with_layers
from basisgen.fem.materials import varying
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.refine import GRADING, Refinement
from basisgen.mesh.singular import Ridges
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import TINY, Array

# All were tuned on the shapes of benchmarks/parts.py. They affect the time, and never the estimate.
HIGHEST = {1: 12, 2: 9, 3: 6}  # the stored rule suits the highest order in every cell, so halve cells instead
MANY = {1: 1e6, 2: 20_000, 3: 3000}  # cells, past which it is one lower
HALVING = {1: 2, 2: 3, 3: 5}  # what that multiplies a cell's cost by, with the neighbours that must follow
RATIOS = {1: (0.02, 0.35), 2: (0.05, 0.35), 3: (0.15, 0.35)}  # what one more order leaves of a smooth error
LOW_RATIOS = (0.2, 0.35), (0.13, 0.185)  # the same in a cubic or lower cell, from the ratio that it shows
STRIDE = {1: 1000, 2: 1e6, 3: 160}  # by how much one round may lower the error
MOST_LAYERS = {1: 0, 2: 8, 3: 1}  # in one round
MOST_STEPS = {1: 4, 2: 4, 3: 3}  # orders in one round: the series is a poor guide further on
LAST_GOAL = {1: 0.6, 2: 0.7, 3: 0.6}  # of the target: falling short costs a whole round more
FELT = 0.18  # a cell with a ratio above this feels the ridge that it touches
LAYER_CELLS = 3  # new cells in a layer, for each that touches the ridge
LAYER_ERROR = {1: 0.4, 2: 0.3, 3: 0.62}  # to the power of the order: a layer's error, over its parent cells'
LAYER_RATIO = {1: 0.18, 2: 0.18, 3: 0.35}  # what one more order leaves of that
WITH_LAYERS = {1: 1, 2: 3, 3: 0.3}  # a graded ridge's error over its innermost cells', before any squeezing
SLACK = {1: 1, 2: 100, 3: 3}  # how far the price may fall once the layers are known
LONG = 0.9  # of a cell's longest edge: those that are halved at a ridge
LAYER_COST = 10  # in 3D, against halving: a layer's cells are slivers, which need the order of those outside
NEARLY, THRIFT = 1.5, 2.2  # to get from this many times the goal to it, the price may fall by this much
OVERHEAD = 3  # a cell's cost apart from its unknowns, in unknowns
LOW = 3  # orders up to this have too short a series to go by, and a cell's order does not fall below it
CHEAPEST, BISECTIONS = 1e-12, 9  # the prices' range, which these halvings narrow to about 5%


@dataclass(frozen=True, eq=False)
class _Forecast:
    """The errors to expect on a mesh at these orders."""

    mesh: Mesh
    orders: Array  # (cell,)
    shares: Array  # (cell, mode): the error over the target
    ratios: Array  # (cell,): what one more order leaves of it
    vector: bool  # whether the field is a vector, whose rotations only the cells' own order holds exactly

    @property
    def highest(self) -> Array:
        usual = HIGHEST[self.mesh.dimension] - (len(self.orders) > MANY[self.mesh.dimension])
        return self.orders.clip(min=max(usual, self.vector * self.mesh.order))

    def steps(self, price: float) -> Array:
        """(cell,): the orders worth adding or dropping. Two past the highest stand for halving the cell."""
        steps = np.arange(1 - self.orders.max(), MOST_STEPS[self.mesh.dimension] + 1)[:, None]
        orders = self.orders + steps
        factors = np.select(
            [orders < 1, orders <= self.highest, orders == self.highest + 2],
            [np.inf, 1, HALVING[self.mesh.dimension]],
            np.inf,
        )
        costs = factors * _cost(self.mesh, np.clip(orders, 1, self.highest))
        return steps[(self.shares.max(axis=1) * self.ratios**steps + price * costs).argmin(axis=0), 0]

    def left(self, price: float) -> Array:
        """(mode,)"""
        return self.ratios ** self.steps(price).clip(0) @ self.shares


def round_goal(miss: float, dimension: int) -> float:
    """For an error of `miss` times its target: equal strides, as few as will do."""
    last = LAST_GOAL[dimension]
    return miss * (last / miss) ** (1 / np.ceil(log(miss / last) / log(STRIDE[dimension])))


def plan(
    problem: Eigenproblem, refinement: Refinement, orders: Array, found: Estimate, shares: Array, goal: float
) -> tuple[Refinement, Array]:
    """A refinement that has the present mesh for its root, and its cells' orders.

    `shares` is each cell's error over the target, (cell, mode). Their sums are to fall to `goal`.
    """
    mesh, ridges = refinement.mesh, sharp_ridges(problem, refinement.mesh)
    exponents = ridges.at_vertices(mesh, ridges.exponents)[mesh.cells].min(axis=1)
    felt = (exponents < SHARP[0]) & (orders > LOW)
    felt |= (exponents < np.inf) & (orders >= LOW) & (found.ratios > FELT)
    high, low = np.clip(found.ratios, *RATIOS[mesh.dimension]), np.interp(found.ratios, *LOW_RATIOS)
    ratios = np.where(orders > LOW, high, low)
    ratios = np.where(felt, np.maximum(ratios, found.slowest), ratios)
    now = _Forecast(mesh, orders, shares, ratios, problem.operator.components > 1)
    costly = (np.isin(ridges.vertices, untouched(refinement)).sum(axis=1) == 0) & (mesh.dimension == 3)
    layers, price = _layers(now, ridges, felt, costly, goal)
    claim = varying.claim(problem, refinement, int(orders.max()), now.steps(price) > 0, shares)
    step, graded = _graded(problem, refinement, ridges, layers)
    then = _after_grading(now, step, graded)
    best = then.orders + then.steps(max(_price(then.left, goal, shares.max()), price / SLACK[mesh.dimension]))
    # The model knows nothing of a new cell's smooth error, so orders fall by no more than one a layer.
    depths = np.log(np.abs(np.linalg.det(step.places))) / (2 * log(GRADING))
    best = np.maximum(best, np.maximum(then.orders - (depths + 0.2).astype(int), then.orders.clip(max=LOW)))
    last = claim.refine(step.rerooted().bisect((best > then.highest) & ~claim.cells[step.parents]))
    return step.then(last), np.minimum(best, then.highest)[last.parents]


def _cost(mesh: Mesh, orders: Array) -> Array:
    """About the unknowns that a cell of this order adds, for each component."""
    return orders**mesh.dimension / factorial(mesh.dimension) + OVERHEAD


def _price(left: Callable[[float], Array], goal: float, highest: float) -> float:
    """The highest at which no more than the goal is `left`, unless the last of that would be very costly."""

    def meeting(goal: float) -> float:
        low, high = CHEAPEST * highest, highest
        for _ in range(BISECTIONS):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if left(middle).max() <= goal else (low, middle)
        return low

    goal = max(goal, NEARLY * left(CHEAPEST * highest).max())
    relaxed = min(NEARLY * goal, (goal * left(highest).max()) ** 0.5)
    return max(meeting(goal), meeting(relaxed) / THRIFT)


def _layers(now: _Forecast, ridges: Ridges, felt: Array, costly: Array, goal: float) -> tuple[Array, float]:
    """(ridge,): the layers that are worth the price at which they and the orders would meet the goal."""
    mesh, falls = now.mesh, GRADING ** (2 * ridges.exponents)  # of the error, with each layer
    on_ridge = np.isin(mesh.cells, ridges.vertices)
    errors = now.shares.max(axis=1) * felt / np.maximum(on_ridge.sum(axis=1), 1)
    gains, costs = (
        np.bincount(mesh.cells.ravel(), (on_ridge * each[:, None]).ravel())[ridges.vertices]
        for each in (errors, LAYER_CELLS * _cost(mesh, now.orders / 2 + 1))
    )
    worth = gains.min(axis=1) * (1 - falls) / costs.mean(axis=1) + TINY
    worth[costly] /= LAYER_COST
    most = deepest_layers(mesh, ridges.vertices).clip(0, MOST_LAYERS[mesh.dimension])

    def layers(price: float) -> Array:
        return np.ceil(np.log(worth / price) / -np.log(falls)).clip(0, most)

    def left(price: float) -> Array:
        graded = ridges.at_vertices(mesh, np.where(layers(price), falls ** layers(price), np.inf))
        graded = np.where(felt, WITH_LAYERS[mesh.dimension] * graded[mesh.cells].min(axis=1), 1)
        return np.minimum(now.ratios ** now.steps(price).clip(0), graded) @ now.shares

    price = _price(left, goal, now.shares.max())
    return layers(price), price


def _graded(
    problem: Eigenproblem, refinement: Refinement, ridges: Ridges, layers: Array
) -> tuple[Refinement, Ridges]:
    """The mesh with those layers, and its ridges that got any.

    A ridge's cells are halved first: layers in long or wide ones graze it, and converge slowly. In 3D, where
    they are squeezed too, that stands for the first layer.
    """
    step, mesh, solid = refinement.rerooted(), refinement.mesh, refinement.mesh.dimension == 3
    wanted = -ridges.at_vertices(mesh, -layers)
    fresh = np.intersect1d(untouched(refinement), np.flatnonzero(wanted > 1 - solid))
    if len(fresh):
        step = step.bisect(np.any(np.isin(mesh.cells, fresh), axis=1), LONG)
        ridges = sharp_ridges(problem, step.mesh)
    # Half an edge has one vertex of the old mesh, and that is its first.
    ends = np.where(ridges.vertices < len(wanted), ridges.vertices, ridges.vertices[:, :1])
    layers = np.append(wanted, 0)[ends.clip(max=len(wanted))].min(axis=1).clip(0)
    graded = Ridges(ridges.vertices[layers > 0], ridges.exponents[layers > 0])
    return with_layers(step, ridges.vertices, layers - solid * np.isin(ends, fresh).any(axis=1)), graded


def _after_grading(now: _Forecast, step: Refinement, graded: Ridges) -> _Forecast:
    """A share s of a cell's volume, next to a ridge, holds about s^exponent of the singularity's energy."""
    at_vertex, parents = graded.at_vertices(step.mesh, graded.exponents), step.parents
    orders, exponents = now.orders[parents], at_vertex[now.mesh.cells].min(axis=1)[parents]
    dimension = now.mesh.dimension
    innermost = (at_vertex[step.mesh.cells] < np.inf).any(axis=1)
    in_layer = (exponents < np.inf) & ~innermost
    kept = np.abs(np.linalg.det(step.places)) ** np.minimum(exponents, 1)
    factors: list[Array | float] = [LAYER_ERROR[dimension] ** orders, WITH_LAYERS[dimension] / 3]
    kept *= np.select([in_layer, innermost], factors, 1)
    ratios = np.where(in_layer, LAYER_RATIO[dimension], now.ratios[parents])
    return _Forecast(step.mesh, orders, now.shares[parents] * kept[:, None], ratios, now.vector)
