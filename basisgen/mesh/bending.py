"""Cells whose facets lie on a curve or surface g = 0 inside the mesh.

The cells that it crosses first curve with it, so that it is nearly flat in their own coordinates and no
sliver of them need bend much. Then vertices near it move onto it, the edges that still cross it are split,
and the facets along it are bent. A move that would spoil a cell or shift the boundary awaits a finer mesh.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, in_every_cell
from basisgen.mesh.refine import Refinement, alike, edge_places, vertices
from basisgen.support.arrays import TINY, Array

log = logging.getLogger(__name__)

Level = Callable[[Array], Array]  # g: (…, local axis) -> (…)

ORDER = {2: 8, 3: 5}  # of bent cells, by dimension: they miss a circle by 1e-10, and a sphere by 1e-6
LATTICE = {2: 14, 3: 6}  # steps along a cell's edge, at which g's sign is looked at
RETRIES = 4  # halvings of cells that cannot curve: spheres in a cube need up to this many
ROUGH_ORDER = 3  # to which whole cells curve; a higher one spares no more of them
TURN = {2: 0.7, 3: 1.0}  # radians between g's normals in a cell and their mean: a cell with more is halved
SNAP = 0.3  # of an edge: a vertex this near a crossing moves, where a split would leave a sliver
ON = 1e-7  # of an edge: a vertex this near a crossing counts as on it
SQUEEZE = 0.1  # the least share of its volume that any part of a cell keeps when its nodes move
MOST_CELLS = {2: 3000, 3: 6000}  # to which halving for the sake of curvature may go
HALVINGS = 8  # for each dimension: rounds of that halving, which would never end at a kink of g
INSET = 0.01  # of a lattice step: keeps the lattice off the facets, where g may be 0 already
DIFFERENCE = 1e-4  # of a cell's size: the step of g's central differences, whose error is then its square
NEWTON_STEPS = 10  # toward g = 0, each of at most a cell's size: a few to come near, and a few to converge
FARTHEST = 3  # cell sizes: a root beyond belongs to another part of g = 0
BISECTIONS = 47  # of an edge, which find a crossing nearly to rounding
PINNED, UNMOVED = 1e-9, 1e-11  # of a cell: smaller moves, of a pinned facet and of any node, are rounding


def resolve(refinement: Refinement, level: Level, earlier: list[Level]) -> Refinement:
    """Halves the cells that g = 0 crosses until it is fairly flat in each, and they can curve with it."""
    dimension, retries = refinement.mesh.dimension, 0
    for _ in range(HALVINGS * dimension):
        mesh = refinement.mesh
        crossed, points = _crossed(mesh, level)
        normals, marked = _unit(_gradients(level, points, mesh.lengths[crossed, None])), crossed.copy()
        agreement = (normals * _unit(normals.mean(axis=1, keepdims=True))).sum(axis=2).min(axis=1)
        marked[crossed] = agreement < np.cos(TURN[dimension])
        if not marked.any() and (retries := retries + 1) <= RETRIES:
            marked = _curved(mesh, level, crossed, _pinned(mesh, earlier), 2 * SQUEEZE)[1]
        if not marked.any() or len(mesh.cells) + 4 * marked.sum() > MOST_CELLS[dimension]:
            break
        log.info("Halving %d of %d cells, so that they can curve with a jump", marked.sum(), len(marked))
        refinement = refinement.bisect(marked, long=1)
    return refinement


def _crossed(mesh: Mesh, level: Level) -> tuple[Array, Array]:
    """(cell,): whether g has both signs within it; and a lattice of points in those where it has."""
    steps = LATTICE[mesh.dimension]
    lattice = (simplex.lattice(mesh.dimension, steps) + INSET) / (steps + INSET * (mesh.dimension + 1))
    points = in_every_cell(mesh, lattice).positions.reshape(len(mesh.cells), len(lattice), -1)
    values = level(points)
    crossed = (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
    return crossed, points[crossed]


def _curved(mesh: Mesh, level: Level, cells: Array, pinned: Array, squeeze: float) -> tuple[Mesh, Array]:
    facets = np.broadcast_to(cells[:, None], mesh.facets.shape)
    return _bent(mesh, level, facets, pinned, ROUGH_ORDER, squeeze)


def follow(refinement: Refinement, level: Level, earlier: list[Level]) -> Refinement:
    """The facets that follow the `earlier` levels stay on them."""
    pinned = _pinned(mesh := refinement.mesh, earlier)
    mesh = _curved(mesh, level, _crossed(mesh, level)[0], pinned, SQUEEZE)[0]
    fractions, on = _crossings(mesh, level)
    edges, near = mesh.entities(2)[0], np.zeros_like(on)
    near[edges[(fractions > 0) & (fractions < SNAP), 0]] = near[edges[fractions > 1 - SNAP, 1]] = True
    refinement = _moved(refinement, _snapped(mesh, level, near & ~on & ~_between_labels(mesh), on, pinned))
    fractions, on = _crossings(refinement.mesh, level)
    cuts = alike(refinement.mesh, fractions)
    refinement = refinement.split(cuts)
    mesh, on = refinement.mesh, np.r_[on, np.abs(cuts - fractions)[cuts > 0] < PINNED]
    signs = np.where(on, 0, np.sign(level(vertices(mesh))))[mesh.cells].sum(axis=1)
    facets = _differing(mesh, np.where(signs == 0, level(_centres(mesh)), signs) > 0)
    facets &= on[mesh.cells].sum(axis=1, keepdims=True) - on[mesh.cells] == mesh.dimension
    mesh, _ = _bent(mesh, level, facets, _pinned(mesh, earlier), ORDER[mesh.dimension], SQUEEZE)
    return _moved(refinement, mesh)


def _moved(refinement: Refinement, mesh: Mesh) -> Refinement:
    return refinement if mesh is refinement.mesh else replace(refinement, mesh=mesh, bent=True)


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + TINY)


def _gradients(level: Level, points: Array, sizes: Array) -> Array:
    steps = DIFFERENCE * sizes[..., None, None] * np.eye(points.shape[-1])
    with np.errstate(invalid="ignore"):
        rises = level(points[..., None, :] + steps) - level(points[..., None, :] - steps)
    return np.nan_to_num(rises, posinf=0, neginf=0) / (2 * DIFFERENCE * sizes[..., None])


def _feet(level: Level, points: Array, sizes: Array) -> tuple[Array, Array]:
    """g's normals, and how far along each g = 0 lies: NaN unless that is within a few times the size."""
    normals, along = _unit(_gradients(level, points, sizes)), np.zeros(len(points))
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            there = points + along[:, None] * normals
            step = level(there) / (_gradients(level, there, sizes) * normals).sum(axis=1)
            along -= step.clip(-sizes, sizes)
    found = (np.abs(step) < ON * sizes) & (np.abs(along) < FARTHEST * sizes) & normals.any(axis=1)
    return normals, np.where(found, along, np.nan)


def _vertex_sizes(mesh: Mesh) -> Array:
    sizes = np.zeros(mesh.cells.max() + 1)
    np.maximum.at(sizes, mesh.cells, mesh.lengths[:, None])
    return sizes


def _crossings(mesh: Mesh, level: Level) -> tuple[Array, Array]:
    """The fraction at which g changes sign along each edge, or 0; and the vertices that lie on g = 0."""
    edges, _ = mesh.entities(2)
    cells, ends = edge_places(mesh)
    values = level(vertices(mesh))
    sizes = _vertex_sizes(mesh)
    on = np.abs(values) < ON * sizes * np.linalg.norm(_gradients(level, vertices(mesh), sizes), axis=1)
    cut = np.flatnonzero((np.sign(values) * ~on)[edges].prod(axis=1) < 0)
    fractions = np.zeros(len(edges))
    if len(cut):
        places = simplex.nodes(1, mesh.order) @ ends[cut]
        curves = Points(mesh, cells[cut], places).positions.reshape(len(cut), mesh.order + 1, -1)
        low = np.zeros(len(cut))
        for halving in range(1, BISECTIONS + 1):
            middle = low + 0.5**halving
            shapes = simplex.shapes(mesh.order, np.column_stack([1 - middle, middle]))
            points = curves[:, 0] + np.einsum("en,ena->ea", shapes, curves - curves[:, :1])
            low = np.where((level(points) > 0) == (values[edges[cut, 0]] > 0), middle, low)
        fractions[cut] = low.clip(ON / 2, 1 - ON / 2)
    return fractions, on


def _differing(mesh: Mesh, kinds: Array) -> Array:
    """(cell, facet): whether the cell beyond it is of another kind."""
    result, pairs = np.zeros(mesh.facets.size, dtype=bool), mesh.shared_facets
    result[pairs] = np.not_equal(*kinds[pairs // (mesh.dimension + 1)])
    return result.reshape(mesh.facets.shape)


def _centres(mesh: Mesh) -> Array:
    return in_every_cell(mesh, np.full((1, mesh.dimension + 1), 1 / (mesh.dimension + 1))).positions


def _pinned(mesh: Mesh, earlier: list[Level]) -> Array:
    """(cell, facet): those that may only slide along themselves."""
    kinds = [mesh.regions, *(level(_centres(mesh)) > 0 for level in earlier)]
    return mesh.boundary | (mesh.facets != 0) | np.any([_differing(mesh, each) for each in kinds], axis=0)


def _between_labels(mesh: Mesh) -> Array:
    """(vertex,): where one group of facets ends."""
    cells, sides = np.nonzero(mesh.boundary | (mesh.facets != 0))
    own = mesh.cells[cells][np.arange(mesh.dimension + 1) != sides[:, None]]
    labelled = np.unique(np.column_stack([own, mesh.facets[cells, sides].repeat(mesh.dimension)]), axis=0)
    return np.bincount(labelled[:, 0], minlength=len(vertices(mesh))) > 1


def _spoilt(mesh: Mesh, cells: Array, nodes: Array, pinned: Array, squeeze: float = SQUEEZE) -> Array:
    """(one of `cells`,): whether these nodes in place of its own would squeeze it or move a pinned facet."""
    places = simplex.nodes(mesh.dimension, ORDER[mesh.dimension] + 1)
    shifts = replace(mesh, nodes=nodes - mesh.nodes[cells])
    before, change = Points(mesh, cells, places[None]), Points(shifts, np.arange(len(cells)), places[None])
    with np.errstate(all="ignore"):
        strains = change.tangents @ before.inverse.swapaxes(2, 3)
        moves = (before.inverse @ change.positions.reshape(len(cells), len(places), -1, 1))[..., 0]
        kept = np.linalg.det(np.eye(mesh.dimension) + strains).min(axis=1)
    across = np.abs(np.concatenate([moves.sum(axis=2, keepdims=True), moves], axis=2))  # in each λ
    leaves = (across * (places == 0) * pinned[cells, None]).max(axis=(1, 2))
    tied = np.zeros_like(pinned)  # these may not even slide, or they would leave their twins
    tied[mesh.ties.cells, mesh.ties.facets] = True
    leaves += (across.max(axis=2) * (tied[cells] @ (places == 0).T)).max(axis=1)
    return ~((kept > squeeze) & (leaves < PINNED))


def _snapped(mesh: Mesh, level: Level, near: Array, on: Array, pinned: Array) -> Mesh:
    """Moves onto g = 0 as many of the vertices `near` it as the cells can bear."""
    if not near.any():
        return mesh
    steps = np.zeros_like(vertices(mesh))
    normals, distances = _feet(level, vertices(mesh)[near], _vertex_sizes(mesh)[near])
    steps[near] = normals * distances[:, None]
    near = near & np.isfinite(steps).all(axis=1)
    while near.any():
        cells = np.flatnonzero(near[mesh.cells].any(axis=1))
        own, moves = mesh.cells[cells], np.where(near[:, None], steps, 0)
        nodes = mesh.nodes[cells] + simplex.nodes(mesh.dimension, mesh.order) @ moves[own]
        spoilt = _spoilt(mesh, cells, nodes, pinned) | (near | on)[own].all(axis=1)
        if not spoilt.any():
            result = mesh.nodes.copy()
            result[cells] = nodes
            return replace(mesh, nodes=result)
        longest = (np.linalg.norm(moves, axis=1) + near)[own[spoilt]].argmax(axis=1)
        near[own[spoilt, longest]] = False
    return mesh


def _bent(
    plain: Mesh, level: Level, facets: Array, pinned: Array, highest: int, squeeze: float
) -> tuple[Mesh, Array]:
    """Makes the distance to g = 0 linear over these facets, (cell, facet), up to the `highest` degree.

    Also gives the cells in which an edge had to stay as it was.
    """
    dimension, corners = plain.dimension, np.arange(plain.dimension + 1)
    pairs, own = np.array(list(combinations(corners, 2))), plain.entities(2)[1]
    bending, shared = np.zeros(own.max() + 1, dtype=bool), np.zeros(plain.facet_numbers.max() + 1, dtype=bool)
    bending[own[facets @ (pairs[None] != corners[:, None, None]).all(axis=2)]] = True
    shared[plain.facet_numbers[facets]] = True
    order, sizes = max(plain.order, ORDER[dimension]), _vertex_sizes(plain)
    places, distances = simplex.nodes(dimension, order), _feet(level, vertices(plain), sizes)[1]
    failed = (facets & np.isnan(distances)[plain.cells].any(axis=1, keepdims=True)).sum(axis=1) > 0
    bending &= np.isfinite(distances)[plain.entities(2)[0]].all(axis=1)
    distances = np.nan_to_num(distances)
    mesh = plain
    if order > plain.order:
        nodes = in_every_cell(plain, places).positions.reshape(len(own), len(places), -1)
        mesh = replace(plain, order=order, nodes=nodes)
    result, cells = mesh.nodes.copy(), np.flatnonzero(bending[own].any(axis=1))
    while len(cells):
        nodes, ends = mesh.nodes[cells], mesh.cells[cells]
        for degree in range(2, highest + 1):  # one at a time, so that the main bulge spreads smoothly
            support, coarse = simplex.lattice(dimension, degree) > 0, simplex.nodes(dimension, degree)
            on_face = (support.sum(axis=1) == 3) & (shared[plain.facet_numbers[cells]] @ ~support.T)
            held = ~bending[own[cells]] @ support[:, pairs].all(axis=2).T
            chosen = ~held & (on_face | (support.sum(axis=1) == 2))
            points = nodes[:, :1] + simplex.shapes(order, coarse) @ (nodes - nodes[:, :1])
            normals, found = _feet(level, points[chosen], (sizes[ends] @ coarse.T)[chosen])
            steps = np.zeros_like(points)
            steps[chosen] = normals * np.nan_to_num(found - (distances[ends] @ coarse.T)[chosen])[:, None]
            nodes = nodes + simplex.shapes(degree, places) @ steps
        result[cells] = nodes
        middles = simplex.shapes(order, np.eye(dimension + 1)[pairs].mean(axis=1))
        bulges = (np.linalg.norm(middles @ (nodes - mesh.nodes[cells]), axis=2) + 1) * bending[own[cells]]
        worst = np.take_along_axis(own[cells], bulges.argmax(axis=1, keepdims=True), axis=1)[:, 0]
        frozen = np.zeros_like(bending)
        spoilt = _spoilt(mesh, cells, nodes, pinned, squeeze)
        frozen[worst[spoilt]] = failed[cells[spoilt]] = True
        cells = np.flatnonzero((frozen & bending)[own].any(axis=1))
        bending &= ~frozen
    moves = np.abs(result - mesh.nodes).max(axis=(1, 2)) / mesh.lengths
    return replace(mesh, nodes=result) if moves.max() > UNMOVED else plain, failed
