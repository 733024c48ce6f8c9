"""What a geometry file holds, for choosing the options of a build."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from basisgen.arrays import Array
from basisgen.building import pose
from basisgen.geometry import simplex
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import in_every_cell, quadrature
from basisgen.geometry.reader import read_domain
from basisgen.request import assignments, number
from basisgen.statement import Statement


def inspect(
    domain: str | os.PathLike[str],
    *,
    set: Mapping[str, float] | str | Iterable[str] = (),
    trust: bool = False,
) -> dict[str, Any]:
    """What `basisgen inspect --json` prints. A size is a length, an area or a volume, in its `unit`."""
    values = {name: number(f"--set {name}", value) for name, value in assignments("--set", set).items()}
    found = pose(
        read_domain(domain, values=values, trust=trust, accuracy=1e-7), Statement(values=values)
    ).domain
    mesh = found.mesh
    cells = quadrature(mesh, 2 * mesh.order).weights.reshape(len(mesh.cells), -1).sum(axis=1)
    facets = _facet_sizes(mesh) / np.bincount(mesh.facet_numbers.ravel())[mesh.facet_numbers]
    boundary_groups, regions = [], []
    for group in found.groups:
        entry: dict[str, Any] = {"name": group.name, "number": group.number}
        if group.dimension == mesh.dimension:
            regions.append(entry | {"size": float(cells[np.isin(mesh.regions, group.labels)].sum())})
        elif group.dimension == mesh.dimension - 1:
            own = np.isin(mesh.facets, group.labels)
            interior = bool(own.any() and not (own & mesh.boundary).any())
            boundary_groups.append(entry | {"size": float(facets[own].sum()), "interior": interior})
    return {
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


def _facet_sizes(mesh: Mesh) -> Array:
    """(cell, facet): the integral of |det ∂x/∂ξ| · |∇λ| over the facet where the barycentric λ is zero."""
    places, weights = simplex.rule(mesh.dimension - 1, 2 * mesh.order)
    sizes = []
    for facet in range(mesh.dimension + 1):
        sites = in_every_cell(mesh, np.insert(places, facet, 0, axis=1))
        slope = sites.inverse[:, :, facet - 1] if facet else sites.inverse.sum(axis=2)
        sizes.append((sites.measure * np.linalg.norm(slope, axis=2)) @ weights)
    return np.column_stack(sizes)


def _bounds(mesh: Mesh) -> Array:
    """(2, user axis). A curved cell's extremes lie between its nodes, so it is sampled more closely."""
    steps = 1 if mesh.order == 1 else int(max(2, (1e5 / len(mesh.cells)) ** (1 / mesh.dimension)))
    points = mesh.frame.to_user(in_every_cell(mesh, simplex.lattice(mesh.dimension, steps) / steps).points)
    bounds = np.array([points.min(axis=0), points.max(axis=0)])
    return np.where(np.abs(bounds) < 1e-9 * mesh.diameter, 0, bounds)
