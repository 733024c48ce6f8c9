"""Reissner-Mindlin plates, against closed forms and NGSolve."""

import meshio
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ive, jv, jvp

import basisgen
from basisgen.fem import resolution
from pipelines import nafems, spectra

HARD = {"hold": {"all": "z,tangent"}}


def plate(thickness, **options):
    """With D / ρt = 1, so that λ is the square of the usual ωa²√(ρt/D) on a unit square."""
    material = {"young": 12 * 0.91 / thickness**2, "poisson": 0.3, "thickness": thickness}
    return {"operator": "plate", "method": "fem", **material, **options}


def free_disk(t, n, bracket):
    """Mindlin's exact λ for `plate(t)` on the unit disk, with n nodal diameters."""
    rotary, shear = t**2 / 12, 3.5 / t**2

    def bessel(square):
        """The solution f(r) of Δf = −square · f, and f′ and f″, at r = 1."""
        k = np.sqrt(abs(square))
        f, slope = (jv(n, k), k * jvp(n, k)) if square > 0 else (1, n + k * ive(n + 1, k) / ive(n, k))
        return f, slope, (n**2 - square) * f - slope

    def determinant(value):
        columns = []
        for square in np.roots([1, -value * (rotary + 1 / shear), value * (value * rotary / shear - 1)]):
            (f, slope, bend), share = bessel(square), 1 - value / (shear * square)  # θ = share · ∇w
            moments = share * (bend + 0.3 * (slope - n**2 * f)), share * 2 * n * (f - slope)
            columns.append([*moments, (1 - share) * slope])
        f, slope, bend = bessel((value * rotary - shear) / 0.35)  # θ is its curl
        return np.linalg.det([*columns, [0.7 * n * (slope - f), slope - bend - n**2 * f, -n * f]])

    return brentq(determinant, *bracket)


@pytest.mark.parametrize(("thickness", "side"), [(0.08, 1e3), (0.001, 1e-3)])
def test_a_hard_support_meets_mindlins_closed_form(thickness, side, geo, true_errors):
    square = geo(
        f'SetFactory("OpenCASCADE"); Rectangle(1) = {{{3 * side}, 0, 0, {side}, {side}}};'
        "Rotate {{0, 0, 1}, {0, 0, 0}, 0.6} {Surface{1};}"
    )
    basis = basisgen.build(square, modes=4, **plate(thickness * side, **HARD))
    errors = true_errors(basis, spectra.supported_plate(thickness, 4) / side**4)
    assert basis.converged and (errors < 3 * basis.errors + 1e-11).all()


@pytest.mark.parametrize("thickness", [0.1, 0.001])
def test_a_free_edge_has_its_boundary_layer(thickness, domains, true_errors):
    basis = basisgen.build(domains / "disk.geo", modes=5, **plate(thickness, neumann="all"))
    exact = [0, 0, 0, *[free_disk(thickness, 2, (25, 30))] * 2]
    assert basis.converged and (true_errors(basis, exact) < 3 * basis.errors + 1e-11).all()


def test_a_layer_that_the_first_mesh_lacks_is_counted_and_then_resolved(domains, monkeypatch, true_errors):
    monkeypatch.setattr(resolution, "with_strips", lambda problem, refinement: refinement)
    basis = basisgen.build(domains / "disk.geo", modes=4, **plate(0.001, neumann="all"))
    assert true_errors(basis, [0, 0, 0, free_disk(0.001, 2, (25, 30))]).max() < 1e-6


@pytest.mark.parametrize("name", ["FV16", "FV22"])
def test_nafems(name):
    case = nafems.CASES[name]
    np.testing.assert_allclose(nafems.hertz(case, "fem"), case.converged, rtol=nafems.ALLOWED)


def test_a_family_of_thicknesses(domains):
    options = plate(0.1, **HARD) | {"young": "10.92 / t^2", "thickness": "t", "param": {"t": (0.08, 0.16)}}
    family = basisgen.build(domains / "square.geo", modes=1, **options)
    exact = spectra.supported_plate(0.11, 1)
    np.testing.assert_allclose(family.eigenvalues_at(t=0.11), exact, rtol=family.tolerance)


def test_verify_and_export(domains, tmp_path):
    basis = basisgen.build(domains / "square.geo", modes=1, **plate(0.1, **HARD))
    assert basisgen.verify(basis).faults == []
    basisgen.export(basis, tmp_path / "plate.vtu")
    grid = meshio.read(tmp_path / "plate.vtu")
    values = basis(grid.points[::50, :2])[0]
    np.testing.assert_allclose(grid.point_data["mode_01"][::50], np.outer(values[:, 0], [0, 0, 1]), atol=1e-9)
    np.testing.assert_allclose(grid.point_data["mode_01_slopes"][::50, :2], values[:, 1:], atol=1e-9)


@pytest.mark.parametrize(
    ("domain", "options", "message"),
    [
        ("ball", {}, "flat 2D domain"),
        ("square", {"thickness": None}, "needs its material"),
        ("square", {"thickness": "x - 0.5"}, "must be positive"),
        ("square", {"operator": "elasticity"}, "It goes with --operator plate"),
        ("square", {"method": "sequential"}, "does not go with --operator plate"),
    ],
)
def test_refusals(domain, options, message, domains):
    with pytest.raises(basisgen.InputError, match=message):
        basisgen.build(domains / f"{domain}.geo", **(plate(0.1) | options))
