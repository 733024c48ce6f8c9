"""Where a solution may be singular: corners, edges, changes of boundary condition and of material."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, in_every_cell
from basisgen.support.arrays import Array

ROUGHER = 0.8  # elasticity's exponent at an inner right angle is 0.54, to the Laplacian's 0.67
CLAMPED, CLAMPED_BELOW = 0.71, 0.9  # where steel's clamped and free faces meet square; for guesses below this
JUNCTION = 0.7  # the most at a junction of materials: about a re-entrant right angle's 2/3
SINGULAR = 0.99  # an exponent of 1, less a margin for the rounding of straight angles
INSET = 1e-7  # barycentric: keeps a ridge's point on its own cell's side of a jump
ROUNDING, SLIGHT = 1e-5, 1e-3  # of an angle: the error of a curved cell's normals; the least cusp or fold


class Supports(NamedTuple):
    """The conditions on facets. The arrays are (cell, facet)."""

    kinds: Array  # 0 where free, 1 where fixed, and a higher number for each way of being partly held
    mirrors: Array  # 1 where only a vector's normal part is held, −1 where only the rest is, and else 0
    kink: float  # radians: mirrors that meet at less are one smooth wall


@dataclass(frozen=True, eq=False)
class Ridges:
    """Vertices in 2D, edges in 3D. At a distance r from one, a solution may go as r^exponent."""

    vertices: Array  # (ridge, 1 or 2)
    exponents: Array  # (ridge,): the Laplacian's, which is a fair guess for other operators

    @staticmethod
    def least(guesses: list["Ridges"]) -> "Ridges":
        """Each ridge of any of them, with its least exponent that is rough, if it has one."""
        if len(guesses) == 1:
            return guesses[0]
        every = Ridges(*map(np.concatenate, zip(*((g.vertices, g.exponents) for g in guesses), strict=True)))
        order = np.lexsort((every.exponents, ~every.rough))
        kept = order[np.unique(every.vertices[order], axis=0, return_index=True)[1]]
        return Ridges(every.vertices[kept], every.exponents[kept])

    @property
    def singular(self) -> Array:
        """(ridge,): where the gradient is unbounded."""
        return self.exponents < SINGULAR

    def at_vertices(self, mesh: Mesh, values: Array) -> Array:
        """(vertex,): the least of its ridges' values, or infinity."""
        return least_at(self.vertices, values[:, None], mesh.cells.max() + 1)

    @property
    def rough(self) -> Array:
        """(ridge,). A scalar field is smooth at a whole exponent."""
        return (np.abs(self.exponents - self.exponents.round()) > ROUNDING) | (self.exponents < 0.5)


def least_at(indices: Array, values: Array, count: int) -> Array:
    """(count,): the least of the values that have each index, or infinity."""
    result = np.full(count, np.inf)
    np.minimum.at(result, indices, values)
    return result


def ridges(
    mesh: Mesh,
    supports: Supports,
    materials: Array,
    stiffness: Array | None = None,
    vector: bool = False,
    metric: Callable[[Points], Array] | None = None,
) -> Ridges:
    """`materials` is equal on cells that no jump parts, (cell,). Periodic walls are seen as joined.

    `stiffness` is each cell's own, for the junctions of materials. A `vector` field is the rougher. With
    a tensor's `metric`, (point, axis, axis), angles are those of the coordinates in which it is isotropic.
    """
    if mesh.dimension == 1:
        return Ridges(np.zeros((0, 1), dtype=int), np.zeros(0))
    corners = range(mesh.dimension + 1)
    vertices, own = mesh.entities(mesh.dimension - 1)
    classes, outer = mesh.classes(mesh.dimension - 1), mesh.boundary.copy()
    own, count = classes[own], classes.max() + 1
    outer[mesh.ties.cells, mesh.ties.facets] = False
    local = list(combinations(corners, mesh.dimension - 1))
    sides = np.array([[i for i in corners if i not in ridge] for ridge in local])
    middles = np.array([[(i in ridge) / len(ridge) for i in corners] for ridge in local])
    with np.errstate(all="ignore"):  # a cell may pinch to nothing at a cusp
        inverse = in_every_cell(mesh, middles).inverse
        normals = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
        if metric:
            roots = np.linalg.cholesky(
                metric(in_every_cell(mesh, (1 - INSET) * middles + INSET / len(corners)))
            )
            normals = normals @ roots.reshape(*normals.shape[:2], mesh.axes, mesh.axes)
        normals /= np.linalg.norm(normals, axis=3, keepdims=True)
    pair = normals[:, np.arange(len(local))[:, None], sides]
    angles = np.arccos(np.clip(np.nan_to_num(-(pair[:, :, 0] * pair[:, :, 1]).sum(axis=2), nan=1), -1, 1))

    def total(values: Array) -> Array:
        return np.bincount(own.ravel(), values.ravel(), count)

    def beside(values: Array) -> Array:
        """(cell, ridge, side): the larger of the two cells' values, on each facet that meets there."""
        facets = mesh.classes(mesh.dimension)[mesh.facet_numbers]
        return -least_at(facets, -values[:, None].astype(float), facets.max() + 1)[facets][:, sides]

    angle = np.maximum(total(angles), SLIGHT)
    walls = (outer | (supports.kinds > 0))[:, sides]
    mirrors = supports.mirrors[:, sides]
    kinds = np.where(mirrors, -2 - mirrors, supports.kinds[:, sides])
    number = total(walls.sum(axis=2))
    lowest, highest = (least_at(own, np.where(walls, s * kinds, np.inf).min(axis=2), count) for s in (1, -1))
    mixed = lowest < -highest
    # A fixed curve inside the domain is seen from both sides; past its tip it parts the angle in two.
    wedge = angle / np.maximum(number // 2, 1)
    exponents = np.select([mixed, number > 0], [np.pi / 2, np.pi], 2 * np.pi) / wedge
    bent = (number > 0) & (np.abs(exponents - 1) > ROUNDING) | mixed
    bent |= (number == 0) & (np.abs(angle - 2 * np.pi) > SLIGHT)  # the tip of a cone, or a fold
    # Between two mirrors, and round a periodic sector's apex, a vector turns with the angle. That takes one
    # from each of a scalar's exponents, and leaves a nearly straight corner the most singular of all.
    turning = (total(np.abs(mirrors).sum(axis=2)) == number) & vector
    shifted = np.abs(exponents[:, None] * (1 + np.outer(1 + mixed, range(3))) - 1)
    shifted = np.where(shifted < supports.kink / 2, np.inf, shifted).min(axis=1)
    exponents = np.where(turning & bent, np.minimum(exponents, shifted), exponents)

    # A junction of materials, unless each fills a half-plane.
    shares, share = np.unique(own * (materials.max() + 1) + materials[:, None], return_inverse=True)
    ridge = shares // (materials.max() + 1)
    uneven = np.abs(np.bincount(share.ravel(), angles.ravel()) - np.pi) > ROUNDING
    junction = (np.bincount(ridge) > 1) & (np.bincount(ridge, uneven) > 0)
    junction |= total((beside(materials) > materials[:, None, None]).sum(axis=2)) > 2
    exponents = np.where(junction, np.minimum(exponents, JUNCTION), exponents)
    if stiffness is not None and junction.any():
        # Where two stiff parts touch across two soft ones, as on a chessboard, the exponent is Kellogg's.
        stiffest, softest = beside(stiffness), least_at(own, stiffness[:, None], count)
        rises = stiffest > 2 * stiffness[:, None, None]
        risers = total(rises.sum(axis=2))
        contrasts = total((stiffest * rises).sum(axis=2)) / np.maximum(risers, 1) / softest
        kellogg = 4 / np.pi * np.arctan2(1, np.sqrt(contrasts))
        exponents = np.where(junction & (risers >= 4), np.minimum(exponents, kellogg), exponents)
    if vector:
        exponents = ROUGHER * exponents
        clamped = (
            mixed & (lowest == 0) & (highest == -1) & (exponents < CLAMPED_BELOW) & (mesh.dimension == 3)
        )
        exponents = np.where(clamped, np.minimum(exponents, CLAMPED), exponents)
    found = (bent | junction)[classes]
    return Ridges(vertices[found], exponents[classes][found])
