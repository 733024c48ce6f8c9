"""A mesh that the user made, split into simplices on its own shape."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np

from basisgen.cad.session import Session
from basisgen.cad.shape import physical_groups
from basisgen.mesh import simplex
from basisgen.mesh.domain import Group
from basisgen.mesh.mesh import number_rows, parts_of
from basisgen.meshing.blending import evenness, jacobians, nodes_of
from basisgen.meshing.draft import Draft, facet_labels
from basisgen.meshing.straight import too_many_cells
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

# The faces of gmsh's pyramid, prism and hexahedron, by their number of corners.
FACES: dict[int, list[tuple[int, ...]]] = {
    5: [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    6: [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
# The simplices that each kind of element makes, by dimension.
PIECES: dict[int, dict[str, int]] = {
    1: {},
    2: {"Triangles": 1, "Quadrangles": 2},
    3: {"Tetrahedra": 1, "Pyramids": 2, "Prisms": 3, "Hexahedra": 6},
}
HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])  # a quadrangle's, by diagonal


class Block:
    """The elements of one type."""

    def __init__(self, session: Session, kind: int, parts: list[tuple[int, list[int]]]) -> None:
        self.session, self.kind = session, kind
        _, self.dimension, self.order, size, places, self.corners = session(
            "model.mesh.getElementProperties", kind
        )
        self.places = np.zeros((size, 3))
        self.places[:, : self.dimension] = np.reshape(places, (size, -1))[:, : self.dimension]
        self.rows = np.concatenate([np.reshape(nodes, (-1, size)) for _, nodes in parts])
        self.tags = np.repeat([tag for tag, _ in parts], [len(nodes) // size for _, nodes in parts])

    def split(self, points: Array) -> None:
        """Sets each simplex's element, and its corners within it, by ascending vertex."""
        corners = self.rows[:, : self.corners]
        if self.corners == self.dimension + 1:
            owners, local = np.arange(len(corners)), np.tile(np.arange(self.corners), (len(corners), 1))
        elif self.dimension == 2:
            owners = np.repeat(np.arange(len(corners)), 2)
            local = HALVES[_better_diagonals(points[corners])].reshape(-1, 3)
        else:
            owners, local = _cones(corners)
        local = np.take_along_axis(local, np.argsort(corners[owners[:, None], local], axis=1), axis=1)
        whole = np.diff(corners[owners[:, None], local], axis=1).all(axis=1)  # an element may repeat a node
        self.owners, self.local = owners[whole], local[whole]
        self.cells = corners[self.owners[:, None], self.local]

    def nodes(self, points: Array, order: int) -> Array:
        inside = simplex.nodes(self.dimension, order)
        if order == 1:
            return inside @ points[self.cells]
        first, number = number_rows(self.local)
        places = inside @ self.places[self.local[first]]
        shapes = self.session("model.mesh.getBasisFunctions", self.kind, places.ravel(), "Lagrange")[1]
        result = np.empty((len(self.cells), len(inside), 3))
        for index, table in enumerate(np.reshape(shapes, (len(first), len(inside), -1))):
            own = points[self.rows[self.owners[number == index]]]
            result[number == index] = table @ (own - own[:, :1]) + own[:, :1]
        return result

    def folded(self, nodes: Array, order: int) -> Array:
        """(simplex,): where the map folds, or its element's simplices lie on both sides of a face."""
        result = ~(evenness(nodes, self.dimension, order) > 0)
        if self.dimension == 3 and self.corners > 4:
            places = self.places[self.local]
            turned = (
                np.linalg.det(places[:, 1:] - places[:, :1]) * jacobians(nodes, 3, order).mean(axis=1) < 0
            )
            result |= turned != (np.bincount(self.owners, turned - 0.5) > 0)[self.owners]
        return result


def _better_diagonals(corners: Array) -> Array:
    """For each quadrangle, the one that leaves the larger least area: the only one, if it is not convex."""
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    halves = corners[:, HALVES]
    areas = np.cross(halves[..., 1, :] - halves[..., 0, :], halves[..., 2, :] - halves[..., 0, :])
    least = np.einsum("qdhx,qx->qdh", areas, normals).min(axis=2)
    return (least[:, 1] > least[:, 0] + 0.01 * np.abs(least[:, 0])).astype(int)


def _cones(corners: Array) -> tuple[Array, Array]:
    """Tetrahedra from each element's lowest vertex to its far faces, each halved from its own lowest."""
    apex = corners.argmin(axis=1)
    owners, local = [], []
    for face in [np.array(face) for face in FACES[corners.shape[1]]]:
        far = np.flatnonzero(~np.isin(apex, face))
        start = corners[far][:, face].argmin(axis=1)[:, None]
        for step in range(1, len(face) - 1):
            owners.append(far)
            local.append(
                np.column_stack([apex[far], face[(start + np.array([0, step, step + 1])) % len(face)]])
            )
    return np.concatenate(owners), np.concatenate(local)


def _blocks(session: Session, entities: list[list[int]]) -> list[Block]:
    by_kind = defaultdict(list)
    found = session.batch(("model.mesh.getElements", *entity) for entity in entities)
    for (_, tag), (kinds, _, nodes) in zip(entities, found, strict=True):
        for kind, numbers in zip(kinds, nodes, strict=True):
            by_kind[kind].append((tag, numbers))
    return [Block(session, kind, parts) for kind, parts in by_kind.items()]


def _memberships(rows: Array, tags: Array, groups: list[Group]) -> tuple[Array, Array, list[Group]]:
    """The first of each distinct row, and its label. A file may repeat an element for each of its groups."""
    first, number = number_rows(rows)
    distinct, index = np.unique(tags, return_inverse=True)
    labels = index[first] + 1
    sets: dict[tuple[int, ...], int] = {(tag,): label for label, tag in enumerate(distinct.tolist(), 1)}
    repeated = defaultdict(set)
    for row in np.flatnonzero(np.bincount(number)[number] > 1).tolist():
        repeated[number[row]].add(int(tags[row]))
    for row, members in repeated.items():
        labels[row] = sets.setdefault(tuple(sorted(members)), len(sets) + 1)
    relabelled = [
        replace(g, labels=tuple(label for members, label in sets.items() if set(members) & set(g.labels)))
        for g in groups
    ]
    return first, labels, relabelled


def _groups(session: Session, entities: list[list[int]], tags_are_groups: bool) -> list[Group]:
    if not tags_are_groups:
        return physical_groups(session)
    names = session.batch(("model.getPhysicalName", *entity) for entity in entities)
    return [
        Group(name, tag, d, (tag,)) for (d, tag), name in zip(entities, names, strict=True) if tag or name
    ]


def read_mesh(session: Session, tags_are_groups: bool = False) -> Draft:
    name, entities = session.name, session("model.getEntities")
    kinds = session.batch(("model.mesh.getElementTypes", *entity) for entity in entities)
    entities = [entity for entity, own in zip(entities, kinds, strict=True) if own]
    dimension = max((d for d, _ in entities), default=0)
    if dimension == 0:
        raise InputError(f"{name} holds no elements. Mesh the shape before saving it, or give the .geo file.")
    groups = _groups(session, entities, tags_are_groups)
    top = [entity for entity in entities if entity[0] == dimension]
    chosen = {tag for group in groups if group.dimension == dimension for tag in group.labels}
    counts = session.batch(("option.getNumber", f"Mesh.Nb{kind}") for kind in PIECES[dimension])
    count = np.dot(counts, list(PIECES[dimension].values()))
    if count > limits.CELLS:
        raise too_many_cells(name, count)
    blocks = _blocks(session, [entity for entity in top if entity[1] in chosen] or top)
    walls = _blocks(session, [entity for entity in entities if entity[0] == dimension - 1])
    numbers, places, _ = session("model.mesh.getNodes", -1, -1, False, False)
    ranking = np.argsort(numbers)
    points = np.reshape(places, (-1, 3))[ranking]
    for block in blocks + walls:
        block.rows = np.searchsorted(np.array(numbers)[ranking], block.rows)
    used = points[np.concatenate([block.rows.ravel() for block in blocks])]
    if not np.isfinite(used).all():
        raise InputError(f"{name} has a node whose coordinates are not finite.")
    origin = (used.min(axis=0) + used.max(axis=0)) / 2
    points = points - origin
    for block in blocks:
        block.split(points)
    cells = np.concatenate([block.cells for block in blocks])
    if len(cells) > limits.CELLS:
        raise too_many_cells(name, len(cells))
    tags = np.concatenate([block.tags[block.owners] for block in blocks])
    kept, regions, named = _memberships(cells, tags, [g for g in groups if g.dimension == dimension])
    cells, facets = cells[kept], np.zeros_like(cells[kept])
    lower = [group for group in groups if group.dimension == dimension - 1]
    if walls:
        # Every choice of corners, so that a quadrangle labels its halves whichever way it was cut.
        choices = [(b, list(choice)) for b in walls for choice in combinations(range(b.corners), dimension)]
        rows = np.sort(np.concatenate([b.rows[:, choice] for b, choice in choices]), axis=1)
        first, labels, lower = _memberships(rows, np.concatenate([b.tags for b, _ in choices]), lower)
        facets = facet_labels(cells, rows[first], labels)
    else:
        lower = [replace(group, labels=()) for group in lower]
    groups = [*(g for g in groups if g.dimension < dimension - 1), *lower, *named]
    noise = 1e-12 * np.ptp(used, axis=0).max() + 4e-15 * np.abs(used).max()
    nodes, order = _nodes(name, blocks, points, origin, kept, (facets > 0) | _parting(cells, regions), noise)
    return Draft(cells, nodes, order, regions, facets, np.zeros(len(cells)), origin, groups)


def _parting(cells: Array, regions: Array) -> Array:
    """(cell, facet): on the boundary, or between regions."""
    own = parts_of(cells, cells.shape[1] - 1)[1][:, ::-1]
    counts = np.bincount(own.ravel())
    totals = np.bincount(own.ravel(), np.repeat(regions, own.shape[1]))
    return (counts[own] == 1) | (totals[own] != counts[own] * regions[:, None])


def _nodes(
    name: str, blocks: list[Block], points: Array, origin: Array, kept: Array, walls: Array, noise: float
) -> tuple[Array, int]:
    """At the lowest order that keeps the mesh's shape: 1 if its walls are flat, whatever its elements are."""
    dimension = blocks[0].dimension
    used = points[np.concatenate([block.rows.ravel() for block in blocks])]
    flat = _height(
        used[None] - used[0], np.linalg.svd(used - used[0], full_matrices=False)[2][None, :dimension]
    )
    embedded = flat > 1e3 * noise
    boxes = any(block.corners > dimension + 1 for block in blocks)
    own = max(block.order for block in blocks)
    full = min(2 * own, 10) if boxes else own
    needed = full if embedded or dimension == 3 else own
    exact = np.concatenate([block.nodes(points, needed) for block in blocks])[kept]
    parts = [(tuple(range(dimension + 1)), np.ones(len(kept), dtype=bool))] if embedded else []
    if dimension > 1:
        parts += [
            (tuple(np.delete(np.arange(dimension + 1), i).tolist()), walls[:, i])
            for i in range(dimension + 1)
        ]
    straight = needed == 1 or all(
        _is_flat(exact[rows][:, nodes_of(dimension, needed, part)], len(part) - 1, needed, noise)
        for part, rows in parts
    )
    for order in sorted({1 if straight else needed, needed, full}):
        nodes = [block.nodes(points, order) for block in blocks]
        folded = np.concatenate(
            [block.folded(part, order) for block, part in zip(blocks, nodes, strict=True)]
        )
        if not folded.any():
            return np.concatenate(nodes)[kept], order
    place = np.concatenate(nodes)[folded.argmax()].mean(axis=0) + origin
    raise InputError(
        f"{name} has an element that is flat or folded near ({', '.join(f'{x:.4g}' for x in place)}). "
        "Mesh it again; for curved elements, set Mesh.HighOrderOptimize = 2."
    )


def _height(points: Array, axes: Array) -> float:
    """The greatest distance of points, (row, point, 3), from the span of their row's orthonormal axes."""
    return float(np.abs(points - points @ axes.swapaxes(1, 2) @ axes).max(initial=0))


def _is_flat(nodes: Array, dimension: int, order: int, noise: float) -> bool:
    corners = nodes[:, simplex.lattice(dimension, order).argmax(axis=0)]
    axes = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))[0].swapaxes(1, 2)
    return _height(nodes - corners[:, :1], axes) <= noise
