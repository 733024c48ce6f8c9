"""What a geometry file holds, for choosing the options of a build."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from basisgen.cad.meshes.files import Geometry
from basisgen.expressions.options import assignments, numbers
from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import in_every_cell, quadrature
from basisgen.meshing.imported import Extras
from basisgen.meshing.reader import read_domain
from basisgen.operators import check_names
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array


def inspect(
    domain: Geometry,
    *,
    set: Mapping[str, float] | str | Iterable[str] = (),
    trust: bool = False,
    solid: bool = False,
    name: Mapping[str, str] | str | Iterable[str] = (),
) -> dict[str, Any]:
    """What `basisgen inspect --json` prints. A size is a length, an area or a volume, in its `unit`.

    `domain`, `set`, `trust`, `solid` and `name` are as in `build`.

    >>> round(basisgen.inspect("square.geo")["boundary_size"], 6)
    4.0
    """
    values, extras = numbers("--set", set), Extras(bool(solid), assignments("--name", name))
    found = read_domain(domain, values=values, trust=trust, accuracy=1e-7, extras=extras)
    check_names(values, found, Statement())
    mesh = found.mesh
    rule, facets = quadrature(mesh, 2 * mesh.order), np.zeros(mesh.facets.shape)
    for part in rule.on_facets(mesh.boundary | (mesh.facets != 0)):
        facets[part.cells, part.facet] = part.volumes
    cells, facets = rule.volumes, facets / np.bincount(mesh.facet_numbers.ravel())[mesh.facet_numbers]
    boundary_groups, regions = [], []
    for group in found.groups:
        entry: dict[str, Any] = {"name": group.name, "number": group.number}
        if group.dimension == mesh.dimension:
            regions.append(entry | {"size": float(cells[np.isin(mesh.regions, group.labels)].sum())})
        elif group.dimension == mesh.dimension - 1:
            own = np.isin(mesh.facets, group.labels)
            interior = bool(own.any() and not (own & mesh.boundary).any())
            boundary_groups.append(entry | {"size": float(facets[own].sum()), "interior": interior})
    about = {
        "domain": found.name,
        "dimension": mesh.dimension,
        "curved": mesh.axes > mesh.dimension,
        "unit": found.unit,
        "cad_files": [asdict(file) for file in found.cad_files],
        "size": float(cells.sum()),
        "boundary_size": float(facets[mesh.boundary].sum()),
        "bounds": _bounds(mesh).tolist(),
        "pieces": int(mesh.pieces.max()) + 1,
        "boundary_groups": boundary_groups,
        "regions": regions,
        "variables": dict(found.variables),
    }
    if found.listing:
        about |= {
            "vertices": len(found.listing.points),
            "cells": len(mesh.cells),
            "repairs": [*found.repairs],
        }
    return about


def _bounds(mesh: Mesh) -> Array:
    """(2, user axis). A curved cell's extremes lie between its nodes, so it is sampled more closely."""
    steps = 1 if mesh.order == 1 else int(max(2, (1e5 / len(mesh.cells)) ** (1 / mesh.dimension)))
    points = mesh.frame.to_user(in_every_cell(mesh, simplex.lattice(mesh.dimension, steps) / steps).positions)
    bounds = np.array([points.min(axis=0), points.max(axis=0)])
    return np.where(np.abs(bounds) < 1e-9 * mesh.diameter, 0, bounds)
