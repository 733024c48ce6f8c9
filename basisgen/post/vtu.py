"""Fields as an unstructured grid for ParaView."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from basisgen.mesh.fields import Field
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.tessellation import Tessellation
from basisgen.results.stress import Stress, von_mises
from basisgen.support import libraries
from basisgen.support.arrays import Array
from basisgen.support.files import replacing
from basisgen.support.progress import progress_bar

SUFFIXES = (".vtu",)
_CELLS = {1: "line", 2: "triangle", 3: "tetra"}


def write_fields(
    path: str | os.PathLike[str],
    mesh: Mesh,
    field: Field,
    names: Sequence[str],
    waves: int = 1,
    stress: Stress | None = None,
    more: Callable[[Array], Mapping[str, Array]] | None = None,
) -> None:
    """A point array for each function, in the user's coordinates, on small straight cells.

    `waves` is the number of the highest mode in the field, which says how finely to cut. A `stress` adds
    arrays that end as the names do: `stress` for `u`, `stress_01` for `mode_01`. `more` adds others.
    """
    dimension = mesh.dimension
    across = max((200, 80, 25)[dimension - 1], (16, 16, 10)[dimension - 1] * waves ** (1 / dimension))
    entries = len(field) * (field.components + (0 if stress is None else stress.components))
    grid = Tessellation.of(mesh, across, most=min(400_000, 40_000_000 // entries))
    with progress_bar("Sampling"):
        values = grid.sample(field)
        tensors = () if stress is None else grid.sample(stress).swapaxes(1, 2)
    points = mesh.frame.to_user(grid.points)
    data = arrays_of(mesh, names, values, tensors) | dict(more(points) if more else {})
    regions = np.repeat(mesh.regions, grid.steps**dimension)
    write_grid(path, points, grid.cells, data, {"region": regions})


def arrays_of(mesh: Mesh, names: Sequence[str], values: Array, stresses: Iterable[Array]) -> dict[str, Array]:
    """Along the user's axes, from (function, component, point) values and a (point, 9) stress for each."""
    data, axes = {}, mesh.frame.axes
    for name, function in zip(names, values, strict=True):
        if len(function) > max(1, mesh.axes):  # a plate's: its deflection along the normal, and its slopes
            data[name] = np.outer(function[0], np.cross(*np.pad(axes, ((0, 0), (0, 3 - axes.shape[1])))))
            data[f"{name}_slopes"] = function[1:].T @ axes
        else:
            data[name] = function[0] if len(function) == 1 else function.T @ axes
    for name, stress in zip(names, stresses, strict=False):
        ending = "".join(name.partition("_")[1:])
        data |= {f"stress{ending}": stress, f"von_mises{ending}": von_mises(stress.reshape(-1, 3, 3))}
    return data


def write_grid(
    path: str | os.PathLike[str],
    points: Array,
    simplices: Array,
    point_data: Mapping[str, Array],
    cell_data: Mapping[str, Array] | None = None,
) -> None:
    """Points and vectors are padded to three axes. Flat and solid cells are turned to a positive volume."""

    def padded(array: Array) -> Array:
        return array if array.ndim == 1 else np.pad(array, ((0, 0), (0, max(0, 3 - array.shape[1]))))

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
