"""How much of a body's mass each mode moves."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from basisgen.mesh.fields import values_at
from basisgen.mesh.mesh import Frame
from basisgen.mesh.quadrature import network_inputs
from basisgen.results.expansion import Expansion
from basisgen.support.arrays import Array, blocks

ALIGNED = 1e-9  # a direction with smaller other components is an axis; a smaller motion is none


@dataclass(frozen=True, eq=False)
class Inertia:
    """For the rigid motions r: unit translations, then unit rotations about the centre of mass."""

    total_mass: float
    centre_of_mass: Array  # (axis,)
    motions: list[str]  # "x" is along that axis and "rx" about it; "1", "2", "3" are a tilted body's own
    rigid_mass: Array  # (motion,): mass(r, r), which the effective masses of all the modes add up to
    participation: Array  # (mode, motion): mass(u, r)
    effective_mass: Array  # (mode, motion): its square

    @staticmethod
    def of(expansion: Expansion) -> "Inertia":
        model, (first, second) = expansion.model, _moments(expansion)
        mesh, problem, triad = model.mesh, model.problem, triad_of(model.mesh.frame)
        total, centre = second[0, 0, 0, 0], mesh.unit * second[0, 0, 0, 1:] / second[0, 0, 0, 0]
        moved = problem.operator.displacement(np.eye(model.modes.components))
        directions = moved.T @ (triad[: mesh.axes] if len(moved) == mesh.axes else triad[mesh.axes :])
        # An affine field is (component, 1 + axis), in the coordinates that `Eigenproblem.motions` has.
        arms = np.vstack([-centre, mesh.unit * np.eye(mesh.axes)]) @ triad[: mesh.axes]
        axes = _named_axes(triad)
        moves = {name: np.outer(np.eye(len(arms))[0], axis) for name, axis in axes.items()}
        moves |= {f"r{name}": np.cross(axis, arms) for name, axis in axes.items()}
        # Those that the components can express, completed by the slopes of a plate, which strain nothing.
        shown = np.einsum("mca,cd->adm", problem.motions, directions).reshape(arms.size, -1)
        fields = {}
        for name, move in moves.items():
            mixture, size = np.linalg.lstsq(shown, move.ravel())[0], np.abs(move).max()
            if size > ALIGNED * mesh.unit * name.startswith("r") and np.allclose(
                shown @ mixture, move.ravel(), rtol=0, atol=ALIGNED * size
            ):
                fields[name] = np.tensordot(mixture, problem.motions, 1)
        rigid = np.array(list(fields.values()))
        factors, totals = (
            np.einsum("kca,mca->km", first, rigid),
            np.einsum("mca,cadb,mdb->m", rigid, second, rigid),
        )
        centre = mesh.frame.to_user(mesh.bounds.mean(axis=0) + centre)
        return Inertia(float(total), centre, [*fields], totals, factors, factors**2)


def _moments(expansion: Expansion) -> tuple[Array, Array]:
    """The mass between each mode and each affine field (component, 1 + axis), and between two such fields.

    They are summed block by block, since the modes of a large mesh may not fit in memory at its points.
    """
    model, rule, stored, sums = expansion.model, expansion.model.rule, expansion.stored, []
    if callable(stored):  # still in the store. Elements are evaluated in its place; a network is read
        stored = None if model.modes.network is None else expansion.values
    for block in blocks(len(rule.cells), rule.each * len(model.modes) * model.modes.components):
        part, own = rule.take(block), slice(block.start * rule.each, block.stop * rule.each)
        modes = (
            values_at(model.modes, part).swapaxes(1, 2) if stored is None else np.atleast_3d(stored[:, own])
        )
        places, masses = np.insert(network_inputs(part)[0], 0, 1, axis=1), model.problem.masses(part)
        forces = np.einsum("pcd,pb->pcdb", masses, places * part.weights[:, None])
        second = np.tensordot(places, forces, (0, 0)).swapaxes(0, 1)
        sums.append((np.tensordot(modes, forces, 2), second))
    first, second = np.sum([each[0] for each in sums], axis=0), np.sum([each[1] for each in sums], axis=0)
    return first, second


def triad_of(frame: Frame) -> Array:
    """(3, 3): the local axes, then the normals, each with its largest component positive."""
    own = np.pad(frame.axes, ((0, 0), (0, 3 - len(frame.origin))))
    return np.vstack([own, *(normal * np.sign(max(normal, key=abs)) for normal in null_space(own).T)])


def _named_axes(triad: Array) -> dict[str, Array]:
    """x, y and z if the body lies along them, and otherwise its own three."""
    if (np.abs(triad) > ALIGNED).sum() == len(triad):
        return dict(zip("xyz", np.eye(3), strict=True))
    return dict(zip("123", triad, strict=True))
