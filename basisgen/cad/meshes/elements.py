"""A mesh as its file lists it, before any check or repair."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from basisgen.support.arrays import Array


class Reference(NamedTuple):
    """An element's map from its reference shape."""

    order: int
    places: Array  # (node, 3)
    shapes: Callable[[Array], Array]  # (point, 3) -> (point, node)


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one type. Their corners come first, and go round each face."""

    dimension: int
    corners: int
    rows: Array  # (element, node): vertices, from 0
    numbers: Array  # (element,): its place among all the file's elements, from 0
    reference: Reference | None = None  # needed above the second order


class Subset(NamedTuple):
    name: str
    number: int | None
    members: Array  # numbers of elements, of any dimension


@dataclass(eq=False)
class Elements:
    points: Array  # (vertex, 1 to 3 axes), in the file's own floating type
    blocks: list[Block] = field(default_factory=list)
    subsets: list[Subset] = field(default_factory=list)
    vertex_sets: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what was repaired or left out
    # gmsh's conventions: doubled nodes are a crack, and groups of the top dimension select the domain.
    from_gmsh: bool = False

    def __len__(self) -> int:
        return sum(len(block.rows) for block in self.blocks)

    def add(self, dimension: int, corners: int, rows: Array) -> Array:
        """Appends elements, and returns their numbers."""
        numbers = len(self) + np.arange(len(rows))
        self.blocks.append(Block(dimension, corners, rows, numbers))
        return numbers

    def add_polygons(self, values: Array, starts: Array, sizes: Array) -> Array:
        """Each is `sizes` of the values, from its start. One of two vertices is a line."""
        numbers = len(self) + np.arange(len(sizes))
        for size in np.unique(sizes).astype(int).tolist():
            rows = values[starts[sizes == size, None] + np.arange(size)]
            self.blocks.append(Block(min(size - 1, 2), size, rows, numbers[sizes == size]))
        return numbers


def by_tag(numbers: Array, tags: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct tag, with the numbers that have it."""
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order].astype(np.int64), return_index=True)
    return zip(distinct.tolist(), np.split(numbers[order], starts[1:]), strict=False)


def positions(ids: Array, wanted: Array, kind: str = "node") -> Array:
    """Where each wanted number is among those that the file gives its nodes or its elements."""
    order = np.argsort(ids, kind="stable")
    ranked = ids[order]
    if (twice := ranked[1:][np.diff(ranked) == 0]).size:
        raise ValueError(f"it defines {kind} {int(twice[0]) % 2**32} twice")
    gapless = ranked[-1] - ranked[0] == len(ids) - 1
    found = (wanted - ranked[0]).astype(np.int64) if gapless else np.searchsorted(ranked, wanted)
    found = found.clip(0, len(ids) - 1)
    if (missing := wanted[ranked[found] != wanted]).size:
        raise ValueError(f"it uses {kind} {int(missing[0]) % 2**32}, which it does not define")
    return order[found]
