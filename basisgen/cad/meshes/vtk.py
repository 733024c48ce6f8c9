"""Legacy VTK. meshio lacks POLYDATA, in which most surfaces come, and fails on normals and textures."""

import re
from urllib.parse import unquote

import numpy as np

from basisgen.cad.meshes.elements import Block, Elements
from basisgen.cad.meshes.memory import add_tags, with_tetrahedra
from basisgen.cad.meshes.text import numbers, plain
from basisgen.support.arrays import Array

VERTICES, LINES, STRIPS, POLYGONS, PIXEL, VOXEL = 2, 4, 6, 7, 8, 11  # VTK's cell types
_POLYDATA = {b"VERTICES": VERTICES, b"LINES": LINES, b"POLYGONS": POLYGONS, b"TRIANGLE_STRIPS": STRIPS}
# The types of each dimension and number of corners; polygons may have any number.
_SHAPES = {(0, 1): (1, 2), (1, 2): (3, 4, 21), (2, 3): (5, 6, 22), (2, 4): (8, 9, 23, 28), (3, 4): (10, 24)}
_SHAPES |= {(3, 5): (14, 27), (3, 6): (13, 26, 32), (3, 8): (11, 12, 25, 29)}
_NUMBERS = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "float": "f4", "double": "f8"}
_NUMBERS |= {"idtype": "i4", "signed_char": "i1"}


def read_vtk(content: bytes) -> Elements | None:
    """None for a structured grid."""
    binary = re.search(rb"(?i)\nBINARY\s+DATASET", content[:600])
    content = content if binary else re.sub(rb"\n[ \t]+(?=[A-Z])", b"\n", plain(content))
    if not (dataset := re.search(rb"\nDATASET\s+(POLYDATA|UNSTRUCTURED_GRID)", content[:600])):
        return None

    def find(pattern: bytes, start: int = dataset.end()) -> re.Match[bytes]:
        if not (match := re.compile(pattern + rb"[ \t\r]*\n?").search(content, start)):
            raise ValueError(f"it has no {pattern.split()[0].decode()}")
        return match

    def array(header: re.Match[bytes], count: int, name: bytes = b"int") -> Array:
        word = re.sub("^(vtktype|vtk|unsigned_)", "", name.decode().lower())
        kind = np.dtype(_NUMBERS.get(word, word)).newbyteorder(">")
        if binary:
            kind = np.dtype(f">u{kind.itemsize}") if name.startswith(b"unsigned") else kind
            return np.frombuffer(content, kind, count, header.end()).astype(kind.newbyteorder("="))
        stop = re.compile(rb"\n(?!nan|inf)[A-Za-z_]|\Z").search(content, header.end() - 1)
        if len(values := numbers(content[header.end() : stop and stop.start()])) < count:
            raise ValueError(
                f"it has only {len(values)} of the {count} numbers of {header[0].split()[0].decode()}"
            )
        return values[:count] if kind.kind == "f" else values[:count].astype(np.int64)

    def cells(keyword: bytes) -> tuple[Array, Array, Array]:
        """Their vertices end to end, where each cell starts, and its size."""
        header = find(keyword + rb" +(\d+) +(\d+)")
        count, total = int(header[1]), int(header[2])
        if content.startswith(b"OFFSETS", header.end()):
            first, second = (find(word + rb" +(\w+)", header.end()) for word in (b"OFFSETS", b"CONNECTIVITY"))
            offsets = array(first, count, first[1]).astype(np.int64)
            return array(second, total, second[1]), offsets[:-1], np.diff(offsets)
        values, starts = array(header, total).astype(np.int64), [1]
        sizes = values.data
        for _ in range(count):
            starts.append(starts[-1] + sizes[starts[-1] - 1] + 1)
        return values, np.array(starts[:-1], dtype=int), np.diff(starts) - 1

    header = find(rb"POINTS +(\d+) +(\w+)")
    mesh = Elements(array(header, 3 * int(header[1]), header[2]).reshape(-1, 3))
    lists: list[tuple[Array, Array, Array, Array | int]]
    if dataset[1] == b"POLYDATA":
        lists = [
            (*cells(word), kind) for word, kind in _POLYDATA.items() if re.search(word + rb" +\d", content)
        ]
    else:
        lists = [(*cells(b"CELLS"), array(header := find(rb"CELL_TYPES +(\d+)"), int(header[1])))]
    owners = np.zeros(0, dtype=int)  # the file's cell that each element comes from
    for values, starts, sizes, kinds in lists:
        owners = np.append(owners, owners.max(initial=-1) + 1 + _add(mesh, values, starts, sizes, kinds))
    data: dict[bytes, dict[str, Array]] = {b"CELL": {}, b"POINT": {}}
    parts = [*re.finditer(rb"\n(CELL|POINT)_DATA +(\d+)", content)]
    for part, stop in zip(parts, [*(each.start() for each in parts[1:]), len(content)], strict=False):
        scalars = (
            rb"\n(?:SCALARS +(\S+) +(\w+)[ 1\r]*\nLOOKUP_TABLE.*|(\S+) +1 +%b +([a-z]\w+)\s*?)\n" % part[2]
        )
        for header in re.compile(scalars).finditer(content, part.end(), stop):
            if (kind := header[2] or header[4]) not in (b"string", b"bit"):
                name = unquote((header[1] or header[3]).decode(errors="replace"))
                data[part[1]][name] = array(header, int(part[2]), kind)
    add_tags(mesh, {name: tags[owners] for name, tags in data[b"CELL"].items()}, data[b"POINT"], {})
    return with_tetrahedra(mesh) if dataset[1] == b"POLYDATA" else mesh  # LaPy writes them as polygons


def _add(mesh: Elements, values: Array, starts: Array, sizes: Array, kinds: Array | int) -> Array:
    """Adds the cells, each piece of a strip or a chain by itself, and returns the cell of each element."""
    kinds = np.broadcast_to(kinds, sizes.shape)
    widths = np.select([kinds == VERTICES, kinds == LINES, kinds == STRIPS], [1, 2, 3], sizes)
    owners = np.repeat(np.arange(len(sizes)), sizes - widths + 1)
    starts = starts[owners] + np.arange(len(owners)) - np.searchsorted(owners, owners)
    keys, count = 1000 * widths[owners] + kinds[owners], len(mesh)
    for key in np.unique(keys).tolist():
        (width, kind), chosen = divmod(key, 1000), np.flatnonzero(keys == key)
        shapes = [shape for shape, own in _SHAPES.items() if kind in own] + [(2, width)] * (kind == POLYGONS)
        if not shapes:
            raise ValueError(f"cell {owners[chosen[0]]} has VTK's type {kind}, which basisgen does not take")
        dimension, corners = shapes[0]
        order = np.array([0, 1, 3, 2, 4, 5, 7, 6])[:width] if kind in (PIXEL, VOXEL) else np.arange(width)
        mesh.blocks.append(Block(dimension, corners, values[starts[chosen, None] + order], count + chosen))
    return owners
