import meshio
import numpy as np
import pytest
import skfem
import xarray
from skfem.helpers import dot, grad

import basisgen
import galerkin
from basisgen import BasisWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:The estimated truncation error")


@pytest.fixture(scope="module")
def peer():
    """scikit-fem's quartic elements on the semicircle, with quadratic arcs."""
    straight = skfem.MeshTri1(
        np.array([[0.0, 1, 0, -1], [0, 0, 1, 0]]), np.array([[0, 1, 2], [0, 2, 3]]).T
    ).refined(4)
    mesh = skfem.MeshTri2.from_mesh(straight)
    x, y = mesh.doflocs
    points = mesh.doflocs * (np.abs(x) + y) / np.maximum(np.hypot(x, y), 1e-300)
    basis = skfem.Basis(skfem.MeshTri2(points, mesh.t), skfem.ElementTriP4(), intorder=10)

    def error_of(solution, source, coefficient=lambda x, y: 1):
        stiffness = skfem.BilinearForm(lambda u, v, w: coefficient(*w.x) * dot(grad(u), grad(v))).assemble(
            basis
        )
        load = skfem.LinearForm(lambda v, w: source(*w.x) * v).assemble(basis)
        truth = np.asarray(
            basis.interpolate(skfem.solve(*skfem.condense(stiffness, load, D=basis.get_dofs())))
        )
        ours = solution(np.asarray(basis.global_coordinates()).reshape(2, -1).T).reshape(truth.shape)
        return np.sqrt(((ours - truth) ** 2 * basis.dx).sum() / (truth**2 * basis.dx).sum())

    return error_of


def test_a_variable_coefficient_agrees_with_scikit_fem(built, peer):
    solution = galerkin.solve(built("semicircle", 100), "1 + x", coefficient="2 + sin(3*x)*y")
    error = peer(solution, lambda x, y: 1 + x, lambda x, y: 2 + np.sin(3 * x) * y)
    assert error < 5e-3
    assert solution.error == pytest.approx(error, rel=0.02)


def test_the_static_correction_cuts_the_error_a_hundredfold(semicircle, peer):
    plain, corrected = (
        galerkin.solve(semicircle, "exp(x + y)", static_correction=on) for on in (False, True)
    )
    errors = [peer(solution, lambda x, y: np.exp(x + y)) for solution in (plain, corrected)]
    assert errors[0] > 100 * errors[1]
    assert [plain.error, corrected.error] == pytest.approx(errors, rel=0.3)
    assert corrected.coefficients == pytest.approx(plain.coefficients, abs=1e-7)


@pytest.mark.parametrize(
    "form",
    [
        lambda basis: lambda points: np.exp(points[:, 0]) * points[:, 1],
        lambda basis: lambda x, y: np.exp(x) * y,
        lambda basis: np.exp(basis.points[:, 0]) * basis.points[:, 1],
        lambda basis: (np.exp(basis.points[:, 0]) * basis.points[:, 1]).tolist(),
        lambda basis: {"plate": "exp(x)*y"},
    ],
)
def test_every_form_of_a_source_gives_the_same_solution(semicircle, form):
    expected, found = (galerkin.solve(semicircle, source) for source in ("exp(x)*y", form(semicircle)))
    assert found.coefficients == pytest.approx(expected.coefficients, abs=1e-10)
    assert found.error == pytest.approx(expected.error, rel=1e-4)


def test_a_callable_may_take_the_time(built):
    rod, options = built("rod", 40), {"pde": "heat", "time": 0.3, "estimate": False}
    expected = galerkin.solve(rod, "sin(x - 4*t)", boundary="left=t", **options)
    found = galerkin.solve(rod, lambda x, t: np.sin(x - 4 * t), boundary={"left": lambda x, t: t}, **options)
    assert found.coefficients == pytest.approx(expected.coefficients, abs=1e-9)
    assert found([0.0, 1.0]) == pytest.approx([0.3, 0], abs=1e-12)


def test_data_that_change_too_quickly_warn(built):
    with pytest.warns(BasisWarning, match="too quickly in time"):
        assert not galerkin.solve(built("rod", 40), lambda x, t: np.sin(1e6 * t), time=1).converged


def test_a_source_too_small_to_find_warns(semicircle):
    with pytest.warns(BasisWarning, match="zero at every point tried"):
        galerkin.solve(semicircle, lambda x, y: np.hypot(x - 0.3, y - 0.4) < 1e-7)


def test_the_same_source_as_an_expression_is_found(semicircle):
    solution = galerkin.solve(semicircle, "hypot(x - 0.3, y - 0.4) < 1e-7", estimate=False)
    exact = np.pi * 1e-14 * semicircle([[0.3, 0.4]]).ravel()[0] / semicircle.eigenvalues[0]
    assert solution.coefficients[0] == pytest.approx(exact, rel=1e-3, abs=0)


def test_a_solution_can_start_the_next_step(built):
    rod = built("rod", 40)
    half = galerkin.solve(rod, initial="x*(1 - x)", time=0.01)
    whole = galerkin.solve(rod, initial="x*(1 - x)", time=0.02)
    for initial in (half, half.values):
        step = galerkin.solve(rod, initial=initial, time=0.01)
        assert step.coefficients == pytest.approx(whole.coefficients, abs=1e-9)


def test_probes_of_a_network_basis_match_the_stored_values(built):
    basis = built("semicircle", 6, method="block", tol=1e-4)
    solution = galerkin.solve(basis, "-4", boundary="x^2 + y^2", static_correction=True, modes=4)
    assert solution(basis.points[::50]) == pytest.approx(solution.values[::50], abs=1e-8)
    assert solution.gradient([[0.2, 0.5]])[0] == pytest.approx([0.4, 1], abs=1e-3)
    assert np.isnan(solution([[0, -1]])).all()


def test_a_warning_asks_for_more_modes_only_when_they_are_needed(semicircle, recwarn):
    assert galerkin.solve(semicircle, "1", static_correction=True).converged
    assert galerkin.solve(semicircle, "1", tol=0.1).converged
    assert galerkin.solve(semicircle, "1", estimate=False).error is None
    assert galerkin.solve(semicircle, "0").error == 0
    assert galerkin.solve(semicircle, "0", p=3).error == 0
    assert not recwarn.list
    with pytest.warns(BasisWarning, match=r"Use more modes \(the basis has 15\), or add --static-correction"):
        assert not galerkin.solve(semicircle, "1", modes=3).converged


def test_a_solution_is_stored_exported_and_drawn(built, tmp_path):
    solution = galerkin.solve(built("plate", 30), boundary="x*y")
    solution.save(tmp_path / "u.zarr")
    data = xarray.open_zarr(tmp_path / "u.zarr")
    assert data["values"].values == pytest.approx(data.points.values.prod(axis=1), abs=1e-9)
    assert (data.attrs["pde"], data.attrs["boundary"]) == ("poisson", "x*y")
    with pytest.raises(basisgen.StoreError, match="--force"):
        solution.save(tmp_path / "u.zarr")
    solution.export(tmp_path / "u.vtu")
    grid = meshio.read(tmp_path / "u.vtu")
    assert grid.point_data["u"] == pytest.approx(grid.points[:, 0] * grid.points[:, 1], abs=1e-9)
    assert "poisson" in solution.plot(tmp_path / "u.png").axes[0].get_title()
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to solve"),
        ({"source": "__import__('os')"}, "not a function"),
        ({"source": "q*x"}, "Unknown name 'q' in --source"),
        ({"source": "t"}, "cannot depend on t here.*--time"),
        ({"source": lambda x, y, s: s, "time": 1}, "named t"),
        ({"source": "1", "coefficient": lambda x, y: x}, "not a function or an array"),
        ({"source": "e^x"}, r"as exp\(a\)"),
        ({"source": "1", "time": 1e308}, "steady equation"),
        ({"source": "1", "coefficient": "1e308"}, "overflows"),
        ({"source": "1", "p": 1.0005}, "did not converge"),
        ({"source": "sqrt(x)"}, "not finite at the point"),
        ({"source": "1, 2"}, "2 component"),
        ({"source": np.ones(7)}, r"shape \(7,\)"),
        ({"source": lambda points: points}, "shape"),
        ({"source": lambda points: 1j * points[:, 0]}, "real numbers"),
        ({"source": "1", "modes": 16}, "the basis has 15"),
        ({"source": "1", "modes": 0}, "at least 1"),
        ({"source": "1", "pde": "stokes"}, "Choose from poisson"),
        ({"source": "1", "pde": "elasticity"}, "--operator elasticity"),
        ({"source": "1", "pde": "helmholtz"}, "--wavenumber K"),
        ({"source": "1", "pde": "p-laplace"}, "--p P"),
        ({"source": "1", "p": 1}, "above 1"),
        ({"source": "1", "pde": "poisson", "p": 3}, "--p does not apply"),
        ({"source": "1", "coefficient": "x"}, "must be positive"),
        ({"source": "1", "tol": 0}, "--tol"),
        ({"initial": "1"}, "--time T"),
        ({"initial": "1", "time": -1}, "0 or more"),
        ({"velocity": "1", "time": 1, "pde": "heat"}, "goes with wave"),
        ({"boundary": "rim=1"}, "no boundary group 'rim'.*arc"),
        ({"boundary": ["arc=1", "arc=2"]}, "two values"),
        ({"boundary": "arc=t"}, "steady"),
    ],
)
def test_bad_input_is_refused_by_name(semicircle, options, message):
    with pytest.raises(InputError, match=message):
        galerkin.solve(semicircle, **options)


def test_a_value_on_a_free_boundary_is_refused(built):
    with pytest.raises(InputError, match=r"leaves free.*--dirichlet left.*flux"):
        galerkin.solve(built("rod", 40, neumann="all"), boundary="left=1")


def test_a_tilted_plate_takes_vectors_in_space_and_names_its_axes(built):
    basis = built("tilted", 6, operator="elasticity", young=1, poisson=0.3)
    solution = galerkin.solve(basis, "2, 1, sqrt(3)")
    own = np.array(solution.summary()["component_axes"]) @ [2, 1, 3**0.5]
    assert np.linalg.norm(own) == pytest.approx(8**0.5)
    assert solution.values == pytest.approx(galerkin.solve(basis, own).values, abs=1e-12)
    with pytest.raises(InputError, match="along the plate's normal"):
        galerkin.solve(basis, "0, 0, -9.81")


def test_boundary_values_that_jump_warn_but_rounding_does_not(semicircle, recwarn):
    galerkin.solve(semicircle, "8*y", boundary="y*(1 - x^2 - y^2)", estimate=False)
    assert not recwarn
    with pytest.warns(BasisWarning, match="--boundary jumps"):
        galerkin.solve(semicircle, boundary="arc=1", estimate=False)


@pytest.mark.parametrize("option", ["envelope", "solution"])
def test_a_manufactured_solution_may_have_a_kink_but_no_jump(semicircle, option):
    assert (
        galerkin.sample(semicircle, 5, **{option: "y*(1 - x^2 - y^2)*where(x > 0.3, 0.7 + x, 1)"}).mean < 0.1
    )
    with pytest.raises(InputError, match="jumps"):
        galerkin.sample(semicircle, 5, **{option: "y*(1 - x^2 - y^2)*where(x > 0.3, 2, 1)"})


def test_a_point_far_outside_has_no_value(semicircle):
    assert np.isnan(semicircle([[1e300, 0], [0, 0.5]])[0]).tolist() == [True, False]


def test_a_thickness_named_t_is_not_taken_for_the_time_in_silence(geo):
    rod = geo("t = 2; Point(1) = {0, 0, 0}; Point(2) = {t, 0, 0}; Line(1) = {1, 2};")
    basis = basisgen.build(rod, modes=3, method="fem")
    with pytest.warns(BasisWarning, match="not the time but the basis's variable t = 2"):
        steady = galerkin.solve(basis, source="sin(pi*x/t)")
    assert steady([[1.0]])[0] == pytest.approx(4 / np.pi**2, rel=1e-4)
    with pytest.warns(BasisWarning, match="is the time, not the basis's variable"):
        galerkin.solve(basis, source="t*sin(pi*x/2)", time=1)
