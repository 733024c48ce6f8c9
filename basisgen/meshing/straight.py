"""Has gmsh fill the surfaces and volumes between our own segments, with sizes that grow away from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from basisgen.cad.session import QUIET, Call, options
from basisgen.cad.shape import KINDS, Shape
from basisgen.mesh.mesh import find_rows
from basisgen.meshing.delaunay import refine_plane
from basisgen.meshing.seams import Seam
from basisgen.meshing.segments import Segments
from basisgen.meshing.skeleton import Skeleton
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

SLOPE = {2: 1.0, 3: 1.5}  # of the cell size, away from a boundary
SIMPLEX_TYPES = (15, 1, 2, 4)  # gmsh's numbers, by dimension
MESH_ADAPT, BOUNDARY_ONLY, DELAUNAY, FRONTAL = 1, 3, 5, 6  # gmsh's algorithms; the second adds no points
SMALLEST = 0.01  # of the extent: a floor under the sizes from curvature, which has no bound at a cone's tip
LARGEST = 4  # extents: the size that cells tend to far from a boundary, which no cell reaches
SETTINGS = {
    **QUIET,
    "Mesh.MeshOnlyEmpty": 1,
    "Mesh.Renumber": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MaxRetries": 1,
    "Mesh.Smoothing": 3,
}


@dataclass(frozen=True)
class Fineness:
    longest: float  # a segment, over the domain's diagonal
    turn: float  # the most that a segment turns
    per_turn: float = 7.0  # cells round a full turn of a curved surface
    sparing: bool = False  # whether cells may be thin and uneven, so long as they are valid
    steepness: float = 1.0  # how fast cells grow away from small ones, over the usual rate
    algorithm: int = FRONTAL  # gmsh's, for surfaces

    def times(self, factor: float, algorithm: int) -> "Fineness":
        longest, turn = self.longest / factor**0.5, self.turn / factor
        return replace(self, longest=longest, turn=turn, per_turn=self.per_turn * factor, algorithm=algorithm)


class MeshingFailure(InputError):
    """Finer segments, or another algorithm, may yet succeed."""


def too_many_cells(name: str, count: float) -> InputError:
    return InputError(
        f"{name} has or needs {count:,.0f} cells, past the limit of {limits.CELLS:,}. "
        "Give a coarser mesh or a simpler shape."
    )


def _is_plain(shape: Shape, tag: int) -> bool:
    """Whether a surface is flat, and triangles that are sound in its parameters are sound in space."""
    ruled = shape.types[2, tag] == "Surface" and tag not in shape.curved_surfaces
    straight = set(shape.borders[2, tag]).isdisjoint(shape.curved_curves)
    return shape.types[2, tag] == "Plane" or (ruled and straight)


class Mesher:
    """`surfaces` starts afresh; `volumes` goes on from it."""

    def __init__(self, shape: Shape, seams: Sequence[Seam] = ()) -> None:
        self.shape, self.session, self.seams = shape, shape.session, seams
        self._corners = shape.points(shape.tags[0])
        fields = self.session("model.mesh.field.list")
        # gmsh bounds cell sizes by its idea of the model's box, which only a script can set.
        box = self.session.scratch / "box.geo"
        sides = (shape.origin[:, None] + [-shape.extent, shape.extent]).ravel().tolist()
        box.write_text(f"BoundingBox {{{', '.join(map(repr, sides))}}};\n")
        self._planes = [tag for tag in shape.tags[2] if _is_plain(shape, tag)]
        self.session.batch([
            ("option.restoreDefaults",),
            *options(SETTINGS),
            ("parser.parse", box.as_posix()),
            *(("model.mesh.field.remove", field) for field in fields),
            ("model.mesh.removeConstraints",),
            *(("model.mesh.setAlgorithm", 2, tag, BOUNDARY_ONLY) for tag in self._planes),
        ])  # fmt: skip
        self._field = 0

    def lines(self, segments: Segments) -> Skeleton:
        """The shape's points come first among the vertices, then the ends of segments inside curves."""
        shape, count = self.shape, len(self._corners)
        inner = segments.spans[:, 1] < 1
        ends = np.zeros((len(inner), 2), dtype=int)
        ends[inner, 1] = count + np.arange(inner.sum())
        ends[1:, 0] = ends[:-1, 1]
        number = {tag: index for index, tag in enumerate(shape.tags[0])}
        for row, end in np.argwhere(segments.spans == [0, 1]).tolist():
            own = [number[tag] for tag in shape.borders[1, segments.curves[row]]]
            if not own:
                raise InputError(f"Curve {segments.curves[row]} of {shape.name} has no end points.")
            distances = np.linalg.norm(self._corners[own] - segments.points[row, 2 * end], axis=1)
            ends[row, end] = own[distances.argmin()]
        self._directed = ends
        order = np.argsort(ends, axis=1)
        lines, spans = np.take_along_axis(ends, order, 1), np.take_along_axis(segments.spans, order, 1)
        return Skeleton(
            points=np.concatenate([self._corners, segments.points[inner, 2]]),
            cells=lines,
            regions=segments.curves,
            corners=np.column_stack([np.arange(count), shape.tags[0]]),
            lines=lines,
            curves=segments.curves,
            spans=spans,
            triangles=np.zeros((0, 3), dtype=int),
            surfaces=np.zeros(0, dtype=int),
        )

    def surfaces(self, segments: Segments, longest: float, fineness: Fineness) -> Skeleton:
        shape, outline = self.shape, self.lines(segments)
        places = outline.points + shape.origin
        calls: list[Call] = [("model.mesh.clear",)]
        for vertex, tag in outline.corners.tolist():
            calls.append(("model.mesh.addNodes", 0, tag, [vertex + 1], places[vertex]))
            calls.append(("model.mesh.addElementsByType", tag, 15, [], [vertex + 1]))
        parameters = shape.parameters(segments.curves, segments.spans)[:, 1]
        tags, starts = np.unique(segments.curves, return_index=True)
        curves = list(zip(tags, np.split(np.arange(len(parameters)), starts[1:]), strict=True))
        for tag, rows in curves:
            if len(inner := self._directed[rows[:-1], 1]):
                nodes = inner + 1, places[inner].ravel(), parameters[rows[:-1]]
                calls.append(("model.mesh.addNodes", 1, tag, *nodes))
        for tag, rows in curves:
            calls.append(("model.mesh.addElementsByType", tag, 1, [], self._directed[rows].ravel() + 1))
        calls += options({
            "Mesh.Algorithm": fineness.algorithm,
            "Mesh.MeshSizeFromCurvature": fineness.per_turn if shape.curved_surfaces else 0,
            "Mesh.MeshSizeMin": min(0.5 * float(segments.lengths.min()), SMALLEST * shape.extent),
            "Mesh.MeshSizeMax": shape.extent,
            "Mesh.LcIntegrationPrecision": 1e-3,
        })  # fmt: skip
        self.session.batch([*calls, ("model.mesh.generate", 1)])
        plain = self._generate(outline, 2, tags.tolist(), fineness.steepness)
        points, parts = plain.points, {tag: plain.cells[plain.regions == tag] for tag in shape.tags[2]}
        for tag in self._planes:
            added, parts[tag] = refine_plane(
                points, parts[tag], plain.lines, segments.points[:, 1], longest, fineness.steepness
            )
            points = np.concatenate([points, added])
        cells = np.concatenate(list(parts.values()))
        regions = np.repeat(list(parts), list(map(len, parts.values())))
        return replace(plain, points=points, cells=cells, regions=regions, triangles=cells, surfaces=regions)

    def volumes(self, surfaces: Skeleton, steepness: float) -> Skeleton:
        first = self.session("model.mesh.getMaxNodeTag") + 1
        numbers = np.append(self._numbers, first + np.arange(len(surfaces.points) - len(self._numbers)))
        owners = np.zeros(len(numbers), dtype=int)
        owners[surfaces.cells] = surfaces.regions[:, None]
        calls: list[Call] = []
        for tag in self.shape.tags[2]:
            added = np.flatnonzero((owners == tag) & (numbers >= first))
            places = (surfaces.points[added] + self.shape.origin).ravel()
            triangles = numbers[surfaces.cells[surfaces.regions == tag]].ravel()
            calls += [
                ("model.mesh.removeElements", 2, tag),
                ("model.mesh.addNodes", 2, tag, numbers[added], places),
                ("model.mesh.addElementsByType", tag, 2, [], triangles),
            ]
        self.session.batch(calls)
        return self._generate(surfaces, 3, self.shape.tags[2], steepness)

    def _generate(self, outline: Skeleton, dimension: int, sources: list[int], steepness: float) -> Skeleton:
        shape, field, slope = self.shape, self._field + 1, steepness * SLOPE[dimension]
        stale: list[Call] = [("model.mesh.field.remove", self._field)] if self._field else []
        self._field = field
        kind = "CurvesList" if dimension == 2 else "SurfacesList"
        self.session.batch([
            *stale,
            ("model.mesh.field.add", "Extend", field),
            ("model.mesh.field.setNumbers", field, kind, sources),
            ("model.mesh.field.setNumber", field, "SizeMax", LARGEST * shape.extent),
            ("model.mesh.field.setNumber", field, "DistMax", LARGEST * shape.extent / slope),
            ("model.mesh.field.setAsBackgroundMesh", field),
        ])  # fmt: skip
        self.session("model.mesh.generate", dimension)
        complaints = self.session.errors or [line.partition(":")[2].strip() for line in self.session.log]
        failed = bool(self.session.errors) or any("invalid" in line for line in complaints)
        numbers, places, _ = self.session("model.mesh.getNodes", -1, -1, False, False)
        if len(numbers) > limits.CELLS:
            raise too_many_cells(shape.name, 2 * len(numbers))
        found = {d: self._elements(d) for d in range(2, dimension + 1)}
        cells, regions = found[dimension]
        empty = sorted(set(shape.tags[dimension]) - set(regions.tolist()))
        if failed or empty:
            raise self._failure(dimension, empty, complaints)
        known = len(self._corners) + len(outline.lines) - len(np.unique(outline.curves))
        used = np.union1d(np.arange(known), cells)
        points = np.zeros((max(numbers), 3))
        points[np.array(numbers) - 1] = np.reshape(places, (-1, 3)) - shape.origin
        points[:known] = outline.points[:known]
        self._numbers = used + 1  # gmsh's, of each vertex
        triangles, cells = np.searchsorted(used, found[2][0]), np.searchsorted(used, cells)
        parts = outline.corners, outline.lines, outline.curves, outline.spans
        result = Skeleton(points[used], cells, regions, *parts, triangles, found[2][1])
        faces = cells[:, list(combinations(range(dimension + 1), 3))].reshape(-1, 3)
        if (result.line_edges < 0).any() or (find_rows(faces, triangles) < 0).any():
            lost = outline.curves[result.line_edges < 0]
            cause = f"curve {lost[0]} crosses another, or lies outside" if len(lost) else "a face was lost"
            raise self._failure(dimension, [], complaints or [cause])
        return result

    def _elements(self, dimension: int) -> tuple[Array, Array]:
        tags = self.shape.tags[dimension]
        found = self.session.each("model.mesh.getElementsByType", SIMPLEX_TYPES[dimension], tags)
        blocks = [np.array(nodes, dtype=int).reshape(-1, dimension + 1) for _, nodes in found.values()]
        rows, owners = np.sort(np.concatenate(blocks), axis=1) - 1, np.repeat(tags, [len(b) for b in blocks])
        whole = np.diff(rows, axis=1).all(axis=1)  # gmsh leaves collapsed triangles at a pole
        return rows[whole], owners[whole]

    def _failure(self, dimension: int, empty: list[int], complaints: list[str]) -> MeshingFailure:
        what = f"{KINDS[dimension]} {empty[0]} of " if empty else ""
        cause = f" ({complaints[0].strip(':-( .')})" if complaints else ""
        return MeshingFailure(
            f"gmsh cannot mesh {what}{self.shape.name}{cause}. "
            "Look for a boundary that is open, crosses itself or encloses nothing."
        )
