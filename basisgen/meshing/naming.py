"""Boundary groups that the geometry does not hold: from a condition, or from a set of vertices."""

import warnings
from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from basisgen.expressions import Expression
from basisgen.expressions.evaluation import evaluate
from basisgen.expressions.switches import switches
from basisgen.mesh.domain import Domain, Group
from basisgen.mesh.quadrature import Points
from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import BasisWarning, InputError

BULGE = 0.25  # of a facet's width: the most that a curved wall may lie off the flat facet that stands for it
INSET = 0.2  # of the way from a facet's vertices to its centre: where it is probed for an edge of the group
CUT = 0.1  # of the group's size: if more lies in facets that the condition cuts through, the user is told
DIGITS = 12  # of the coordinates, so that z==0 holds where the file says so


def with_group(domain: Domain, name: str, chosen: Array) -> Domain:
    """With these (cell, facet) as one more boundary group. They get new labels, which other groups follow."""
    mesh, dimension = domain.mesh, domain.mesh.dimension - 1
    others = [group for group in domain.groups if group.dimension == dimension]
    old, index = np.unique(mesh.facets[chosen], return_inverse=True)
    highest = max([mesh.facets.max(), *(label for group in others for label in group.labels)])
    new, facets = highest + 1 + np.arange(len(old)), mesh.facets.copy()
    facets[chosen] = new[index]
    groups = [
        replace(g, labels=(*g.labels, *new[np.isin(old, g.labels)].tolist()))
        if g.dimension == dimension
        else g
        for g in domain.groups
    ]
    groups.append(
        Group(name, max([0, *(group.number for group in others)]) + 1, dimension, tuple(new.tolist()))
    )
    labelled = copy(mesh)  # with all that it has worked out, none of which rests on its labels
    vars(labelled).update(facets=facets)
    return replace(domain, mesh=labelled, groups=tuple(groups))


def with_vertex_set(domain: Domain, name: str, members: Array) -> Domain:
    """The boundary facets whose vertices are all members, (cell, vertex); or, if none is, those inside."""
    mesh = domain.mesh
    whole = members.sum(axis=1, keepdims=True) - members == mesh.dimension
    outer = whole & mesh.boundary
    taken = any((g.name, g.dimension) == (name, mesh.dimension - 1) for g in domain.groups)
    return domain if taken or members.all() else with_group(domain, name, outer if outer.any() else whole)


def with_named(domain: Domain, name: str, chosen: Array) -> Domain:
    """As `with_group`, for `--name`."""
    dimension = domain.mesh.dimension - 1
    if name == "all" or any(
        name in (g.name, str(g.number)) for g in domain.groups if g.dimension == dimension
    ):
        raise InputError(
            f"--name {name}: {domain.name} has a boundary group of that name already. Choose another."
        )
    return with_group(domain, name, chosen)


def on_boundary(domain: Domain, name: str, text: str, values: Mapping[str, float]) -> Array:
    """(cell, facet): where a condition holds."""
    mesh, size = domain.mesh, domain.mesh.dimension + 1
    cells, facets = np.nonzero(mesh.boundary)
    if not len(cells):
        raise InputError(
            f"--name {name}: {domain.name} has no boundary." + " For its inside, add --solid." * (size == 3)
        )
    probes = np.array([_probes(np.delete(np.eye(size), facet, axis=0)) for facet in range(size)])[facets]
    places = Points(mesh, cells, probes).positions.reshape(len(cells), -1, mesh.axes)
    middle = Points(mesh, cells, probes[:, :1])
    normals = np.einsum(
        "cr,cra->ca", np.vstack([-np.ones(size - 1), np.eye(size - 1)])[facets], middle.inverse[:, 0]
    )
    sizes, chosen = middle.measure[:, 0] * np.linalg.norm(normals, axis=1), np.zeros_like(mesh.boundary)
    places = mesh.frame.to_user(_with_bulges(places, normals))
    chosen[cells, facets] = _holds(domain.name, name, text, values, places, sizes)
    return chosen


def on_triangles(file: str, corners: Array, name: str, text: str, values: Mapping[str, float]) -> Array:
    """(triangle,): the same for a surface that is yet to be filled, in the user's coordinates."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    places = _with_bulges(_probes(np.eye(3)) @ corners, normals)
    return _holds(file, name, text, values, places, np.linalg.norm(normals, axis=1))


def _probes(corners: Array) -> Array:
    """A facet's centre, its vertices, and a point inside from each of them."""
    centre = corners.mean(axis=0)
    return np.vstack([centre, corners, corners + INSET * (centre - corners)])


def _with_bulges(places: Array, normals: Array) -> Array:
    """Adds a point to either side of each facet's centre."""
    widths = 2 * np.linalg.norm(places - places[:, :1], axis=2).max(axis=1)
    steps = (BULGE * widths / np.linalg.norm(normals, axis=1))[:, None, None] * normals[:, None]
    return np.hstack([places, places[:, :1] + steps, places[:, :1] - steps])


def _holds(
    file: str, name: str, text: str, values: Mapping[str, float], places: Array, sizes: Array
) -> Array:
    """(facet,): whether it holds at the centre; or at the vertices, if they span a curved wall."""
    option, size = f"--name {name}", places.shape[1] // 2
    known = {key: value for key, value in values.items() if key not in {*"xyz"}}
    (condition := Expression(text).substitute(known)).require("xyz", option)
    places = places.round(DIGITS - int(np.ceil(np.log10(np.abs(places).max() + TINY))))
    axes = dict(zip("xyz", [*np.moveaxis(places, 2, 0), 0.0, 0.0], strict=False))
    truths = condition(axes)
    if not np.isin(truths, range(100)).all():
        raise InputError(f"{option} takes a condition, such as z<1e-6, and '{text}' is not one.")
    holds = truths != 0
    spanning = holds[:, 1:size].all(axis=1)
    for switch in switches(condition.program):  # each must keep its sign, or regain it just off the centre
        levels = evaluate(switch, axes)
        reach = np.abs(levels[:, -2:] - levels[:, :1]).max(axis=1)
        spanning &= (levels[:, :1] * levels[:, 1:size] >= 0).all(axis=1) | (np.abs(levels[:, 0]) <= reach)
    spanning &= bool(switches(condition.program))
    if not (named := holds[:, 0] | spanning).any():
        bounds = places[:, 1:size].reshape(-1, places.shape[2]).T
        spans = ", ".join(
            f"{axis} from {own.min():.6g} to {own.max():.6g}"
            for axis, own in zip("xyz", bounds, strict=False)
        )
        raise InputError(f"{option}={text} holds on no boundary facet of {file}, which has {spans}.")
    cut = ~spanning & (holds[:, size:-2] != holds[:, :1]).any(axis=1)
    if sizes[cut].sum() > CUT * sizes[named].sum():
        warnings.warn(
            f"{option}={text} changes within {cut.sum()} facets of {file}, each of which is "
            "taken or left whole, by its centre. Check the group's size with `basisgen inspect`.",
            BasisWarning,
            stacklevel=6,
        )
    return named
