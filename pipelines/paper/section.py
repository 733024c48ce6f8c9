"""One experiment's part of the page. Every verdict in it is worked out from the numbers."""

import json
import re
import textwrap
from dataclasses import asdict, dataclass, field

AGREEMENT = 3  # errors within this factor of each other agree
ROUNDING = 1e-12  # no smaller error of an eigenvalue is claimed
COLUMNS = ("The paper", "Its recipe, our run", "Our default", "True")


def small(value):
    return f"{value:.1e}".replace("e-0", "e-").replace("e+0", "e")


def times(ratio):
    """To two digits."""
    return small(ratio) if ratio >= 1e6 else f"{float(f'{ratio:.2g}'):,g}"


def table(headings, rows):
    lines = [headings, ["---", *["---:"] * (len(headings) - 1)], *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def wrapped(text, bullet=""):
    """Keeps formulas whole, and starts no line with what Markdown would take for a list's marker."""
    glued = re.sub(r" (?=([-+*>]|\d+[.)]) )| (?=[−=≤] )|(?<= [−+=≤]) ", "\0", " ".join(text.split()))
    options = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
    lines = textwrap.fill(glued, 116, break_long_words=False, break_on_hyphens=False, **options)
    return lines.replace("\0", " ")


def values(name, paper, *numbers, style=".10g"):
    """A table's row: the paper's figure as it prints it, then the recipe, the default and the truth."""
    return [
        name,
        paper,
        *(number if isinstance(number, str) else format(number, style) for number in numbers),
    ]


@dataclass(frozen=True)
class Score:
    """One measure of error. Where the paper gives no figure, our run of its recipe stands in."""

    name: str
    paper: float | None
    recipe: float
    default: float
    aim: int = 100  # how many times more accurate the default should be
    floor: float = ROUNDING  # the accuracy of the true value
    shortened: bool = False

    @property
    def gain(self):
        return (self.paper or self.recipe) / max(self.default, self.floor)

    @property
    def met(self):
        return self.gain >= self.aim

    @property
    def agreement(self):
        """Of our run of the recipe with the paper: "agrees", "better", "worse", or empty with no figure."""
        if self.paper is None:
            return ""
        ratio = self.recipe / self.paper
        return "worse" if ratio > AGREEMENT else "better" if ratio < 1 / AGREEMENT else "agrees"

    def cells(self):
        default = small(self.default) if self.default > self.floor else f"under {small(self.floor)}"
        return [
            "none" if self.paper is None else small(self.paper).replace(".0e", "e"),
            small(self.recipe),
            default,
        ]

    def row(self):
        return [self.name, *self.cells(), "0"]

    def verdict(self):
        if self.agreement == "agrees":
            return f"Our run of the recipe agrees with the paper to within a factor of {AGREEMENT}."
        ratio = self.recipe / self.paper
        size = f"{times(ratio)} times larger" if ratio > 1 else f"{times(1 / ratio)} times smaller"
        return f"**Our run of the recipe disagrees with the paper:** its error is {size}."


@dataclass(frozen=True)
class Section:
    number: str  # in the paper
    title: str
    setup: str
    rows: list[list[str]]
    findings: list[str]
    caption: str
    scores: list[Score] = field(default_factory=list)  # of eigenvalues, for the page's summary
    headings: tuple[str, ...] = ("", *COLUMNS)

    def markdown(self, picture, target):
        parts = [
            f"## {self.number} {self.title}",
            wrapped(f"`make {target}`. {self.setup}"),
            table(self.headings, self.rows),
            "\n".join(wrapped(finding, "- ") for finding in self.findings if finding),
            f"![{self.caption}]({picture})",
        ]
        return "\n\n".join(parts)

    def write(self, path):
        path.write_text(json.dumps(asdict(self), indent=1, ensure_ascii=False), encoding="utf-8")

    @staticmethod
    def read(path):
        fields = json.loads(path.read_text(encoding="utf-8"))
        return Section(**fields | {"scores": [Score(**score) for score in fields["scores"]]})


def shortened(change, what="The recipe"):
    """A finding, or nothing where the recipe ran in full."""
    return change and f"**{what} was shortened:** {change}."
