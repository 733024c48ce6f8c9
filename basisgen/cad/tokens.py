"""The words of a .geo script, and edits to them that keep every line's number."""

import re
from collections.abc import Iterator

TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?(?:\*/|\Z)|(?P<word>"[^"]*"|'[^']*'|[A-Za-z_]\w*|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"""
    r"|[-+*/=!<>]=|\+\+|--|\S)",
    re.DOTALL | re.ASCII,
)
OPENING, CLOSING = frozenset("([{"), frozenset(")]}")
ASSIGNING = frozenset({"=", "+=", "-=", "*=", "/=", "++", "--"})
ENDINGS = frozenset({"", ";", ")", "]", "}"})


class Tokens:
    """Comments are left out. Indexing past either end gives an empty word."""

    def __init__(self, text: str) -> None:
        matches = [match for match in TOKEN.finditer(text) if match.lastgroup]
        self.words = [match[0] for match in matches]
        self._text = text
        self._spans = [match.span() for match in matches]
        self._edited = list(self.words)

    def __getitem__(self, index: int) -> str:
        return self.words[index] if 0 <= index < len(self.words) else ""

    def line(self, index: int) -> int:
        return self._text.count("\n", 0, self._spans[index][0]) + 1

    def until(self, start: int, stops: str = ";") -> int:
        """The first of these marks from `start` on, outside brackets; or the bracket that closes round it."""
        depth = 0
        for index in range(start, len(self.words)):
            word = self.words[index]
            if depth == 0 and (word in CLOSING or (len(word) == 1 and word in stops)):
                return index
            depth += (word in OPENING) - (word in CLOSING)
        return len(self.words)

    def closing(self, opening: int) -> int:
        return self.until(opening + 1, "")

    def items(self, opening: int) -> Iterator[tuple[int, int]]:
        """The start and stop of each item between this bracket and its partner."""
        start = opening + 1
        while True:
            stop = self.until(start, ",")
            yield start, stop
            if self[stop] != ",":
                return
            start = stop + 1

    def begins_statement(self, index: int) -> bool:
        """Whether this name stands where a command or an assignment can."""
        before = self[index - 1]
        return before in ENDINGS or before[0].isalpha() or before[0] in "_\"'"

    def replace(self, start: int, stop: int, text: str = "") -> None:
        for index in range(start, min(stop, len(self.words))):
            self._edited[index] = text * (index == start) + "\n" * self.words[index].count("\n")

    def wrap(self, start: int, stop: int, before: str, after: str) -> None:
        if start < stop <= len(self.words):
            self._edited[start] = before + self._edited[start]
            self._edited[stop - 1] += after

    def edited(self, start: int, stop: int) -> str:
        """These words as they now stand, on one line."""
        return " ".join(self._edited[start:stop]).replace("\n", " ")

    def __str__(self) -> str:
        parts, position = [], 0
        for (start, stop), word in zip(self._spans, self._edited, strict=True):
            parts += ["\n" * self._text.count("\n", position, start) or " " * (start > position), word]
            position = stop
        return "".join(parts) + "\n"  # gmsh drops a last line that has no end
