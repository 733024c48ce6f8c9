"""One mesh for a family of shapes: the reference member's, moved smoothly onto each of the others."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress

import numpy as np

from basisgen.cad.matching import renumber
from basisgen.cad.shape import Shape
from basisgen.cad.source import Source
from basisgen.mesh.domain import Domain
from basisgen.mesh.joins import Pairs
from basisgen.mesh.mesh import Frame
from basisgen.meshing.draft import FLAT, Draft
from basisgen.meshing.motion import Motion
from basisgen.meshing.overlap import overlap
from basisgen.meshing.reader import check, mesh_source, notes_of, read_domain, to_domain
from basisgen.support.errors import InputError

log = logging.getLogger(__name__)

MARGIN = 10  # by which the reference beats the accuracy, and a member may exceed FLAT: moving it loses some
EVEN, KEPT = 0.04, 0.25  # a moved cell keeps this share of that Jacobian ratio, or its own; less nearly folds


class Overstretched(InputError):
    """One mesh cannot follow so large a change in the variables `names`. A nearer reference may."""

    names: Sequence[str] = ()


def read_members(
    path: str | os.PathLike[str],
    values: Sequence[Mapping[str, float]],
    *,
    reference: Mapping[str, float],
    trust: bool = False,
    accuracy: float = 1e-8,
    periodic: Pairs = (),
    fineness: float = 1.0,
) -> list[Domain]:
    """A Domain for each of `values`, which override `reference`.

    All have the same cells, labels, order and frame, which depend on `reference`, `accuracy` and
    `fineness` alone. Their nodes are as smooth in the values as the shape is.
    Names that the file lacks are passed over.
    """
    with closing(Source(path, trust)) as source:
        source.start(reference)
        source.finish()
        if (shape := source.shape()) is None or shape.discrete:
            for name in {name for given in values for name in given} & source.variables.keys():
                raise InputError(
                    f"{source.name} takes its shape from a mesh, so '{name}' cannot be a parameter."
                )
            return [read_domain(path, values=reference, trust=trust, periodic=periodic)] * len(values)
        curved = mesh_source(source, shape, periodic, accuracy / MARGIN, moving=fineness)
        draft = Draft.of(curved, source.factor)
        frame = draft.frame()
        first = to_domain(source, draft, draft.to_mesh(frame))
        check(first, notes_of(source, periodic))
        log.info("%s: moving the mesh onto %d members", source.name, len(values))
        motion, members = Motion(curved), []
        for given in values:
            changes = {name: x for name, x in given.items() if first.variables.get(name, x) != x}
            if not changes:
                members.append(first)
                continue
            try:
                source.start({**reference, **given})
                source.finish()
                members.append(_member(source, motion, frame))
            except InputError as error:
                where = ", ".join(f"{name} = {value:.6g}" for name, value in changes.items())
                refusal = type(error)(f"At {where}: {error}")
                if isinstance(refusal, Overstretched):
                    refusal.names = list(changes)
                raise refusal from error
        return members


def _member(source: Source, motion: Motion, frame: Frame) -> Domain:
    shape = source.shape()
    assert shape is not None
    shape.remove_strays()
    try:
        return _moved(source, shape, motion, frame)
    except InputError:
        if renumber(shape, motion.reference.shape) and (shape := source.shape()):
            shape.remove_strays()
            with suppress(InputError):
                return _moved(source, shape, motion, frame)
        raise


def _moved(source: Source, shape: Shape, motion: Motion, frame: Frame) -> Domain:
    first = motion.reference.shape
    if (shape.tags, shape.borders, shape.groups) != (first.tags, first.borders, first.groups):
        raise InputError(
            f"{source.name} has other curves, surfaces or groups than in the rest of the range. "
            "Narrow the range to one in which the shape keeps its topology."
        )
    curved = motion.onto(shape)
    draft = Draft.of(curved, source.factor)
    mesh = draft.to_mesh(frame)
    least = KEPT * motion.reference.evenness.clip(max=EVEN)
    if not ((curved.evenness > least).all() and motion.is_upright(curved)):
        raise Overstretched(
            f"the shape of {source.name} is too far from the middle of the range for one mesh to follow. "
            "Narrow the range, or split it in two."
        )
    lifted = np.pad(mesh.nodes @ frame.axes, ((0, 0), (0, 0), (0, 3 - len(frame.origin))))
    if np.abs(draft.offsets(frame) - lifted).max() > MARGIN * FLAT * mesh.diameter:
        raise InputError(
            f"{source.name} leaves the line or plane that holds it in the middle of the range. "
            "Keep it there, or choose a range in which it is curved throughout."
        )
    if overlap(mesh) is not None:
        raise Overstretched(f"two parts of {source.name} overlap. Narrow the range.")
    return to_domain(source, draft, mesh)
