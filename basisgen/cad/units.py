"""The unit of length that a CAD file states."""

import math
import re
from contextlib import suppress
from typing import NamedTuple

from basisgen.support.errors import InputError

STEP, IGES = (".step", ".stp"), (".iges", ".igs")
MILLIMETRE = 1e-3
# Those that Geometry.OCCTargetUnit takes: for each, its usual name and its size in metres.
TARGETS = {
    "MM": ("mm", 1e-3),
    "M": ("m", 1.0),
    "CM": ("cm", 1e-2),
    "UM": ("micron", 1e-6),
    "KM": ("km", 1e3),
    "INCH": ("inch", 0.0254),
    "FT": ("foot", 0.3048),
    "MI": ("mile", 1609.344),
    "MIL": ("mil", 2.54e-5),
    "UIN": ("microinch", 2.54e-8),
}
_IGES_FLAGS = ("", "INCH", "MM", "", "FT", "MI", "M", "KM", "MIL", "UM", "CM", "UIN")
_PREFIXES = {"$": 0, "DECA": 1, "HECTO": 2, "KILO": 3, "MEGA": 6, "GIGA": 9, "TERA": 12}
_PREFIXES |= {"DECI": -1, "CENTI": -2, "MILLI": -3, "MICRO": -6, "NANO": -9, "PICO": -12, "FEMTO": -15}
_DEEPEST = 8  # conversions in a row. A mile in yards, feet and inches takes four; a cycle must end
_IGES_HEAD = 100_000  # bytes that are searched for the global section, which follows only a prologue


class Unit(NamedTuple):
    size: float  # in metres
    converts: bool = True  # gmsh takes lengths as they stand in a unit that is not a multiple of a metric one

    @property
    def target(self) -> str | None:
        """Its name in Geometry.OCCTargetUnit, if it has one."""
        return next((key for key, (_, size) in TARGETS.items() if math.isclose(size, self.size)), None)

    def __str__(self) -> str:
        return TARGETS[self.target][0] if self.target else f"{self.size:.9g} m"


def stated_units(name: str, suffix: str, content: bytes) -> list[Unit]:
    """Each unit that the file's shapes are in, once and in the file's order. A BREP file states none."""
    found = _of_step(content) if suffix in STEP else _of_iges(content) if suffix in IGES else []
    units = list({str(unit): unit for unit in found}.values())
    if len(units) > 1 and not all(unit.converts for unit in found):
        raise InputError(
            f"{name} has parts in {' and '.join(map(str, units))}, which gmsh cannot bring to one unit. "
            "Export it again in a single unit."
        )
    return units


def reading_in(unit: Unit, suffix: str) -> tuple[str, float]:
    """The OCCTargetUnit and OCCScaling that keep a file's lengths. gmsh fails on a target for IGES."""
    if unit.target and suffix in STEP:
        return unit.target, 1.0
    return "", MILLIMETRE / unit.size if unit.converts else 1.0


def read_in(unit: Unit, target: str, scaling: float) -> Unit:
    """The unit that a file's lengths have after gmsh has read it with these options."""
    size = TARGETS.get(target, TARGETS["MM"])[1] if unit.converts else unit.size
    return Unit(size / (scaling or 1))


def _of_step(content: bytes) -> list[Unit]:
    """A shape's representation ends in its context, which assigns units, one of them of length."""
    text = re.sub(rb"'[^']*'|/\*.*?\*/|\s+", b"", content, flags=re.DOTALL).decode("latin-1").upper()
    wanted = (entity for entity in text.split(";") if "UNIT" in entity or "SHAPE_REPRESENTATION(" in entity)
    entities = {number: body for number, _, body in (entity.partition("=") for entity in wanted)}

    def resolved(unit: str, depth: int = 0) -> Unit | None:
        body = entities.get(unit, "")
        if (metric := re.search(r"SI_UNIT\(\.?([\w$]+)\.?,\.METRE\.", body)) and metric[1] in _PREFIXES:
            return Unit(10.0 ** _PREFIXES[metric[1]], converts=depth < 2)
        if depth < _DEEPEST and (link := re.search(r"CONVERSION_BASED_UNIT\(,(#\d+)", body)):
            measure = re.search(r"\(([-+]?\d+\.?\d*(?:E[-+]?\d+)?)\)?,(#\d+)", entities.get(link[1], ""))
            if measure and (base := resolved(measure[2], depth + 1)) and 0 < float(measure[1]) < math.inf:
                return Unit(float(measure[1]) * base.size, base.converts)
        return None

    shapes = (re.search(r"SHAPE_REPRESENTATION\(.*,(#\d+)\)", body) for body in entities.values())
    contexts = (entities.get(shape[1], "") for shape in shapes if shape)
    lists = (re.search(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\((.*?)\)", context) for context in contexts)
    return [found for units in lists if units for unit in units[1].split(",") if (found := resolved(unit))]


def _of_iges(content: bytes) -> list[Unit]:
    """The 14th field of the global section is the unit's flag. `5Hhello` is a text of five letters."""
    rest = b"".join(line[:72] for line in content[:_IGES_HEAD].splitlines() if line[72:73] == b"G")
    for _ in range(13):
        text = re.match(rb" *(\d+)H", rest)
        rest = rest[text.end() + int(text[1]) if text else 0 :].partition(b",")[2]
    with suppress(ValueError, LookupError):
        return [Unit(TARGETS[_IGES_FLAGS[int(rest.partition(b",")[0])]][1])]
    return []
