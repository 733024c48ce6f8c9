"""The variables of a .geo script. gmsh cannot set a plain `a = 0.25;`, so all are set in the text."""

from collections.abc import Mapping
from contextlib import suppress

from basisgen.cad.tokens import ASSIGNING, OPENING, Tokens

BLOCKS = {"For": 1, "Macro": 1, "Function": 1, "EndFor": -1, "Return": -1}
COUNTERS = {f"new{kind}" for kind in ("p", "l", "c", "ll", "cl", "s", "sl", "v", "reg", "f")}
TEXTS = ("Str", "Sprintf", "DefineString", "GetStr", "Today", "GetEnv", '"', "'")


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
