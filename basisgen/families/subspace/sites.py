"""A member's forms, read at a few sites without assembling anything.

Pulled back to the reference mesh, a form is an integral of a quadratic in the values and the reference
gradients. The parameters enter only through that quadratic's coefficients. A site is a point of one term,
with one random set of values and gradients. Its reading is the integrand there: linear in the coefficients.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from basisgen.families.patch import Patch, Shape
from basisgen.mesh import simplex
from basisgen.mesh.listed import Valued, listed_values
from basisgen.mesh.quadrature import Points
from basisgen.mesh.refine import Refinement
from basisgen.numerics.interpolation import Interpolant
from basisgen.operators import eigenproblem
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.forms import Form, Term
from basisgen.support.arrays import Array

SPARE = 2  # sites for each coefficient of a reference cell that can vary by itself


class Sites(NamedTuple):
    terms: Array  # (site,): which of the energy's terms, and then of the mass's
    cells: Array  # (site,): of the reference mesh
    facets: Array  # (site,): of that cell, or −1
    places: Array  # (site, vertex): barycentric
    jets: Array  # (site, component, 1 + reference axis)

    def take(self, chosen: Array) -> "Sites":
        return Sites(*(each[chosen] for each in self))


def terms_of(problem: Eigenproblem) -> tuple[Term, ...]:
    return problem.energy.terms + problem.mass.terms


def drawn_sites(problem: Eigenproblem, refinement: Refinement, count: int, rng: np.random.Generator) -> Sites:
    """About `count` for each term, and more where the materials or the modes have drawn small cells."""
    root, components, parts = refinement.root, problem.operator.components, []
    size = root.dimension + 1
    for number, term in enumerate(terms_of(problem)):
        entries = components * (term.has_values + root.dimension * term.has_gradients)
        own = np.ones((len(root.cells), 1), dtype=bool) if term.over is None else term.over(root)
        rows = np.argwhere(own).repeat(max(SPARE * entries, count // 2 // own.sum()), axis=0)
        cells, facets = rows[:, 0], rows[:, 1] - (term.over is None)
        places = rng.exponential(size=(len(rows), size)) * (np.arange(size) != facets[:, None])
        if term.over is None:
            small = rng.integers(len(refinement.parents), size=count // 2)
            within = rng.exponential(size=(len(small), 1, size)) @ refinement.places[small]
            cells, places = np.append(cells, refinement.parents[small]), np.vstack([places, within[:, 0]])
            facets = np.full(len(cells), -1)
        jets = rng.standard_normal((len(cells), components, size))
        jets[..., 1:] *= root.lengths[cells, None, None]  # so that gradients weigh as values do
        parts.append((np.full(len(cells), number), cells, facets, places / places.sum(axis=1)[:, None], jets))
    return Sites(*map(np.concatenate, zip(*parts, strict=True)))


class Gauge:
    """Reads the sites of many members at once. Each site of each is one straight cell, tangent there."""

    def __init__(self, patch: Patch, sites: Sites) -> None:
        self._patch, self._sites = patch, sites
        shape, middle = patch.shape, patch.problem(patch.box.middle)
        domain, mesh, values = middle.domain, middle.domain.mesh, middle.statement.values
        changing = values.keys() - patch.statement.values.keys()
        # The parameters, and the file's variables, stay in the formulas as fields do.
        fields = {name: np.full((len(mesh.cells), 1), values[name]) for name in changing}
        self._terms = terms_of(
            eigenproblem(replace(domain, fields={**domain.fields, **fields}), patch.statement)
        )
        at_sites = Points(mesh, sites.cells, sites.places[:, None])
        self._arrays = {name: listed_values(domain, name, at_sites) for name in domain.fields}

        whole = (
            shape.interpolant if shape.box.dimension else Interpolant.constant(Shape.entries(shape.reference))
        )
        nodes = whole.terms[:, : mesh.nodes.size].reshape(-1, *mesh.nodes.shape)[:, sites.cells]
        vertices = simplex.nodes(mesh.dimension, 1)[:, 1:]
        tangent = at_sites.shapes(mesh.order) + vertices @ at_sites.shape_gradients(mesh.order)[:, 0]
        self._corners = replace(whole, terms=(tangent @ nodes).reshape(len(nodes), -1))
        self._variables = replace(whole, terms=whole.terms[:, mesh.nodes.size :])

    def __call__(self, points: Array) -> Array:
        """(point, parameter) -> (point, site)"""
        patch, sites, count = self._patch, self._sites, len(points)
        root, weights = patch.shape.reference.mesh, self._corners.weights(patch.shape.box.to_unit(points))
        size, result = root.dimension + 1, np.empty((count, len(sites.terms)))
        corners = (weights @ self._corners.terms).reshape(count, len(sites.terms), size, root.axes)
        variables = dict(
            zip(patch.shape.reference.variables, (weights @ self._variables.terms).T, strict=True)
        )
        variables |= {
            parameter.name: column for parameter, column in zip(patch.parameters, points.T, strict=True)
        }
        for number, term in enumerate(self._terms):
            if not len(own := np.flatnonzero(sites.terms == number)):
                continue
            each = np.tile(own, count)
            nodes = corners[:, own].reshape(-1, size, root.axes)
            mesh = replace(root, nodes=nodes, order=1, regions=root.regions[sites.cells[each]])
            fields = {name: column.repeat(len(own)) for name, column in variables.items()}
            fields |= {name: array[each] for name, array in self._arrays.items()}
            places = Valued(mesh, np.arange(len(each)), np.eye(size)[None, :1], fields)
            inverse, measure, jets = places.inverse[:, 0], places.measure[:, 0], sites.jets[each]
            if term.over is not None:  # a facet's measure is its cell's times the slope of its barycentric
                slopes = np.concatenate([inverse.sum(axis=1, keepdims=True), inverse], axis=1)
                measure = measure * np.linalg.norm(slopes[np.arange(len(each)), sites.facets[each]], axis=1)
            gradients = np.einsum("pcr,pra->cap", jets[..., 1:], inverse)[None]
            densities = Form((term,)).densities(places, jets[..., 0].T[None], gradients)
            result[:, own] = (measure * densities[0]).reshape(count, -1)
        return result
