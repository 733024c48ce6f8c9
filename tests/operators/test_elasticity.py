import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import eigsh
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import basisgen
from pipelines import spectra

STEEL = {"operator": "elasticity", "young": 200e9, "poisson": 0.3, "density": 8000}
UNIT = {"operator": "elasticity", "young": 1, "poisson": 0.3}


def test_the_nafems_tapered_membrane(domains):
    basis = basisgen.build(domains / "tapered_membrane.geo", modes=6, dirichlet="root", **STEEL)
    assert basis.converged
    np.testing.assert_allclose(basis.hertz, spectra.TAPERED_MEMBRANE_HERTZ, rtol=1e-6)


@pytest.mark.parametrize(("a", "exact"), spectra.TWO_MATERIAL_PLATE.items())
def test_the_two_material_plate(domains, a, exact):
    basis = basisgen.build(
        domains / "square.geo",
        modes=1,
        tol=1e-5,
        operator="elasticity",
        young=spectra.TWO_MATERIAL_YOUNG,
        poisson=0.25,
        set={"a": a},
    )
    assert basis.converged
    assert basis.eigenvalues[0] == pytest.approx(exact, rel=2e-5)


def test_a_free_plate_has_three_zero_modes(domains):
    basis = basisgen.build(domains / "square.geo", modes=7, neumann="all", **UNIT)
    assert basis.converged and (basis.eigenvalues == 0).sum() == 3
    lame_mode = 2 * np.pi**2 / (2 * 1.3)  # pure shear, free of traction on a square
    assert np.abs(basis.eigenvalues / lame_mode - 1).min() < 1e-6


def test_a_free_solid_has_six(domains):
    basis = basisgen.build(domains / "ball.geo", modes=8, neumann="all", **UNIT)
    assert basis.converged and (basis.eigenvalues == 0).sum() == 6
    twisting = 2.5011326204**2 / (2 * 1.3)  # the first root of j₂(k) = k·j₃(k)
    np.testing.assert_allclose(basis.eigenvalues[6:], twisting, rtol=1e-3)


def test_plane_strain_agrees_with_scikit_fem(domains):
    basis = basisgen.build(domains / "square.geo", modes=4, plane_strain=True, **UNIT)
    space = skfem.Basis(skfem.MeshTri.init_symmetric().refined(3), skfem.ElementVector(skfem.ElementTriP4()))
    stiffness = linear_elasticity(*lame_parameters(1, 0.3)).assemble(space)
    mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(space)
    stiffness, mass = skfem.condense(stiffness, mass, D=space.get_dofs(), expand=False)
    start = np.random.default_rng(0).standard_normal(mass.shape[0])
    peer = np.sort(eigsh(stiffness, 6, mass, sigma=0, v0=start, return_eigenvectors=False))[:4]
    np.testing.assert_allclose(basis.eigenvalues, peer, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"operator": "elasticity"}, "needs its material"),
        (UNIT | {"poisson": 0.5}, "between -1 and 0.5"),
        (UNIT | {"p": 3}, "--p does not apply"),
        ({"young": 1}, "--young does not apply"),
    ],
)
def test_refusals(domains, options, cause):
    with pytest.raises(basisgen.InputError, match=cause):
        basisgen.build(domains / "square.geo", **options)


def test_a_slender_cantilever_bends_like_a_beam(geo):
    beam = geo(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 0.01};'
        'Physical Curve("root") = {4}; Physical Surface(1) = {1};'
    )
    basis = basisgen.build(beam, modes=2, dirichlet="root", **STEEL)
    euler_bernoulli = np.array([1.8751041, 4.6940911]) ** 4 * 200e9 * 0.01**2 / (12 * 8000)
    assert basis.converged
    np.testing.assert_allclose(basis.eigenvalues, euler_bernoulli, rtol=2e-3)
