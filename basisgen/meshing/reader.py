"""Reads a geometry file into a Domain."""

import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from math import factorial
from types import MappingProxyType
from typing import Any

import numpy as np

from basisgen.cad.script import NOT_PERIODIC
from basisgen.cad.session import options
from basisgen.cad.shape import KINDS, Shape
from basisgen.cad.source import Source
from basisgen.mesh.domain import Domain
from basisgen.mesh.joins import Pairs
from basisgen.mesh.mesh import Frame, Mesh
from basisgen.mesh.quadrature import quadrature
from basisgen.mesh.refine import Refinement
from basisgen.meshing.coarse import mesh_shape
from basisgen.meshing.curving import Curved
from basisgen.meshing.draft import Draft
from basisgen.meshing.imported import read_mesh
from basisgen.meshing.overlap import contact, overlap
from basisgen.meshing.pinches import part_edges
from basisgen.meshing.seams import seams_of
from basisgen.meshing.straight import too_many_cells
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning, InputError

SLIDING = 2e-6  # the least accuracy of a solid with a curved sliding wall: coarser cells' normals lock it
NO_VALUES: Mapping[str, float] = MappingProxyType({})


@dataclass(frozen=True)
class Reading:
    source: Source
    accuracy: float
    size: float | None
    cells: int
    for_parts: float
    periodic: Pairs
    sliding: Collection[str]

    def result(self) -> Domain:
        source = self.source
        source.finish()
        if (shape := source.shape()) is None:
            draft = read_mesh(source.session, source.tags_are_groups)
        elif shape.discrete:
            draft = _merged_mesh(shape)
        else:
            most = SLIDING if _has_curved(shape, self.sliding) else np.inf
            accuracy, for_parts = min(self.accuracy, most), min(self.for_parts, most)
            draft = Draft.of(
                mesh_source(source, shape, self.periodic, accuracy, for_parts=for_parts),
                source.factor,
            )
        mesh = part_edges(draft.to_mesh(draft.frame()))
        check(source, mesh, self.periodic)
        return to_domain(source, draft, _refined(source.name, mesh, self.size, self.cells))


@contextmanager
def start_reading(
    path: str | os.PathLike[str],
    *,
    values: Mapping[str, float] = NO_VALUES,
    trust: bool = False,
    accuracy: float = 1e-8,
    size: float | None = None,
    cells: int = 0,
    for_parts: float = 0.0,
    periodic: Pairs = (),
    sliding: Collection[str] = (),
) -> Iterator[Reading]:
    """As `read_domain`, but gmsh starts and opens the file while the caller does something else.

    `sliding` names the groups whose normals must be accurate too.
    """
    if size is not None and not size > 0:
        raise InputError(f"The cell size is {size}. It must be positive.")
    with closing(Source(path, trust)) as source:
        source.start(values)
        yield Reading(source, accuracy, size, cells, for_parts, periodic, sliding)


def read_domain(
    path: str | os.PathLike[str],
    *,
    values: Mapping[str, float] = NO_VALUES,
    trust: bool = False,
    accuracy: float = 1e-8,
    size: float | None = None,
    cells: int = 0,
    periodic: Pairs = (),
) -> Domain:
    """The coarsest curved mesh whose shape changes eigenvalues by less than about `accuracy`.

    `values` sets those of its names that the file has. `size` bounds the distance between a cell's vertices,
    and `cells` is the least number of cells. The two groups of each `periodic` pair are meshed alike.
    """
    with start_reading(
        path, values=values, trust=trust, accuracy=accuracy, size=size, cells=cells, periodic=periodic
    ) as reading:
        return reading.result()


def _has_curved(shape: Shape, names: Collection[str]) -> bool:
    """Whether these groups have a curved surface. Names that the file lacks are passed over."""
    groups = [g for g in shape.groups if g.dimension == 2 and (g.name in names or str(g.number) in names)]
    tags = shape.tags[2] if "all" in names else [tag for group in groups for tag in group.labels]
    return shape.dimension == 3 and not set(tags).isdisjoint(shape.curved_surfaces)


def mesh_source(source: Source, shape: Shape, periodic: Pairs, accuracy: float, **options: Any) -> Curved:
    """`mesh_shape`. A first mesh shows how periodic walls move, and a second matches there if need be."""
    curved = mesh_shape(shape, accuracy, **options)
    if periodic:
        draft = Draft.of(curved, source.factor)
        domain = to_domain(source, draft, draft.to_mesh(draft.frame()))
        if seams := seams_of(shape, source.factor, domain, periodic):
            return mesh_shape(shape, accuracy, seams=seams, **options)
    return curved


def to_domain(source: Source, draft: Draft, mesh: Mesh) -> Domain:
    digest = source.script.digest.hexdigest()
    groups, cad_files = tuple(draft.groups), tuple(source.cad_files)
    return Domain(mesh, groups, source.name, source.text, digest, source.variables, cad_files)


def check(source: Source, mesh: Mesh, periodic: Pairs = ()) -> None:
    """Refuses parts that overlap, and warns of what the file's author may not have meant."""
    kind = KINDS[mesh.dimension]
    remedy = (
        "Join them with BooleanFragments or BooleanUnion" if source.text else "Join them, and save it again"
    )
    if (point := overlap(mesh)) is not None:
        raise InputError(
            f"Two {kind}s of {source.name} overlap near {_place(mesh.frame, point, mesh.diameter)}, "
            f"which would count twice. {remedy}, or cut one out of the other."
        )
    notes = [note for note in source.script.warnings if not (periodic and note.endswith(NOT_PERIODIC))]
    if (point := contact(mesh)) is not None:
        notes.append(
            f"Two {kind}s of {source.name} touch near {_place(mesh.frame, point, mesh.diameter)} but share "
            f"no boundary, so they are separate pieces. {remedy}, if they are one body."
        )
    if (mesh.dimension, mesh.axes) == (1, 2) and len(mesh.cells) + mesh.pieces.max() > mesh.cells.max():
        notes.append(
            f"{source.name} has a closed curve but no surface, so the modes are those of the curve itself. "
            "For the region inside, add a Plane Surface, with a Physical Surface if there are other groups."
        )
    for note in notes:
        warnings.warn(note, BasisWarning, stacklevel=4)


def _place(frame: Frame, point: Array, size: float) -> str:
    point = frame.to_user(point)
    return "(" + ", ".join(f"{x:.4g}" for x in np.where(np.abs(point) < 1e-9 * size, 0, point)) + ")"


def _merged_mesh(shape: Shape) -> Draft:
    """A script that merges a mesh has that mesh's shape. It may add a volume inside a mesh of its surface."""
    session, top = shape.session, shape.tags[shape.dimension]
    if not all(session.batch(("model.mesh.getElementTypes", shape.dimension, tag) for tag in top)):
        session.batch([*options({"Mesh.MeshOnlyEmpty": 1}), ("model.mesh.generate", shape.dimension)])
        if session.errors:  # CreateGeometry lets gmsh mesh the surface anew
            session.batch([*options({"Mesh.MeshOnlyEmpty": 0}), ("model.mesh.generate", shape.dimension)])
        if session.errors:
            raise InputError(f"gmsh cannot mesh {shape.name}: {session.errors[0].rstrip('.')}.")
    return read_mesh(session)


def _refined(name: str, mesh: Mesh, size: float | None, cells: int) -> Mesh:
    if size is None and cells <= len(mesh.cells):
        return mesh
    volume = quadrature(mesh, 2).weights.sum()
    needed = max(cells, factorial(mesh.dimension) * volume / (size or np.inf) ** mesh.dimension)
    refinement = Refinement.of(mesh)
    while max(needed, len(refinement.mesh.cells)) <= limits.CELLS:
        corners = refinement.mesh.corners
        widths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        marked = widths > (size or np.inf)
        if not marked.any() and len(widths) < cells:
            marked = widths > 0.75 * widths.max()
        if not marked.any():
            return refinement.mesh
        refinement = refinement.bisect(marked)
    raise too_many_cells(name, max(needed, len(refinement.mesh.cells)))
