"""Fields as an unstructured grid for ParaView."""

import os
from collections.abc import Mapping, Sequence

import numpy as np

from basisgen.mesh.fields import Field
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.tessellation import Tessellation
from basisgen.support import libraries
from basisgen.support.arrays import Array
from basisgen.support.files import replacing
from basisgen.support.progress import progress_bar

SUFFIXES = (".vtu",)
_CELLS = {1: "line", 2: "triangle", 3: "tetra"}


def write_fields(
    path: str | os.PathLike[str], mesh: Mesh, field: Field, names: Sequence[str], waves: int = 1
) -> None:
    """A point array for each function, in the user's coordinates, on small straight cells.

    `waves` is the number of the highest mode in the field, which says how finely to cut.
    """
    dimension = mesh.dimension
    across = max((200, 80, 25)[dimension - 1], (16, 16, 10)[dimension - 1] * waves ** (1 / dimension))
    grid = Tessellation.of(mesh, across, most=min(400_000, 40_000_000 // (len(field) * field.components)))
    with progress_bar("Sampling"):
        values = grid.sample(field)
    data = {
        name: function[0] if len(function) == 1 else function.T @ mesh.frame.axes
        for name, function in zip(names, values, strict=True)
    }
    regions = np.repeat(mesh.regions, grid.steps**dimension)
    write_grid(path, mesh.frame.to_user(grid.points), grid.cells, data, {"region": regions})


def write_grid(
    path: str | os.PathLike[str],
    points: Array,
    simplices: Array,
    point_data: Mapping[str, Array],
    cell_data: Mapping[str, Array] | None = None,
) -> None:
    """Points and vectors are padded to three axes. Flat and solid cells are turned to a positive volume."""

    def padded(array: Array) -> Array:
        return array if array.ndim == 1 else np.pad(array, ((0, 0), (0, 3 - array.shape[1])))

    dimension = simplices.shape[1] - 1
    if points.shape[1] == dimension:
        backward = np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]]) < 0
        simplices = np.where(backward[:, None], simplices[:, [1, 0, *range(2, dimension + 1)]], simplices)
    grid = libraries.meshio.Mesh(
        padded(points),
        [(_CELLS[dimension], simplices)],
        {name: padded(array) for name, array in point_data.items()},
        {name: [array] for name, array in (cell_data or {}).items()},
    )
    with replacing(path, SUFFIXES) as draft, progress_bar("Writing"):
        libraries.meshio.write(draft, grid, "vtu")
