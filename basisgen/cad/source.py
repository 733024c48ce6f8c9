"""A geometry file, opened in gmsh."""

import math
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from basisgen.cad import units
from basisgen.cad.file_names import RECORDED, Import
from basisgen.cad.script import CAD, DATA, FORMATS, Script, read_bytes
from basisgen.cad.session import QUIET, Call, Session, options
from basisgen.cad.shape import Shape
from basisgen.cad.zero_tags import MARKER, marked_groups
from basisgen.mesh.domain import CadFile
from basisgen.support.errors import InputError
from basisgen.support.files import decode

SMALL = 1e-2  # an OpenCASCADE shape below this size is drawn again, magnified
SEAM = 1e-6  # of the shape's size: --solid sews a CAD file's faces across gaps up to this
HARMLESS = re.compile(r"Unknown (number|string|color) option '(Mesh|Geometry|General|View)")
SKIPPED = re.compile(r"Skipping unknown (\w+ -?\d+) in (physical \w+ \d+)")


class Source:
    """`start` returns while gmsh works, and `finish` waits for it. The pair may be used again."""

    script: Script

    def __init__(self, path: str | os.PathLike[str], trust: bool, solid: bool = False) -> None:
        self.path, self.trust, self.solid = Path(os.path.expanduser(path)), trust, solid
        self.name = self.path.name
        self.factor = 1.0  # gmsh's lengths over the user's
        self.variables: dict[str, float] = {}
        self.cad_files: list[CadFile] = []
        with _needing_room():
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
            self._session = Session(self.name, scratch, folder, disposable=True)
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
        self._note_files()
        if errors:
            raise InputError(self._explain(errors))
        if self.solid and self.script.copy.suffix in CAD and self.session("model.getDimension") == 2:
            self.session.batch(
                [("model.occ.healShapes", [], SEAM * self._size()), ("model.occ.synchronize",)]
            )
        if self.script.copy.suffix in units.STEP + units.IGES:  # they cannot say that parts join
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
        with _needing_room():
            folder = Path(tempfile.mkdtemp(dir=self._scratch.name))
            return Script(self.path, folder, values, self.trust, self.factor, self._marks)

    @cached_property
    def _units(self) -> list[units.Unit]:
        return units.stated_units(self.name, self.script.copy.suffix, self.script.content)

    def _note_files(self) -> None:
        """Takes account of the data files that gmsh came to read, whose names may have been computed."""
        self.cad_files = []
        if self.script.copy.suffix in CAD:
            self._note_cad(self.name, self._units, next(iter(self._units), None))
        names = self.session("onelab.getNames") if self.text else []
        for target, scaling, path in (Import.of(name) for name in names if name.startswith(RECORDED)):
            content, name, suffix = read_bytes(path), self.script.original(path).name, path.suffix.lower()
            self.script.digest.update(content)
            stated = units.stated_units(name, suffix, content)
            unit = units.read_in(stated[0], target, scaling) if stated else None
            if suffix in CAD:
                self._note_cad(name, stated, unit)
            asked = target not in ("", "MM") or scaling != 1 or "MM" in self.script.targets
            if unit and str(unit) != str(stated[0]) and not asked:
                own, shrinking = units.reading_in(stated[0], suffix)
                remedy = f'OCCTargetUnit = "{own}"' if own else f"OCCScaling = {shrinking:.12g}"
                self.script.warnings.append(
                    f"gmsh converts {name} from {stated[0]} to mm, the default of Geometry.OCCTargetUnit, so "
                    f"its lengths are multiplied by {stated[0].size / unit.size:.9g}. To keep its own unit, "
                    f"write Geometry.{remedy}; before {self.name} reads it."
                )

    def _note_cad(self, name: str, stated: list[units.Unit], unit: units.Unit | None) -> None:
        own = " and ".join(map(str, stated))
        self.cad_files.append(CadFile(name, own or None, None if unit is None else str(unit)))
        if len(stated) > 1:
            self.script.warnings.append(f"{name} has parts in {own}. All are read in {unit}.")

    def _opening(self) -> list[Call]:
        settings: dict[str, float | str] = {**QUIET, "Mesh.SwitchElementTags": self.tags_are_groups}
        if (suffix := self.script.copy.suffix) in CAD:
            target, scaling = units.reading_in(self._units[0], suffix) if self._units else ("", 1.0)
            settings |= {"Geometry.OCCTargetUnit": target, "Geometry.OCCScaling": self.factor * scaling}
        elif self.script.targets:  # OpenCASCADE would keep the last one of an earlier run
            settings["Geometry.OCCTargetUnit"] = "MM"
        fresh: list[Call] = [("clear",), ("parser.clear",), ("onelab.clear",), ("option.restoreDefaults",)]
        return [*fresh, *options(settings), ("open", self.script.copy.as_posix())]

    def _wait(self) -> list[str]:
        self.session.receive()
        with _needing_room():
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
        for name in self.script.strangers():
            if found := re.match(rf"{re.escape(name)}, (line \d+) ?: (.*)", first):
                return (
                    f"{name} has no suffix that basisgen knows, so it was tried as a gmsh script, and failed "
                    f"at {found[1]}: {found[2]}.\n{FORMATS}"
                )
        if re.match(r".*, line \d+ ?:", first):
            return re.sub(r"(line \d+) :", r"\1:", first, count=1) + "."
        places = (re.match(r".*?, line \d+", self.script.explain(error)) for error in errors)
        if place := next(filter(None, places), None):
            return f"{place[0]}: {first}."
        damaged = self.script.copy.suffix in {*DATA, ".msh"}
        return f"gmsh cannot read {self.name}: {first}." + " The file may be damaged or cut short." * damaged


@contextmanager
def _needing_room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot copy the geometry to the temporary folder: {error.strerror}. "
            "Free some space there, or name another folder in TMPDIR."
        ) from error
