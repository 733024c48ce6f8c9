"""Reads a geometry file into a Domain."""

import hashlib
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from math import factorial
from types import MappingProxyType
from typing import Any

import numpy as np

from basisgen.cad.meshes.elements import Elements
from basisgen.cad.meshes.files import Geometry, read_elements
from basisgen.cad.meshes.msh import from_session
from basisgen.cad.script import NOT_PERIODIC
from basisgen.cad.session import options
from basisgen.cad.shape import KINDS, Shape
from basisgen.cad.source import Source
from basisgen.cad.units import IGES
from basisgen.expressions import Expression
from basisgen.mesh.domain import Domain, Group
from basisgen.mesh.joins import Pairs
from basisgen.mesh.mesh import Frame, Mesh
from basisgen.mesh.quadrature import quadrature
from basisgen.mesh.refine import Refinement
from basisgen.meshing.coarse import mesh_shape
from basisgen.meshing.curving import Curved
from basisgen.meshing.draft import Draft
from basisgen.meshing.imported import Extras, import_mesh
from basisgen.meshing.naming import on_boundary, with_named
from basisgen.meshing.overlap import MOST_SAMPLES, contact, overlap
from basisgen.meshing.pinches import part_edges
from basisgen.meshing.seams import seams_of
from basisgen.meshing.straight import too_many_cells
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning, InputError

SLIDING = 2e-6  # the least accuracy of a solid with a curved sliding wall: coarser cells' normals lock it
NO_VALUES: Mapping[str, float] = MappingProxyType({})
NO_EXTRAS = Extras()


@dataclass(frozen=True)
class Reading:
    result: Callable[[], Domain]  # waits for it
    source: Source | None  # if gmsh reads it


@contextmanager
def start_reading(
    path: Geometry,
    *,
    values: Mapping[str, float] = NO_VALUES,
    trust: bool = False,
    accuracy: float = 1e-8,
    size: float | None = None,
    cells: int = 0,
    for_parts: float = 0.0,
    periodic: Pairs = (),
    sliding: Collection[str] = (),
    extras: Extras = NO_EXTRAS,
) -> Iterator[Reading]:
    """As `read_domain`, but gmsh, if it is needed, opens the file while the caller does something else.

    `sliding` names the groups whose normals must be accurate too.
    """
    if size is not None and not size > 0:
        raise InputError(f"The cell size is {size}. It must be positive.")

    def result() -> Domain:
        if listed:
            domain = replace(import_mesh(*listed[:2], extras, values), sha256=listed[2])
            check(domain)
        else:
            domain = _from_gmsh(source, accuracy, for_parts, extras, values, periodic, sliding)
        named = {key for text in extras.names.values() for key in Expression(text).names} - {*"xyz"}
        if used := {key: values[key] for key in values if key in named}:
            domain = replace(domain, variables={**used, **domain.variables})
        if extras.solid or extras.names or extras.arrays:  # a checkpoint must match these too
            digest = hashlib.sha256(repr((domain.sha256, extras.solid, dict(extras.names))).encode())
            digest.update(b"".join(array.tobytes() for array in domain.fields.values()))
            domain = replace(domain, sha256=digest.hexdigest())
        mesh = _refined(domain.name, domain.mesh, size, cells)
        return domain if mesh is domain.mesh else replace(domain, mesh=mesh)

    with ExitStack() as stack:
        if not (listed := read_elements(path)):
            source = stack.enter_context(closing(Source(path, trust, extras.solid)))
            source.start(values)
        yield Reading(result, None if listed else source)


def read_domain(
    path: Geometry,
    *,
    values: Mapping[str, float] = NO_VALUES,
    trust: bool = False,
    accuracy: float = 1e-8,
    size: float | None = None,
    cells: int = 0,
    periodic: Pairs = (),
    extras: Extras = NO_EXTRAS,
) -> Domain:
    """The coarsest curved mesh whose shape changes eigenvalues by less than about `accuracy`.

    `values` sets those of its names that the file has. `size` bounds the distance between a cell's vertices,
    and `cells` is the least number of cells. The two groups of each `periodic` pair are meshed alike.
    """
    with start_reading(
        path,
        values=values,
        trust=trust,
        accuracy=accuracy,
        size=size,
        cells=cells,
        extras=extras,
        periodic=periodic,
    ) as reading:
        return reading.result()


def _has_curved(shape: Shape, groups: Iterable[Group], names: Collection[str]) -> bool:
    """Whether the groups of these names have a curved surface. Names that none has are passed over."""
    groups = [g for g in groups if g.dimension == 2 and (g.name in names or str(g.number) in names)]
    tags = shape.tags[2] if "all" in names else [tag for group in groups for tag in group.labels]
    return shape.dimension == 3 and not set(tags).isdisjoint(shape.curved_surfaces)


def mesh_source(
    source: Source,
    shape: Shape,
    periodic: Pairs,
    accuracy: float,
    named: Sequence[Group] = (),
    **options: Any,
) -> Curved:
    """`mesh_shape`. A first mesh shows how periodic walls move, and a second matches there if need be."""
    curved = mesh_shape(shape, accuracy, **options)
    if periodic:
        domain = _domain_of(source, curved)
        domain = replace(domain, groups=(*domain.groups, *named))
        if seams := seams_of(shape, source.factor, domain, periodic):
            return mesh_shape(shape, accuracy, seams=seams, **options)
    return curved


def _domain_of(source: Source, curved: Curved) -> Domain:
    draft = Draft.of(curved, source.factor)
    return to_domain(source, draft, part_edges(draft.to_mesh(draft.frame())).mesh)


def _shape_domain(
    source: Source,
    shape: Shape,
    accuracies: tuple[float, float],
    names: Mapping[str, str],
    values: Mapping[str, float],
    periodic: Pairs,
    sliding: Collection[str],
) -> Domain:
    """Where a wall that `names` chooses slides or repeats, a first mesh shows which faces it lies on."""

    def meshed(periodic: Pairs, named: Sequence[Group] = ()) -> Domain:
        cap = SLIDING if _has_curved(shape, (*shape.groups, *named), sliding) else np.inf
        accuracy, for_parts = (min(each, cap) for each in accuracies)
        return _domain_of(source, mesh_source(source, shape, periodic, accuracy, named, for_parts=for_parts))

    if names.keys().isdisjoint(chain(sliding, *periodic)):
        domain = meshed(periodic)
    else:
        domain, named = meshed(()), []
        with warnings.catch_warnings(action="ignore", category=BasisWarning):  # they are given below
            for name, text in names.items():
                labels = np.unique(domain.mesh.facets[on_boundary(domain, name, text, values)])
                named.append(Group(name, 0, shape.dimension - 1, tuple(labels.tolist())))
        if periodic or _has_curved(shape, named, sliding):
            domain = meshed(periodic, named)
    for name, text in names.items():
        domain = with_named(domain, name, on_boundary(domain, name, text, values))
    return domain


def notes_of(source: Source, periodic: Pairs) -> list[str]:
    return [note for note in source.script.warnings if not (periodic and note.endswith(NOT_PERIODIC))]


def _from_gmsh(
    source: Source,
    accuracy: float,
    for_parts: float,
    extras: Extras,
    values: Mapping[str, float],
    periodic: Pairs,
    sliding: Collection[str],
) -> Domain:
    source.finish()
    shape, values = source.shape(), {**source.variables, **values}
    if shape is None or shape.discrete:
        elements = _merged_mesh(shape) if shape else from_session(source.session, source.tags_are_groups)
        domain = replace(import_mesh(elements, source.name, extras, values), **_about(source))
    elif extras.arrays:
        raise InputError(
            f"A material's array needs a mesh, and {source.name} is a shape. Give an expression."
        )
    elif extras.solid and shape.dimension < 3:
        remedy = "Add a Surface Loop and a Volume" if source.text else "Close its gaps, or leave out --solid"
        raise InputError(f"--solid finds no closed surface to fill in {source.name}. {remedy}.")
    else:
        domain = _shape_domain(source, shape, (accuracy, for_parts), extras.names, values, periodic, sliding)
        if source.script.copy.suffix in IGES and shape.dimension == 2 and not domain.mesh.boundary.any():
            source.script.warnings.append(
                f"{source.name} holds faces but no solid, so the modes are the surface's. "
                "For its inside, add --solid."
            )
    check(domain, notes_of(source, periodic))
    return domain


def to_domain(source: Source, draft: Draft, mesh: Mesh) -> Domain:
    return Domain(mesh, tuple(draft.groups), source.name, **_about(source))


def _about(source: Source) -> dict[str, Any]:
    digest, cad_files = source.script.digest.hexdigest(), tuple(source.cad_files)
    return {"text": source.text, "sha256": digest, "variables": source.variables, "cad_files": cad_files}


def check(domain: Domain, notes: Sequence[str] = ()) -> None:
    """Refuses parts that overlap, and warns of what the file's author may not have meant."""
    mesh, name = domain.mesh, domain.name
    kind = KINDS[mesh.dimension]
    remedy = (
        "Join them with BooleanFragments or BooleanUnion" if domain.text else "Join them, and save it again"
    )
    if (point := overlap(mesh, not domain.listing or len(mesh.cells) < MOST_SAMPLES)) is not None:
        raise InputError(
            f"Two {kind}s of {name} overlap near {_place(mesh.frame, point, mesh.diameter)}, "
            f"which would count twice. {remedy}, or cut one out of the other."
        )
    notes = [*notes, *[f"In {name}, {'; '.join(domain.repairs)}."] * bool(domain.repairs)]
    if (point := contact(mesh)) is not None:
        notes.append(
            f"Two {kind}s of {name} touch near {_place(mesh.frame, point, mesh.diameter)} but share "
            f"no boundary, so they are separate pieces. {remedy}, if they are one body."
        )
    if (mesh.dimension, mesh.axes) == (1, 2) and len(mesh.cells) + mesh.pieces.max() > mesh.cells.max():
        notes.append(
            f"{name} has a closed curve but no surface, so the modes are those of the curve itself. "
            "For the region inside, add a Plane Surface, with a Physical Surface if there are other groups."
        )
    for note in notes:
        warnings.warn(note, BasisWarning, stacklevel=4)


def _place(frame: Frame, point: Array, size: float) -> str:
    point = frame.to_user(point)
    return "(" + ", ".join(f"{x:.4g}" for x in np.where(np.abs(point) < 1e-9 * size, 0, point)) + ")"


def _merged_mesh(shape: Shape) -> Elements:
    """A script that merges a mesh has that mesh's shape. It may add a volume inside a mesh of its surface."""
    session, top = shape.session, shape.tags[shape.dimension]
    if not all(session.batch(("model.mesh.getElementTypes", shape.dimension, tag) for tag in top)):
        session.batch([*options({"Mesh.MeshOnlyEmpty": 1}), ("model.mesh.generate", shape.dimension)])
        if session.errors:  # CreateGeometry lets gmsh mesh the surface anew
            session.batch([*options({"Mesh.MeshOnlyEmpty": 0}), ("model.mesh.generate", shape.dimension)])
        if session.errors:
            raise InputError(f"gmsh cannot mesh {shape.name}: {session.errors[0].rstrip('.')}.")
    return from_session(session)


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
