"""Abaqus and CalculiX input. meshio mixes up their parts and sets, and knows few of their element types."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from basisgen.cad.meshes.elements import Elements, Subset, positions
from basisgen.cad.meshes.text import columns, numbers, plain, table
from basisgen.cad.script import read_bytes
from basisgen.support.arrays import Array

Card = tuple[str, dict[str, str], bytes]  # a keyword, its parameters and its data
_TYPES = {  # by dimension; the group is the number of nodes
    3: r"[A-Z]*C3D(\d+)",
    2: r"(?:D?C(?:PS|PEG?|AX)|[A-Z]*C2D|M3D|R3D|SFM3D|D?S|STRI)(\d)",
    1: r"(?:T[23]D|R2D|DC1D|B[23]|PIPE[23])(\d)",
}
_CORNERS = {2: {3: 3, 6: 3, 4: 4, 8: 4, 9: 4}, 3: {4: 4, 10: 4, 5: 5, 6: 6, 15: 6, 8: 8, 20: 8, 27: 8}}
_FACES = {  # S1, S2, …
    (2, 3): "01 12 20",
    (2, 4): "01 12 23 30",
    (3, 4): "012 031 132 230",
    (3, 6): "012 354 0341 1452 2530",
    (3, 8): "0123 4765 0451 1562 2673 3740",
}
_UNREAD = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_SCOPE = 2**32  # added to the numbers of each instance in turn


def _included(path: Path, content: bytes, depth: int = 0) -> bytes:
    def other(match: re.Match[bytes]) -> bytes:
        file = path.parent / match[2].decode().strip(' "').replace("\\", "/")
        line = b"" if b"INCLUDE" in match[1].upper() else match[1] + match[3]
        return line + _included(file, read_bytes(file), depth + 1)

    if depth > 8:
        raise ValueError(f"{path.name} includes itself")
    text = re.sub(rb"\n\*\*.*", b"", re.sub(rb"\n[ \t]+\*", b"\n*", plain(content)))
    return re.sub(rb"(?i)(\n\*(?:include|node|element) *(?:,.*)?), *input *=([^,\n]*)(.*)", other, text)


def _cards(text: bytes) -> Iterator[Card]:
    """A part's cards come where it has an instance."""
    parts: dict[str, list[Card]] = {}
    part, placed = None, re.search(rb"(?i)\n\*instance", text)
    for card in text.split(b"\n*")[1:]:
        header = re.match(rb"(?:.*,[ \t]*\n(?=.*=))*.*", card)
        assert header is not None
        keyword, *rest = header[0].decode().split(",")
        given = {
            k.strip().upper(): v.strip().strip('"') for k, _, v in (each.partition("=") for each in rest)
        }
        keyword = keyword.upper().replace(" ", "").strip()
        if placed and keyword in ("PART", "ENDPART"):
            part = parts.setdefault(given["NAME"].upper(), []) if keyword == "PART" else None
        elif part is not None:
            part.append((keyword, given, card[header.end() :]))
        else:
            yield keyword, given, card[header.end() :]
            yield from parts[given["PART"].upper()] if keyword == "INSTANCE" else ()


def read_inp(path: Path, content: bytes) -> Elements:
    """Sets of one name in several instances make one group."""
    mesh, scopes, scope, move = Elements(np.zeros(0)), {"": 0}, 0, np.zeros(0)
    ids: dict[str, list[Array]] = {"NSET": [], "ELSET": []}
    sets: dict[tuple[str, int, str], list[Array]] = defaultdict(list)
    spelling: dict[str, str] = {}  # names are the same in either case
    points, faces, skipped = [], [], []

    def define(kind: str, name: str | None, members: Array) -> None:
        if name:
            sets[kind, scope, spelling.setdefault(name.upper(), name)].append(members)

    def named(kind: str, word: str, within: int) -> Array:
        instance, _, rest = (word := word.strip().strip('"').upper()).partition(".")
        within, word = (scopes[instance], rest) if rest and instance in scopes else (within, word)
        if word.isdigit():
            return np.array([int(word) + within])
        if (key := (kind, within, spelling.get(word, ""))) not in sets:
            raise ValueError(f"it uses the set {word}, which it does not define")
        return np.concatenate(sets[key])

    for keyword, given, data in _cards(_included(path, content)):
        spaced = data.replace(b",", b" ")
        if (keyword in _UNREAD and data.strip()) or given.get("SYSTEM", "R").upper() != "R":
            raise ValueError(f"basisgen does not carry out its *{keyword}. List each node and element")
        if keyword == "INSTANCE":
            scope, move = scopes.setdefault(given["NAME"].upper(), _SCOPE * len(scopes)), numbers(spaced)
        elif keyword == "ENDINSTANCE":
            scope, move = 0, np.zeros(0)
        elif keyword == "NODE" and data.strip():
            values, starts, sizes = table(re.sub(rb",(?=[ \t]*,)", b",0", data).replace(b",", b" "))
            rows = np.where(
                np.arange(4) < sizes[:, None], values.take(starts[:, None] + np.arange(4), mode="clip"), 0
            )
            points.append(_moved(rows[:, 1:], move))
            ids["NSET"].append(rows[:, 0].astype(np.int64) + scope)
            define("NSET", given.get("NSET"), ids["NSET"][-1])
        elif keyword == "ELEMENT" and data.strip():
            dimension, corners, rows = _elements(given["TYPE"].upper(), spaced)
            skipped += [given["TYPE"]] * (dimension == 0)
            mesh.add(dimension, corners, rows[:, 1:] + scope)
            ids["ELSET"].append(rows[:, 0] + scope)
            define("ELSET", given.get("ELSET"), ids["ELSET"][-1])
        elif keyword in ids:
            within = scopes[given["INSTANCE"].upper()] if "INSTANCE" in given else scope
            if "GENERATE" in given:
                spans = [[*map(int, line.split()), 1] for line in spaced.splitlines() if line.strip()]
                members = [within + np.arange(first, last + 1, step) for first, last, step, *_ in spans]
            elif re.search(rb"[A-Za-z]", data):
                members = [named(keyword, w, within) for w in re.split("[,\n]", data.decode()) if w.strip()]
            else:
                members = [within + numbers(spaced).astype(np.int64)]
            define(keyword, given[keyword], np.concatenate(members))
        elif keyword == "SURFACE" and (kind := given.get("TYPE", "ELEMENT").upper()) in ("ELEMENT", "NODE"):
            for word, side, *_ in (
                f"{line},".split(",") for line in data.decode().split("\n") if line.strip()
            ):
                if kind == "NODE":
                    define("NSET", given["NAME"], named("NSET", word, scope))
                elif face := re.fullmatch(r"[SE](\d)", side.strip().upper()):
                    faces.append((given["NAME"], named("ELSET", word, scope), int(face[1]) - 1))
                elif side.strip():  # one side of a shell
                    define("ELSET", given["NAME"], named("ELSET", word, scope))
    if not points or not mesh.blocks:
        raise ValueError("it has no *NODE or no *ELEMENT")
    mesh.points, nodes, cells = np.concatenate(points), *map(np.concatenate, ids.values())
    mesh.blocks = [_ends_first(replace(b, rows=positions(nodes, b.rows)), mesh.points) for b in mesh.blocks]
    for (kind, _, name), members in sets.items():
        own = np.concatenate(members)
        if kind == "NSET":
            mesh.vertex_sets[name] = np.union1d(
                mesh.vertex_sets.get(name, own[:0]), np.isin(nodes, own).nonzero()
            )
        elif not name.startswith(("_", "gmsh:")):  # what Abaqus and meshio keep for themselves
            mesh.subsets.append(Subset(name, None, np.flatnonzero(np.isin(cells, own))))
    listed, blocks = defaultdict(list), [b for b in mesh.blocks if (b.dimension, b.corners) in _FACES]
    for name, own, number in faces:
        listed[name, number].append(own)
    for (name, number), members in listed.items():
        for block in blocks:
            if len(rows := block.rows[np.isin(cells[block.numbers], np.concatenate(members))]):
                local = [*map(int, _FACES[block.dimension, block.corners].split()[number])]
                mesh.subsets.append(
                    Subset(name, None, mesh.add(block.dimension - 1, len(local), rows[:, local]))
                )
    mesh.notes += [f"its {kind} elements are left out" for kind in dict.fromkeys(skipped)]
    return mesh


def _elements(kind: str, data: bytes) -> tuple[int, int, Array]:
    """Their dimension, which is 0 for springs and the like; their corners; their numbers and nodes."""
    for dimension, pattern in _TYPES.items():
        if (match := re.match(pattern, kind)) and dimension > 1:
            values, size = numbers(data).astype(np.int64), int(match[1])
            if len(values) % (size + 1):
                raise ValueError(f"one of its {kind} elements does not have {size} nodes")
            return dimension, _CORNERS[dimension][size], values.reshape(-1, size + 1)
        if match:
            lines, curved = table(data), int(match[1]) + (kind[0] in "BP") > 2
            return 1, 2, columns(*lines, 3 + (curved and lines[2].min() > 3)).astype(np.int64)
    if re.match(r"SC\d|COH|GK|CSS|U\d", kind):
        raise ValueError(f"basisgen does not know its element type {kind}")
    return 0, 0, columns(*table(re.sub(rb"(?m)(?<=\d)[ \t].*", b"", data)), 1).astype(np.int64)


def _ends_first(block: Any, points: Array) -> Any:
    """Abaqus lists a curved line's middle second, and other programs that write its files, third."""
    if block.dimension == 1 and block.rows.shape[1] == 3:
        reach = np.linalg.norm(points[block.rows[:, 1:]] - points[block.rows[:, :1]], axis=2).sum(axis=0)
        return replace(block, rows=block.rows[:, [0, 2, 1]]) if reach[0] < reach[1] else block
    return block


def _moved(points: Array, move: Array) -> Array:
    """By an instance's translation, and then its turn in degrees about the line through two points."""
    points = points + move[:3] if len(move) else points
    if len(move) < 10:
        return points
    axis = (move[6:9] - move[3:6]) / np.linalg.norm(move[6:9] - move[3:6])
    turn = scipy.spatial.transform.Rotation.from_rotvec(axis * move[9], degrees=True)
    return turn.apply(points - move[3:6]) + move[3:6]
