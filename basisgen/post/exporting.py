"""Modes and other fields as an unstructured grid for ParaView."""

import os
from collections.abc import Mapping, Sequence
from itertools import permutations, product

import numpy as np

from basisgen.mesh.fields import Field
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.tessellation import Tessellation
from basisgen.post.selection import Choice, Source, Values, chosen_member, chosen_modes, only, opened
from basisgen.results.basis import Basis
from basisgen.results.box import BoxBasis
from basisgen.support import libraries
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError
from basisgen.support.files import check_file, replacing
from basisgen.support.progress import progress_bar

SUFFIXES = (".vtu",)
_CELLS = {1: "line", 2: "triangle", 3: "tetra"}


def export(basis: Source, path: str | os.PathLike[str], *, modes: Choice = None, at: Values = ()) -> None:
    """Writes a .vtu file at `path`, with a point array `mode_01`, `mode_02`, … for each mode.

    basis: a result, or a store's path. A box must have at most three dimensions.
    modes: a count, or a list of modes numbered from 1; all by default.
    at: {name: number}, which chooses a member of a family.

    >>> basisgen.export(basisgen.build("square.geo", modes=3, method="fem"), "modes.vtu", modes=[1, 3])
    """
    check_file(path, SUFFIXES)
    result = chosen_member(opened(basis), at)
    indices = chosen_modes(modes, len(result))
    names = [f"mode_{index + 1:0{max(2, len(str(len(result))))}}" for index in indices]
    if isinstance(result, Basis):
        model = result._model
        write_fields(path, model.mesh, only(model.modes, indices), names, indices.max() + 1)
    elif isinstance(result, BoxBasis):
        points, simplices = _box_grid(result)
        write_grid(path, points, simplices, dict(zip(names, result(points)[indices], strict=True)))
    else:
        raise InputError("A parametric basis has other modes at each value. Choose one with --at NAME=VALUE.")


def _box_grid(box: BoxBasis) -> tuple[Array, Array]:
    """An even grid's points, and its cubes cut into simplices."""
    if (dimension := box.dimension) > 3:
        raise InputError(f"ParaView shows up to 3 dimensions, not {dimension}. `basisgen plot` draws slices.")
    side = (401, 101, 33)[dimension - 1]
    points = np.array(list(product(np.linspace(box.extent[0], box.extent[1], side), repeat=dimension)))
    strides = side ** np.arange(dimension)[::-1]
    origins = np.array(list(product(range(side - 1), repeat=dimension))) @ strides
    walks = np.array([np.cumsum([0, *turns]) for turns in permutations(strides)])
    return points, (origins[:, None, None] + walks).reshape(-1, dimension + 1)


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
