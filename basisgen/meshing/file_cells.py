"""The cells of a user's mesh as simplices, and the words for what is wrong with one."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from basisgen.cad.meshes.elements import Block, Elements
from basisgen.meshing.draft import ROUNDING
from basisgen.meshing.repair import distinct
from basisgen.meshing.splitting import Split
from basisgen.support import limits
from basisgen.support.arrays import Array, rounding_of
from basisgen.support.errors import InputError

NOISE = 1e-12  # of the mesh's size: what arithmetic leaves in coordinates that should be equal
COARSEST = 1e-4  # of the mesh's size: a larger gap is never put down to the rounding of a short type
PRINTED = 2e-6  # of the mesh's size: what six printed digits may leave between two copies of a vertex


class FileCells:
    """`notes` lists the repairs. A simplex's source is its place among those that the elements make."""

    def __init__(self, given: Elements, name: str) -> None:
        self.given, self.name, self.notes = given, name, list(given.notes)
        self.dimension = max((b.dimension for b in given.blocks if len(b.rows)), default=0)
        if self.dimension < 1:
            raise InputError(
                f"{name} holds no elements. Mesh the shape before saving it, or give the .geo file."
            )
        self.blocks, self.walls = self._blocks(self.dimension), self._blocks(self.dimension - 1)
        # Of the file's cells, among all its elements.
        self.numbers = np.sort(np.concatenate([block.numbers for block in self.blocks]))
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

    def split(self, blocks: list[Block]) -> None:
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
            raise self.flat(0)
        first, self.copies = distinct(self.cells[self.whole])
        self.kept = self.whole[first]

    def describe(self, source: int) -> str:
        place = self.points[self.cells[source]].mean(axis=0)
        place = np.where(np.abs(place + self.origin) < self.noise, 0, place + self.origin)
        place = place[: self.given.points.shape[1]]
        return f"cell {self.owners[source]} near ({', '.join(f'{x:.6g}' for x in place)})"

    def note(self, what: str, sources: Array) -> None:
        self.notes.append(
            f"{len(np.unique(self.owners[sources]))} {what}, such as {self.describe(sources[0])}"
        )

    def flat(self, source: int) -> InputError:
        return InputError(
            f"In {self.name}, {self.describe(source)} is flat or folded. "
            "Mesh it again; for gmsh's curved elements, set Mesh.HighOrderOptimize = 2."
        )
