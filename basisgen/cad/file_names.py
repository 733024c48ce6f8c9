"""File names in the copy of a script, which must mean what they meant beside the user's file.

A name may be computed, so these are expressions for gmsh to evaluate.
"""

from pathlib import Path
from typing import NamedTuple

RECORDED = "basisgen|"  # begins the name of each ONELAB parameter that `recorded` defines


class Import(NamedTuple):
    """A file that gmsh has read, and the values that its options for CAD files had then."""

    target: str
    scaling: float
    path: Path

    @staticmethod
    def of(parameter: str) -> "Import":
        _, target, scaling, name = parameter.split("|", 3)
        return Import(target, float(scaling), Path(name))


def quoted(text: str) -> str:
    """gmsh's strings have no escapes."""
    return 'StrCat("' + text.replace('"', '''", '"', "''') + '")'


def anchored(name: str, copies: Path, folder: Path) -> str:
    """FixRelativePath puts the folder of the copies before a relative name, and leaves any other alone."""
    before, after = (quoted(f"{path.as_posix()}/") for path in (copies, folder))
    return rf'StrReplace(FixRelativePath(StrReplace({name}, "\", "/")), {before}, {after})'


def recorded(name: str) -> str:
    """The same name. Evaluating it leaves a ONELAB parameter, from which `Import.of` learns of the file."""
    state = 'Geometry.OCCTargetUnit, Sprintf("|%.17g|", Geometry.OCCScaling)'
    return f'DefineString[{name}, Name StrCat("{RECORDED}", {state}, {name})]'
