"""The groups of entities that have the tag 0. gmsh files those under group 0, whichever group names them.

So the script is run again with an unknown tag added to each such group, and gmsh's warnings name the groups.
"""

import re

from basisgen.cad.shape import KINDS
from basisgen.cad.tokens import Tokens

MARKER = 1_987_654_321  # a tag that no script is likely to use, and that fits gmsh's 32 bits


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
