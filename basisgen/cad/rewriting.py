"""Edits to the copy of a .geo script: its variables, its size, its file names and its groups.

gmsh cannot set a plain `a = 0.25;`, so all variables are set in the text.

`magnify` draws the shape larger, since OpenCASCADE takes points 1e-7 apart for one.

File names in the copy must mean what they meant beside the user's file. A name may be computed, so they
become expressions for gmsh to evaluate.

gmsh files entities that have the tag 0 under group 0, whichever group names them. So the script is run again
with an unknown tag added to each such group, and gmsh's warnings name the groups.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from basisgen.cad.shape import KINDS
from basisgen.cad.tokens import ASSIGNING, OPENING, Tokens

BLOCKS = {"For": 1, "Macro": 1, "Function": 1, "EndFor": -1, "Return": -1}
COUNTERS = {f"new{kind}" for kind in ("p", "l", "c", "ll", "cl", "s", "sl", "v", "reg", "f")}
TEXTS = ("Str", "Sprintf", "DefineString", "GetStr", "Today", "GetEnv", '"', "'")

# How many of a primitive's arguments are lengths, and the fewest arguments with which they are not tags.
PRIMITIVES = {
    "Point": (4, 3),
    "Circle": (4, 4),
    "Ellipse": (5, 5),
    "Disk": (5, 4),
    "Rectangle": (6, 5),
    "Box": (6, 6),
    "Sphere": (4, 4),
    "Cylinder": (7, 7),
    "Cone": (8, 8),
    "Torus": (5, 5),
    "Wedge": (7, 6),
}
# These bring in lengths that the text does not show.
OPAQUE = {"Affine", "ThickSolid", "ShapeFromFile", "Mass", "CenterOfMass", "MatrixOfInertia", "Closest"}

RECORDED = "basisgen|"  # begins the name of each ONELAB parameter that `recorded` defines

MARKER = 1_987_654_321  # a tag that no script is likely to use, and that fits gmsh's 32 bits


class Variables:
    """Gathers the numbers that a script defines outside its loops and macros, over all its files."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self.values = values
        self.names: dict[str, None] = {}  # in order of appearance
        self._literals: dict[str, float] = {}
        self._updated: set[str] = set()

    def set_in(self, tokens: Tokens) -> None:
        depth = 0
        for index, word in enumerate(tokens.words):
            depth = max(depth + BLOCKS.get(word, 0), 0)
            if word == "DefineConstant" and tokens[index + 1] in OPENING:
                for start, stop in tokens.items(index + 1):
                    if tokens[start + 1] == "=":
                        self._define(tokens, start, stop)
                    elif stop == start + 1:
                        self.names[tokens[start]] = None
                        if tokens[start] in self.values:
                            tokens.wrap(start, stop, "", f" = {float(self.values[tokens[start]])!r}")
            elif tokens[index + 1] in ASSIGNING and word.isidentifier() and tokens.begins_statement(index):
                stop = tokens.until(index)
                right = tokens.words[index + 2 : stop]
                if depth or tokens[index + 1] != "=" or word in right:
                    self._updated.add(word)
                elif "DefineNumber" in right or not ("{" in right or COUNTERS.intersection(right)):
                    self._define(tokens, index, stop)

    def _define(self, tokens: Tokens, start: int, stop: int) -> None:
        name, right = tokens[start], tokens.words[start + 2 : stop]
        if not right or right[right[0] == "{" and len(right) > 1].startswith(TEXTS):
            return
        self.names[name] = None
        with suppress(ValueError):
            self._literals.setdefault(name, float("".join(right)))
        if name in self.values:
            tokens.replace(start + 2, stop, repr(float(self.values[name])))

    def resolved(self, final: Mapping[str, list[float]]) -> dict[str, float]:
        """`final` holds the numbers at the end of the script, by when `a = 5; a *= mm;` has changed a."""
        first = {name: value for name, value in self._literals.items() if name in self._updated}
        return {
            name: float(self.values.get(name, first.get(name, final[name][0])))
            for name in self.names
            if len(final.get(name, ())) == 1
        }


def magnify(tokens: Tokens, factor: float) -> bool:
    """Multiplies every length. False if the script has one that cannot be found."""

    def scale(items: list[tuple[int, int]]) -> bool:
        for start, stop in items:
            tokens.wrap(start, stop, f"{factor!r} * (", ")")
        words = ["".join(tokens.words[start:stop]) for start, stop in items]
        return not any("[]" in word or "()" in word or "{" in word for word in words)  # a list

    def vector(item: tuple[int, int]) -> bool:
        return tokens[item[0]] in "{(" and scale(list(tokens.items(item[0])))

    complete = True
    for index, word in enumerate(tokens.words):
        after = tokens[index + 1]
        if word in PRIMITIVES and after == "(":
            opening = tokens.closing(index + 1) + 2
            items, (lengths, fewest) = list(tokens.items(opening)), PRIMITIVES[word]
            if len(items) >= fewest:
                complete &= scale(items[:lengths])
            elif word not in ("Circle", "Ellipse") or len(items) < 3:
                complete = False
        elif word in ("Translate", "Extrude", "Rotate", "Dilate", "Symmetry") and after == "{":
            items = list(tokens.items(index + 1))
            if word == "Symmetry":
                complete &= len(items) == 4 and scale(items[3:])
            elif word == "Dilate":
                complete &= vector(items[0])
            elif tokens[index + 2] == "{" and len(items) > 2:  # [a shift,] an axis, a point on it, an angle
                complete &= all([vector(item) for item in [*items[:-3], items[-2]]])  # noqa: C419
            elif tokens[tokens.closing(index + 1) + 1] != "Using":
                complete &= len(items) == 3 and scale(items)
        elif word in ("Fillet", "Chamfer") and after == "{":
            opening = index + 1
            for _ in range(2 + (word == "Chamfer")):
                opening = tokens.closing(opening) + 1
            complete &= scale(list(tokens.items(opening)))
        elif word == "BoundingBox" and tokens[index - 1] == "In":
            complete &= scale(list(tokens.items(index + 1)))
        elif word == "Geometry" and tokens[index + 2] == "ToleranceBoolean" and tokens[index + 3] == "=":
            scale([(index + 4, tokens.until(index))])
        elif word in OPAQUE or (word in ("Point", "BoundingBox") and tokens[index - 1] == "="):
            complete &= tokens[index + 2] == ":" or after == "In"
    return complete


class Import(NamedTuple):
    """A file that gmsh has read, and the values that its options for CAD files had then."""

    target: str
    scaling: float
    path: Path

    @staticmethod
    def of(parameter: str) -> "Import":
        _, target, scaling, name = parameter.split("|", 3)
        return Import(target, float(scaling), Path(name))


def quoted(text: str) -> str:
    """gmsh's strings have no escapes."""
    return 'StrCat("' + text.replace('"', '''", '"', "''') + '")'


def anchored(name: str, copies: Path, folder: Path) -> str:
    """FixRelativePath puts the folder of the copies before a relative name, and leaves any other alone."""
    before, after = (quoted(f"{path.as_posix()}/") for path in (copies, folder))
    return rf'StrReplace(FixRelativePath(StrReplace({name}, "\", "/")), {before}, {after})'


def recorded(name: str) -> str:
    """The same name. Evaluating it leaves a ONELAB parameter, from which `Import.of` learns of the file."""
    state = 'Geometry.OCCTargetUnit, Sprintf("|%.17g|", Geometry.OCCScaling)'
    return f'DefineString[{name}, Name StrCat("{RECORDED}", {state}, {name})]'


def mark_groups(tokens: Tokens) -> None:
    for index, word in enumerate(tokens.words):
        if word == "Physical" and tokens[index + 2] == "(":
            sign = tokens.closing(index + 2) + 1
            stop = tokens.until(sign)
            group, members = (" ".join(tokens.words[a:b]) for a, b in ((index, sign), (sign + 1, stop)))
            if tokens[sign] in ("=", "+="):
                marking = f" If (Find(0, {members})) {group} += {{{MARKER}}}; EndIf "
                tokens.wrap(stop, stop + 1, "", marking)


def marked_groups(log: list[str]) -> set[tuple[int, int]]:
    """The dimension and number of each."""
    found = (re.search(rf"{MARKER} in physical (\w+) (\d+)", line) for line in log)
    return {(KINDS.index(match[1]), int(match[2])) for match in found if match}
