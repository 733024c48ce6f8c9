"""How far to trust a stress. It converges more slowly than the displacement, and at some corners never."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from basisgen import BasisWarning
from basisgen.kernel import TINY, Array, Quadrature, Stress, quadrature, written
from galerkin.spaces.elements import Elements

TRUSTED = 0.01  # a stress with a larger estimated error gets a warning, unless the tolerance is larger too
SAFETY = 2.0  # times the distance to the check: it is taken to halve the error, at least
COARSE = 4  # the degree of a rule that finds a stress's typical size
UNSTRAINED = 1e-5  # of a motion over the body's size: smaller strains are a rigid motion's error


def coarser(elements: Elements) -> Elements:
    """One order lower. Where no finer check is affordable, this one shows the mesh's error, overstated."""
    return replace(elements, space=replace(elements.space, order=max(1, elements.space.order - 1)))


def coarse_rule(stress: Stress) -> Quadrature:
    return quadrature(stress.mesh, COARSE)


def typical(stress: Stress, amounts: Array) -> Array:
    """(combination,): the root mean square over the body, for (combination, function) amounts."""
    rule, problem = coarse_rule(stress), stress.problem
    moved = problem.operator.displacement(stress.displacement.at(rule)[0].swapaxes(0, 1)).swapaxes(0, 1)
    least = UNSTRAINED * problem.softest(rule).min() / stress.mesh.diameter
    return np.hypot(mean_size(stress.at(rule)[0], rule, amounts), least * mean_size(moved, rule, amounts))


def mean_size(values: Array, rule: Quadrature, amounts: Array) -> Array:
    """(combination,): the root mean square of combinations of (function, component, point) values."""
    rows = (values * np.sqrt(rule.weights / rule.weights.sum())).reshape(len(values), -1)
    return np.linalg.norm(amounts @ np.transpose(np.linalg.qr(rows.T, mode="r")), axis=1)


def stress_error(tensors: Array, checks: Sequence[Array], floor: Array) -> Array:
    """For (…, 3, 3) stresses: relative to each, or to the floor where that is larger."""
    size, *gaps = np.linalg.norm([tensors, *(tensors - check for check in checks)], axis=(-2, -1))
    return (SAFETY * gaps[0] + sum(gaps[1:])) / (np.maximum(size, floor) + TINY)


def warn_of_stress(points: Array, errors: Array, tolerance: float, corrected: bool) -> None:
    if not (doubtful := errors > max(tolerance, TRUSTED)).any():
        return
    worst, others = int(np.nanargmax(errors)), int(doubtful.sum()) - 1
    remedy = (
        "At a sharp inner corner, a point load or the end of a support the true stress is infinite: look "
        "beside it, or round it. Elsewhere, build with a smaller --tol or a higher --order. The mesh is "
        "refined only round the probes."
        if corrected
        else "The modes alone give poor stresses. Add --static-correction."
    )
    warnings.warn(
        f"The stress at {written(points[worst])} has an estimated error of {errors[worst]:.1%}"
        f"{f', and is doubtful at {others:,} more point(s)' if others else ''}. {remedy}",
        BasisWarning,
        stacklevel=4,
    )
