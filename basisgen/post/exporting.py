"""Modes for ParaView."""

import os
from itertools import permutations, product

import numpy as np

from basisgen.post import vtu
from basisgen.post.selection import Choice, Source, Values, chosen_member, chosen_modes, only, opened
from basisgen.results.basis import Basis
from basisgen.results.box import BoxBasis
from basisgen.results.stress import Stress
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError
from basisgen.support.files import check_file


def export(
    basis: Source,
    path: str | os.PathLike[str],
    *,
    modes: Choice = None,
    at: Values = (),
    stress: bool = False,
) -> None:
    """Writes a .vtu file at `path`, with a point array `mode_01`, `mode_02`, … for each mode.

    basis: a result, or a store's path. A box must have at most three dimensions.
    modes: a count, or a list of modes numbered from 1; all by default.
    at: {name: number}, which chooses a member of a family.
    stress: adds `stress_01`, of nine entries, and `von_mises_01`, … for the modes of an elastic basis.

    >>> basisgen.export(basisgen.build("square.geo", modes=3, method="fem"), "modes.vtu", modes=[1, 3])
    """
    check_file(path, vtu.SUFFIXES)
    result = chosen_member(opened(basis), at)
    indices = chosen_modes(modes, len(result))
    names = [f"mode_{index + 1:0{max(2, len(str(len(result))))}}" for index in indices]
    if isinstance(result, Basis):
        model = result._model
        field = only(model.modes, indices)
        stresses = Stress(model.problem, model.mesh, field) if stress else None
        vtu.write_fields(path, model.mesh, field, names, indices.max() + 1, stresses)
    elif isinstance(result, BoxBasis):
        if stress:
            raise InputError("--stress needs an elastic basis, and a box is never one.")
        points, simplices = _box_grid(result)
        vtu.write_grid(path, points, simplices, dict(zip(names, result(points)[indices], strict=True)))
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
