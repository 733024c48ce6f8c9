"""A mesh that the user made, as a Domain: checked, repaired and split into simplices on its own shape."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from basisgen.cad.meshes.elements import Block, Elements
from basisgen.mesh import simplex
from basisgen.mesh.domain import NODE, UNUSED, Domain, Group, Listing
from basisgen.mesh.mesh import Mesh, number_rows, parts_of
from basisgen.meshing.blending import nodes_of
from basisgen.meshing.draft import ROUNDING, Draft, facet_labels
from basisgen.meshing.naming import on_boundary, on_triangles, with_named, with_vertex_set
from basisgen.meshing.overlap import hanging
from basisgen.meshing.pinches import part_edges
from basisgen.meshing.repair import Simplices, distinct, is_flat, joined, open_facets
from basisgen.meshing.solid import fill
from basisgen.meshing.splitting import Split
from basisgen.support import limits
from basisgen.support.arrays import Array, rounding_of
from basisgen.support.errors import InputError

NOISE = 1e-12  # of the mesh's size: what arithmetic leaves in coordinates that should be equal
COARSEST = 1e-4  # of the mesh's size: a larger gap is never put down to the rounding of a short type
PRINTED = 2e-6  # of the mesh's size: what six printed digits may leave between two copies of a vertex
HIGHEST_ORDER = 10  # of a cell's map
MEASURES = ("", "length", "area", "volume")


@dataclass(frozen=True)
class Extras:
    """What the user adds to a geometry: see `solid`, `name` and the materials in `basisgen.build`."""

    solid: bool = False
    names: Mapping[str, str] = field(default_factory=dict)
    arrays: Mapping[str, Array] = field(default_factory=dict)  # as `problem.materials.take_arrays` names them


def import_mesh(given: Elements, name: str, extras: Extras, values: Mapping[str, float]) -> Domain:
    """`values` are for the variables in the conditions that name its boundaries."""
    return _Import(given, name).domain(extras, values)


class _Import:
    """Each step notes what it repairs. A simplex's source is its place among those that the elements make."""

    def __init__(self, given: Elements, name: str) -> None:
        self.given, self.name, self.notes = given, name, list(given.notes)
        self.dimension = max((b.dimension for b in given.blocks if len(b.rows)), default=0)
        if self.dimension < 1:
            raise InputError(
                f"{name} holds no elements. Mesh the shape before saving it, or give the .geo file."
            )
        self.blocks, self.walls = self._blocks(self.dimension), self._blocks(self.dimension - 1)
        self.numbers = np.sort(
            np.concatenate([block.numbers for block in self.blocks])
        )  # of the file's cells
        if given.from_gmsh:
            grouped = np.zeros(len(given), dtype=bool)
            for subset in given.subsets:
                grouped[subset.members] = True
            own = [
                replace(b, rows=b.rows[kept], numbers=b.numbers[kept])
                for b in self.blocks
                if (kept := grouped[b.numbers]).any()
            ]
            self.blocks = own or self.blocks
        points = np.pad(given.points.astype(float), ((0, 0), (0, 3 - given.points.shape[1])))
        self.used, finite = np.zeros(len(points), dtype=bool), np.isfinite(points).all(axis=1)
        for block in self.blocks:
            self.used[block.rows] = True
            if not finite.all() and (wrong := ~finite[block.rows].all(axis=1)).any():
                cell = block.numbers[wrong.argmax()]
                raise InputError(f"Cell {cell} of {name} has a vertex whose coordinates are not finite.")
        low, high = points[self.used].min(axis=0), points[self.used].max(axis=0)
        self.origin, size, reach = (low + high) / 2, (high - low).max(), np.abs([low, high]).max()
        self.points = np.where(finite[:, None], points - self.origin, 0)
        self.noise = NOISE * size + ROUNDING * reach
        self.rounding = min(2 * rounding_of(given.points) * reach, COARSEST * size)
        self.slack = self.noise + self.rounding + PRINTED * size

    def domain(self, extras: Extras, values: Mapping[str, float]) -> Domain:
        solid, arrays = extras.solid, extras.arrays
        if solid and self.dimension == 1:
            raise InputError(f"--solid fills a closed surface, and {self.name} is a curve. Leave it out.")
        if (solid := solid and self.dimension == 2) and arrays:
            raise InputError("A material's array has no values inside a surface. Give a formula.")
        self._split(self.blocks)
        ranking = np.argsort(self.owners, kind="stable")
        listed, owners = np.vstack([split.listed for split in self.splits])[ranking], self.owners[ranking]
        mesh, edges = self._simplices()
        nodes, order = self._nodes(mesh)
        if solid or order == 1:
            self._mend(mesh, edges)
        if solid and order > 1:
            self.notes.append("its curved faces were taken as flat triangles")
        named = self._fill(mesh, extras.names, values) if solid else {}
        draft = self._draft(mesh, nodes, 1 if solid else order, solid)
        present = np.bincount(mesh.cells.ravel(), minlength=len(mesh.points)) > 0
        outline = draft if draft.order > 1 else replace(draft, nodes=mesh.points[present])
        whole = draft.to_mesh(outline.frame(self.rounding))
        if not solid:
            self._check(whole, mesh.sources, present.sum())
        parted = part_edges(whole)

        def at_corners(values: Array) -> Array:
            """(file's vertex,) -> (cell, vertex)"""
            table = mesh.extended(values.astype(float))[mesh.cells]
            return table if parted.mesh is whole else (parted.places @ table[parted.parents, :, None])[..., 0]

        def in_cells(values: Array) -> Array:
            """(file's cell or element,) -> (cell, 1)"""
            own = self.owners[mesh.sources[parted.parents, None]]
            return values[own if len(values) == len(self.given) else np.searchsorted(self.numbers, own)]

        numbers = np.full(len(mesh.points), UNUSED)
        for block in self.blocks:
            numbers[block.rows[:, block.corners :]] = NODE
        if parted.mesh is whole:
            numbers[mesh.cells] = whole.cells
        else:
            cell, corner, source = np.nonzero(parted.places == 1)
            numbers[mesh.cells[parted.parents[cell], source]] = parted.mesh.cells[cell, corner]
        listing = Listing(self.given.points.astype(float), numbers[mesh.merged], listed, self.regions[owners])
        fields = {k: (at_corners if self._at_vertices(k, len(v)) else in_cells)(v) for k, v in arrays.items()}
        domain = Domain(parted.mesh, tuple(draft.groups), self.name, listing=listing, fields=fields)
        for key, members in {} if solid else self.given.vertex_sets.items():
            inside = np.isin(np.arange(len(self.points)), mesh.merged[members])
            domain = with_vertex_set(domain, key, np.isclose(at_corners(inside), 1))
        for key, text in extras.names.items():
            chosen = (
                np.isin(parted.mesh.facets, named[key]) if solid else on_boundary(domain, key, text, values)
            )
            domain = with_named(domain, key, chosen)
        return replace(domain, repairs=tuple(self.notes))

    def _simplices(self) -> tuple[Simplices, Array]:
        """Each once, on joined vertices; and their open facets. It sets `groups` and `regions`."""
        merged, facets, by_gmsh = np.arange(len(self.points)), self.cells[:0, 1:], self.given.from_gmsh
        if not by_gmsh:
            merged = joined(self.points, facets := open_facets(self.cells[self.kept]), self.noise, self.slack)
            if count := (merged != np.arange(len(merged))).sum():
                self.notes.append(f"{count} repeated vertices were joined")
                self._split([replace(block, rows=merged[block.rows]) for block in self.blocks])
                facets = open_facets(self.cells[self.kept])
        if len(self.kept) < len(self.whole) and not by_gmsh:  # it repeats an element for each of its groups
            self._note("repeated cells were counted once", np.setdiff1d(self.whole, self.kept))
        labels, regions = self._groups(self.copies, self.owners[self.whole], self.dimension, 1)
        self.regions = np.zeros(len(self.given), dtype=int)
        self.regions[self.owners[self.whole]] = labels[self.copies]
        # Every choice of corners, so that a quadrangle labels its halves whichever way it was cut.
        choices = [(b, [*c]) for b in self.walls for c in combinations(range(b.corners), self.dimension)]
        walls = np.sort(np.vstack([facets[:0], *(merged[b.rows[:, choice]] for b, choice in choices)]))
        owners = np.concatenate([self.kept[:0], *(block.numbers for block, _ in choices)])
        (first, copies), cells = distinct(walls), self.cells[self.kept]
        if len(walls) and not by_gmsh:
            met = np.isin(copies + 1, facet_labels(cells, walls[first], 1 + np.arange(len(first))))
            if len(stray := np.setdiff1d(owners, owners[met])):
                self.notes.append(f"{len(stray)} cells of a lower dimension bound none, and were left out")
        labels, boundaries = self._groups(copies, owners, self.dimension - 1, 0)
        self.groups = boundaries + regions
        return Simplices(self.points, cells, self.kept, walls[first], labels, merged), facets

    def _fill(
        self, skin: Simplices, names: Mapping[str, str], values: Mapping[str, float]
    ) -> dict[str, Array]:
        """Returns each name's labels. Groups are found on the user's own triangles, before these are cut."""
        regions, corners = self.regions[self.owners[skin.sources]], skin.points[skin.cells] + self.origin
        groups = [g for g in self.groups if g.dimension == 2]
        members: list[Any] = [np.isin(regions, group.labels) for group in groups]
        for key, own in self.given.vertex_sets.items():
            inside = skin.extended(np.isin(np.arange(len(self.points)), skin.merged[own]))
            if all(key != group.name for group in groups):
                groups.append(Group(key, max([0, *(g.number for g in groups)]) + 1, 2, ()))
                members.append(np.isclose(inside, 1)[skin.cells].all(axis=1))
        members += [on_triangles(self.name, corners, *each, values) for each in names.items()]
        labels = 1 + number_rows(np.column_stack([regions, *members]))[1]
        fill(self.name, skin, labels, self.slack, self._describe)
        skin.mend(self.noise)
        held = [np.unique(labels[own]) for own in members]
        self.groups = [replace(g, labels=tuple(own.tolist())) for g, own in zip(groups, held, strict=False)]
        return dict(zip(names, held[len(groups) :], strict=True))

    def _draft(self, mesh: Simplices, nodes: Array, order: int, solid: bool) -> Draft:
        regions = np.ones(len(mesh.cells), dtype=int) if solid else self.regions[self.owners[mesh.sources]]
        if order == 1:
            corners = simplex.lattice(mesh.cells.shape[1] - 1, 1).argmax(axis=1)
            nodes = mesh.points.take(mesh.cells[:, corners], axis=0)
        facets = facet_labels(mesh.cells, mesh.walls, mesh.labels)
        return Draft(
            mesh.cells, nodes, order, regions, facets, np.zeros(len(nodes)), self.origin, self.groups
        )

    def _at_vertices(self, key: str, count: int) -> bool:
        """Whether an array has a value for each vertex, or else for each cell."""
        (option, kind), vertices, cells = key.split("_"), len(self.points), len(self.numbers)
        fitting = ["vertices"] * (count == vertices) + ["cells"] * (count in (cells, len(self.given)))
        if len(fitting := [each for each in fitting if kind in (each, "array")]) == 1:
            return fitting == ["vertices"]
        remedy = (
            "Give {'vertices': values} or {'cells': values}" if fitting else "Give one for each of either"
        )
        raise InputError(
            f"{option} has {count} values, and {self.name} has {vertices} vertices and {cells} cells. "
            f"{remedy}."
        )

    def _blocks(self, dimension: int) -> list[Block]:
        """One for each type, with its vertex numbers checked."""
        kinds, count = defaultdict(list), len(self.given.points)
        for block in self.given.blocks:
            if block.dimension == dimension and block.rows.size:
                kinds[block.corners, block.rows.shape[1]].append(block)
        result = []
        for own in kinds.values():
            rows, numbers = np.concatenate([b.rows for b in own]), np.concatenate([b.numbers for b in own])
            if not (
                sound := (rows >= 0) & (rows < count) & (rows.dtype.kind != "f" or rows == np.rint(rows))
            ).all():
                cell, node = np.argwhere(~sound)[0]
                raise InputError(
                    f"Cell {numbers[cell]} of {self.name} has the vertex {rows[cell, node]:.12g}, but its "
                    f"vertices run from 0 to {count - 1}. Cells and vertices are counted from 0 here."
                )
            result.append(replace(own[0], rows=rows.astype(np.int64), numbers=numbers))
        return result

    def _split(self, blocks: list[Block]) -> None:
        """Sets the simplices: their ascending `cells` and their `owners`; and of the `whole` ones, the first
        of each distinct one, which is `kept`, and which of those each `copies`.
        """
        self.splits = [Split(block, self.points) for block in blocks]
        self.owners = np.concatenate([split.block.numbers[split.owners] for split in self.splits])
        if len(self.owners) > limits.MESH_CELLS:
            raise InputError(
                f"{self.name} has {len(self.owners):,} cells, past the limit of {limits.MESH_CELLS:,}. "
                "Give a coarser mesh."
            )
        self.cells = np.sort(np.concatenate([split.listed for split in self.splits]), axis=1)
        self.whole = np.flatnonzero(np.diff(self.cells).all(axis=1))  # an element may repeat a node
        if not len(self.whole):
            raise self._flat(0)
        first, self.copies = distinct(self.cells[self.whole])
        self.kept = self.whole[first]

    def _groups(self, items: Array, owners: Array, dimension: int, least: int) -> tuple[Array, list[Group]]:
        """Labels for the items, from `least`, equal where they are in the same subsets; and the groups."""
        labels, members = np.zeros(items.max(initial=-1) + 1, dtype=int), defaultdict(list)
        if self.given.subsets:
            owned = csr_array((np.ones(len(items)), (owners, items)), shape=(len(self.given), len(labels)))
        for name, number, elements in self.given.subsets:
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

    def _nodes(self, mesh: Simplices) -> tuple[Array, int]:
        """At the lowest order that keeps the shape: 1 if its walls are flat, whatever its elements are."""
        dimension, kept, noise = self.dimension, mesh.sources, self.noise + self.rounding
        if all(block.rows.shape[1] == dimension + 1 for block in self.blocks):
            return np.zeros(0), 1
        starts = np.cumsum([0, *(len(split.owners) for split in self.splits)])

        def by_split(sources: Array) -> list[tuple[Split, Array]]:
            parts = np.split(sources, np.searchsorted(sources, starts[1:-1]))
            return [
                (s, part - start)
                for s, part, start in zip(self.splits, parts, starts, strict=False)
                if len(part)
            ]

        used = self.points[self.used] - self.points[self.used][0]
        embedded = (
            _height(used[None], np.linalg.svd(used, full_matrices=False)[2][None, :dimension])
            > 1e3 * self.noise + self.rounding
        )
        own = max(split.reference.order if split.reference else 1 for split in self.splits)
        full = min(2 * own, HIGHEST_ORDER) if any(b.corners > dimension + 1 for b in self.blocks) else own
        needed, corners = full if embedded or dimension == 3 else own, tuple(range(dimension + 1))
        parts = [(corners, kept)] if embedded and needed > 1 else []
        if dimension > 1 and needed > 1:
            walls = _parting(mesh.cells, self.regions[self.owners[kept]]) | (
                facet_labels(mesh.cells, mesh.walls, mesh.labels) > 0
            )
            parts += [(corners[:i] + corners[i + 1 :], kept[walls[:, i]]) for i in corners]
        straight = all(
            _is_flat(
                split.nodes(needed, chosen)[:, nodes_of(dimension, needed, part)],
                len(part) - 1,
                needed,
                noise,
            )
            for part, sources in parts
            for split, chosen in by_split(sources)
        )
        for order in sorted({1 if straight else needed, needed, full}):
            nodes = [split.nodes(order, chosen) for split, chosen in by_split(kept)]
            folded = np.concatenate(
                [s.folded(n, order, c) for (s, c), n in zip(by_split(kept), nodes, strict=True)]
            )
            if order == 1:
                folded[folded] = ~is_flat(self.points, mesh.cells[folded], self.noise)
            if not folded.any():
                return np.concatenate(nodes), order
        if own == 1 and (dimension == 2 or is_flat(self.points, mesh.cells[folded], self.noise).all()):
            self._note(
                "warped cells are flat or folded, so all were cut into straight simplices", kept[folded]
            )
            return np.zeros(0), 1
        raise self._flat(kept[folded.argmax()])

    def _mend(self, mesh: Simplices, facets: Array) -> None:
        flat = mesh.sources[is_flat(mesh.points, mesh.cells, self.noise)]
        lost = np.setdiff1d(np.arange(len(self.cells)), self.whole, assume_unique=True)
        lost = lost[~np.isin(self.owners[lost], self.owners[self.whole])] if len(lost) else lost
        remaining = mesh.mend(self.noise) if len(flat) else flat
        if len(remaining) or not len(mesh.cells):
            raise self._flat(np.append(remaining, flat)[0])
        if len(flat) + len(lost):
            self._note(f"cells of no {MEASURES[self.dimension]} were removed", np.union1d(flat, lost))
        if self.dimension == 2 and not self.given.from_gmsh:
            count = len(mesh.cells)
            mesh.close_seams(open_facets(mesh.cells) if len(flat) else facets, self.slack)
            if added := len(mesh.cells) - count:
                self.notes.append(f"{added} edges were split at vertices that lay on them")

    def _check(self, whole: Mesh, sources: Array, vertices: int) -> None:
        """Refuses cells that overlap or do not match, and notes what else its maker may not have meant."""
        own, size = whole.facet_numbers, whole.dimension + 1
        crowded = (np.bincount(own.ravel()) > 2)[own].any(axis=1)
        if (
            whole.axes == whole.dimension and whole.order == 1
        ):  # neighbours lie on opposite sides of their facet
            sides = np.sign(np.linalg.det(whole.corners[:, 1:] - whole.corners[:, :1]))[:, None] * (
                -1
            ) ** np.arange(size)
            if (
                wrong := (np.abs(np.bincount(own.ravel(), sides.ravel())) > 1)[own].sum(axis=1) + crowded
            ).any():
                raise InputError(
                    f"In {self.name}, {self._describe(sources[wrong.argmax()])} overlaps a neighbour: "
                    "the mesh is folded there. Mesh it again."
                )
        if self.given.from_gmsh:
            return
        if size == 4 and (cell := hanging(whole)) is not None:
            raise InputError(
                f"In {self.name}, {self._describe(sources[cell])} touches a neighbour without sharing a "
                "face with it, which would act as a crack. Give a conforming mesh."
            )
        if crowded.any() and size == 3:
            self._note("cells meet three or more at an edge, where all are joined", sources[crowded])
        if count := whole.cells.max() + 1 - vertices:
            self.notes.append(f"cells that meet only at a vertex were parted there, in {count} places")
        for block in self.given.blocks:
            if block.dimension < self.dimension - 1 and block.corners:
                self.used[block.rows[(block.rows >= 0) & (block.rows < len(self.used))].astype(int)] = True
        if count := (~self.used).sum():
            self.notes.append(f"{count} vertices are in no cell, such as vertex {self.used.argmin()}")

    def _describe(self, source: int) -> str:
        place = self.points[self.cells[source]].mean(axis=0)
        place = np.where(np.abs(place + self.origin) < self.noise, 0, place + self.origin)
        place = place[: self.given.points.shape[1]]
        return f"cell {self.owners[source]} near ({', '.join(f'{x:.6g}' for x in place)})"

    def _note(self, what: str, sources: Array) -> None:
        self.notes.append(
            f"{len(np.unique(self.owners[sources]))} {what}, such as {self._describe(sources[0])}"
        )

    def _flat(self, source: int) -> InputError:
        return InputError(
            f"In {self.name}, {self._describe(source)} is flat or folded. "
            "Mesh it again; for gmsh's curved elements, set Mesh.HighOrderOptimize = 2."
        )


def _parting(cells: Array, regions: Array) -> Array:
    """(cell, facet): on the boundary, or between regions."""
    own = parts_of(cells, cells.shape[1] - 1)[1][:, ::-1]
    counts = np.bincount(own.ravel())
    totals = np.bincount(own.ravel(), np.repeat(regions, own.shape[1]))
    return (counts[own] == 1) | (totals[own] != counts[own] * regions[:, None])


def _height(points: Array, axes: Array) -> float:
    """The greatest distance of points, (row, point, 3), from the span of their row's orthonormal axes."""
    return float(np.abs(points - points @ axes.swapaxes(1, 2) @ axes).max(initial=0))


def _is_flat(nodes: Array, dimension: int, order: int, noise: float) -> bool:
    corners = nodes[:, simplex.lattice(dimension, order).argmax(axis=0)]
    axes = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))[0].swapaxes(1, 2)
    return _height(nodes - corners[:, :1], axes) <= noise
