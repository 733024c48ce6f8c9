"""The eigenproblem as the user stated it, apart from the geometry: plain text and numbers."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from basisgen.expressions import Expression, parse_matrix
from basisgen.problem.materials import COORDINATES, Entries

MATERIALS = ("coefficient", "potential", "density", "young", "poisson", "stiffness", "thickness")
# What every store holds. Any other field is written only where it is set, so adding one breaks no store.
ALWAYS_STORED = (
    *("operator", "p", "coefficient", "potential", "density", "young", "poisson", "plane_strain"),
    *("dirichlet", "neumann", "envelope", "values"),
)


@dataclass(frozen=True)
class Statement:
    operator: str = "laplace"
    p: float = 2.0
    coefficient: Entries = ()
    potential: Entries = ()
    density: Entries = ()
    young: Entries = ()
    poisson: Entries = ()
    stiffness: Entries = ()
    thickness: Entries = ()
    plane_strain: bool = False
    dirichlet: tuple[str, ...] = ()
    neumann: tuple[str, ...] = ()
    hold: Entries = ()  # (group, directions between commas)
    periodic: Entries = ()  # (group, the group that repeats it)
    robin: Entries = ()
    envelope: str | None = None
    values: Mapping[str, float] = field(default_factory=dict)  # of the variables

    @property
    def formulas(self) -> list[str]:
        """Of its materials and springs."""
        texts = [text for name in (*MATERIALS, "robin") for _, text in getattr(self, name)]
        return [entry for text in texts for row in parse_matrix(text) for entry in row]

    @property
    def boundary_groups(self) -> list[str]:
        """Those that some option gives a condition."""
        paired = [group for pair in self.periodic for group in pair]
        return [*self.dirichlet, *self.neumann, *(group for group, _ in self.robin + self.hold), *paired]

    @property
    def sliding(self) -> list[str]:
        """The groups that are held along their own normal or tangent."""
        return [group for group, text in self.hold if "normal" in text.lower() or "tangent" in text.lower()]

    @property
    def variables(self) -> frozenset[str]:
        """The names in its expressions, other than coordinates."""
        texts = [*self.formulas, "0" if self.envelope is None else self.envelope]
        return frozenset(name for text in texts for name in Expression(text).names) - COORDINATES

    def with_values(self, values: Mapping[str, float]) -> "Statement":
        """For the expressions, in which x, y and z stay coordinates even if the file has such variables."""
        return replace(
            self, values={name: value for name, value in values.items() if name not in COORDINATES}
        )

    def to_json(self) -> dict[str, Any]:
        given, plain = asdict(self), asdict(Statement())
        return {key: given[key] for key in ALWAYS_STORED} | {k: v for k, v in given.items() if v != plain[k]}

    @staticmethod
    def from_json(data: Mapping[str, Any]) -> "Statement":
        def frozen(value: Any) -> Any:
            return tuple(map(frozen, value)) if isinstance(value, list) else value

        return Statement(**{key: frozen(value) for key, value in data.items()})
