"""A mesh that the user made, as a Domain: checked, repaired and split into simplices on its own shape."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from basisgen.cad.meshes.elements import Elements
from basisgen.mesh import simplex
from basisgen.mesh.domain import NODE, UNUSED, Domain, Group, Listing
from basisgen.mesh.mesh import number_rows
from basisgen.meshing.draft import Draft, facet_labels
from basisgen.meshing.file_cells import FileCells
from basisgen.meshing.lowest_order import shape_nodes
from basisgen.meshing.naming import on_boundary, on_triangles, with_named, with_vertex_set
from basisgen.meshing.pinches import part_edges
from basisgen.meshing.repair import Simplices, distinct, joined, open_facets
from basisgen.meshing.solid import fill
from basisgen.meshing.soundness import check, mend
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError


@dataclass(frozen=True)
class Extras:
    """What the user adds to a geometry: see `solid`, `name` and the materials in `basisgen.build`."""

    solid: bool = False
    names: Mapping[str, str] = field(default_factory=dict)
    arrays: Mapping[str, Array] = field(default_factory=dict)  # as `problem.materials.take_arrays` names them


def import_mesh(given: Elements, name: str, extras: Extras, values: Mapping[str, float]) -> Domain:
    """`values` are for the variables in the conditions that name its boundaries."""
    return _Import(FileCells(given, name)).domain(extras, values)


class _Import:
    """Carries the file's groups, vertex sets and arrays over to the repaired mesh."""

    def __init__(self, file: FileCells) -> None:
        self.file = file

    def domain(self, extras: Extras, values: Mapping[str, float]) -> Domain:
        file = self.file
        solid, arrays = extras.solid, extras.arrays
        if solid and file.dimension == 1:
            raise InputError(f"--solid fills a closed surface, and {file.name} is a curve. Leave it out.")
        if (solid := solid and file.dimension == 2) and arrays:
            raise InputError("A material's array has no values inside a surface. Give a formula.")
        file.split(file.blocks)
        ranking = np.argsort(file.owners, kind="stable")
        listed, owners = np.vstack([split.listed for split in file.splits])[ranking], file.owners[ranking]
        mesh, edges = self._simplices()
        nodes, order = shape_nodes(file, mesh, self.regions)
        if solid or order == 1:
            mend(file, mesh, edges)
        if solid and order > 1:
            file.notes.append("its curved faces were taken as flat triangles")
        named = self._fill(mesh, extras.names, values) if solid else {}
        draft = self._draft(mesh, nodes, 1 if solid else order, solid)
        present = np.bincount(mesh.cells.ravel(), minlength=len(mesh.points)) > 0
        outline = draft if draft.order > 1 else replace(draft, nodes=mesh.points[present])
        whole = draft.to_mesh(outline.frame(file.rounding))
        if not solid:
            check(file, whole, mesh.sources, present.sum())
        parted = part_edges(whole)

        def at_corners(values: Array) -> Array:
            """(file's vertex,) -> (cell, vertex)"""
            table = mesh.extended(values.astype(float))[mesh.cells]
            return table if parted.mesh is whole else (parted.places @ table[parted.parents, :, None])[..., 0]

        def in_cells(values: Array) -> Array:
            """(file's cell or element,) -> (cell, 1)"""
            own = file.owners[mesh.sources[parted.parents, None]]
            return values[own if len(values) == len(file.given) else np.searchsorted(file.numbers, own)]

        numbers = np.full(len(mesh.points), UNUSED)
        for block in file.blocks:
            numbers[block.rows[:, block.corners :]] = NODE
        if parted.mesh is whole:
            numbers[mesh.cells] = whole.cells
        else:
            cell, corner, source = np.nonzero(parted.places == 1)
            numbers[mesh.cells[parted.parents[cell], source]] = parted.mesh.cells[cell, corner]
        listing = Listing(file.given.points.astype(float), numbers[mesh.merged], listed, self.regions[owners])
        fields = {k: (at_corners if self._at_vertices(k, len(v)) else in_cells)(v) for k, v in arrays.items()}
        domain = Domain(parted.mesh, tuple(draft.groups), file.name, listing=listing, fields=fields)
        for key, members in {} if solid else file.given.vertex_sets.items():
            inside = np.isin(np.arange(len(file.points)), mesh.merged[members])
            domain = with_vertex_set(domain, key, np.isclose(at_corners(inside), 1))
        for key, text in extras.names.items():
            chosen = (
                np.isin(parted.mesh.facets, named[key]) if solid else on_boundary(domain, key, text, values)
            )
            domain = with_named(domain, key, chosen)
        return replace(domain, repairs=tuple(file.notes))

    def _simplices(self) -> tuple[Simplices, Array]:
        """Each once, on joined vertices; and their open facets. It sets `groups` and `regions`."""
        file = self.file
        merged, facets, by_gmsh = np.arange(len(file.points)), file.cells[:0, 1:], file.given.from_gmsh
        if not by_gmsh:
            merged = joined(file.points, facets := open_facets(file.cells[file.kept]), file.noise, file.slack)
            if count := (merged != np.arange(len(merged))).sum():
                file.notes.append(f"{count} repeated vertices were joined")
                file.split([replace(block, rows=merged[block.rows]) for block in file.blocks])
                facets = open_facets(file.cells[file.kept])
        if len(file.kept) < len(file.whole) and not by_gmsh:  # it repeats an element for each of its groups
            file.note("repeated cells were counted once", np.setdiff1d(file.whole, file.kept))
        labels, regions = self._groups(file.copies, file.owners[file.whole], file.dimension, 1)
        self.regions = np.zeros(len(file.given), dtype=int)
        self.regions[file.owners[file.whole]] = labels[file.copies]
        # Every choice of corners, so that a quadrangle labels its halves whichever way it was cut.
        choices = [(b, [*c]) for b in file.walls for c in combinations(range(b.corners), file.dimension)]
        walls = np.sort(np.vstack([facets[:0], *(merged[b.rows[:, choice]] for b, choice in choices)]))
        owners = np.concatenate([file.kept[:0], *(block.numbers for block, _ in choices)])
        (first, copies), cells = distinct(walls), file.cells[file.kept]
        if len(walls) and not by_gmsh:
            met = np.isin(copies + 1, facet_labels(cells, walls[first], 1 + np.arange(len(first))))
            if len(stray := np.setdiff1d(owners, owners[met])):
                file.notes.append(f"{len(stray)} cells of a lower dimension bound none, and were left out")
        labels, boundaries = self._groups(copies, owners, file.dimension - 1, 0)
        self.groups = boundaries + regions
        return Simplices(file.points, cells, file.kept, walls[first], labels, merged), facets

    def _fill(
        self, skin: Simplices, names: Mapping[str, str], values: Mapping[str, float]
    ) -> dict[str, Array]:
        """Returns each name's labels. Groups are found on the user's own triangles, before these are cut."""
        file = self.file
        regions, corners = self.regions[file.owners[skin.sources]], skin.points[skin.cells] + file.origin
        groups = [g for g in self.groups if g.dimension == 2]
        members: list[Any] = [np.isin(regions, group.labels) for group in groups]
        for key, own in file.given.vertex_sets.items():
            inside = skin.extended(np.isin(np.arange(len(file.points)), skin.merged[own]))
            if all(key != group.name for group in groups):
                groups.append(Group(key, max([0, *(g.number for g in groups)]) + 1, 2, ()))
                members.append(np.isclose(inside, 1)[skin.cells].all(axis=1))
        members += [on_triangles(file.name, corners, *each, values) for each in names.items()]
        labels = 1 + number_rows(np.column_stack([regions, *members]))[1]
        fill(file.name, skin, labels, file.slack, file.describe)
        skin.mend(file.noise)
        held = [np.unique(labels[own]) for own in members]
        self.groups = [replace(g, labels=tuple(own.tolist())) for g, own in zip(groups, held, strict=False)]
        return dict(zip(names, held[len(groups) :], strict=True))

    def _draft(self, mesh: Simplices, nodes: Array, order: int, solid: bool) -> Draft:
        file = self.file
        regions = np.ones(len(mesh.cells), dtype=int) if solid else self.regions[file.owners[mesh.sources]]
        if order == 1:
            corners = simplex.lattice(mesh.cells.shape[1] - 1, 1).argmax(axis=1)
            nodes = mesh.points.take(mesh.cells[:, corners], axis=0)
        facets = facet_labels(mesh.cells, mesh.walls, mesh.labels)
        return Draft(
            mesh.cells, nodes, order, regions, facets, np.zeros(len(nodes)), file.origin, self.groups
        )

    def _at_vertices(self, key: str, count: int) -> bool:
        """Whether an array has a value for each vertex, or else for each cell."""
        file = self.file
        (option, kind), vertices, cells = key.split("_"), len(file.points), len(file.numbers)
        fitting = ["vertices"] * (count == vertices) + ["cells"] * (count in (cells, len(file.given)))
        if len(fitting := [each for each in fitting if kind in (each, "array")]) == 1:
            return fitting == ["vertices"]
        remedy = (
            "Give {'vertices': values} or {'cells': values}" if fitting else "Give one for each of either"
        )
        raise InputError(
            f"{option} has {count} values, and {file.name} has {vertices} vertices and {cells} cells. "
            f"{remedy}."
        )

    def _groups(self, items: Array, owners: Array, dimension: int, least: int) -> tuple[Array, list[Group]]:
        """Labels for the items, from `least`, equal where they are in the same subsets; and the groups."""
        file = self.file
        labels, members = np.zeros(items.max(initial=-1) + 1, dtype=int), defaultdict(list)
        if file.given.subsets:
            owned = csr_array((np.ones(len(items)), (owners, items)), shape=(len(file.given), len(labels)))
        for name, number, elements in file.given.subsets:
            if len(own := owned[elements].indices):
                members[name, number].append(own)
        chosen, highest = {key: np.concatenate(own) for key, own in members.items()}, 0
        for own in chosen.values():
            labels[own] = highest + 1 + np.unique(labels[own], return_inverse=True)[1]
            highest = labels[own].max()
        labels = (np.cumsum(np.bincount(np.append(labels, 0)) > 0) - 1)[labels]
        labels += least * (not labels.all())
        groups, last = [], max([0, *(number or 0 for _, number in chosen)])
        for (name, number), own in chosen.items():
            last += number is None
            groups.append(
                Group(
                    name,
                    last if number is None else number,
                    dimension,
                    tuple(np.unique(labels[own]).tolist()),
                )
            )
        return labels, sorted(groups, key=lambda group: group.number)
