"""The options of a build that do not change the problem, checked before any work starts."""

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from basisgen.cad.meshes.files import Geometry
from basisgen.meshing.imported import Extras
from basisgen.meshing.reader import NO_EXTRAS
from basisgen.problem.statement import Statement
from basisgen.support import libraries, limits
from basisgen.support.errors import InputError
from basisgen.support.settings import SettingsSource


@dataclass(frozen=True)
class Request:
    """See `basisgen.build`."""

    domain: Geometry | None
    count: int
    tol: float | None
    max_time: float | None
    method: str
    settings: SettingsSource
    trust: bool
    seed: int
    device: str
    checkpoint: str | os.PathLike[str] | None
    param: Mapping[str, Any]
    box: int | None
    extent: tuple[float, float] | str | None
    extras: Extras = NO_EXTRAS

    def __post_init__(self) -> None:
        if self.count > limits.MODES:
            raise InputError(f"--modes {self.count} is past the limit of {limits.MODES}. Ask for fewer.")
        if self.device != "cpu":
            _check_device(self.device)
        if (self.box is None) == (self.domain is None):
            raise InputError("Give either a geometry file or --box D.")
        if self.box is not None and (self.extras.solid or self.extras.names or self.extras.arrays):
            raise InputError("--solid, --name and a material's array go with a geometry, not with --box.")
        if self.box is None and self.extent is not None:
            raise InputError("--extent goes with --box. A geometry file has its own size.")


def _check_device(name: str) -> None:
    torch = libraries.torch
    try:
        torch.ones(1, dtype=torch.float64, device=name).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise InputError(
            f"--device {name} cannot compute in float64 here ({cause}). Use --device cpu."
        ) from None


# Begins to pose a problem. It gives the method to solve it, and a function that waits for the problem.
Posing = Callable[[Request, Statement], AbstractContextManager[tuple[str, Callable[[], Any]]]]
