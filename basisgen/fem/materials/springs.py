"""A Robin coefficient that varies along the boundary, searched as a material on a mesh of its facets."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from basisgen.fem.materials import zoom
from basisgen.fem.materials.features import jumps, sides
from basisgen.fem.materials.hidden import hidden, spots
from basisgen.fem.space import ElementField
from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, Quadrature, quadrature
from basisgen.mesh.refine import Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.springs import Spring
from basisgen.support.arrays import Array

DEGREE = 11  # of a rule that is to see every spot: a round's own is seldom lower
FINER = 9  # degrees, of the rule that checks the space's own: a jump gives each rule an error by chance
SAFETY = 2  # on the change to that rule


def varying_springs(problem: Eigenproblem) -> list[Spring]:
    """The end of a line is a point, on which nothing varies."""
    return [spring for spring in problem.springs if spring.varies and problem.domain.mesh.dimension > 1]


def follow_springs(problem: Eigenproblem, refinement: Refinement) -> Refinement:
    """Refines toward their spots, and splits the boundary's edges where they jump."""
    for spring in varying_springs(problem):
        for _ in range(zoom.ZOOMS):
            if (found := spots(spring, quadrature(_skin(spring, refinement.mesh), DEGREE))) is None:
                break
            refinement = zoom.zoom(refinement, [zoom.at_spots(found, found.heights > 0)])
        for side in sides(spring):
            mesh = refinement.mesh
            own = mesh.entities(2)[1][spring.facets(mesh) @ _edges_of_facets(mesh.dimension)]
            fractions = jumps(side, mesh)
            refinement = refinement.split(fractions * np.isin(np.arange(len(fractions)), own))
    return refinement


def spring_errors(problem: Eigenproblem, field: ElementField, rules: list[Quadrature]) -> Array:
    """(cell, mode): what these rules, which share out the cells, miss of the springs' energy."""
    mesh, form = rules[0].mesh, problem.spring_energy
    result = np.zeros((len(mesh.cells), len(field)))
    for rule in rules:
        finer = replace(rule, degree=rule.degree + FINER)
        result[rule.cells] = SAFETY * np.abs(form.by_cell(field, finer) - form.by_cell(field, rule))
    for points, amounts in _unseen(problem, mesh, min(rule.degree for rule in rules)):
        np.add.at(result, points.cells, ((field.at(points)[0] ** 2).sum(axis=1) * amounts).T)
    return result


def _unseen(problem: Eigenproblem, mesh: Mesh, degree: int) -> Iterator[tuple[Points, Array]]:
    """Points of the mesh, and the ∫ β round each that a rule may miss."""
    for spring in varying_springs(problem):
        cells, facets = np.nonzero(spring.facets(mesh))
        for part in hidden(spring, quadrature(_skin(spring, mesh), degree)):
            own = part.located.cells
            places = part.located.barycentric @ _corners(mesh.dimension)[facets[own]]
            yield Points(mesh, cells[own], places), part.heights * part.volumes


@lru_cache(maxsize=3)
def _skin(spring: Spring, mesh: Mesh) -> Mesh:
    """Its facets as the cells of a mesh, in the order of `np.nonzero`."""
    cells, facets = np.nonzero(spring.facets(mesh))
    vertices = mesh.cells[cells][np.arange(mesh.dimension + 1) != facets[:, None]]
    vertices = np.unique(vertices, return_inverse=True)[1].reshape(len(cells), -1)
    places = simplex.nodes(mesh.dimension - 1, mesh.order) @ _corners(mesh.dimension)[facets]
    nodes = Points(mesh, cells, places).positions.reshape(len(cells), -1, mesh.axes)
    return Mesh(vertices, nodes, mesh.order, 0 * cells, 0 * vertices, mesh.distortion[cells], mesh.frame)


def _corners(dimension: int) -> Array:
    """(facet, its vertex, the cell's vertex)"""
    return np.array([np.delete(np.eye(dimension + 1), facet, axis=0) for facet in range(dimension + 1)])


def _edges_of_facets(dimension: int) -> Array:
    """(facet, edge): true or false"""
    return np.all(simplex.edges(dimension) != np.arange(dimension + 1)[:, None, None], axis=2)
