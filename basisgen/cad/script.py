"""Copies of the user's files for gmsh to open: checked, with variables set and mesh commands taken out.

The check is a safeguard against surprises, not a sandbox.
"""

import hashlib
import logging
import re
from collections.abc import Mapping
from pathlib import Path

from basisgen.cad.file_names import anchored, quoted, recorded
from basisgen.cad.magnify import magnify
from basisgen.cad.tokens import ASSIGNING, Tokens
from basisgen.cad.variables import Variables
from basisgen.cad.zero_tags import mark_groups
from basisgen.support import limits
from basisgen.support.errors import InputError
from basisgen.support.files import decode

log = logging.getLogger(__name__)

RUNNING = {"SystemCall", "System", "NonBlockingSystemCall", "OnelabRun"}
LOADING = {"Include", "Merge", "MergeWithBoundingBox"}
READING = {"ListFromFile", "ShapeFromFile"}
FINDING = {"FileExists", "FixRelativePath", "AbsolutePath"}
# These write files, draw, wait, or shape a mesh that is not used.
DROPPED = {
    *("Save", "Print", "CreateDir", "Draw", "Sleep", "SetName", "SendToServer", "Plugin", "Field"),
    *("Mesh", "RefineMesh", "RecombineMesh", "OptimizeMesh", "AdaptMesh", "PartitionMesh", "SetOrder"),
    *("RelocateMesh", "ReorientMesh", "RenumberMeshNodes", "RenumberMeshElements", "Homology", "Cohomology"),
    *("Betti", "Background", "BoundaryLayer", "Transfinite", "TransfQuadTri", "Periodic", "Smoother"),
    *("Layers", "Recombine", "QuadTriAddVerts", "QuadTriNoNewVerts", "ScaleLastLayer", "ReverseMesh"),
    *("MeshAlgorithm", "MeshSizeFromBoundary"),
}
DROPPED_OPTIONS = {"General", "Solver", "Print", "PostProcessing", "View"}
CAD = {".step", ".stp", ".brep", ".rle", ".iges", ".igs", ".xao"}
DATA = CAD | {".stl", ".vtk", ".unv", ".med", ".mesh", ".bdf", ".ply", ".off", ".obj", ".wrl"}
BACKDROPS = {".png", ".jpg", ".jpeg", ".pos"}  # pictures and size fields
MESH_HEADERS = (b"$MeshFormat", b"$NOD", b"$Comments")
CAD_HEADERS = {"ISO-10303-21;": ".step", "DBRep_DrawableShape": ".brep", "CASCADE Topology": ".brep"}
FORMATS = (
    "Give a .geo, .msh, .step or .brep file; .iges; a mesh in .stl, .obj, .ply, .off, .vtk, .vtu, .xdmf, "
    ".inp, .mesh or .bdf; or a GIFTI or FreeSurfer surface."
)
SEPARATOR = "^/"  # stands for a slash in a computed file name, which then cannot lead out of the copies
NOT_PERIODIC = "Periodic only makes gmsh's meshes match. The boundary is not periodic without --periodic A=B."


def needs_files(text: str) -> bool:
    """Whether a script loads, reads or looks for another file."""
    return not (LOADING | READING | FINDING).isdisjoint(Tokens(text).words)


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(
                f"{path} is a folder. Give a geometry file." if path.is_dir() else f"There is no file {path}."
            )
        if path.stat().st_size > limits.FILE_BYTES:
            raise InputError(
                f"{path.name} is larger than the limit of {limits.FILE_BYTES / 1e6:g} MB. Give a coarser one."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def as_mesh(content: bytes) -> bytes | None:
    """The content as gmsh can read it, if it is a mesh."""
    if not decode(content[:200]).lstrip().encode().startswith(MESH_HEADERS):
        return None
    binary = re.match(rb"\s*\$MeshFormat\s+[\d.]+\s+1\s", content)
    return content if binary else decode(content).strip().encode() + b"\n"


class Script:
    """A file and all that it includes, copied into `scratch`.

    Lengths are multiplied by `factor`. `marks` applies `zero_tags.mark_groups`.
    """

    def __init__(
        self, path: Path, scratch: Path, values: Mapping[str, float], trust: bool, factor: float, marks: bool
    ) -> None:
        self.scratch, self.trust, self.factor, self.marks = scratch, trust, factor, marks
        self.variables = Variables(values)
        self.digest = hashlib.sha256()
        self.warnings: list[str] = []
        self.runs_programs = False
        self.uses_occ = False
        self.targets: set[str] = set()  # what it sets Geometry.OCCTargetUnit to
        self.cuts_holes = False  # whether a Plane Surface may have several loops
        self.magnified = True  # whether `factor` reached every length
        self._bytes, self._main = 0, path.absolute()
        self._originals: dict[str, Path] = {}  # by copy
        self._computed: dict[str, tuple[Path, str]] = {}  # by prefix: the folder, and the line that asks
        self._missing: dict[str, str] = {}  # a message, by the name that gmsh will fail to open
        self.content = read_bytes(path)
        self.copy = self._stage(path, self.content, ())

    def explain(self, message: str) -> str:
        """One of gmsh's messages, with the user's file names in it."""
        for copy, original in self._originals.items():
            message = message.replace(f"'{copy}'", original.name).replace(copy, original.name)
        return message

    def original(self, path: Path) -> Path:
        """The user's file, if this is a copy."""
        return self._originals.get(path.as_posix(), path)

    def strangers(self) -> list[str]:
        """The names of the files that were taken for scripts only because they are of no other format."""
        scripts = (path for copy, path in self._originals.items() if copy.endswith(".geo"))
        return [path.name for path in scripts if path.suffix.lower() != ".geo"]

    def supply(self, messages: list[str]) -> bool:
        """Copies a file whose name the script computed and gmsh asked for. True if it must start again."""
        for line in messages:
            for name, message in self._missing.items():
                if name in line:
                    raise InputError(message)
            for prefix, (folder, where) in self._computed.items():
                if match := re.search(re.escape(prefix) + r"(.*)\.geo'", line):
                    link = Path(prefix + match[1] + ".geo")
                    if not link.exists():
                        name = match[1].replace(SEPARATOR, "/").replace("\\", "/")
                        log.info("%s loads %s, so the script is run again with it", where, name)
                        command = self._load(folder / name, where, ())
                        link.parent.mkdir(parents=True, exist_ok=True)
                        link.write_text(command + ";\n", encoding="utf-8")
                        return True
        return False

    def _new_name(self, suffix: str) -> Path:
        return self.scratch / f"{len(self._originals) + len(self._computed) + len(self._missing)}{suffix}"

    def _stage(self, path: Path, content: bytes, parents: tuple[Path, ...]) -> Path:
        self.digest.update(content)
        suffix, start = path.suffix.lower(), decode(content[:200]).lstrip()
        suffix = next((own for header, own in CAD_HEADERS.items() if start.startswith(header)), suffix)
        mesh = None if suffix in DATA else as_mesh(content)
        if suffix == ".msh" and mesh is None:
            raise InputError(f"{path.name} is not a gmsh mesh: it does not begin with $MeshFormat.")
        copy = self._new_name(".msh" if mesh else suffix if suffix in DATA else ".geo")
        self._originals[copy.as_posix()] = path
        if copy.suffix == ".geo":
            self._bytes += len(content)
            if self._bytes > limits.SCRIPT_BYTES:
                raise InputError(
                    f"{path.name} passes the limit of {limits.SCRIPT_BYTES / 1e6:g} MB of script. "
                    "Simplify the shape, or give a .msh file."
                )
            text = self._rewrite(path, decode(content), (*parents, path.resolve()))
            content = text.encode(errors="surrogateescape")
        elif parents:
            self.magnified = False
        copy.write_bytes(mesh or content)
        return copy

    def _rewrite(self, path: Path, text: str, parents: tuple[Path, ...]) -> str:
        if "\0" in text:
            raise InputError(f"{path.name} is not text, nor of a format that basisgen reads. {FORMATS}")
        tokens, folder = Tokens(text.replace("\xa0", " ")), path.absolute().parent
        if self.factor != 1:
            self.magnified &= magnify(tokens, self.factor)
        for index, word in enumerate(tokens.words):
            if word in ("CurrentDirectory", "CurrentDir"):
                tokens.replace(index, index + 1, quoted(f"{folder.as_posix()}/"))
            elif word == "CurrentFileName":
                tokens.replace(index, index + 1, quoted(path.name))
            elif tokens.words[index : index + 3] == ["General", ".", "FileName"] and tokens[index + 3] != "=":
                tokens.replace(index, index + 3, quoted(self._main.as_posix()))
            elif word == "OCCTargetUnit" and tokens[index + 2][1:-1]:
                self.targets.add(tokens[index + 2][1:-1])
            elif word == "ExternalProcess":
                self._allow(word, f"{path.name}, line {tokens.line(index)}")
            elif word == "Plane" and tokens[index + 1] == "Surface":
                loops = tokens.words[tokens.closing(index + 2) + 2 : tokens.until(index)]
                self.cuts_holes |= len(loops) != 3 or loops[0] != "{"
            self.uses_occ |= word[1:-1] == "OpenCASCADE"
        for index, word in reversed(list(enumerate(tokens.words))):  # an inner call before the one round it
            if (word in READING or word in FINDING) and tokens[index + 1] in ("(", "["):
                self._anchor(tokens, index + 2, tokens.closing(index + 1), folder, word in READING)
        self.variables.set_in(tokens)
        if self.marks:
            mark_groups(tokens)
        for index, word in enumerate(tokens.words):
            if word[0].isupper() and tokens[index + 1] not in ASSIGNING and tokens.begins_statement(index):
                self._command(tokens, index, path, parents)
        return str(tokens)

    def _command(self, tokens: Tokens, index: int, path: Path, parents: tuple[Path, ...]) -> None:
        word, after = tokens[index], tokens[index + 1]

        def where() -> str:
            return f"{path.name}, line {tokens.line(index)}"

        if tokens[index - 1] in ("Macro", "Function", "Call", "Delete", "For", "Coherence"):
            return
        if word in RUNNING:
            self._allow(word, where())
        elif word in ("StringToName", "S2N"):
            if tokens[tokens.closing(index + 1) + 1] not in {*ASSIGNING, "[", "(", "~"}:
                self._allow("a command with a computed name", where())
        elif word in LOADING:
            self._include(tokens, index, path.absolute().parent, where(), parents)
        elif word == "Exit":
            tokens.replace(index, tokens.until(index), "Abort")
        elif word == "Coherence" and after == "Mesh":
            tokens.replace(index + 1, index + 2)
        elif word == "Plugin" and tokens[index + 2] == "Crack":
            raise InputError(
                f"{where()}: Plugin(Crack) opens a crack in gmsh's own mesh, which is not used. "
                "Save that mesh and give the .msh file, or draw the crack as a thin slit."
            )
        elif (
            (word in DROPPED and after != ".")
            or (word in DROPPED_OPTIONS and after in (".", "["))
            or (word == "Compound" and tokens[index + 2] == "{")
            or (word == "Printf" and tokens[tokens.closing(index + 1) + 1] == ">")
        ):
            tokens.replace(index, tokens.until(index) + 1)
            if word == "Periodic" and not self.warnings:
                self.warnings.append(f"{where()}: {NOT_PERIODIC}")

    def _allow(self, what: str, where: str) -> None:
        if not self.trust:
            raise InputError(f"{where}: {what} can run another program. If you trust the file, pass --trust.")
        self.runs_programs, self.magnified = True, False  # magnifying would run them again

    def _include(
        self, tokens: Tokens, index: int, folder: Path, where: str, parents: tuple[Path, ...]
    ) -> None:
        stop = tokens.until(index)
        name = _literal(tokens, index + 1, stop)
        if self.runs_programs:  # which may be about to write the file
            self._anchor(tokens, index + 1, stop, folder, record=True)
        elif name is not None:
            tokens.replace(index, stop, self._load(folder / name, where, parents))
        else:
            prefix = self._new_name("-").as_posix()
            self._computed[prefix] = folder, where
            tokens.replace(index, index + 1, "Include ")
            steps = f', "/", "<>"), "<>", "{SEPARATOR}")'  # StrReplace never ends if it puts back its pattern
            tokens.wrap(index + 1, stop, f'StrCat("{prefix}", StrReplace(StrReplace(', f'{steps}, ".geo")')

    def _load(self, path: Path, where: str, parents: tuple[Path, ...]) -> str:
        """A command that loads the copy of this file."""
        if path.suffix.lower() in BACKDROPS:
            return "SyncModel"
        if not path.is_file():  # an error only if gmsh comes to the command
            name = self._new_name(".geo").as_posix()
            self._missing[name] = f"{where}: there is no file {path}."
            return f'Include "{name}"'
        if path.suffix.lower() in (".py", ".exe", ".gz"):
            self._allow(f"merging {path.name}", where)
            return f'Merge "{path.as_posix()}"'
        if path.resolve() in parents:
            copies = [copy for copy, original in self._originals.items() if original.samefile(path)]
            if "Exists" not in decode(read_bytes(path)):  # no guard ends the cycle
                raise InputError(f"{where}: {path.name} includes itself.")
            return f'Include "{copies[-1]}"'
        copy = self._stage(path, read_bytes(path), parents or (path,))
        name = quoted(copy.as_posix())
        return f"Include {name}" if copy.suffix == ".geo" else f"Merge {recorded(name)}"

    def _anchor(self, tokens: Tokens, start: int, stop: int, folder: Path, record: bool) -> None:
        name = anchored(tokens.edited(start, stop), self.scratch, folder)
        tokens.replace(start, stop, recorded(name) if record else name)


def _literal(tokens: Tokens, start: int, stop: int) -> str | None:
    words = [word for word in tokens.words[start:stop] if word not in "()"]
    return words[0][1:-1].replace("\\", "/") if len(words) == 1 and words[0][0] in "\"'" else None
