"""What a geometry file describes, once it has been read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from basisgen.errors import InputError
from basisgen.geometry.mesh import Mesh


@dataclass(frozen=True)
class Group:
    """A physical group. Its labels are values of `Mesh.regions` or, one dimension down, of `Mesh.facets`."""

    name: str  # empty where the group has only a number
    number: int
    dimension: int
    labels: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.name} ({self.number})" if self.name else str(self.number)


@dataclass(frozen=True, eq=False)
class Domain:
    mesh: Mesh
    groups: tuple[Group, ...] = ()
    name: str = ""  # the file's name, without its folder
    text: str = ""  # of a .geo file; empty for the other formats
    sha256: str = ""  # of the file and all that it includes
    variables: Mapping[str, float] = field(default_factory=dict)  # those that can be set, with their values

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
                known = ", ".join(map(str, candidates)) or "none; add a Physical group to the file"
                raise InputError(f"{self.name} has no {kind} '{name}'. Its {kind}s: {known}.")
            labels += [label for group in found for label in group.labels]
        return labels
