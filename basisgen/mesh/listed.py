"""Between values that the user lists by vertex or by cell, and the refined meshes that solvers use."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from basisgen.mesh.domain import NODE, Domain
from basisgen.mesh.fields import Field, as_points, values_at
from basisgen.mesh.locate import locate, nearest
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, in_every_cell
from basisgen.mesh.refine import vertices
from basisgen.support.arrays import Array, blocks
from basisgen.support.errors import InputError

ROUNDING = float(np.finfo(np.float32).eps)  # files often keep no more
MOVED = 1e-12  # of the diameter: a vertex that is further from where it was has been bent onto a curve


def user_vertices(domain: Domain) -> Array:
    """(vertex, axis): those of the user's mesh; for a shape, those of the coarse mesh that was made of it."""
    return domain.listing.points if domain.listing else domain.mesh.frame.to_user(vertices(domain.mesh))


def at_user_vertices(domain: Domain, mesh: Mesh, field: Field) -> Array:
    """(function, vertex[, component]) on a refinement of the domain's mesh; NaN where no cell has the vertex.

    Refining keeps the vertices' numbers, so only the nodes in the middle of an element are searched for.
    """
    root, points = vertices(domain.mesh), user_vertices(domain)
    numbers = domain.listing.numbers if domain.listing else np.arange(len(root))
    places = np.zeros(mesh.cells.max() + 1, dtype=int)
    places[mesh.cells.ravel()] = np.arange(mesh.cells.size)
    cells, corners = np.divmod(places[numbers.clip(0)], mesh.dimension + 1)
    moved = np.abs(mesh.corners[cells, corners] - root[numbers.clip(0)]).max(axis=1) > MOVED * mesh.diameter
    barycentric, found = np.eye(mesh.dimension + 1)[corners], (numbers >= 0) & ~moved
    if len(sought := np.flatnonzero((numbers == NODE) | ((numbers >= 0) & moved))):
        inside, located = locate(
            mesh, as_points(mesh.frame, points[sought, : len(mesh.frame.origin)]), ROUNDING
        )
        cells[sought[inside]], barycentric[sought[inside]] = located.cells, located.barycentric[:, 0]
        found[sought[inside]] = True
    result, found = np.full((len(field), len(points), field.components), np.nan), np.flatnonzero(found)
    for own in (found[block] for block in blocks(len(found), 100)):
        result[:, own] = values_at(field, Points(mesh, cells[own], barycentric[own, None])).swapaxes(1, 2)
    return result[..., 0] if field.components == 1 else result


def from_user_vertices(domain: Domain, points: Points) -> csr_array:
    """(point, vertex): interpolates linearly from the user's vertices, at points of the domain's mesh."""
    mesh, listing = domain.mesh, domain.listing
    weights = _interpolation(points, mesh.cells.max() + 1)
    if listing is None:
        return weights
    if listing.cells.shape[1] != mesh.cells.shape[1]:
        raise InputError(
            "This solid's vertices are those of its surface, which do not give a field inside. "
            "Give the field at `basis.points`."
        )
    used, count = np.flatnonzero(listing.numbers >= 0), len(listing.points)
    repeats = np.bincount(listing.numbers[used], minlength=weights.shape[1])
    rows, columns, shares = listing.numbers[used], used, 1 / repeats[listing.numbers[used]]
    if len(added := np.flatnonzero(repeats == 0)):  # by a repair, within the user's cells
        cells = listing.cells[(listing.numbers[listing.cells] >= 0).all(axis=1)]
        nodes = mesh.frame.to_local(listing.points[cells][..., : len(mesh.frame.origin)])
        own = replace(mesh, cells=cells, nodes=nodes, order=1, distortion=np.zeros(len(cells)))
        inside, located = nearest(own, mesh.frame.to_user(vertices(mesh)[added]))
        extra = _interpolation(located, count).tocoo()
        rows, columns = np.append(rows, added[inside][extra.row]), np.append(columns, extra.col)
        shares = np.append(shares, extra.data)
    return weights @ csr_array((shares, (rows, columns)), (weights.shape[1], count))


def _interpolation(points: Points, count: int) -> csr_array:
    """(point, one of `count` vertices of their mesh)"""
    shares, columns = np.broadcast_arrays(points.barycentric, points.mesh.cells[points.cells, None])
    starts = np.arange(len(points) + 1) * shares.shape[2]
    return csr_array((shares.flatten(), columns.flatten(), starts), (len(points), count))


@dataclass(frozen=True, eq=False)
class Valued(Points):
    """Points that bring their own values of a domain's `fields`: (point,) for each name."""

    fields: Mapping[str, Array]


def listed_values(domain: Domain, name: str, points: Points) -> Array:
    """(point,): one of `domain.fields`, at points of any refinement of its mesh."""
    if isinstance(points, Valued):
        return points.fields[name]
    table = (
        domain.fields[name] if points.mesh.nodes is domain.mesh.nodes else _refined(domain, name, points.mesh)
    )
    own = table[points.cells]
    return own.repeat(points.each) if table.shape[1] == 1 else (points.barycentric @ own[..., None]).ravel()


@lru_cache(maxsize=6)
def _refined(domain: Domain, name: str, mesh: Mesh) -> Array:
    """Each cell lies in one of the domain's, where the field is linear. It is probed halfway to a vertex."""
    size = domain.fields[name].shape[1]
    probes = (
        (np.eye(size) + 1 / size) / 2
        if size > 1
        else np.full((1, mesh.dimension + 1), 1 / (mesh.dimension + 1))
    )
    inside, located = locate(domain.mesh, mesh.frame.to_user(in_every_cell(mesh, probes).positions))
    assert len(inside) == len(mesh.cells) * size
    values = listed_values(domain, name, located).reshape(-1, size)
    table = 2 * values - values.mean(axis=1, keepdims=True)
    return table.clip(domain.fields[name].min(), domain.fields[name].max())
