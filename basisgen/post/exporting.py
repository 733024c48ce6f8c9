"""Modes for ParaView, or as GIFTI."""

import os
import warnings
from collections.abc import Mapping
from itertools import permutations, product
from pathlib import Path

import numpy as np

from basisgen.cad.meshes.files import nibabel
from basisgen.mesh.fields import values_at
from basisgen.mesh.listed import at_user_vertices
from basisgen.mesh.quadrature import quadrature
from basisgen.post import vtu
from basisgen.post.selection import Choice, Source, Values, chosen_member, chosen_modes, only, opened
from basisgen.results.basis import Basis
from basisgen.results.box import BoxBasis
from basisgen.results.stress import Stress
from basisgen.solvers.modes import Model
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning, InputError
from basisgen.support.files import check_file, replacing

GIFTI = ".gii"
NIL, PROBES = 1e-9, 1000  # of the modes' largest value in that many cells: what counts as zero


def export(
    basis: Source,
    path: str | os.PathLike[str],
    *,
    modes: Choice = None,
    at: Values = (),
    fine: bool = False,
    stress: bool = False,
) -> None:
    """Writes a .vtu file at `path`, with a point array `mode_01`, `mode_02`, … for each mode.

    The points are a mesh's own vertices, in its order. A `path` that ends in .gii gets GIFTI values at them.

    basis: a result, or a store's path. A box must have at most three dimensions.
    modes: a count, or a list of modes numbered from 1; all by default.
    at: {name: number}, which chooses a member of a family.
    fine: samples a mesh's modes on a grid that resolves them, as a shape's always are.
    stress: adds `stress_01`, of nine entries, and `von_mises_01`, … for the modes of an elastic basis.

    >>> basisgen.export(basisgen.build("square.geo", modes=3, method="fem"), "modes.vtu", modes=[1, 3])
    """
    check_file(path, (*vtu.SUFFIXES, GIFTI))
    result = chosen_member(opened(basis), at)
    indices = chosen_modes(modes, len(result))
    names = [f"mode_{index + 1:0{max(2, len(str(len(result))))}}" for index in indices]
    if isinstance(result, Basis) and result._model.domain.listing and not fine:
        _write_at_vertices(path, result._model, names, indices, stress)
    elif Path(path).suffix.lower() == GIFTI:
        raise InputError(
            "GIFTI holds values at a mesh's own vertices. For a shape or with --fine, write .vtu."
        )
    elif isinstance(result, Basis):
        model = result._model
        field = only(model.modes, indices)
        stresses = Stress(model.problem, model.mesh, field) if stress else None
        vtu.write_fields(path, model.mesh, field, names, indices.max() + result.first, stresses)
    elif isinstance(result, BoxBasis):
        if stress:
            raise InputError("--stress needs an elastic basis, and a box is never one.")
        points, simplices = _box_grid(result)
        vtu.write_grid(path, points, simplices, dict(zip(names, result(points)[indices], strict=True)))
    else:
        raise InputError("A parametric basis has other modes at each value. Choose one with --at NAME=VALUE.")


def _write_at_vertices(
    path: str | os.PathLike[str], model: Model, names: list[str], indices: Array, stress: bool
) -> None:
    listing, modes = model.domain.listing, only(model.modes, indices)
    assert listing is not None
    values = at_user_vertices(model.domain, model.mesh, modes)
    inside = values_at(modes, quadrature(model.mesh, 1).take(slice(PROBES)))
    if not np.abs(np.nan_to_num(values)).max() > NIL * np.abs(inside).max():
        warnings.warn(
            "The modes are zero at the mesh's own vertices. Add --fine.", BasisWarning, stacklevel=3
        )
    stresses = [Stress(model.problem, model.mesh, modes)] if stress else []
    tensors = [tensor for each in stresses for tensor in at_user_vertices(model.domain, model.mesh, each)]
    data = vtu.arrays_of(model.mesh, names, np.atleast_3d(values).swapaxes(1, 2), tensors)
    if Path(path).suffix.lower() == GIFTI:
        _write_gifti(path, listing.points, listing.cells, data)
    else:
        vtu.write_grid(path, listing.points, listing.cells, data, {"region": listing.regions})


def _write_gifti(
    path: str | os.PathLike[str], points: Array, cells: Array, modes: Mapping[str, Array]
) -> None:
    """The values alone, as viewers expect of a .func.gii or .shape.gii; in a .surf.gii, the surface too."""
    gifti = nibabel().gifti
    arrays = [gifti.GiftiDataArray(np.float32(values), meta={"Name": name}) for name, values in modes.items()]
    if os.fspath(path).lower().endswith(".surf" + GIFTI):
        if cells.shape[1] != 3:
            raise InputError(f"Cannot write {path}: the mesh is not a surface. Write .func.gii or .vtu.")
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        arrays[:0] = (
            gifti.GiftiDataArray(np.float32(points), "pointset"),
            gifti.GiftiDataArray(np.int32(cells), "triangle"),
        )
    with replacing(path, [GIFTI]) as draft:
        gifti.GiftiImage(darrays=arrays).to_filename(draft)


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
