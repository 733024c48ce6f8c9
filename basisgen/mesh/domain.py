"""What a geometry file describes, once it has been read."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from basisgen.mesh.mesh import Mesh
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

UNUSED, NODE = -1, -2  # in `Listing.numbers`: a vertex of no cell, and one in the middle of an element


@dataclass(frozen=True)
class Group:
    """A physical group. Its labels are values of `Mesh.regions` or, one dimension down, of `Mesh.facets`."""

    name: str  # empty where the group has only a number
    number: int
    dimension: int
    labels: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.name} ({self.number})" if self.name else str(self.number)


@dataclass(frozen=True)
class CadFile:
    name: str
    unit: str | None  # of length, as the file states it
    read_in: str | None  # the unit that its lengths have in the domain


@dataclass(frozen=True, eq=False)
class Listing:
    """The user's own mesh, in their order and coordinates, before any repair."""

    points: Array  # (vertex, axis)
    numbers: Array  # (vertex,): its number in the domain's mesh, or UNUSED or NODE
    cells: Array  # (simplex, corner): the cells, split into simplices
    regions: Array  # (simplex,)


@dataclass(frozen=True, eq=False)
class Domain:
    mesh: Mesh
    groups: tuple[Group, ...] = ()
    name: str = ""  # the file's name, without its folder
    text: str = ""  # of a .geo file; empty for the other formats
    sha256: str = ""  # of the file and all that it includes
    variables: Mapping[str, float] = field(default_factory=dict)  # those that can be set, with their values
    cad_files: tuple[CadFile, ...] = ()  # the file itself, or those that it reads
    listing: Listing | None = None  # if the shape is a mesh
    # Materials that came as arrays: (cell, vertex), or (cell, 1). Expressions know them by these names.
    fields: Mapping[str, Array] = field(default_factory=dict)
    repairs: tuple[str, ...] = ()  # what was done to the user's mesh

    @property
    def unit(self) -> str | None:
        """Of length, where CAD files state one."""
        return " and ".join(dict.fromkeys(file.read_in for file in self.cad_files if file.read_in)) or None

    @property
    def is_exact(self) -> bool:
        """Whether the file has curves and surfaces, and not only a mesh that stands for them."""
        return bool(self.text or self.cad_files) or self.name.lower().endswith(".brep")

    def labels(self, names: Iterable[str], dimension: int) -> list[int]:
        """The labels in the groups of this dimension that have these names or numbers."""
        kind = "region" if dimension == self.mesh.dimension else "boundary group"
        candidates = [group for group in self.groups if group.dimension == dimension]
        labels: list[int] = []
        for name in names:
            found = [g for g in candidates if g.name == name] or [
                g for g in candidates if str(g.number) == name
            ]
            if not found:
                known = ", ".join(map(str, candidates)) or "none"
                remedy = self._remedy(name, dimension, bool(candidates))
                raise InputError(f"{self.name} has no {kind} '{name}'. Its {kind}s: {known}.{remedy}")
            labels += [label for group in found for label in group.labels]
        return labels

    def _remedy(self, name: str, dimension: int, has_others: bool) -> str:
        command = "Physical " + ("Point", "Curve", "Surface", "Volume")[dimension]
        if any(group.name == name for group in self.groups):
            return f" '{name}' has another dimension; a {command} is needed."
        if re.search(rf'^\s*Physical\s+\w+\s*\(\s*"{re.escape(name)}"', self.text, re.MULTILINE):
            return (
                f" '{name}' is defined but empty. A BoundingBox must be a little larger than what it picks."
            )
        if has_others:
            return ""
        if dimension < self.mesh.dimension and not self.text:
            return " Name one by its place, such as --name 'base=z<1e-6'."
        if self.name.lower().endswith((".step", ".stp", ".brep")):
            return f' Write a .geo file with Merge "{self.name}"; and a {command}, and give that.'
        return f" Add a {command} to the file." if self.text else ""
