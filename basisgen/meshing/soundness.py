"""The faults of a user's mesh: those that are mended, and those that are refused."""

import numpy as np

from basisgen.mesh.mesh import Mesh
from basisgen.meshing.file_cells import FileCells
from basisgen.meshing.overlap import hanging
from basisgen.meshing.repair import Simplices, is_flat, open_facets
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

MEASURES = ("", "length", "area", "volume")


def mend(file: FileCells, mesh: Simplices, facets: Array) -> None:
    flat = mesh.sources[is_flat(mesh.points, mesh.cells, file.noise)]
    lost = np.setdiff1d(np.arange(len(file.cells)), file.whole, assume_unique=True)
    lost = lost[~np.isin(file.owners[lost], file.owners[file.whole])] if len(lost) else lost
    remaining = mesh.mend(file.noise) if len(flat) else flat
    if len(remaining) or not len(mesh.cells):
        raise file.flat(np.append(remaining, flat)[0])
    if len(flat) + len(lost):
        file.note(f"cells of no {MEASURES[file.dimension]} were removed", np.union1d(flat, lost))
    if file.dimension == 2 and not file.given.from_gmsh:
        count = len(mesh.cells)
        mesh.close_seams(open_facets(mesh.cells) if len(flat) else facets, file.slack)
        if added := len(mesh.cells) - count:
            file.notes.append(f"{added} edges were split at vertices that lay on them")


def check(file: FileCells, whole: Mesh, sources: Array, vertices: int) -> None:
    """Refuses cells that overlap or do not match, and notes what else its maker may not have meant."""
    own, size = whole.facet_numbers, whole.dimension + 1
    crowded = (np.bincount(own.ravel()) > 2)[own].any(axis=1)
    if whole.axes == whole.dimension and whole.order == 1:  # neighbours lie on opposite sides of their facet
        orientations = np.sign(np.linalg.det(whole.corners[:, 1:] - whole.corners[:, :1]))
        sides = orientations[:, None] * (-1) ** np.arange(size)
        if (wrong := (np.abs(np.bincount(own.ravel(), sides.ravel())) > 1)[own].sum(axis=1) + crowded).any():
            raise InputError(
                f"In {file.name}, {file.describe(sources[wrong.argmax()])} overlaps a neighbour: "
                "the mesh is folded there. Mesh it again."
            )
    if file.given.from_gmsh:
        return
    if size == 4 and (cell := hanging(whole)) is not None:
        raise InputError(
            f"In {file.name}, {file.describe(sources[cell])} touches a neighbour without sharing a "
            "face with it, which would act as a crack. Give a conforming mesh."
        )
    if crowded.any() and size == 3:
        file.note("cells meet three or more at an edge, where all are joined", sources[crowded])
    if count := whole.cells.max() + 1 - vertices:
        file.notes.append(f"cells that meet only at a vertex were parted there, in {count} places")
    for block in file.given.blocks:
        if block.dimension < file.dimension - 1 and block.corners:
            file.used[block.rows[(block.rows >= 0) & (block.rows < len(file.used))].astype(int)] = True
    if count := (~file.used).sum():
        file.notes.append(f"{count} vertices are in no cell, such as vertex {file.used.argmin()}")
