"""Periodic walls: the motion that takes one group onto another, and the vertices that it pairs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from basisgen.mesh import simplex
from basisgen.mesh.domain import Domain
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, quadrature
from basisgen.mesh.refine import vertices
from basisgen.mesh.walls import facet_normals
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

Pairs = Sequence[tuple[str, ...]]  # the names of two groups each
DEGREE = 12  # of the rule for a group's moments: enough for a curved facet's
ALIKE = 1e-4  # of a group's size: moments that differ by less may be of one shape, meshed in two ways
FACETED = 0.05  # the same, for a shape that is only meshed coarsely: it decides which error is shown
MATCHING = 1e-5  # of the diameter: a mesh file's six digits. The gap that is found enters the estimate


class Unmatched(InputError):
    """The two groups have one shape, but not one mesh."""


@dataclass(frozen=True, eq=False)
class Join:
    """A translation or a rotation, in local coordinates, that takes the first group onto the second."""

    names: tuple[str, ...]
    labels: tuple[list[int], ...]  # of each group's facets
    turn: Array  # (local axis, local axis)
    shift: Array  # (local axis,)
    angle: float = 0.0  # that a rotation sweeps through the domain, up to a full turn
    axes: Array | None = None  # (3, 3): toward the first group, across it, and along a rotation's axis
    centre: Array | None = None  # (3,): a point of that axis

    def __call__(self, points: Array) -> Array:
        return points @ self.turn.T + self.shift

    def __str__(self) -> str:
        return "--periodic " + "=".join(self.names)


class _Side:
    """A group's points, padded to three coordinates, and moments that move as it does."""

    def __init__(self, mesh: Mesh, chosen: Array, sign: int) -> None:
        rules = quadrature(mesh, DEGREE if mesh.order > 1 else 3).on_facets(chosen)
        normals = [facet_normals(r, np.full(len(r.cells), r.facet)).reshape(len(r), -1) for r in rules]
        self.points, self.normals = (
            in_space(np.concatenate(each)) for each in ([rule.positions for rule in rules], normals)
        )
        weights = np.concatenate([rule.weights for rule in rules])
        self.measure, self.weights = weights.sum(), weights / weights.sum()
        self.centre = self.weights @ self.points
        arms = self.points - self.centre
        arms /= np.sqrt(self.weights @ (arms**2).sum(axis=1)) + ALIKE**2 * mesh.diameter
        self.tensors = np.stack([(each.T * self.weights) @ arms for each in (arms, sign * self.normals)])
        normal, spread = sign * self.weights @ self.normals, self.weights * (arms**2).sum(axis=1)
        self.vectors = np.stack(
            [normal, self.tensors[0] @ normal, spread @ arms, sign * spread @ self.normals]
        )

    def misfit(self, turn: Array, other: "_Side") -> float:
        gaps = self.vectors @ turn.T - other.vectors, turn @ self.tensors @ turn.T - other.tensors
        return float(max(abs(self.measure / other.measure - 1), *(np.abs(gap).max() for gap in gaps)))


def in_space(vectors: Array) -> Array:
    """(…, axis) -> (…, 3), with zeros."""
    return np.concatenate([vectors, np.zeros((*vectors.shape[:-1], 3 - vectors.shape[-1]))], axis=-1)


def find_joins(domain: Domain, pairs: Pairs) -> list[Join]:
    """The two sides of each need not be meshed alike."""
    joins = [_join(domain, names) for names in pairs]
    labels = [label for join in joins for side in join.labels for label in set(side)]
    if len(labels) > len(set(labels)):
        raise InputError("--periodic names the same piece of boundary twice. Give it to one pair only.")
    return joins


def _join(domain: Domain, names: tuple[str, ...]) -> Join:
    """The motion takes the outside of the first group to the inside of the second."""
    mesh, size = domain.mesh, domain.mesh.axes
    labels = tuple(domain.labels([name], mesh.dimension - 1) for name in names)
    plain, chosen = (
        Join(names, labels, np.eye(size), np.zeros(size)),
        [np.isin(mesh.facets, x) for x in labels],
    )
    if set(labels[0]) & set(labels[1]):
        raise InputError(f"{plain} joins a piece of boundary to itself. Name two separate groups.")
    for name, facets in zip(names, chosen, strict=True):
        if not facets.any() or (facets & ~mesh.boundary).any():
            raise InputError(f"{plain}: '{name}' is not on the boundary of {domain.name}.")
    first, second = _Side(mesh, chosen[0], 1), _Side(mesh, chosen[1], -1)
    step = second.centre - first.centre
    found = [(first.misfit(np.eye(3), second), replace(plain, shift=step[:size]))]
    if size > 1 and np.abs(first.vectors - second.vectors).max() > MATCHING:
        # A rotation moves every point and vector at right angles to its axis.
        moves = np.vstack([step / mesh.diameter, second.vectors - first.vectors])
        axis = np.linalg.svd(moves)[2][2] if size == 3 else np.eye(3)[2]
        before, after = (np.cross(axis, side.vectors) for side in (first, second))
        angle = np.arctan2(np.cross(before, after).sum(axis=0) @ axis, (before * after).sum()) or MATCHING
        centre = first.centre + (step + np.cross(axis, step) / np.tan(angle / 2)) / 2
        if first.weights @ (np.cross(axis, first.points - centre) * first.normals).sum(axis=1) > 0:
            axis, angle = -axis, -angle
        turn = scipy.linalg.expm(angle * np.cross(np.eye(3), axis))
        across = np.cross(axis, first.centre - centre)
        across /= np.linalg.norm(across) or 1
        axes, shift = np.stack([np.cross(across, axis), across, axis]), (centre - turn @ centre)[:size]
        rotation = Join(names, labels, turn[:size, :size], shift, angle % (2 * np.pi), axes, centre)
        found.append((max(first.misfit(turn, second), abs(step @ axis) / mesh.diameter), rotation))
    misfit, join = min(found, key=lambda each: max(each[0], MATCHING))
    if misfit > (
        FACETED if mesh.order == 1 and not domain.is_exact else ALIKE + DEGREE * mesh.distortion.max()
    ):
        raise InputError(
            f"{plain}: the groups do not match. No translation or rotation takes '{names[0]}' onto "
            f"'{names[1]}' so that the domain continues across it. Name one pair of walls at a time."
        )
    return join


def joined(domain: Domain, joins: Iterable[Join]) -> Domain:
    """With its mesh's `twins`. Raises Unmatched unless each second group's facets repeat the first's."""
    mesh, rows = domain.mesh, []
    places, leeway = vertices(mesh), MATCHING * mesh.diameter + (mesh.distortion * mesh.lengths).max()
    for join in (joins := list(joins)):
        (own, labels), (others, _) = (mesh.facet_vertices(np.isin(mesh.facets, side)) for side in join.labels)
        if len(own) != len(others):
            raise _unmatched(domain, join)
        # Facet by facet, since the two lips of a slit have vertices in the same places.
        others = others[
            scipy.spatial.KDTree(places[others].mean(axis=1)).query(join(places[own].mean(axis=1)))[1]
        ]
        distances = np.linalg.norm(join(places[own])[:, :, None] - places[others][:, None], axis=3)
        twins = np.take_along_axis(others, distances.argmin(axis=2), axis=1)
        if distances.min(axis=2).max() > leeway or (np.sort(twins) != others).any():
            raise _unmatched(domain, join)
        rows.append(np.column_stack([labels.repeat(mesh.dimension), own.ravel(), twins.ravel()]))
    mesh = replace(mesh, twins=np.unique(np.concatenate(rows), axis=0))
    distortion, sides = mesh.distortion.copy(), tied_points(mesh, simplex.rule(mesh.dimension - 1, DEGREE)[0])
    for join in joins:
        first, second = (side.take(np.isin(mesh.ties.labels, join.labels[0])) for side in sides)
        gaps = first.by_cell(np.linalg.norm(join(first.positions) - second.positions, axis=1)).max(axis=1)
        if gaps.max() > leeway:
            raise _unmatched(domain, join)
        np.add.at(distortion, second.cells, gaps / mesh.lengths[second.cells])
    return replace(domain, mesh=replace(mesh, distortion=distortion))


def tied_points(mesh: Mesh, places: Array) -> list[Points]:
    """On each side of the tied facets, at these barycentric places on a facet."""
    corners = np.eye(mesh.dimension + 1)[mesh.ties.vertices]
    return [Points(mesh, cells, places @ own) for cells, own in zip(mesh.ties.cells, corners, strict=True)]


def _unmatched(domain: Domain, join: Join) -> Unmatched:
    remedy = (
        "Give both the same shape, divided into the same curves and surfaces."
        if domain.is_exact
        else "Mesh them alike, as gmsh's Periodic statement does, or give the .geo or STEP file itself."
    )
    return Unmatched(f"{join}: the two groups' meshes in {domain.name} do not match. {remedy}")
