"""The next mesh and orders of a large problem, in which each cell pays only for the error that it holds.

One price, in error per unknown, decides everything: a layer round a ridge, or one more order in a cell, is
bought where it would remove more error than it costs. The price is the highest that meets the goal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import factorial, log

import numpy as np

from basisgen.arrays import Array
from basisgen.elements import varying
from basisgen.elements.estimate import SHARP, Estimate
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.refine import GRADING, Refinement
from basisgen.geometry.singular import Ridges
from basisgen.problem import Problem

# Tuned on the parts of benchmarks/parts.py. They affect the time, and not the estimate. By dimension:
HIGHEST = {1: 12, 2: 8, 3: 6}  # the stored rule suits the highest order in every cell, so halve cells instead
RATIOS = {1: (0.02, 0.35), 2: (0.05, 0.35), 3: (0.25, 0.35)}  # what one more order leaves of a smooth error
MOST_LAYERS = {1: 8, 2: 8, 3: 3}  # in one round
MOST_STEPS = 3  # orders in one round: the series is a poor guide further on
FELT = 0.06  # times its order: a cell whose ratio is above this feels the ridge that it touches
LAYER_RATIO = 0.25  # what one more order leaves in a graded layer
LAYER_CELLS = 3  # new cells in a layer, for each that touches the ridge
OVERHEAD = 3  # a cell's cost apart from its unknowns, in unknowns


@dataclass(frozen=True, eq=False)
class _Outlook:
    """The errors to expect on a mesh at these orders."""

    mesh: Mesh
    orders: Array  # (cell,)
    shares: Array  # (cell, mode): the error over the target
    ratios: Array  # (cell,): what one more order leaves of it

    def steps(self, price: float) -> Array:
        """(cell,): the orders worth adding or dropping. Two past the highest stand for halving the cell."""
        highest = np.maximum(HIGHEST[self.mesh.dimension], self.orders)
        steps = np.arange(1 - self.orders.max(), MOST_STEPS + 1)[:, None]
        orders = self.orders + steps
        halving = np.where((orders == highest + 2), HALVING[self.mesh.dimension], np.inf)
        costs = _cost(self.mesh, np.minimum(orders, highest)) * np.where(orders > highest, halving, 1)
        totals = self.shares.max(axis=1) * self.ratios**steps + price * np.where(orders < 1, np.inf, costs)
        return steps[totals.argmin(axis=0), 0]

    def left(self, price: float) -> Array:
        """(mode,)"""
        return self.ratios ** self.steps(price).clip(0) @ self.shares


def plan(
    problem: Problem, refinement: Refinement, orders: Array, found: Estimate, shares: Array, goal: float
) -> tuple[Refinement, Array]:
    """`shares` is each cell's error over the target, (cell, mode). Their sums are to fall to `goal`.

    The result has the present mesh for its root.
    """
    mesh, dimension, ridges = refinement.mesh, refinement.mesh.dimension, problem.ridges(refinement.mesh)
    sharp = ridges.exponents < (2.9 if dimension < 3 else SHARP[problem.operator.components > 1])
    ridges = Ridges(ridges.vertices[sharp], np.minimum(ridges.exponents[sharp], 2))
    felt = np.isin(mesh.cells, ridges.vertices).any(axis=1) & (orders > 2)
    felt &= (found.ratios > FELT * orders) | (orders > 3)
    ratios = np.clip(found.ratios, *RATIOS[dimension])
    now = _Outlook(mesh, orders, shares, np.where(felt, np.maximum(ratios, found.slowest), ratios))
    layers, price = _layers(now, ridges, felt, goal)
    claim = varying.claim(problem, refinement, int(orders.max()), now.steps(price) > 0, shares)
    step = with_layers(_from_here(refinement), ridges.vertices, layers)
    then = _after_grading(now, step, Ridges(ridges.vertices[layers > 0], ridges.exponents[layers > 0]))
    best = then.orders + then.steps(max(_price(then.left, goal, shares.max()), price / SLACK))
    depths = (np.log(np.abs(np.linalg.det(step.places))) / (2 * log(GRADING)) + 0.2).astype(int)  # in layers
    best = np.maximum(best, np.maximum(then.orders - depths, np.minimum(then.orders, 3)))
    highest = np.maximum(HIGHEST[dimension], then.orders)
    last = claim.refine(_from_here(step).bisect((best > highest) & ~claim.cells[step.parents]))
    orders = np.minimum(best, highest)[last.parents]
    places = last.places @ step.places[last.parents]
    return replace(last, root=mesh, parents=step.parents[last.parents], places=places), orders


def round_goal(miss: float, dimension: int) -> float:
    """For an error of `miss` times its target. An early round leaves the last one much to do."""
    return LAST_GOAL if miss < REACH[dimension] else max(miss / STRIDE[dimension], 0.4 * REACH[dimension])


def _from_here(refinement: Refinement) -> Refinement:
    whole = Refinement.of(refinement.mesh)
    return replace(refinement, root=whole.root, parents=whole.parents, places=whole.places)


def _cost(mesh: Mesh, orders: Array) -> Array:
    """About the unknowns that a cell of this order adds, for each component."""
    return orders**mesh.dimension / factorial(mesh.dimension) + OVERHEAD


def _price(left: Callable[[float], Array], goal: float, highest: float) -> float:
    """The highest at which no more than the goal is `left`, or else twice the least that any would leave."""
    low, high = 1e-12 * highest, highest
    goal = max(goal, 2 * left(low).max())
    for _ in range(9):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if left(middle).max() <= goal else (low, middle)
    return low


def _layers(now: _Outlook, ridges: Ridges, felt: Array, goal: float) -> tuple[Array, float]:
    """(ridge,): the layers that are worth the price at which they and the orders would meet the goal."""
    mesh, falls = now.mesh, GRADING ** (2 * ridges.exponents)  # of the error, with each layer
    on_ridge = np.isin(mesh.cells, ridges.vertices)
    errors = now.shares.max(axis=1) * felt / np.maximum(on_ridge.sum(axis=1), 1)
    gains, costs = (
        np.bincount(mesh.cells.ravel(), (on_ridge * each[:, None]).ravel())[ridges.vertices]
        for each in (errors, LAYER_CELLS * _cost(mesh, now.orders / 2 + 1))
    )
    worth = WORTH * gains.min(axis=1) * (1 - falls) / costs.mean(axis=1) + 1e-300
    most = deepest_layers(mesh, ridges.vertices).clip(0, MOST_LAYERS[mesh.dimension])

    def layers(price: float) -> Array:
        return np.ceil(np.log(worth / price) / -np.log(falls)).clip(0, most)

    def left(price: float) -> Array:
        at_vertex = np.full(mesh.cells.max() + 1, np.inf)
        np.minimum.at(at_vertex, ridges.vertices, (TIPS * falls ** layers(price))[:, None])
        graded = np.where(felt, at_vertex[mesh.cells].min(axis=1), 1)
        return np.minimum(now.ratios ** now.steps(price).clip(0), graded) @ now.shares

    price = _price(left, goal, now.shares.max())
    return layers(price), price


def _after_grading(now: _Outlook, step: Refinement, graded: Ridges) -> _Outlook:
    """A share s of a cell's volume, next to a ridge, holds about s^exponent of the singularity's energy."""
    at_vertex = np.full(step.mesh.cells.max() + 1, np.inf)
    np.minimum.at(at_vertex, graded.vertices, graded.exponents[:, None])
    parents, orders = step.parents, now.orders[step.parents]
    exponents = at_vertex[now.mesh.cells].min(axis=1)[parents]
    in_layer = (exponents < np.inf) & (at_vertex[step.mesh.cells] == np.inf).all(axis=1)
    kept = np.abs(np.linalg.det(step.places)) ** np.minimum(exponents, 1)
    kept[in_layer] *= LAYERED ** orders[in_layer]
    ratios = np.where(in_layer, LAYER_RATIO, now.ratios[parents])
    return _Outlook(step.mesh, orders, now.shares[parents] * kept[:, None], ratios)


WORTH = 1.0
LAYERED = 0.4
TIPS = 3
SLACK = 3
LAST_GOAL = 0.55
REACH = {1: 300, 2: 100, 3: 12}
STRIDE = {1: 1000, 2: 300, 3: 12}
HALVING = {1: 2, 2: 3, 3: 5}


def deepest_layers(mesh: Mesh, ridges: Array) -> Array:
    """(ridge,): how many more layers rounding leaves room for."""
    sizes = np.full(mesh.cells.max() + 1, np.inf)
    np.minimum.at(sizes, mesh.cells, np.ptp(mesh.corners, axis=1).max(axis=1, keepdims=True))
    return np.floor(np.log(1e-11 * mesh.diameter / sizes[ridges].min(axis=1)) / log(GRADING))


def with_layers(refinement: Refinement, ridges: Array, layers: Array) -> Refinement:
    """`layers` says how many each ridge gets."""
    for layer in range(int(layers.max(initial=0))):
        refinement = refinement.grade(ridges[layers > layer])
    return refinement
