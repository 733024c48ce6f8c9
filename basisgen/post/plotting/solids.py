"""What can be seen of a solid: its surface, with a corner cut away where the surface hides the field.

Simplices are held as (simplex, vertex, 8): the position, the barycentric place, and the curved cell's number.
"""

from itertools import product

import numpy as np

from basisgen.mesh.fields import Field, values_at
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, quadrature
from basisgen.mesh.tessellation import Tessellation, sub_simplices
from basisgen.support.arrays import Array, blocks

DEPTH = 0.58  # of the cut, over the solid's extent: off centre, since planes of symmetry are often nodal
_PARTS, _PARTS_A_WAVE, _MOST_CELLS = 50, 14, 300_000  # as in `views`, but coarser: cells grow as the cube
_SHOWN = 0.5  # of a field's peak: a solid whose surface reaches less is cut open
_NEARLY_BEST = 0.9  # of the largest cut's area: the usual viewpoint stays unless another is clearly better
_PLACES = 4096  # along a barycentric coordinate: closer vertices are one, and four such digits fit an int64


def camera(x: int = 1, y: int = -1) -> Array:
    """The rows point right, up, and toward a viewer who is above the quadrant with these signs."""
    toward = np.array([0.52 * x, 0.70 * y, 0.49])
    right = np.cross([0, 0, 1], toward)
    rows = np.array([right, np.cross(toward, right), toward])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def visible_surface(mesh: Mesh, field: Field, waves: int) -> tuple[Array, Array, Array, Array]:
    """The field's values (function, component, point), the points, their triangles, and a camera."""
    grid = Tessellation.of(mesh, max(_PARTS, _PARTS_A_WAVE * waves ** (1 / 3)), most=_MOST_CELLS)
    skin = _simplices(grid, *grid.facets(mesh.boundary))
    outside = _sampled(mesh, field, skin)
    inside = np.abs(values_at(field, quadrature(mesh, 3))).max(axis=(1, 2))
    if (np.abs(outside[0]).max(axis=(1, 2)) >= _SHOWN * inside).all():
        return *outside, camera()
    cuts = {(x, y): _cut_faces(grid, np.array([x, y, 1])) for x, y in product((1, -1), (-1, 1))}
    areas = {quadrant: _area(faces) for quadrant, faces in cuts.items()}
    x, y = next(quadrant for quadrant, area in areas.items() if area >= _NEARLY_BEST * max(areas.values()))
    signs, parts = np.array([x, y, 1]), [cuts[x, y]]
    for axis, level in enumerate(_corner(mesh, signs)):
        parts.append(_clip(skin, -signs[axis] * (skin[..., axis] - level)))
        skin = _clip(skin, signs[axis] * (skin[..., axis] - level))
    return *_sampled(mesh, field, np.concatenate(parts)), camera(x, y)


def _corner(mesh: Mesh, signs: Array) -> Array:
    return mesh.bounds.mean(axis=0) - signs * (DEPTH - 0.5) * np.ptp(mesh.bounds, axis=0)


def _simplices(grid: Tessellation, cells: Array, located: Array) -> Array:
    owners = np.broadcast_to(cells[:, None, None], (*located.shape, 1))
    points = grid.points[grid.numbers[cells[:, None], located]]
    return np.concatenate([points, grid.located.barycentric[0, located], owners], axis=2)


def _cut_faces(grid: Tessellation, signs: Array) -> Array:
    """The three faces that taking away the octant with these signs lays bare."""
    corner, small, faces = _corner(grid.mesh, signs), sub_simplices(3, grid.steps), []
    for axis in range(3):
        above = (grid.points[:, axis] > corner[axis])[grid.cells].sum(axis=1)
        cells, which = np.divmod(np.flatnonzero(above % 4), len(small))
        crossed = _simplices(grid, cells, small[which])
        face = _section(crossed, crossed[..., axis] - corner[axis])
        for other in {0, 1, 2} - {axis}:
            face = _clip(face, signs[other] * (face[..., other] - corner[other]))
        faces.append(face)
    return np.concatenate(faces)


def _split(simplices: Array, heights: Array, cases: dict[int, list[list[tuple[int, int]]]]) -> Array:
    """Triangles by the count of positive heights. (i, j) is the zero on an edge, highest vertex first."""
    order = np.argsort(-heights, axis=1)
    simplices = np.take_along_axis(simplices, order[..., None], 1)
    heights = np.take_along_axis(heights, order, 1)
    triangles = []
    for count, patterns in cases.items():
        chosen = (heights > 0).sum(axis=1) == count
        vertices, level = simplices[chosen], heights[chosen]
        for pattern in patterns:
            first, second = np.transpose(pattern)
            share = level[:, first] / np.where(first == second, np.inf, level[:, first] - level[:, second])
            start, end = vertices[:, first], vertices[:, second]
            triangles.append(start + share[..., None] * (end - start))
    return np.concatenate(triangles)


def _section(tetrahedra: Array, heights: Array) -> Array:
    """Where the heights are zero."""
    quadrilateral = [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]]
    cases = {1: [[(0, 1), (0, 2), (0, 3)]], 2: quadrilateral, 3: [[(0, 3), (1, 3), (2, 3)]]}
    return _split(tetrahedra, heights, cases)


def _clip(triangles: Array, heights: Array) -> Array:
    """Where the heights are positive."""
    quadrilateral = [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]]
    cases = {1: [[(0, 0), (0, 1), (0, 2)]], 2: quadrilateral, 3: [[(0, 0), (1, 1), (2, 2)]]}
    return _split(triangles, heights, cases)


def _area(triangles: Array) -> float:
    sides = triangles[:, 1:, :3] - triangles[:, :1, :3]
    return float(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2)


def _sampled(mesh: Mesh, field: Field, triangles: Array) -> tuple[Array, Array, Array]:
    """The field at each distinct vertex, those vertices, and the triangles between them."""
    vertices = triangles.reshape(-1, 8)
    cells = vertices[:, 7].round().astype(np.int64)
    places = (vertices[:, 3:6] * (_PLACES - 1)).round().astype(np.int64)
    keys = np.column_stack([cells, places]) @ _PLACES ** np.arange(4)[::-1]
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    points = Points(mesh, cells[first], vertices[first, None, 3:7])
    values = [values_at(field, points.take(block)) for block in blocks(len(first), 500)]
    return np.concatenate(values, axis=2), vertices[first, :3], numbers.reshape(-1, 3)
