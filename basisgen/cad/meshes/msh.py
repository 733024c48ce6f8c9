"""gmsh's meshes. meshio keeps only one of an entity's groups, and starting gmsh takes longer than reading."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from basisgen.cad.meshes.elements import Block, Elements, Reference, Subset, positions
from basisgen.cad.meshes.text import numbers, table
from basisgen.cad.session import Session
from basisgen.cad.shape import physical_groups
from basisgen.support.arrays import Array

# The dimension, corners and nodes of gmsh's element types 1 to 19: those of the first and second order.
_LINEAR = [(1, 2, 2), (2, 3, 3), (2, 4, 4), (3, 4, 4), (3, 8, 8), (3, 6, 6), (3, 5, 5)]
_QUADRATIC = [(1, 2, 3), (2, 3, 6), (2, 4, 9), (3, 4, 10), (3, 8, 27), (3, 6, 18), (3, 5, 14)]
TYPES = dict(enumerate([*_LINEAR, *_QUADRATIC, (0, 1, 1), (2, 4, 8), (3, 8, 20), (3, 6, 15), (3, 5, 13)], 1))
_INT, _SIZE, _REAL = "<i4", "<i8", "<f8"


class _Section:
    """Gives its numbers in turn, from text or binary."""

    def __init__(self, content: bytes, name: bytes, binary: bool) -> None:
        start = content.index(b"\n", content.index(b"$" + name)) + 1
        self.text, self.binary, self.at = content[start : content.rindex(b"$End" + name)], binary, 0
        self.values = self.starts = self.sizes = np.zeros(0)
        if not binary:
            self.values, self.starts, self.sizes = table(self.text)

    def __call__(self, kind: str, *shape: Any) -> Any:
        count = int(np.prod(shape))
        if self.binary:
            found = np.frombuffer(self.text, kind, count, self.at)
        else:
            found = self.values[self.at : self.at + count].astype(kind)
        self.at += found.nbytes if self.binary else count
        return found.reshape(shape) if shape else found.item()

    def count(self) -> int:
        """Format 2 begins a section with a line of text."""
        self.at = self.text.index(b"\n") + 1 if self.binary else 1
        return int(numbers(self.text[: self.text.index(b"\n")])[0])


def read_msh(content: bytes) -> Elements | None:
    """None for what is left to gmsh: other formats than 2 and 4.1, higher orders, partitions and damage."""
    header = re.match(rb"\s*\$MeshFormat\s+(2\S*|4\.1)\s+(0|1(?=\s+8\s+\x01))\s", content)
    if not header or b"$PartitionedEntities" in content or content.count(b"$Nodes") != 1:
        return None
    if b"$Entities" not in content:
        content += b"$Entities\n" + (b"0 0 0 0" if header[2] == b"0" else bytes(32)) + b"$EndEntities"
    section = partial(_Section, content, binary=header[2] == b"1")
    try:
        ids, points, parts = (_format_4 if header[1] == b"4.1" else _format_2)(section)
        mesh = Elements(points, from_gmsh=True)
        listed = content.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
        names = {(int(d), int(n)): s for d, n, s in re.findall(rb'(\d)\s+(-?\d+)\s+"(.*)"', listed)}
        count, ends = 0, np.cumsum([part[1].size for part in parts])
        vertices = np.split(positions(ids, np.concatenate([part[1].ravel() for part in parts])), ends)
        for (kind, rows, groups), own in zip(parts, vertices, strict=False):
            dimension, corners, _ = TYPES[kind]
            cells, count = count + np.arange(len(rows)), count + len(rows)
            mesh.blocks.append(Block(dimension, corners, own.reshape(rows.shape), cells))
            for tag in groups:
                name = names.get((dimension, tag), b"").decode(errors="replace")
                mesh.subsets += [Subset(name, tag, cells)] * bool(tag or name or header[1] == b"4.1")
    except (ValueError, LookupError):
        return None
    return mesh


def _format_4(section: Any) -> tuple[Array, Array, list[Any]]:
    """The nodes' numbers and places, and runs of elements: their type, their nodes and their groups."""
    groups, take = defaultdict(list), section(b"Entities")
    for dimension, count in enumerate(take(_SIZE, 4)):
        for _ in range(count):
            tag, _ = take(_INT), take(_REAL, 6 if dimension else 3)
            groups[dimension, tag] = np.abs(take(_INT, take(_SIZE))).tolist()
            take(_INT, take(_SIZE) if dimension else 0)
    ids, points, parts, take = [], [], [], section(b"Nodes")
    for _ in range(take(_SIZE, 4)[0]):
        (dimension, _, parametric), count = take(_INT, 3), take(_SIZE)
        ids.append(take(_SIZE, count))
        points.append(take(_REAL, count, 3 + dimension * parametric)[:, :3])
    take = section(b"Elements")
    for _ in range(take(_SIZE, 4)[0]):
        (dimension, tag, kind), count = take(_INT, 3), take(_SIZE)
        parts.append((kind, take(_SIZE, count, 1 + TYPES[kind][2])[:, 1:], groups[dimension, tag]))
    return np.concatenate(ids), np.concatenate(points), parts


def _format_2(section: Any) -> tuple[Array, Array, list[Any]]:
    take = section(b"Nodes")
    if take.binary:
        nodes = take("<i4, (3,)<f8", take.count())
        ids, points = nodes["f0"], nodes["f1"]
    else:
        nodes = take(_REAL, take.count(), 4)
        ids, points = nodes[:, 0], nodes[:, 1:]
    take = section(b"Elements")
    count = take.count()
    if take.binary:
        values, at, found = np.frombuffer(take.text, _INT, (len(take.text) - take.at) // 4, take.at), 0, []
        words = values.astype(np.intc).data.cast("B").cast("i")
        while at < len(values):
            kind, length, labels = words[at], words[at + 1], words[at + 2]
            if length < 1 or labels < 0:
                raise ValueError
            found.append((kind, length, labels, at + 3, width := 1 + labels + TYPES[kind][2]))
            at += 3 + length * width
        runs = np.array(found)
        kinds, _, tagged, starts, widths = np.repeat(runs, runs[:, 1], axis=0).T
        starts = starts + widths * (np.arange(count) - np.searchsorted(starts, starts)) + 1
    else:
        values, starts = take.values.astype(np.int64), take.starts[1:] + 3
        kinds, tagged = values[starts - 2], values[starts - 1]
    if len(starts) != count:
        raise ValueError
    tags, parts = values[starts] * (tagged > 0), []
    for run in np.split(np.arange(count), np.flatnonzero(np.diff(kinds) | np.diff(tags)) + 1):
        rows = values[(starts[run] + tagged[run])[:, None] + np.arange(TYPES[kinds[run[0]]][2])]
        parts.append((kinds[run[0]], rows, [int(tags[run[0]])]))
    return ids, points, parts


def from_session(session: Session, tags_are_groups: bool = False) -> Elements:
    """The mesh that gmsh holds. In format 2 each entity stands for a group."""
    entities = [(dimension, tag) for dimension, tag in session("model.getEntities")]
    ids, places, _ = session("model.mesh.getNodes", -1, -1, False, False)
    ids, points = np.sort(ids), np.reshape(places, (-1, 3))[np.argsort(ids)]
    mesh, members, types = Elements(points, from_gmsh=True), defaultdict(list), {}
    found = session.batch(("model.mesh.getElements", *entity) for entity in entities)
    for entity, (kinds, _, nodes) in zip(entities, found, strict=True):
        for kind, own in zip(kinds, nodes, strict=True):
            if kind not in types:
                types[kind] = _type(session, kind)
            rows = np.searchsorted(ids, own).reshape(-1, len(types[kind].reference.places))
            members[entity].append(len(mesh) + np.arange(len(rows)))
            mesh.blocks.append(replace(types[kind], rows=rows, numbers=members[entity][-1]))
    if tags_are_groups:
        names = session.batch(("model.getPhysicalName", *entity) for entity in entities)
        groups = [
            (name, tag, d, (tag,)) for (d, tag), name in zip(entities, names, strict=True) if tag or name
        ]
    else:
        groups = [(g.name, g.number, g.dimension, g.labels) for g in physical_groups(session)]
    for name, number, dimension, tags in groups:
        mesh.subsets += [Subset(name, number, cells) for tag in tags for cells in members[dimension, tag]]
    return mesh


def _type(session: Session, kind: int) -> Any:
    def shapes(points: Array) -> Array:
        values = session("model.mesh.getBasisFunctions", kind, points.ravel(), "Lagrange")[1]
        return np.reshape(values, (len(points), -1))

    _, dimension, order, size, places, corners = session("model.mesh.getElementProperties", kind)
    places = np.pad(np.reshape(places, (size, -1))[:, :dimension], ((0, 0), (0, 3 - dimension)))
    return Block(dimension, corners, np.zeros(0), np.zeros(0), Reference(order, places, shapes))
