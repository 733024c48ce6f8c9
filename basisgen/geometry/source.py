"""A geometry file, opened in gmsh."""

import math
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from basisgen.errors import InputError
from basisgen.geometry.script import CAD, DATA, Script
from basisgen.geometry.session import QUIET, Call, Session, options
from basisgen.geometry.shape import Shape
from basisgen.geometry.zero_tags import MARKER, marked_groups
from basisgen.text import decode

SMALL = 1e-2  # an OpenCASCADE shape below this size is drawn again, magnified
HARMLESS = re.compile(r"Unknown (number|string|color) option '(Mesh|Geometry|General|View)")
SKIPPED = re.compile(r"Skipping unknown (\w+ -?\d+) in (physical \w+ \d+)")
STEP_UNITS = {
    rb"CONVERSION_BASED_UNIT\s*\(\s*'INCH": "INCH",
    rb"CONVERSION_BASED_UNIT\s*\(\s*'F[OE]+T": "FT",
    rb"CONVERSION_BASED_UNIT\s*\(\s*'MILLIMET": "MM",
    rb"CONVERSION_BASED_UNIT\s*\(\s*'CENTIMET": "CM",
    rb"\.MILLI\.\s*,\s*\.METRE\.": "MM",
    rb"\.CENTI\.\s*,\s*\.METRE\.": "CM",
    rb"\.MICRO\.\s*,\s*\.METRE\.": "UM",
    rb"\.KILO\.\s*,\s*\.METRE\.": "KM",
    rb"\$\s*,\s*\.METRE\.": "M",
}


class Source:
    """`start` returns while gmsh works, and `finish` waits for it. The pair may be used again."""

    script: Script

    def __init__(self, path: str | os.PathLike[str], trust: bool) -> None:
        self.path, self.trust = Path(path), trust
        self.name = self.path.name
        self.factor = 1.0  # gmsh's lengths over the user's
        self.variables: dict[str, float] = {}
        self._scratch = tempfile.TemporaryDirectory(prefix="basisgen-", ignore_cleanup_errors=True)
        self._session: Session | None = None
        self._holding_zero: set[tuple[int, int]] = set()
        self._marks = False
        self._settled = False  # whether `factor` is final

    @property
    def session(self) -> Session:
        assert self._session is not None
        return self._session

    @property
    def text(self) -> str:
        return decode(self.script.content) if self.script.copy.suffix == ".geo" else ""

    @property
    def tags_are_groups(self) -> bool:
        """Format 2 gives each element its group, and other programs put several groups in one entity."""
        if self.script.copy.suffix != ".msh":
            return False
        return re.search(r"\$MeshFormat\s+2", decode(self.script.content[:2000])) is not None

    def start(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            if not math.isfinite(value):
                raise InputError(f"{name} is {value}. Give it a finite value.")
        self.script = self._copy(values)
        if self._session is None:
            scratch = Path(self._scratch.name)
            folder = self.path.absolute().parent if self.script.runs_programs else scratch
            self._session = Session(self.name, scratch, folder)
        self.session.allow_time()
        self.session.send(self._opening())

    def finish(self) -> None:
        errors = self._wait()
        if not self._settled and (self.script.uses_occ or self.script.copy.suffix in CAD):
            errors = self._magnify(errors)
        self._settled = True
        if not errors and not self._marks and self.text and self._has_grouped_zero():
            self._marks = True
            self.start(self.script.variables.values)
            errors = self._wait()
        if errors:
            raise InputError(self._explain(errors))
        if self.script.copy.suffix in (".step", ".stp", ".iges", ".igs"):  # they cannot say that parts join
            parts = self.session("model.getEntities", self.session("model.getDimension"))
            if len(parts) > 1:
                self.session.batch([("model.occ.removeAllDuplicates",), ("model.occ.synchronize",)])
        known = set(self.session("parser.getNames"))
        names = [name for name in self.script.variables.names if name in known]
        numbers = self.session.batch(("parser.getNumber", name) for name in names)
        self.variables = self.script.variables.resolved(dict(zip(names, numbers, strict=True)))

    def shape(self) -> Shape | None:
        """None for a mesh file."""
        if self.script.copy.suffix == ".msh":
            return None
        shape = Shape(self.session, self._holding_zero)
        if self.script.uses_occ and self.script.cuts_holes and (lost := shape.stray_loops()):
            self.script.warnings.append(
                f"The closed loop through curve {lost[0]} of {self.name} bounds nothing, so it is left out. "
                "Check the domain: OpenCASCADE keeps only one loop of a Plane Surface with a hole outside it."
            )
        return shape

    def close(self) -> None:
        if self._session is not None:
            self._session.close()
        self._scratch.cleanup()

    def _has_grouped_zero(self) -> bool:
        groups = [group for group in self.session("model.getPhysicalGroups") if group[1] == 0]
        members = self.session.batch(("model.getEntitiesForPhysicalGroup", *group) for group in groups)
        return any(0 in tags for tags in members)

    def _copy(self, values: Mapping[str, float]) -> Script:
        folder = Path(tempfile.mkdtemp(dir=self._scratch.name))
        return Script(self.path, folder, values, self.trust, self.factor, self._marks)

    def _opening(self) -> list[Call]:
        settings: dict[str, float | str] = {**QUIET, "Mesh.SwitchElementTags": self.tags_are_groups}
        if self.script.copy.suffix in CAD:
            units = (u for key, u in STEP_UNITS.items() if re.search(key, self.script.content, re.IGNORECASE))
            settings |= {"Geometry.OCCTargetUnit": next(units, ""), "Geometry.OCCScaling": self.factor}
        fresh: list[Call] = [("clear",), ("parser.clear",), ("onelab.clear",), ("option.restoreDefaults",)]
        return [*fresh, *options(settings), ("open", self.script.copy.as_posix())]

    def _wait(self) -> list[str]:
        self.session.receive()
        while self.script.supply(self.session.log):
            self.session.batch(self._opening())
        self._holding_zero = marked_groups(self.session.log)
        for line in self.session.log:
            if (found := SKIPPED.search(line)) and str(MARKER) not in line:
                self.script.warnings.append(f"{self.name} has no {found[1]}, so {found[2]} is without it.")
                break
        return [error for error in self.session.errors if not HARMLESS.search(error)]

    def _magnify(self, errors: list[str]) -> list[str]:
        """Opens a small shape again at about unit size, and returns the errors that then remain."""
        if errors and "syntax error" in errors[0]:
            return errors
        for _ in range(2):
            size = self._size()
            if size >= SMALL or (size == 0 and self.factor > 1):
                break
            previous = self.factor
            self.factor *= 2.0 ** round(-math.log2(size or 1e-6))
            script = self._copy(self.script.variables.values)
            if not script.magnified:
                self.factor = previous
                if size < 1e-4:
                    self.script.warnings.append(
                        f"{self.name} is only {size:.1g} across, and OpenCASCADE merges what is within 1e-7. "
                        "If the shape looks wrong, draw it in a smaller unit."
                    )
                break
            self.script = script
            self.session.send(self._opening())
            errors = self._wait()
        return errors

    def _size(self) -> float:
        entities = self.session("model.getEntities", 1)
        if not entities:
            return 0.0
        if len(entities) > 200:
            entities = entities[:: len(entities) // 100]
        boxes = np.array(self.session.batch(("model.getBoundingBox", *entity) for entity in entities))
        return float(np.clip((boxes[:, 3:].max(axis=0) - boxes[:, :3].min(axis=0)).max(), 0, None))

    def _explain(self, errors: list[str]) -> str:
        first = self.script.explain(errors[0]).rstrip(".")
        if "only available with OpenCASCADE" in first:
            first += '. Begin the file with SetFactory("OpenCASCADE");'
        if re.match(r".*, line \d+ ?:", first):
            return re.sub(r"(line \d+) :", r"\1:", first, count=1) + "."
        places = (re.match(r".*?, line \d+", self.script.explain(error)) for error in errors)
        if place := next(filter(None, places), None):
            return f"{place[0]}: {first}."
        damaged = self.script.copy.suffix in {*DATA, ".msh"}
        return f"gmsh cannot read {self.name}: {first}." + " The file may be damaged or cut short." * damaged
