"""A field on a mesh of any dimension, sampled once and then drawn function by function."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from basisgen.arrays import Array
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.tessellation import Tessellation
from basisgen.modes import Field
from basisgen.plotting import solids
from basisgen.plotting.style import BLUE, FONT, GREY, INK, MAGNITUDE, SIGNED

DEFORMATION = 0.07  # the largest displacement that is drawn, over the domain's diameter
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

    def draw(self, axes: Axes, values: Array) -> ScalarMappable | None:
        """Draws (component, point) values, and returns their colour scale if colour is used."""
        ...


def view_of(mesh: Mesh, field: Field, waves: int = 1) -> View:
    """`waves` is the number of the highest mode in the field, which says how finely to sample it."""
    if mesh.dimension == 1:
        grid = Tessellation.of(mesh, max(400, 16 * waves), most=100_000)
        if mesh.axes > 1:
            return Wire(grid.sample(field), _on_screen(mesh, grid.points)[:, :2], grid.cells)
        flat = len(mesh.frame.origin) == 1
        return Graph(grid.sample(field), mesh.frame.to_user(grid.points) if flat else grid.points, grid.cells)
    if mesh.dimension == 3:
        return Shell(*solids.visible_surface(mesh, field, waves), mesh.diameter)
    grid = Tessellation.of(mesh, max(130, 16 * waves**0.5) / (1 + 0.4 * (mesh.axes == 3)), most=150_000)
    if mesh.axes == 3:
        return Shell(grid.sample(field), grid.points, grid.cells, solids.camera(), mesh.diameter)
    cells, sites = grid.facets(mesh.boundary)
    return Sheet(grid.sample(field), grid.points, grid.cells, grid.numbers[cells[:, None], sites])


def colouring(values: Array) -> tuple[Array, ScalarMappable]:
    """A scalar with zero in the middle of its scale, or a vector's length."""
    shown = values[0] if len(values) == 1 else np.linalg.norm(values, axis=0)
    peak = float(np.abs(shown).max()) or 1.0
    if len(values) == 1:
        return shown, ScalarMappable(Normalize(-peak, peak), SIGNED)
    return shown, ScalarMappable(Normalize(0, peak), MAGNITUDE)


@dataclass(frozen=True, eq=False)
class Graph:
    """On a straight line."""

    values: Array
    points: Array
    segments: Array
    aspect: float = 0.55

    def draw(self, axes: Axes, values: Array) -> None:
        x, ends = self.points[:, 0], self.segments
        ends = np.take_along_axis(ends, np.argsort(x[ends], axis=1), axis=1)
        ends = ends[np.argsort(x[ends[:, 0]])]
        axes.axhline(0, color=GREY, linewidth=0.5)
        for piece in np.split(ends, np.flatnonzero(ends[1:, 0] != ends[:-1, 1]) + 1):
            path = np.append(piece[:, 0], piece[-1, 1])
            axes.plot(x[path], values[0, path], color=BLUE, linewidth=1.2)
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

    def draw(self, axes: Axes, values: Array) -> ScalarMappable:
        shown, scale = colouring(values)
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

    @property
    def _size(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @property
    def _margin(self) -> float:
        return self._size * (0.01 + DEFORMATION * (self.values.shape[1] > 1))

    @property
    def aspect(self) -> float:
        return _aspect(self.points, self._margin)

    def draw(self, axes: Axes, values: Array) -> ScalarMappable:
        shown, scale = colouring(values)
        low, high = scale.get_clim()
        points = self.points + (values.T * (DEFORMATION * self._size / high) if len(values) > 1 else 0)
        levels = np.linspace(low, high, 26) + 1e-9 * high * np.linspace(-1, 1, 26)  # zero is inside a band
        mesh = _triangulation(points, self.triangles)
        bands = axes.tricontourf(mesh, shown, levels, cmap=scale.get_cmap(), norm=scale.norm)
        bands.set(edgecolor="face", linewidth=0.2)  # or seams show between the bands in a PDF
        if len(values) > 1:
            rest = LineCollection(list(self.points[self.outline]), colors=GREY, linewidths=0.6, zorder=0)
            axes.add_collection(rest)
            self._draw_grid(axes, mesh)
        edge = LineCollection(list(points[self.outline]), colors=INK, linewidths=0.7, capstyle="round")
        axes.add_collection(edge)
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
    """On triangles in space, lit, and painted from the back to the front, before their shadow at rest."""

    values: Array
    points: Array
    triangles: Array
    camera: Array
    size: float

    @property
    def _margin(self) -> float:
        return self.size * (0.01 + DEFORMATION * (self.values.shape[1] > 1))

    @property
    def aspect(self) -> float:
        return _aspect(self.points @ self.camera[:2].T, self._margin)

    def draw(self, axes: Axes, values: Array) -> ScalarMappable:
        shown, scale = colouring(values)
        moves = values.T * (DEFORMATION * self.size / scale.get_clim()[1]) if len(values) > 1 else 0
        corners = ((self.points + moves) @ self.camera.T)[self.triangles]
        order = np.argsort(corners[..., 2].sum(axis=1))
        corners, colours = corners[order], scale.to_rgba(shown)[self.triangles[order]]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals *= (np.sign(normals[:, 2]) / (np.linalg.norm(normals, axis=1) + 1e-300))[:, None]
        colours[..., :3] *= (0.6 + 0.4 * np.maximum(normals @ _LIGHT, 0)).clip(max=1)[:, None, None]
        if len(values) > 1:
            rest = _triangulation(self.points @ self.camera.T, self.triangles)
            shadow = TriMesh(rest, facecolors=[(0.87, 0.87, 0.87, 1)] * len(self.points), rasterized=True)
            axes.add_collection(shadow, autolim=False)
        soup = _triangulation(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))
        painted = TriMesh(soup, facecolors=colours.reshape(-1, 4), rasterized=True, in_layout=False)
        axes.add_collection(painted, autolim=False)
        _frame(axes, self.points @ self.camera[:2].T, self._margin)
        return scale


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
