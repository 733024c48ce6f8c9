"""Fills a closed surface with tetrahedra, by gmsh. The surface keeps its shape and its vertices."""

import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from basisgen.cad.session import QUIET, Call, Session, options
from basisgen.mesh.mesh import linked, parts_of
from basisgen.meshing.repair import Simplices
from basisgen.meshing.skin import reshaped
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

RAY = np.array([0.5377, 0.3188, 0.7806])  # along no axis or diagonal, so that it meets no edge
TRIANGLE, TETRAHEDRON = 2, 4  # gmsh's element types


def fill(name: str, skin: Simplices, regions: Array, slack: float, describe: Callable[[int], str]) -> None:
    """Makes the skin's cells its walls, and their `regions` the walls' labels. `describe` names a source.

    A shell inside another bounds a cavity. Triangles within `slack` of a plane are taken to be in it.
    """
    edges, own = parts_of(skin.cells, 2)
    counts = np.bincount(own.ravel())
    for faulty, fault, remedy in (
        (counts == 1, "has a hole: {} edges have one face only", "Close it"),
        (counts > 2, "has {} edges with more than two faces", "Remove the walls inside it"),
    ):
        if faulty.any():
            cell = skin.sources[faulty[own].any(axis=1).argmax()]
            raise InputError(
                f"--solid needs a closed surface, and {name} {fault.format(faulty.sum())}, such as an edge "
                f"of {describe(cell)}. {remedy}, or leave out --solid."
            )
    count, size = len(own), np.ptp(skin.points[edges.ravel()], axis=0).max()
    shells = linked(count + len(edges), np.repeat(np.arange(count), 3), count + own.ravel())[:count]
    around = _around(skin.points[skin.cells], shells)
    depths = around.sum(axis=1)
    labels, surfaces = np.unique(np.column_stack([shells, regions]), axis=0, return_inverse=True)
    points, skin.cells, surfaces = reshaped(skin.points, skin.cells, surfaces, slack)
    given, skin.points = len(skin.points), points
    calls: list[Call] = options({**QUIET, "Mesh.Renumber": 0, "Mesh.MeshOnlyEmpty": 1})
    calls += [("model.addDiscreteEntity", 2, tag + 1) for tag in range(len(labels))]
    used = np.unique(skin.cells)
    calls.append(("model.mesh.addNodes", 2, 1, used + 1, skin.points[used].ravel() / size))
    for tag in range(len(labels)):
        calls.append(
            ("model.mesh.addElementsByType", tag + 1, TRIANGLE, [], skin.cells[surfaces == tag].ravel() + 1)
        )
    for shell in range(len(depths)):
        calls.append(("model.geo.addSurfaceLoop", np.flatnonzero(labels[:, 0] == shell) + 1, shell + 1))
    for shell in np.flatnonzero(depths % 2 == 0).tolist():
        cavities = np.flatnonzero(around[:, shell] & (depths == depths[shell] + 1))
        calls.append(("model.geo.addVolume", np.append(shell, cavities) + 1))
    with (
        tempfile.TemporaryDirectory(prefix="basisgen-", ignore_cleanup_errors=True) as folder,
        closing(Session(name, Path(folder), Path(folder), disposable=True)) as session,
    ):
        try:
            session.batch([*calls, ("model.geo.synchronize",), ("model.mesh.generate", 3)])
            errors = session.errors
        except InputError as error:
            if "cannot start" in str(error):
                raise
            errors = [str(error)]
        if errors or not (cells := session("model.mesh.getElementsByType", TETRAHEDRON)[1]):
            raise InputError(
                f"--solid cannot fill {name}: {(errors or ['it encloses nothing'])[0].rstrip('.')}. "
                "Check that the surface does not cross or touch itself."
            )
        ids, places, _ = session("model.mesh.getNodes", -1, -1, False, False)
        walls = session.batch(
            ("model.mesh.getElementsByType", TRIANGLE, tag + 1) for tag in range(len(labels))
        )
    ids, fresh = np.array(ids) - 1, ~np.isin(np.array(ids) - 1, used)
    numbers = np.zeros(ids.max() + 2, dtype=int)
    numbers[ids + 1] = np.where(fresh, len(skin.points) + np.cumsum(fresh) - 1, ids)
    skin.points = np.vstack([skin.points, size * np.reshape(places, (-1, 3))[fresh]])
    shape = len(skin.points) - given, 1
    skin.added.append((np.zeros(shape, dtype=int), np.full(shape, np.nan)))
    skin.cells = np.sort(numbers[cells].reshape(-1, 4), axis=1)
    skin.sources = np.arange(len(skin.cells))
    skin.walls = np.sort(np.concatenate([numbers[nodes] for _, nodes in walls]).reshape(-1, 3), axis=1)
    skin.labels = np.repeat(labels[:, 1], [len(tags) for tags, _ in walls])


def _around(corners: Array, shells: Array) -> Array:
    """(shell, other shell): whether the other encloses it, by the parity of a ray's crossings."""
    count = shells.max() + 1
    result = np.zeros((count, count), dtype=bool)
    for shell, cell in enumerate(np.unique(shells, return_index=True)[1] if count > 1 else ()):
        spokes = corners - corners[cell].mean(axis=0)
        faces = np.cross(spokes, np.roll(spokes, 1, axis=1))
        volumes = np.einsum("cx,cx->c", faces[:, 0], spokes[:, 1])
        crossed = (faces @ RAY * volumes[:, None] > 0).all(axis=1) & (shells != shell)
        result[shell] = np.bincount(shells, crossed) % 2 == 1
    return result
