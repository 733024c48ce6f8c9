"""Families of manufactured solutions. A new one is a file here and a line in FAMILIES."""

from typing import Any

from basisgen import InputError
from galerkin.manufactured.base import Family, Stage
from galerkin.manufactured.bumps import Bumps
from galerkin.manufactured.coefficient import RandomCoefficient
from galerkin.manufactured.polynomial import Polynomial
from galerkin.manufactured.written import Written

__all__ = ["FAMILIES", "Family", "Stage", "family_for"]

FAMILIES: dict[str, Any] = {kind.name: kind for kind in (Polynomial, Bumps, RandomCoefficient, Written)}


def family_for(name: str | None, stage: Stage, solution: Any, param: Any) -> Family:
    own = solution is not None or bool(param)
    name = (Written if own else Polynomial).name if name is None else name
    if name not in FAMILIES:
        raise InputError(f"There is no family '{name}'. Choose from {', '.join(FAMILIES)}.")
    if name == Written.name:
        return Written(stage, solution, param)
    if own:
        raise InputError(f"--solution and --param make a family of their own. Leave out --family {name}.")
    return FAMILIES[name](stage)
