"""The points, curves, surfaces and volumes of the domain in an open file, and places on them."""

from collections import Counter
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
import scipy

from basisgen.cad.session import Session
from basisgen.mesh.domain import Group
from basisgen.support import limits
from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import InputError

Entity = tuple[int, int]  # dimension, tag
ANALYTIC = ("Sphere", "Cylinder", "Cone", "Torus")
KINDS = ("point", "curve", "surface", "volume")

OUTLINE = 17  # points along each curve: enough to size it, and to tell whether it is straight
JITTER = 0.011  # of its range, by which they are shifted so as to be in step with no wave
COARSE_GRID, FINE_GRID = 5, 24  # points across a surface: to tell if it curves, and to start a projection
ROUNDING = 2e-15  # of a coordinate's size: some ten units in its last place
STRAIGHT = 1e-13  # the thickness of a curve that is taken for a line: below any accuracy that is aimed at
FLAT = {2: 1e-8, 3: 1e-11}  # and of a surface. To first order, a ripple changes a solid but not a flat domain
WARPED = 1e-4  # that of a Plane Surface's boundary which is a mistake, and not just points with few digits
NEGLIGIBLE = 1e-7  # of the extent: a smaller coordinate is shown as 0
# Projection onto a surface, by Gauss-Newton. Steps are shares of the parameters' range.
PROJECTION_STEPS = 20  # a bound for points that wander; from the fine grid, the rest take a few
DIFFERENCE = 1e-7  # for slopes: near the square root of rounding
LONGEST_STEP = 0.2  # so that a point does not leap to another sheet of the surface
OVERHANG = 0.02  # by which a three-sided patch may be left, since its sides need not lie within the range
SETTLED = 1e-5  # of the extent: the last move. It is along the surface, so the point is on it all the same


def physical_groups(session: Session, holding_zero: Collection[Entity] = ()) -> list[Group]:
    """With gmsh's entity tags for labels. See `zero_tags` for the groups that hold the tag 0."""
    found = [(dimension, number) for dimension, number in session("model.getPhysicalGroups")]
    entities = session.batch(("model.getEntitiesForPhysicalGroup", *group) for group in found)
    members = dict(zip(found, entities, strict=True))
    for dimension in {dimension for dimension, _ in holding_zero}:
        members[dimension, 0] = [tag for tag in members.get((dimension, 0), ()) if tag]
    for group in holding_zero:
        members.setdefault(group, []).append(0)
    found = sorted(group for group, tags in members.items() if tags)
    names = session.batch(("model.getPhysicalName", *group) for group in found)
    return [Group(name, n, d, tuple(members[d, n])) for (d, n), name in zip(found, names, strict=True)]


class Shape:
    """The entities of the top dimension, or those in its groups, with all that bounds them or lies in them.

    Coordinates are gmsh's, less `origin`.
    """

    def __init__(self, session: Session, holding_zero: Collection[Entity] = ()) -> None:
        self.session, self.name = session, session.name
        self._everything: list[Entity] = [(d, tag) for d, tag in session("model.getEntities")]
        self.dimension = max((d for d, _ in self._everything), default=0)
        if self.dimension == 0:
            raise InputError(f"{self.name} defines no curve, surface or volume.")
        self.groups = physical_groups(session, holding_zero)
        top = {tag for d, tag in self._everything if d == self.dimension}
        chosen = top & {tag for g in self.groups if g.dimension == self.dimension for tag in g.labels}
        self.tags: list[list[int]] = [[] for _ in KINDS]  # by dimension
        self.tags[self.dimension] = sorted(chosen or top)
        self.skipped: dict[int, list[tuple[float, float]]] = {}  # by curve: ascending spans that are left out
        self._grids: dict[tuple[int, int], tuple[Array, Array]] = {}
        self._surface_ranges: dict[int, Array] = {}
        self._projections: dict[tuple[int, bytes], Array] = {}  # each repair asks for most of them again
        self.borders: dict[Entity, list[int]] = {}  # the tags one dimension down
        for d in range(self.dimension, 0, -1):
            self._descend(d)
        entities = list(self.borders)
        self.types = dict(zip(entities, session.batch(("model.getType", *e) for e in entities), strict=True))
        self.discrete = any(kind.startswith(("Discrete", "Partition")) for kind in self.types.values())
        if len(self.tags[1]) > limits.CURVES and not self.discrete:
            raise InputError(
                f"{self.name} has {len(self.tags[1]):,} curves, past the limit of {limits.CURVES:,}. "
                "Simplify the outline, or join short lines into splines."
            )

    def _descend(self, d: int) -> None:
        tags = self.tags[d]
        inside = self.session.batch(("model.mesh.getEmbedded", d, tag) for tag in tags if d > 1)
        for tag, (_, border) in self.session.each("model.getAdjacencies", d, tags).items():
            self.borders[d, tag] = sorted(set(border))
            self.tags[d - 1] += border
        for lower, tag in (entity for entities in inside for entity in entities):
            if lower == d - 1:
                self.tags[lower].append(tag)
        self.tags[d - 1] = sorted(set(self.tags[d - 1]))

    def stray_loops(self) -> list[int]:
        """The curves that bound nothing and yet close on each other."""
        tags = sorted({tag for d, tag in self._everything if d == 1} - set(self.tags[1]))
        found = self.session.each("model.getAdjacencies", 1, tags)
        ends = {tag: set(below) for tag, (above, below) in found.items() if not above}
        while True:
            uses = Counter(point for points in ends.values() for point in points)
            closed = {t: own for t, own in ends.items() if len(own) < 2 or min(uses[p] for p in own) > 1}
            if len(closed) == len(ends):
                return list(ends)
            ends = closed

    def remove_strays(self) -> None:
        """They include points in surfaces and curves in volumes, which only steer a mesh."""
        kept = {(d, tag) for d, tags in enumerate(self.tags) for tag in tags}
        strays = sorted(set(self._everything) - kept, reverse=True)
        tops = [(d, tag) for d in (2, 3) for tag in self.tags[d]]
        self.session.batch([
            ("model.mesh.removeEmbedded", tops, 0),
            ("model.mesh.removeEmbedded", [(3, tag) for tag in self.tags[3]], 1),
            ("model.removeEntities", strays),
        ])  # fmt: skip
        self.tags[0] = sorted({point for tag in self.tags[1] for point in self.borders[1, tag]})

    @cached_property
    def ranges(self) -> dict[int, tuple[float, float]]:
        """Of each curve's parameter."""
        bounds = self.session.each("model.getParametrizationBounds", 1, self.tags[1])
        return {tag: (low[0], high[0]) for tag, (low, high) in bounds.items()}

    @cached_property
    def _outline(self) -> Array:
        steps = np.linspace(0, 1, OUTLINE)
        steps[1:-1] += JITTER * np.sin(7 * steps[1:-1] + 1)
        low, high = np.array(list(self.ranges.values())).T[..., None]
        return self._values(1, np.array(self.tags[1]), (low + (high - low) * steps)[..., None])

    @cached_property
    def origin(self) -> Array:
        return (self._outline.min(axis=(0, 1)) + self._outline.max(axis=(0, 1))) / 2

    @cached_property
    def outline(self) -> dict[int, Array]:
        """Points along each curve, from end to end."""
        return dict(zip(self.tags[1], self._outline - self.origin, strict=True))

    @cached_property
    def extent(self) -> float:
        """The diagonal of a box round the domain."""
        points = [*self.outline.values(), *(self._grid(tag, COARSE_GRID)[1] for tag in self.curved_surfaces)]
        return float(np.linalg.norm(np.ptp(np.concatenate(points), axis=0)))

    @cached_property
    def noise(self) -> float:
        """A gap that rounding alone can make."""
        return ROUNDING * float(np.abs(self._outline).max())

    @cached_property
    def curved_curves(self) -> list[int]:
        return [tag for tag, points in self.outline.items() if self._thickness(points, 1) > STRAIGHT]

    @cached_property
    def curved_surfaces(self) -> list[int]:
        curved = []
        for tag in self.tags[2]:
            border = [self.outline[curve] for curve in self.borders[2, tag]]
            if self.types[2, tag] != "Plane":
                points = np.concatenate([*border, self._grid(tag, COARSE_GRID)[1]])
                if self._thickness(points, 2) > FLAT[self.dimension]:
                    curved.append(tag)
            elif border and self._thickness(np.concatenate(border), 2) > WARPED:
                raise InputError(
                    f"Plane Surface {tag} of {self.name} has a boundary that is not in one plane. "
                    "Correct its points, or make it a Surface."
                )
        return curved

    def _thickness(self, points: Array, rank: int) -> float:
        """How far points are from a line or a plane, beyond rounding, over their spread."""
        centred = points - points.mean(axis=0)
        axes = np.linalg.svd(centred, full_matrices=False)[2]
        return (np.abs(centred @ axes[rank:].T).max() - self.noise) / (np.abs(centred).max() + TINY)

    def describe(self, point: Array) -> str:
        """In gmsh's coordinates, for a message."""
        point = point + self.origin
        point = np.where(np.abs(point) < NEGLIGIBLE * self.extent, 0, point)
        return f"({', '.join(f'{x:.4g}' for x in point)})"

    def points(self, tags: Iterable[int]) -> Array:
        found = self.session.batch(("model.getValue", 0, tag, []) for tag in tags)
        return np.reshape(found, (-1, 3)) - self.origin

    def on_curves(self, tags: Array, fractions: Array) -> Array:
        """(row, point, 3) at these shares of each row's curve: (row, point)."""
        return self._values(1, tags, self.parameters(tags, fractions)[..., None]) - self.origin

    def parameters(self, tags: Array, fractions: Array) -> Array:
        low, high = np.reshape([self.ranges[tag] for tag in tags.tolist()], (-1, 2)).T[..., None]
        for tag, spans in self.skipped.items():
            own = fractions * (1 - sum(stop - start for start, stop in spans))
            for start, stop in spans:
                own = own + (stop - start) * ((own > start) & (stop < 1 - 1e-9) | (start == 0))
            fractions = np.where(tags[:, None] == tag, own, fractions)
        return low * (1 - fractions) + high * fractions

    def on_surface(self, tag: int, parameters: Array) -> Array:
        return self._values(2, np.array([tag]), parameters[None])[0] - self.origin

    def surface_range(self, tag: int) -> Array:
        """The lowest and highest parameters: (2, 2)."""
        if tag not in self._surface_ranges:
            self._surface_ranges[tag] = np.array(self.session("model.getParametrizationBounds", 2, tag))
        return self._surface_ranges[tag]

    def _values(self, dimension: int, tags: Array, parameters: Array) -> Array:
        order = np.argsort(tags, kind="stable")
        distinct, starts = np.unique(tags[order], return_index=True)
        parts = np.split(parameters[order], starts[1:])
        calls = [("model.getValue", dimension, t, p.ravel()) for t, p in zip(distinct, parts, strict=False)]
        result = np.empty((*parameters.shape[:2], 3))
        result[order] = np.concatenate([[], *self.session.batch(calls)]).reshape(result.shape)
        return result

    def _grid(self, tag: int, count: int) -> tuple[Array, Array]:
        """Parameters over a surface, and the points there."""
        if (tag, count) in self._grids:
            return self._grids[tag, count]
        steps = (np.arange(count) + 0.5) / count
        shares = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        if self._is_triangle(tag):
            shares[:, 1] *= shares[:, 0]
        low, high = self.surface_range(tag)
        parameters = low + (high - low) * shares
        return self._grids.setdefault((tag, count), (parameters, self.on_surface(tag, parameters)))

    def _is_triangle(self, tag: int) -> bool:
        return self.types[2, tag] == "Surface" and len(self.borders[2, tag]) == 3

    def nearest(self, tags: int | Array, points: Array) -> tuple[Array, Array]:
        """The closest points of one surface, or of one for each point, and their parameters.

        gmsh's own search is quick on the analytic surfaces. On others it is slow or rough.
        """
        tags = np.broadcast_to(tags, len(points))
        found, parameters = np.empty_like(points), np.empty((len(points), 2))
        kinds = {tag: self.types[2, tag] for tag in np.unique(tags).tolist()}
        ask = np.isin(tags, [tag for tag, kind in kinds.items() if kind in ANALYTIC])
        if (own := ~ask).any():
            found[own], parameters[own], stuck = self._descend_onto(tags[own], points[own])
            ask[own] = stuck & np.isin(tags[own], [tag for tag, kind in kinds.items() if kind != "Surface"])
        groups = [np.flatnonzero(ask & (tags == tag)) for tag in np.unique(tags[ask])]
        calls = (("model.getClosestPoint", 2, tags[g[0]], (points[g] + self.origin).ravel()) for g in groups)
        for rows, (places, own) in zip(groups, self.session.batch(calls) if groups else (), strict=True):
            if len(places) == 3 * len(rows):
                found[rows] = np.reshape(places, (-1, 3)) - self.origin
                parameters[rows] = np.reshape(own, (-1, 2))
            else:
                found[rows], parameters[rows], _ = self._descend_onto(tags[rows], points[rows])
        return found, parameters

    def _descend_onto(self, tags: Array, points: Array) -> tuple[Array, Array, Array]:
        """Gauss-Newton, on all the surfaces at once. Also tells which points stuck, as they do at a seam."""
        found, (parameters, low, high, margin) = np.empty_like(points), np.empty((4, len(points), 2))
        for tag in np.unique(tags).tolist():
            rows, (grid, images) = tags == tag, self._grid(tag, FINE_GRID)
            start = scipy.spatial.KDTree(images).query(points[rows])[1]
            parameters[rows], found[rows] = grid[start], images[start]
            low[rows], high[rows] = self.surface_range(tag)
            margin[rows] = OVERHANG * self._is_triangle(tag)
        span, active = high - low, np.arange(len(points))
        for _ in range(PROJECTION_STEPS):
            here, reach = parameters[active], span[active]
            steps = np.where(here > low[active] + reach / 2, -DIFFERENCE, DIFFERENCE) * reach
            beside = self._values(2, tags[active], here[:, None] + steps[:, None] * np.eye(2)) - self.origin
            slopes = (beside - found[active, None]) / steps[..., None]
            pull = np.einsum("pax,px->pa", slopes, points[active] - found[active])
            (a, b), (_, c) = np.einsum("pax,pbx->abp", slopes, slopes)
            a, c = a + 1e-14 * c, c + 1e-14 * a  # at a pole, one slope is zero
            move = np.column_stack([c * pull[:, 0] - b * pull[:, 1], a * pull[:, 1] - b * pull[:, 0]])
            move /= np.maximum(a * c - b**2, 1e-12 * a * c + TINY)[:, None]
            move, room = move.clip(-LONGEST_STEP * reach, LONGEST_STEP * reach), margin[active] * reach
            parameters[active] = (here + move).clip(low[active] - room, high[active] + room)
            before = found[active]
            found[active] = self._values(2, tags[active], parameters[active, None])[:, 0] - self.origin
            active = active[np.abs(found[active] - before).max(axis=1) > SETTLED * self.extent]
            if not len(active):
                break
        return found, parameters, ((parameters == low) | (parameters == high)).any(axis=1)

    def project(self, tags: Array, points: Array) -> Array:
        """Each row of points, (row, point, 3), onto its surface."""
        keys = [(tag, row.tobytes()) for tag, row in zip(tags.tolist(), points, strict=True)]
        if new := [index for index, key in enumerate(keys) if key not in self._projections]:
            found = self.nearest(tags[new].repeat(points.shape[1]), points[new].reshape(-1, 3))[0]
            self._projections.update(zip((keys[i] for i in new), found.reshape(len(new), -1, 3), strict=True))
        return np.reshape([self._projections[key] for key in keys], points.shape)
