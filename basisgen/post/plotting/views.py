"""A field on a mesh of any dimension, sampled once and then drawn function by function."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.tri import Triangulation

from basisgen.mesh.fields import Field
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.tessellation import Tessellation
from basisgen.post.plotting import raster, solids
from basisgen.post.plotting.deformation import REACH, Deformation
from basisgen.post.plotting.style import BLUE, FONT, GREY, INK, MAGNITUDE, NEGATIVE, POSITIVE, SIGNED
from basisgen.solvers.modes import Model
from basisgen.support.arrays import Array

NO_LINES = np.empty((0, 2), dtype=np.int64)
_LIGHT = np.array([-0.35, 0.55, 0.76])  # right, up, toward the viewer


class View(Protocol):
    @property
    def values(self) -> Array:
        """(function, component, point)"""
        ...

    @property
    def aspect(self) -> float:
        """A panel's height over its width."""
        ...

    def draw(self, axes: Axes, values: Array, centred: bool = True) -> ScalarMappable | None:
        """Draws (component, point) values, and returns their colour scale if colour is used.

        They are `centred` if they swing about zero, as a mode does and a solution does not.
        """
        ...


def view_of(model: Model, field: Field, waves: int = 1) -> View:
    """`waves` is the number of the highest mode in the field, which says how finely to sample it."""
    mesh = model.mesh
    if mesh.dimension == 1:
        grid = Tessellation.of(mesh, max(400, 16 * waves), most=100_000)
        if mesh.axes > 1:
            return Wire(grid.sample(field), _on_screen(mesh, grid.points)[:, :2], grid.cells)
        flat = len(mesh.frame.origin) == 1
        return Graph(grid.sample(field), mesh.frame.to_user(grid.points) if flat else grid.points, grid.cells)
    if mesh.dimension == 3:
        return Shell(*solids.visible_surface(mesh, field, waves), mesh.diameter, NO_LINES)
    grid = Tessellation.of(mesh, max(130, 16 * waves**0.5) / (1 + 0.4 * (mesh.axes == 3)), most=150_000)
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


def colouring(values: Array, centred: bool = True) -> tuple[Array, ScalarMappable]:
    """A vector's length, or a scalar: with zero in the middle of its scale, or else over its own range."""
    shown = values[0] if len(values) == 1 else np.linalg.norm(values, axis=0)
    low, high = float(shown.min()), float(shown.max())
    peak = max(-low, high) or 1.0
    if len(values) > 1:
        return shown, ScalarMappable(Normalize(0, peak), MAGNITUDE)
    if centred or high - low <= 1e-9 * peak:
        return shown, ScalarMappable(Normalize(-peak, peak), SIGNED)
    if min(-low, high) > 0.1 * peak:  # both signs matter, and zero stays white
        name, start, stop = SIGNED, 0.5 + 0.5 * low / peak, 0.5 + 0.5 * high / peak
    else:  # without the darkest colours, on which shading is lost
        name, start, stop = (POSITIVE, 0.03, 0.92) if high > -low else (NEGATIVE, 0.08, 0.95)
    colours = ListedColormap(colormaps[name](np.linspace(start, stop, 256)))
    return shown, ScalarMappable(Normalize(low, high), colours)


@dataclass(frozen=True, eq=False)
class Graph:
    """On a straight line."""

    values: Array
    points: Array
    segments: Array
    aspect: float = 0.55

    def draw(self, axes: Axes, values: Array, centred: bool = True) -> None:
        x, ends = self.points[:, 0], self.segments
        ends = np.take_along_axis(ends, np.argsort(x[ends], axis=1), axis=1)
        ends = ends[np.argsort(x[ends[:, 0]])]
        axes.axhline(0, color=GREY, linewidth=0.5)
        for piece in np.split(ends, np.flatnonzero(ends[1:, 0] != ends[:-1, 1]) + 1):
            path = np.append(piece[:, 0], piece[-1, 1])
            axes.plot(x[path], values[0, path], color=BLUE, linewidth=1.2)
        low, high = values.min(), values.max()
        if not centred and high - low > 1e-9 * abs(high):
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=FONT - 2)
        axes.locator_params(nbins=4)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set_fontsize(FONT - 2)


@dataclass(frozen=True, eq=False)
class Wire:
    """On a curved line."""

    values: Array
    points: Array
    segments: Array

    @property
    def aspect(self) -> float:
        return _aspect(self.points)

    def draw(self, axes: Axes, values: Array, centred: bool = True) -> ScalarMappable:
        shown, scale = colouring(values, centred)
        for colours, width in ((INK, 5.2), (scale.to_rgba(shown[self.segments].mean(axis=1)), 4)):
            lines = list(self.points[self.segments])
            axes.add_collection(LineCollection(lines, colors=colours, linewidths=width, capstyle="round"))
        _frame(axes, self.points, 0.04 * np.ptp(self.points, axis=0).max())
        return scale


@dataclass(frozen=True, eq=False)
class Sheet:
    """On a plane: filled contours. A vector field deforms the sheet, inside its outline at rest."""

    values: Array
    points: Array
    triangles: Array
    outline: Array
    interfaces: Array

    @cached_property
    def _deformed(self) -> Deformation:
        return Deformation(self.points)

    @property
    def _size(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @property
    def _margin(self) -> float:
        return self._size * (0.01 + REACH * (self.values.shape[1] > 1))

    @property
    def aspect(self) -> float:
        return _aspect(self.points, self._margin)

    def draw(self, axes: Axes, values: Array, centred: bool = True) -> ScalarMappable:
        shown, scale = colouring(values, centred)
        low, high = scale.get_clim()
        points = self._deformed(values, either_way=centred) if len(values) > 1 else self.points
        levels = np.linspace(low, high, 26)  # a centred zero is inside a band
        levels += 1e-6 * (high - low) * np.linspace(-1, 1, 26)
        mesh = _triangulation(points, self.triangles)
        bands = axes.tricontourf(mesh, shown, levels, cmap=scale.get_cmap(), norm=scale.norm)
        bands.set(edgecolor="face", linewidth=0.2)  # or seams show between the bands in a PDF
        if len(values) > 1:
            rest = LineCollection(list(self.points[self.outline]), colors=GREY, linewidths=0.6, zorder=0)
            axes.add_collection(rest)
            self._draw_grid(axes, mesh)
        edge = LineCollection(list(points[self.outline]), colors=INK, linewidths=0.7, capstyle="round")
        axes.add_collection(edge)
        _draw_interfaces(axes, points[self.interfaces])
        _frame(axes, self.points, self._margin)
        return scale

    def _draw_grid(self, axes: Axes, deformed: Triangulation) -> None:
        """Lines that were straight at rest, which show how the inside moves."""
        for coordinate in self.points.T:
            parts = max(2, round(16 * np.ptp(coordinate) / self._size))
            levels = np.linspace(coordinate.min(), coordinate.max(), parts + 1)[1:-1]
            axes.tricontour(
                deformed, coordinate, levels, colors="white", linewidths=0.35, linestyles="solid", alpha=0.7
            )


@dataclass(frozen=True, eq=False)
class Shell:
    """On triangles in space, lit. A vector field deforms them, before their shadow at rest."""

    values: Array
    points: Array
    triangles: Array
    camera: Array
    size: float
    interfaces: Array

    @cached_property
    def _deformed(self) -> Deformation:
        return Deformation(self.points)

    @property
    def _margin(self) -> float:
        return self.size * (0.01 + REACH * (self.values.shape[1] > 1))

    @property
    def aspect(self) -> float:
        return _aspect(self.points @ self.camera[:2].T, self._margin)

    def draw(self, axes: Axes, values: Array, centred: bool = True) -> ScalarMappable:
        shown, scale = colouring(values, centred)
        rest = self.points @ self.camera.T
        points = self._deformed(values, either_way=centred) @ self.camera.T if len(values) > 1 else rest
        low, extent = rest.min(axis=0) - self._margin, np.ptp(rest[:, :2], axis=0) + 2 * self._margin
        pixel = (extent / axes.bbox.size).max() / 2.5  # finer than the figure's, which smooths the edges
        columns, rows = np.ceil(extent / pixel).astype(int) + 1
        placed = (points - low) / pixel
        corners = placed[self.triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals *= (np.sign(normals[:, 2]) / (np.linalg.norm(normals, axis=1) + 1e-300))[:, None]
        light = (0.6 + 0.4 * np.maximum(normals @ _LIGHT, 0)).clip(max=1)
        seen, places, nearness = raster.nearest(corners, (rows, columns))
        image, hit = np.zeros((rows, columns, 4), dtype=np.uint8), np.isfinite(nearness)
        if len(values) > 1:
            shadow = raster.nearest(((rest - low) / pixel)[self.triangles], (rows, columns))[2]
            image[np.isfinite(shadow)] = (222, 222, 222, 255)
        colours = scale.to_rgba((shown[self.triangles[seen[hit]]] * places[hit]).sum(axis=1))
        colours[:, :3] *= light[seen[hit], None]
        image[hit] = (255 * colours).round()
        left, bottom = low[:2] - pixel / 2
        axes.imshow(
            image, origin="lower", extent=(left, left + columns * pixel, bottom, bottom + rows * pixel)
        )
        x, y, near = placed[self.interfaces].mean(axis=1).T
        visible = near >= nearness[y.round().astype(int), x.round().astype(int)] - 0.01 * self.size / pixel
        _draw_interfaces(axes, points[self.interfaces[visible], :2])
        _frame(axes, rest[:, :2], self._margin)
        return scale


def _draw_interfaces(axes: Axes, segments: Array) -> None:
    """Dark on pale, so that they show on any colour."""
    for colour, width in (("#ffffff99", 1.0), (INK, 0.45)) if len(segments) else ():
        axes.add_collection(LineCollection(list(segments), colors=colour, linewidths=width, gid="interfaces"))


def _triangulation(points: Array, triangles: Array) -> Triangulation:
    return Triangulation(points[:, 0], points[:, 1], triangles)


def _on_screen(mesh: Mesh, points: Array) -> Array:
    return points @ solids.camera().T if mesh.axes == 3 else points


def _aspect(points: Array, margin: float = 0.0) -> float:
    width, height = np.ptp(points, axis=0) + 2 * margin
    return float(height / width)


def _frame(axes: Axes, points: Array, margin: float) -> None:
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
