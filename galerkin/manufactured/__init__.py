"""Families of manufactured solutions. A new one is a file here and a line in FAMILIES."""

from typing import Any

import numpy as np

from basisgen import InputError
from galerkin.manufactured.base import Family, Stage, refuse_breaches
from galerkin.manufactured.bumps import Bumps
from galerkin.manufactured.coefficient import RandomCoefficient
from galerkin.manufactured.polynomial import Polynomial
from galerkin.manufactured.written import Written

__all__ = ["FAMILIES", "Family", "Stage", "family_for"]

TRIED = 4  # samples of the user's own formula that are checked against the constraints
FAMILIES: dict[str, Any] = {kind.name: kind for kind in (Polynomial, Bumps, RandomCoefficient, Written)}


def family_for(name: str | None, stage: Stage, solution: Any, param: Any) -> Family:
    own = solution is not None or bool(param)
    name = (Written if own else Polynomial).name if name is None else name
    if name not in FAMILIES:
        raise InputError(f"There is no family '{name}'. Choose from {', '.join(FAMILIES)}.")
    if own and name != Written.name:
        raise InputError(f"--solution and --param make a family of their own. Leave out --family {name}.")
    if stage.problem.operator.bends and not own and (name == Bumps.name or stage.written is not None):
        raise InputError(
            "A plate's slopes must follow its deflection, and --family bumps and --envelope would part them. "
            "Use the default family, or write a --solution."
        )
    family: Family = Written(stage, solution, param) if name == Written.name else FAMILIES[name](stage)
    if own or stage.written is not None:
        refuse_breaches(stage, family.solutions(np.random.default_rng(0).random((TRIED, family.draws)))[0])
    return family
