"""Modes that live in a small part of the domain, as in a deep well, get envelopes of their own size."""

from dataclasses import dataclass

import numpy as np

from basisgen.fem.rounds import Reference
from basisgen.mesh.quadrature import quadrature
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array

RATIO = 1.8  # between one envelope's width and the next
NEAREST, WIDER = (0, -1, 1, -2, 2), range(3, 16)  # powers of it, from a spot's radius, the most useful first
WIDEST = 0.25  # of the diameter: the ordinary envelopes cover wider scales
LOCAL = 0.05  # of its piece: a mode that fills less lives in a spot
RADIUS = 0.6  # over the side of a cube of the same volume: about a ball's, in any dimension
NEAR = 2.5  # radii: what lies further from the peak is another spot, and would pull the centre
GRADED = 50  # the longest cell over the shortest; an oscillator in a roomy box has under 10
MOST = 24  # spots: each envelope takes its share of the network's width


@dataclass(frozen=True, eq=False)
class Spot:
    centre: Array  # (local axis,)
    width: float


def find_spots(reference: Reference) -> list[Spot]:
    """A range of widths round each such mode. Only its centre and radius come from the finite elements."""
    space = reference.system.space
    mesh, rule = space.mesh, quadrature(space.mesh, 4)
    local = space.gather(reference.pairs.vectors[:, : reference.count])
    shares = np.einsum("cnm,cnm->mc", local, reference.system.mass @ local)
    weights, volumes = rule.by_cell(rule.weights), rule.volumes
    centres = np.einsum("cp,cpa->ca", weights, rule.positions.reshape(*weights.shape, -1)) / volumes[:, None]
    extents = 1 / (shares**2 / volumes).sum(axis=1)  # the volume that each mode fills
    pieces = np.bincount(mesh.pieces, volumes)
    spots: list[Spot] = []
    # The modes that fill the domain feel the spot at every distance from it.
    powers = np.array([*NEAREST, *(WIDER if extents.max() > LOCAL * pieces.min() else ())])
    for share, extent in zip(shares, extents, strict=True):
        peak = int((share / volumes).argmax())
        if extent > LOCAL * pieces[mesh.pieces[peak]]:
            continue
        radius = RADIUS * extent ** (1 / mesh.dimension)
        near = share * (np.linalg.norm(centres - centres[peak], axis=1) < NEAR * radius + mesh.lengths[peak])
        centre = near @ centres / near.sum()
        for power in np.round(np.log(radius / mesh.diameter) / np.log(RATIO)) + powers:
            width = float(mesh.diameter * RATIO**power)
            known = (s.width == width and np.linalg.norm(s.centre - centre) < width for s in spots)
            if width < WIDEST * mesh.diameter and not any(known):
                spots.append(Spot(centre, width))
    return spots[:MOST]


def has_spots(problem: Eigenproblem, reference: Reference) -> bool:
    """Whether modes live in spots far smaller than the domain: a network then takes many times as long."""
    mesh = reference.system.space.mesh
    graded = mesh.dimension > 1 and mesh.lengths.max() > GRADED * mesh.lengths.min()
    return problem.operator.varies and graded and bool(find_spots(reference))
