"""STL, OBJ, OFF and PLY. meshio drops their groups' names, and fails on colours, normals and polygons."""

import re
from typing import Any

import numpy as np

from basisgen.cad.meshes.elements import Elements, Subset, by_tag
from basisgen.cad.meshes.text import columns, numbers, plain, table
from basisgen.support.arrays import Array

_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_PLY_TYPES |= {"float": "f4", "double": "f8"}
TAG_WORDS = re.compile(r"tag|ref|label|mat|region|group|physical|part|marker|domain|attribute|entity", re.I)


def read_stl(content: bytes) -> Elements:
    """Its vertices are the distinct corners, in the order in which they first appear."""
    count, solids = int.from_bytes(content[80:84], "little"), []
    if 0 <= len(content) - 84 - 50 * count < 50:
        corners = np.frombuffer(content, "(3,)<f4, (3,3)<f4, <u2", count, 84)["f1"].reshape(-1, 3)
    else:
        parts = re.split(rb"(?i)\n[ \t]*solid\b(.*)", plain(content))[1:]
        if not parts or b"endsolid" not in parts[-1].lower():
            raise ValueError("it is neither text from solid to endsolid, nor as long as its header says")
        solids = [numbers(b" ".join(re.findall(rb"vertex(\s.*)", part.lower()))) for part in parts[1::2]]
        corners = np.concatenate(solids).reshape(-1, 3)
    order = np.lexsort(corners.T)
    fresh = np.append(True, (corners[order[1:]] != corners[order[:-1]]).any(axis=1))[: len(order)]
    first = np.empty_like(order)
    first[order] = order[fresh][np.cumsum(fresh) - 1]
    kept = first == np.arange(len(first))
    mesh = Elements(corners[kept])
    cells = mesh.add(2, 3, (np.cumsum(kept) - 1)[first].reshape(-1, 3))
    if len(solids) > 1:
        members = np.split(cells, np.cumsum([len(solid) // 9 for solid in solids]))
        mesh.subsets += [
            Subset(n.strip().decode(), None, m) for n, m in zip(parts[::2], members, strict=False)
        ]
    return mesh


def read_obj(content: bytes) -> Elements:
    """Objects, groups and materials each name the faces and lines that follow them."""
    text = re.sub(rb"\n[ \t]+", b"\n", re.sub(rb"#.*", b"", plain(content)).replace(b"\\\n", b" "))
    # Each statement becomes a line of numbers, whose first says what it is.
    names = re.findall(rb"\n(g|o|usemtl)\b(.*)", text)
    text = re.sub(rb"\n(?:g|o|usemtl)\b.*", b"\n\3", text)
    text = re.sub(rb"/\S*", b"", re.sub(rb"\n(?![vfl][ \t]|\x03).*", b"", text))
    for code, word in enumerate((b"v", b"f", b"l", b"\3")):
        text = text.replace(b"\n" + word, b"\n%d" % code)
    values, starts, sizes = table(text)
    kinds = values[starts]
    mesh = Elements(columns(values, starts[kinds == 0], sizes[kinds == 0], 4)[:, 1:])
    values = np.where(values < 0, values + np.repeat(np.cumsum(kinds == 0), sizes), values - 1)
    lines = np.repeat(np.arange(len(kinds)), np.select([kinds == 1, kinds == 2], [1, sizes - 2]))
    steps = np.arange(len(lines)) - np.searchsorted(lines, lines)  # along a line of several segments
    cells = mesh.add_polygons(values, starts[lines] + 1 + steps, np.where(kinds == 1, sizes - 1, 2)[lines])
    ends = dict.fromkeys((b"g", b"o", b"usemtl"), len(cells))
    for (word, name), start in zip(names[::-1], np.searchsorted(lines, np.flatnonzero(kinds == 3))[::-1]):  # noqa: B905
        for each in name.split() if word == b"g" else [name.strip()]:
            mesh.subsets.append(Subset(each.decode(), None, cells[start : ends[word]]))
        ends[word] = start
    mesh.subsets.reverse()
    return mesh


def read_off(content: bytes) -> Elements:
    text = re.sub(rb"#.*", b"", plain(content))
    if not (header := re.match(rb"\s*(?:ST)?C?N?OFF\s*(\d+)\s+(\d+).*", text, re.I)):
        raise ValueError("it does not begin with OFF and the numbers of its vertices and faces")
    count, faces = int(header[1]), int(header[2])
    values, starts, sizes = table(text[header.end() :])
    if len(starts) != count + faces:
        raise ValueError(f"it has {len(starts)} lines for {count} vertices and {faces} faces")
    mesh = Elements(columns(values, starts[:count], sizes[:count], 3))
    if (short := values[starts[count:]] >= sizes[count:]).any():
        raise ValueError(f"cell {short.argmax()} has fewer vertices than it says")
    mesh.add_polygons(values, starts[count:] + 1, values[starts[count:]])
    return mesh


def read_ply(content: bytes) -> Elements:
    binary = re.search(rb"format\s+binary_(little|big)", content[:1000])
    header, *body = re.split(rb"end_header[ \t]*\r?\n", content if binary else plain(content), maxsplit=1)
    if not body:
        raise ValueError("it has no end_header")
    data = np.frombuffer(body[0], np.uint8) if binary else numbers(body[0]).view(np.uint8)
    order: Any = binary and binary[1].decode()
    found, start = {}, 0
    for part in re.split(r"\n\s*element\s", header.decode("latin-1"))[1:]:
        (kind, count), properties = part.split()[:2], {}
        for line in re.findall(r"\n\s*property\s+(?:list\s)?(.*)", part):
            *types, name = line.split()
            own = [np.dtype(_PLY_TYPES.get(each, each)) for each in types]
            properties[name] = [t.newbyteorder(order) if binary else np.dtype(float) for t in own]
        found[kind], start = _ply_records(data, start, int(count), properties)
    mesh = Elements(np.column_stack([found["vertex"][axis][0] for axis in "xyz" if axis in found["vertex"]]))
    faces = found.get("face", {})
    for name in faces.keys() & {"vertex_indices", "vertex_index"}:
        values, sizes = faces.pop(name)
        cells = mesh.add_polygons(values, np.cumsum(sizes) - sizes, sizes)
        for key in [*filter(TAG_WORDS.search, faces)][:1]:
            mesh.subsets = [Subset("", *each) for each in by_tag(cells, faces[key][0])]
    return mesh


def _ply_records(
    data: Array, start: int, count: int, properties: dict[str, list[np.dtype]]
) -> tuple[dict[str, tuple[Array, Array]], int]:
    """Each property's values end to end, with how many each record has; and where the records end."""

    def read(places: Array, kind: np.dtype) -> Array:
        return np.ndarray(len(data) - kind.itemsize + 1, kind, data, strides=1)[places]

    def lay_out(places: Array) -> tuple[list[tuple[Array, Array]], Array]:
        layout = []
        for *counter, kind in properties.values():
            sizes = read(places, counter[0]).astype(int) if counter else np.ones_like(places)
            places = places + sum(each.itemsize for each in counter)
            layout.append((places, sizes))
            places = places + sizes * kind.itemsize
        return layout, places

    if count > len(data):
        raise ValueError("it is shorter than its header says")
    starts = np.full(count + 1, start)
    starts += np.arange(count + 1) * (lay_out(starts[: min(count, 1)])[1].sum() - start)
    try:
        even = np.array_equal(lay_out(starts[:-1])[1], starts[1:])
    except IndexError:
        even = False
    for record in range(0 if even else count):
        starts[record + 1] = lay_out(starts[record])[1]
    if starts[-1] > len(data):
        raise ValueError("it is shorter than its header says")
    result = {}
    for (name, (*_, kind)), (places, sizes) in zip(properties.items(), lay_out(starts[:-1])[0], strict=True):
        places = np.repeat(places - kind.itemsize * (np.cumsum(sizes) - sizes), sizes)
        result[name] = read(places + kind.itemsize * np.arange(len(places)), kind), sizes
    return result, int(starts[-1])
