"""A field on a mesh of any dimension, sampled once and then drawn function by function."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from dataclasses import field as setting
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation

from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Points
from basisgen.mesh.tessellation import Tessellation
from basisgen.post.plotting import raster, solids
from basisgen.post.plotting.deformation import REACH, Deformation
from basisgen.post.plotting.style import BLUE, FONT, GREY, INK, LEVEL, colouring, plain_frame
from basisgen.solvers.modes import Model
from basisgen.support.arrays import TINY, Array

NO_LINES = np.empty((0, 2), dtype=np.int64)
_LIGHT = np.array([-0.35, 0.55, 0.76])  # right, up, toward the viewer


# Parts across the domain: the fewest that look smooth, more for short waves, and bounds on the time.
_LINE_PARTS, _PLANE_PARTS, _PARTS_A_WAVE = 400, 130, 16
_MOST_SEGMENTS, _MOST_TRIANGLES = 100_000, 150_000
_IN_SPACE = 1.4  # a surface in space needs this many times fewer, since its colours are blended

_BANDS = 25  # odd, so that a centred zero is inside a band
_OVERHANG = 1e-6  # of the range, or the extreme values fall outside the bands
_GRID_LINES = 16  # across a deformed sheet; more would hide its colours
_MARGIN = 0.01  # of the diameter, so that the outline is not clipped
_OVERSAMPLING = 2.5  # pixels for each of the figure's, which smooths the edges
_DEPTH_SLACK = 0.01  # of the diameter: a line on the surface may lie this far behind its pixel


@dataclass(frozen=True, eq=False)
class View(ABC):
    values: Array  # (function, component, point)
    points: Array
    cells: Array  # segments or triangles
    tint: Array | None = setting(default=None, kw_only=True)  # (1, point): colours a sheet or a shell instead

    @property
    def aspect(self) -> float:
        """A panel's height over its width."""
        width, height = np.ptp(self._on_screen[:, :2], axis=0) + 2 * self._margin
        return float(height / width)

    @abstractmethod
    def draw(self, axes: Axes, values: Array, centred: bool = True) -> ScalarMappable | None:
        """Draws (component, point) values, and returns their colour scale if colour is used.

        They are `centred` if they swing about zero, as a mode does and a solution does not.
        """

    @property
    def _on_screen(self) -> Array:
        """The points at rest: right, up, and perhaps toward the viewer."""
        return self.points

    @property
    def _size(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @property
    def _margin(self) -> float:
        return self._size * (_MARGIN + REACH * (self.values.shape[1] > 1))

    @cached_property
    def _deformed(self) -> Deformation:
        return Deformation(self.points)

    def _frame(self, axes: Axes, margin: float) -> None:
        low, high = self._on_screen.min(axis=0) - margin, self._on_screen.max(axis=0) + margin
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set_axis_off()


@dataclass(frozen=True, eq=False)
class _Deflection:
    """A plate's field without its slopes."""

    whole: Field
    components = 1

    def __len__(self) -> int:
        return len(self.whole)

    def at(self, points: Points) -> tuple[Array, Array]:
        values, gradients = self.whole.at(points)
        return values[:, :1], gradients[:, :1]


def view_of(model: Model, field: Field, waves: int = 1) -> View:
    """`waves` is the number of the highest mode in the field, which says how finely to sample it."""
    mesh, field = model.mesh, _Deflection(field) if model.problem.operator.bends else field
    if mesh.dimension == 1:
        grid = Tessellation.of(mesh, max(_LINE_PARTS, _PARTS_A_WAVE * waves), most=_MOST_SEGMENTS)
        if mesh.axes > 1:
            points = grid.points @ solids.camera().T if mesh.axes == 3 else grid.points
            return Wire(grid.sample(field), points[:, :2], grid.cells)
        flat = len(mesh.frame.origin) == 1
        return Graph(grid.sample(field), mesh.frame.to_user(grid.points) if flat else grid.points, grid.cells)
    if mesh.dimension == 3:
        return Shell(*solids.visible_surface(mesh, field, waves), mesh.diameter, NO_LINES)
    parts = max(_PLANE_PARTS, _PARTS_A_WAVE * waves**0.5)
    grid = Tessellation.of(mesh, parts / _IN_SPACE if mesh.axes == 3 else parts, most=_MOST_TRIANGLES)
    outline, interfaces = (
        grid.numbers[cells[:, None], points]
        for cells, points in map(grid.facets, (mesh.boundary, _between(model)))
    )
    if mesh.axes == 3:
        return Shell(grid.sample(field), grid.points, grid.cells, solids.camera(), mesh.diameter, interfaces)
    return Sheet(grid.sample(field), grid.points, grid.cells, outline, interfaces)


def _between(model: Model) -> Array:
    """(cell, facet): true on one side of each facet whose cells are not in the same physical groups."""
    mesh = model.mesh
    between = np.zeros(mesh.facets.shape, dtype=bool)
    for group in model.problem.domain.groups:
        if group.dimension == mesh.dimension:
            inside = np.isin(mesh.regions, group.labels)
            sides = np.bincount(mesh.facet_numbers[inside].ravel(), minlength=between.size)
            between |= (sides[mesh.facet_numbers] == 1) & ~mesh.boundary
    between.flat[np.unique(mesh.facet_numbers, return_index=True)[1]] = False
    return between


class Graph(View):
    """On a straight line."""

    aspect = 0.55

    def draw(self, axes: Axes, values: Array, centred: bool = True) -> None:
        x, ends = self.points[:, 0], self.cells
        ends = np.take_along_axis(ends, np.argsort(x[ends], axis=1), axis=1)
        ends = ends[np.argsort(x[ends[:, 0]])]
        axes.axhline(0, color=GREY, linewidth=0.5)
        for piece in np.split(ends, np.flatnonzero(ends[1:, 0] != ends[:-1, 1]) + 1):
            path = np.append(piece[:, 0], piece[-1, 1])
            axes.plot(x[path], values[0, path], color=BLUE, linewidth=1.2)
        low, high = values.min(), values.max()
        if not centred and high - low > LEVEL * abs(high):
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        axes.margins(x=0)
        axes.locator_params(nbins=4)
        plain_frame(axes, FONT - 2)


class Wire(View):
    """On a curved line."""

    _margin = 0.0  # its frame is set by the width of the line

    def draw(self, axes: Axes, values: Array, centred: bool = True) -> ScalarMappable:
        shown, scale = colouring(values, centred)
        for colours, width in ((INK, 5.2), (scale.to_rgba(shown[self.cells].mean(axis=1)), 4)):
            lines = list(self.points[self.cells])
            axes.add_collection(LineCollection(lines, colors=colours, linewidths=width, capstyle="round"))
        self._frame(axes, 0.04 * np.ptp(self.points, axis=0).max())
        return scale


@dataclass(frozen=True, eq=False)
class Sheet(View):
    """On a plane: filled contours. A vector field deforms the sheet, inside its outline at rest."""

    outline: Array
    interfaces: Array

    def draw(self, axes: Axes, values: Array, centred: bool = True) -> ScalarMappable:
        shown, scale = colouring(values if self.tint is None else self.tint, centred)
        low, high = scale.get_clim()
        points = self._deformed(values, either_way=centred) if len(values) > 1 else self.points
        levels = np.linspace(low - _OVERHANG * (high - low), high + _OVERHANG * (high - low), _BANDS + 1)
        mesh = Triangulation(points[:, 0], points[:, 1], self.cells)
        bands = axes.tricontourf(mesh, shown, levels, cmap=scale.get_cmap(), norm=scale.norm)
        bands.set(edgecolor="face", linewidth=0.2)  # or seams show between the bands in a PDF
        if len(values) > 1:
            rest = LineCollection(list(self.points[self.outline]), colors=GREY, linewidths=0.6, zorder=0)
            axes.add_collection(rest)
            self._draw_grid(axes, mesh)
        edge = LineCollection(list(points[self.outline]), colors=INK, linewidths=0.7, capstyle="round")
        axes.add_collection(edge)
        _draw_interfaces(axes, points[self.interfaces])
        self._frame(axes, self._margin)
        return scale

    def _draw_grid(self, axes: Axes, deformed: Triangulation) -> None:
        """Lines that were straight at rest, which show how the inside moves."""
        for coordinate in self.points.T:
            parts = max(2, round(_GRID_LINES * np.ptp(coordinate) / self._size))
            levels = np.linspace(coordinate.min(), coordinate.max(), parts + 1)[1:-1]
            axes.tricontour(
                deformed, coordinate, levels, colors="white", linewidths=0.35, linestyles="solid", alpha=0.7
            )


@dataclass(frozen=True, eq=False)
class Shell(View):
    """On triangles in space, lit. A vector field deforms them, before their shadow at rest."""

    camera: Array
    size: float
    interfaces: Array

    @property
    def _size(self) -> float:
        return self.size

    @cached_property
    def _on_screen(self) -> Array:
        return self.points @ self.camera.T

    def draw(self, axes: Axes, values: Array, centred: bool = True) -> ScalarMappable:
        shown, scale = colouring(values if self.tint is None else self.tint, centred)
        rest = self._on_screen
        points = self._deformed(values, either_way=centred) @ self.camera.T if len(values) > 1 else rest
        low, extent = rest.min(axis=0) - self._margin, np.ptp(rest[:, :2], axis=0) + 2 * self._margin
        pixel = (extent / axes.bbox.size).max() / _OVERSAMPLING
        columns, rows = np.ceil(extent / pixel).astype(int) + 1
        placed = (points - low) / pixel
        corners = placed[self.cells]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals *= (np.sign(normals[:, 2]) / (np.linalg.norm(normals, axis=1) + TINY))[:, None]
        light = (0.6 + 0.4 * np.maximum(normals @ _LIGHT, 0)).clip(max=1)
        seen, places, nearness = raster.nearest(corners, (rows, columns))
        image, hit = np.zeros((rows, columns, 4), dtype=np.uint8), np.isfinite(nearness)
        if len(values) > 1:
            shadow = raster.nearest(((rest - low) / pixel)[self.cells], (rows, columns))[2]
            image[np.isfinite(shadow)] = (222, 222, 222, 255)
        colours = scale.to_rgba((shown[self.cells[seen[hit]]] * places[hit]).sum(axis=1))
        colours[:, :3] *= light[seen[hit], None]
        image[hit] = (255 * colours).round()
        left, bottom = low[:2] - pixel / 2
        bounds = left, left + columns * pixel, bottom, bottom + rows * pixel
        axes.imshow(image, origin="lower", extent=bounds)
        x, y, near = placed[self.interfaces].mean(axis=1).T
        surface = nearness[y.round().astype(int), x.round().astype(int)]
        visible = near >= surface - _DEPTH_SLACK * self.size / pixel
        _draw_interfaces(axes, points[self.interfaces[visible], :2])
        self._frame(axes, self._margin)
        return scale


def _draw_interfaces(axes: Axes, segments: Array) -> None:
    """Dark on pale, so that they show on any colour."""
    for colour, width in (("#ffffff99", 1.0), (INK, 0.45)) if len(segments) else ():
        axes.add_collection(LineCollection(list(segments), colors=colour, linewidths=width, gid="interfaces"))
