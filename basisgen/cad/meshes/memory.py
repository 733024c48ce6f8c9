"""Meshes in memory: a pair of arrays, or a meshio.Mesh."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from basisgen.cad.meshes.elements import Block, Elements, Subset, by_tag
from basisgen.cad.meshes.surfaces import TAG_WORDS
from basisgen.mesh.mesh import parts_of
from basisgen.support.arrays import Array

# meshio's types: the dimension, then the nodes at the first order and at the second.
TYPES = {"vertex": (0, 1), "line": (1, 2, 3), "triangle": (2, 3, 6), "quad": (2, 4, 8, 9)}
TYPES |= {
    "tetra": (3, 4, 10),
    "pyramid": (3, 5, 13, 14),
    "wedge": (3, 6, 15, 18),
    "hexahedron": (3, 8, 20, 27),
}
MOST_TAGS = 1000  # an array with more distinct values numbers the cells, and does not group them
PLUMP = 0.2  # the volume that three edges span, over their lengths: more than a warped quadrangle has
_NOT_TAGS = re.compile(r"gmsh:(?!physical)|^vtk|^(red|green|blue|alpha)$|(?i:global.?(cell|element)?.?id)")


def from_arrays(vertices: Any, cells: Any) -> Elements:
    """The cells are rows of vertices: an array, rows of several lengths, or arrays by meshio's type."""
    mesh = Elements(_points(vertices))
    if isinstance(cells, Mapping):
        for kind, rows in cells.items():
            _add(mesh, kind, np.asarray(rows))
    elif hasattr(cells, "shape") and cells.ndim == 2:
        rows = np.asarray(cells)
        if rows.dtype.kind not in "iuf" or rows.shape[1] not in (2, 3, 4, 8):
            raise ValueError(
                f"its cells are {rows.dtype} of shape {rows.shape}. Give whole numbers of shape "
                "(cell, 2, 3, 4 or 8), or arrays by type, such as {'wedge': cells}"
            )
        _add(mesh, "polygon", rows)
    else:
        rows = [row for each in cells for row in (each if np.ndim(each[0]) else [each])]
        sizes = np.array([len(row) for row in rows])
        mesh.add_polygons(np.concatenate(rows), np.cumsum(sizes) - sizes, sizes)
    if any(block.corners == 8 and block.dimension == 2 for block in mesh.blocks) and not _is_plane(
        mesh.points
    ):
        mesh.blocks = [replace(b, dimension=3) if b.corners == 8 else b for b in mesh.blocks]
    _count_from_zero(mesh)
    return mesh if isinstance(cells, Mapping) else with_tetrahedra(mesh)


def from_meshio(given: Any) -> Elements:
    mesh, count = Elements(_points(given.points)), 0
    ends = np.cumsum([len(block.data) for block in given.cells], dtype=int)
    for block in given.cells:
        _add(mesh, block.type, block.data, count)
        count += len(block.data)
    for name, parts in given.cell_sets.items():
        for part, start in zip(parts, [0, *ends], strict=False):
            if part is not None and not name.startswith("gmsh:"):
                mesh.subsets.append(Subset(name, None, start + np.asarray(part, dtype=np.int64).ravel()))
    mesh.vertex_sets = {name: np.asarray(own, dtype=np.int64) for name, own in given.point_sets.items()}
    names = {tuple(own.tolist()): k for k, v in given.field_data.items() if (own := np.ravel(v)).size == 2}
    cell_data = {key: np.concatenate([*map(np.ravel, parts)]) for key, parts in given.cell_data.items()}
    add_tags(mesh, cell_data, given.point_data, names)
    return mesh


def add_tags(mesh: Elements, cells: Mapping[str, Array], vertices: Mapping[str, Array], names: Any) -> None:
    """Makes sets of the arrays that hold tags. `names` are those of gmsh's groups, by tag and dimension."""
    for key, values in vertices.items():
        for tag, name in enumerate(_set_names(key, values)):
            mesh.vertex_sets.setdefault(name, np.flatnonzero(values == tag))
    dimensions = np.zeros(count := len(mesh), dtype=int)
    for block in mesh.blocks:
        dimensions[block.numbers] = block.dimension
    numbered = False  # only the first array of tags can give the groups their numbers
    for key in sorted(cells, key=lambda key: ("physical" not in key, not TAG_WORDS.search(key))):
        tags = cells[key]
        whole = tags.dtype.kind in "iub" or (TAG_WORDS.search(key) and (tags % 1 == 0).all())
        if not whole or len(tags) != count or _NOT_TAGS.search(key) or len(np.unique(tags)) > MOST_TAGS:
            continue
        sets = _set_names(key, tags)
        for dimension in np.unique(dimensions).tolist():
            own = np.flatnonzero((dimensions == dimension) & (tags >= 0))
            if not sets and ("physical" in key or not tags[own].any()):  # 0 then stands for no group
                own = own[tags[own] != 0]
            for tag, members in by_tag(own, tags[own]):
                name = sets[tag] if sets else f"{key}:{tag}" if numbered else names.get((tag, dimension), "")
                mesh.subsets.append(Subset(name, None if numbered else tag, members))
        numbered = True
    tagged = {subset.name for subset in mesh.subsets if subset.number is not None}
    mesh.subsets = [each for each in mesh.subsets if each.number is not None or each.name not in tagged]


def with_tetrahedra(mesh: Elements) -> Elements:
    """Cells of four vertices in space are tetrahedra, unless they meet only along edges."""

    def are_solid(rows: Array) -> bool:
        if rows.min() < 0 or not rows.max() < len(mesh.points) or _is_plane(mesh.points[rows.astype(int)]):
            return False
        rows = np.sort(rows[:100_000].astype(np.int64), axis=1)
        rows = rows[np.diff(rows).all(axis=1)]
        if not len(rows):
            return False
        rows = parts_of(rows, 4)[0]
        faces, edges = (len(parts_of(rows, size)[0]) / len(rows) for size in (3, 2))
        sides = np.diff(mesh.points[rows].astype(float), axis=1)
        plump = np.abs(np.linalg.det(sides)) > PLUMP * np.linalg.norm(sides, axis=2).prod(axis=1)
        return faces < 3.5 or ((faces < 4 or edges == 6) and plump.mean() > 0.5)  # few cells, or loose ones

    for index, block in enumerate(mesh.blocks):
        if (block.dimension, block.corners) == (2, 4) and len(block.rows) and are_solid(block.rows):
            mesh.blocks[index] = replace(block, dimension=3)
    return mesh


def _points(given: Any) -> Array:
    points = np.asarray(given.detach() if hasattr(given, "detach") else given)
    points = points[:, None] if points.ndim == 1 else points
    if points.dtype.kind not in "iuf" or points.ndim != 2 or not 0 < points.shape[1] < 4:
        raise ValueError(
            f"its vertices are {points.dtype} of shape {points.shape}. "
            "Give numbers of shape (vertex, 1, 2 or 3)"
        )
    return points


def _is_plane(points: Array) -> bool:
    points = points.reshape(-1, points.shape[-1])
    points = np.nan_to_num(points[:: 1 + len(points) // 100_000].astype(float), posinf=0, neginf=0)
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(spread) < 3 or spread[2] < 1e-6 * spread[0]


def _add(mesh: Elements, kind: str, rows: Array, start: int | None = None) -> None:
    if kind == "pixel":
        kind, rows = "quad", rows[:, [0, 1, 3, 2]]
    size = np.shape(rows[:1])[-1] if not kind.startswith("polyhedron") else 0
    family = kind.rstrip("0123456789")
    dimension, *nodes = (min(size - 1, 2), size) if family == "polygon" else TYPES.get(family, (0,))
    if len(rows) and size not in nodes:
        raise ValueError(f"basisgen does not take its cells of type {kind}, with {size} nodes")
    numbers = (len(mesh) if start is None else start) + np.arange(len(rows))
    mesh.blocks.append(Block(dimension, nodes[0] if nodes else 0, rows, numbers))


def _count_from_zero(mesh: Elements) -> None:
    """They count from 1 if none is 0, and the last is past the end or the cells come out far smaller."""
    used = [block.rows for block in mesh.blocks if block.rows.size]
    if not used or not all(rows.min() >= 1 and rows.max() <= len(mesh.points) for rows in used):
        return
    if all(rows.max() < len(mesh.points) for rows in used):
        rows = max(used, key=len).astype(np.int64)
        own, shifted = ((np.diff(mesh.points[rows - k].astype(float), axis=1) ** 2).sum() for k in (0, 1))
        if not shifted < own / 2 or len(rows) < 20:
            return
    mesh.blocks = [replace(block, rows=block.rows - 1) for block in mesh.blocks]
    mesh.notes.append("its cells count the vertices from 1")


def _set_names(key: str, values: Array) -> list[str]:
    """In place of sets, meshio may write an array named "a-b": 0 for a, 1 for b and -1 for neither."""
    names = key.split("-")
    if values.dtype.kind != "i" or values.ndim > 1 or not values.size or values.max() != len(names) - 1:
        return []
    return names if values.min() == -1 or (len(names) > 1 and values.min() == 0) else []
