"""Which reader takes which mesh."""

import hashlib
import io
import os
import re
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from basisgen.cad.meshes.abaqus import read_inp
from basisgen.cad.meshes.elements import Elements
from basisgen.cad.meshes.memory import from_arrays, from_meshio
from basisgen.cad.meshes.msh import read_msh
from basisgen.cad.meshes.surfaces import read_obj, read_off, read_ply, read_stl
from basisgen.cad.meshes.text import plain
from basisgen.cad.meshes.vtk import read_vtk
from basisgen.cad.script import as_mesh, read_bytes
from basisgen.support import libraries
from basisgen.support.errors import InputError

Geometry = Any  # a path, (vertices, cells) or a meshio.Mesh
FREESURFER = (
    b"\xff\xff\xfe",
    b"\xff\xff\xff",
    b"\xff\xff\xfd",
)  # how its surfaces begin, whatever their names


def read_elements(given: Geometry) -> tuple[Elements, str, str] | None:
    """The mesh, its name and its SHA-256; or None for a file that gmsh must open."""
    read: Callable[[], Elements | None]
    if isinstance(given, str | os.PathLike):
        path = Path(os.path.expanduser(given))
        name, content = path.name, read_bytes(path)
        suffix = ".gii" if name.lower().endswith(".gii.gz") else path.suffix.lower()
        reader = _freesurfer if content.startswith(FREESURFER) else _READERS.get(suffix, _gmsh)
        read = partial(reader, path, content)
    elif hasattr(given, "cell_sets"):
        name, content, read = "the mesh", b"", partial(from_meshio, given)
    elif isinstance(given, tuple | list) and len(given) == 2:
        name, content, read = "the mesh", b"", partial(from_arrays, *given)
    else:
        raise InputError(f"Give a file, (vertices, cells) or a meshio.Mesh, not a {type(given).__name__}.")
    try:
        mesh = read()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries have no one exception for a file that they cannot parse
        cause = " ".join(str(error).split()).rstrip(".")[:200]
        if not re.match("its? |the line|cell |basisgen ", cause):
            cause = f"it may be damaged, cut short or of another format ({cause or type(error).__name__})"
        raise InputError(f"Cannot read {name}: {cause}.") from error
    if mesh is None:
        return None
    digest = hashlib.sha256(content)
    if not content or suffix in (".inp", ".xdmf", ".xmf"):  # these may keep their numbers in other files
        arrays = [mesh.points, *(block.rows for block in mesh.blocks), *mesh.vertex_sets.values()]
        for array in arrays + [subset.members for subset in mesh.subsets]:
            digest.update(array.tobytes())
    return mesh, name, digest.hexdigest()


def _gmsh(path: Path, content: bytes) -> Elements | None:
    if content.startswith(b'(1 "meshio'):  # unless it is told otherwise, meshio writes ANSYS's .msh
        return _meshio("ansys", path)
    return read_msh(text) if (text := as_mesh(content)) else None


def _meshio(kind: str, path: Path, tidied: bytes | None = None) -> Elements:
    """`meshio.read` would end the process on a fault, so the format's own reader is called."""
    with tempfile.TemporaryDirectory(prefix="basisgen-") as folder, redirect_stderr(io.StringIO()) as said:
        if tidied is not None:
            (path := Path(folder, "mesh")).write_bytes(tidied)
        mesh = getattr(libraries.meshio, kind).read(str(path))
    if "cannot handle" in " ".join(said.getvalue().split()):
        raise ValueError("it has cells of a type that meshio does not read, such as strips")
    if kind == "nastran" and np.any(mesh.point_data.get("nastran:ref", 0)):
        raise ValueError("it has a GRID in a coordinate system of its own. Write all in the basic system")
    return from_meshio(mesh)


def _vtk(path: Path, content: bytes) -> Elements:
    mesh = read_vtk(content)
    return _meshio("vtk", path) if mesh is None else mesh


def _medit(path: Path, content: bytes) -> Elements:
    text = re.sub(
        rb"MeshVersionFormatted\s+\d", b"MeshVersionFormatted 2", re.sub(rb"#.*", b"", plain(content))
    )
    return _meshio("medit", path, re.sub(rb"\n[ \t]*(?!Mesh)([A-Z][A-Za-z]+)\s+(\d+)", rb"\n\1\n\2\n", text))


def _nastran(path: Path, content: bytes) -> Elements:
    """meshio needs both ends of the bulk data marked, and takes a shell's angle and offset for nodes."""
    text = re.sub(rb"\$.*", b"", plain(content)).upper().expandtabs(8)
    if re.search(rb"\n *(INCLUDE|GRDSET {10}.{0,7}[1-9])", text):
        raise ValueError("it has an INCLUDE or a GRDSET. Write the mesh as one file, in the basic system")
    for card, fields in ((b"CTRIA[3R]", 5), (b"CQUAD[4R]", 6)):
        text = re.sub(
            rb"(\n%b(?: *(?:,[^,\n]*){%d}|  [^,\n]{%d})).*(\n[+ ].*)*" % (card, fields, 8 * fields),
            rb"\1",
            text,
        )
    bulk = re.split(rb"BEGIN +BULK.*", text)[-1]
    return _meshio("nastran", path, b"BEGIN BULK\n" + bulk + b"ENDDATA\n")


def nibabel() -> Any:
    try:
        return libraries.nibabel
    except ImportError:
        raise InputError("GIFTI and FreeSurfer files need nibabel. Run: pip install nibabel") from None


def _gifti(path: Path, _: bytes) -> Elements:
    image = nibabel().gifti.GiftiImage.from_filename(path)
    points, cells = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if not points or not cells:
        raise ValueError("it holds values but no surface. Give the .surf.gii file")
    mesh = from_arrays(points[0].data, cells[0].data)
    for labels in image.get_arrays_from_intent("label")[:1]:
        for key, name in image.labeltable.get_labels_as_dict().items():
            mesh.vertex_sets[name] = np.flatnonzero(labels.data == key)
    return mesh


def _freesurfer(path: Path, _: bytes) -> Elements:
    points, cells = nibabel().freesurfer.read_geometry(path)
    return from_arrays(points.astype(np.float32), cells)


_READERS: dict[str, Callable[[Path, bytes], Elements | None]] = {
    ".stl": lambda _, content: read_stl(content),
    ".obj": lambda _, content: read_obj(content),
    ".off": lambda _, content: read_off(content),
    ".ply": lambda _, content: read_ply(content),
    ".vtu": lambda path, _: _meshio("vtu", path),
    **dict.fromkeys((".xdmf", ".xmf"), lambda path, _: _meshio("xdmf", path)),
    **dict.fromkeys((".bdf", ".nas"), _nastran),
    ".vtk": _vtk,
    ".mesh": _medit,
    ".inp": read_inp,
    ".gii": _gifti,
}
