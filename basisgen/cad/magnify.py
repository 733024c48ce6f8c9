"""Rewrites a .geo script to draw its shape larger, since OpenCASCADE takes points 1e-7 apart for one."""

from basisgen.cad.tokens import Tokens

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
