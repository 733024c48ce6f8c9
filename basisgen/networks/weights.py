"""A network as plain arrays, which need no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from basisgen.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Weights:
    """A network at rest. `basisgen.networks.catalogue` turns it into a torch module and back."""

    kind: str
    arrays: Mapping[str, Array]
    options: Mapping[str, Any] = field(default_factory=dict)
