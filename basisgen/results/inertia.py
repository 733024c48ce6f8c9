"""How much of a body's mass each mode moves."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from basisgen.mesh.mesh import Frame
from basisgen.results.expansion import Expansion
from basisgen.support.arrays import Array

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
        model = expansion.model
        mesh, masses, problem = model.mesh, model.masses, model.problem
        total, triad = masses[:, 0, 0].sum(), triad_of(mesh.frame)
        moved = problem.operator.displacement(np.eye(model.modes.components))
        directions = moved.T @ (triad[: mesh.axes] if len(moved) == mesh.axes else triad[mesh.axes :])
        centre = masses[:, 0, 0] @ model.rule.positions / total
        # An affine field is (component, 1 + axis), in the coordinates that `Eigenproblem.motions` has.
        middle, own = mesh.bounds.mean(axis=0), triad[: mesh.axes]
        arms = np.vstack([(middle - centre) @ own, mesh.unit * own])
        axes = _named_axes(triad)
        moves = {name: np.outer(np.eye(len(arms))[0], axis) for name, axis in axes.items()}
        moves |= {f"r{name}": np.cross(axis, arms) for name, axis in axes.items()}
        # Those that the components can express, completed by the slopes of a plate, which strain nothing.
        shown = np.einsum("mca,cd->adm", problem.motions, directions).reshape(arms.size, -1)
        places = np.insert((model.rule.positions - middle) / mesh.unit, 0, 1, axis=1)
        fields = {}
        for name, move in moves.items():
            mixture, size = np.linalg.lstsq(shown, move.ravel())[0], np.abs(move).max()
            if size > ALIGNED * mesh.unit * name.startswith("r") and np.allclose(
                shown @ mixture, move.ravel(), rtol=0, atol=ALIGNED * size
            ):
                fields[name] = places @ np.tensordot(mixture, problem.motions, 1).T
        rigid = np.array(list(fields.values()))
        factors, _ = expansion.project(rigid.reshape(len(rigid), *expansion.values.shape[1:]), "points")
        totals = np.einsum("mpa,pab,mpb->m", rigid, masses, rigid)
        return Inertia(float(total), mesh.frame.to_user(centre), [*fields], totals, factors.T, factors.T**2)


def triad_of(frame: Frame) -> Array:
    """(3, 3): the local axes, then the normals, each with its largest component positive."""
    own = np.pad(frame.axes, ((0, 0), (0, 3 - len(frame.origin))))
    return np.vstack([own, *(normal * np.sign(max(normal, key=abs)) for normal in null_space(own).T)])


def _named_axes(triad: Array) -> dict[str, Array]:
    """x, y and z if the body lies along them, and otherwise its own three."""
    if (np.abs(triad) > ALIGNED).sum() == len(triad):
        return dict(zip("xyz", np.eye(3), strict=True))
    return dict(zip("123", triad, strict=True))
