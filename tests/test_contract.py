"""What every basis promises, for each operator with each solver that takes it."""

import numpy as np
import pytest
import xarray

import basisgen
from pipelines import spectra

pytestmark = pytest.mark.filterwarnings("ignore::basisgen.BasisWarning")

P_ROD = 2 * (2 * np.pi / (3 * np.sin(np.pi / 3))) ** 3
# The domain, the options, and the first eigenvalues.
PROBLEMS = {
    "laplace": ("semicircle", {}, spectra.semicircle(3)),
    "materials": (
        "square",
        {"coefficient": 3, "density": 2, "potential": -80},
        1.5 * spectra.box([1, 1], 3) - 40,
    ),
    "free": ("square", {"neumann": "all"}, spectra.box([1, 1], 3, free=True)),
    "vector-laplace": ("square", {"operator": "vector-laplace"}, np.repeat(spectra.box([1, 1], 2), 2)[:3]),
    "elasticity": (
        "tapered_membrane",
        {"operator": "elasticity", "young": 200e9, "poisson": 0.3, "density": 8000, "dirichlet": "root"},
        (2 * np.pi * np.array(spectra.TAPERED_MEMBRANE_HERTZ[:3])) ** 2,
    ),
    "robin": ("disk", {"robin": {"all": 1}}, [1.5769927308, 5.7831859629, 5.7831859629]),
    "tensor": ("square", {"coefficient": "[[2, 0], [0, 1]]"}, np.pi**2 * np.array([3, 6, 9])),
    "stiffness": (
        "square",
        {"operator": "elasticity", "stiffness": np.diag([1, 2, 3]), "hold": {"all": "normal"}},
        np.pi**2 * np.array([1, 1.4586187349, 2]),
    ),
    "plate": (
        "square",
        {"operator": "plate", "young": 1092, "poisson": 0.3, "thickness": 0.1, "hold": {"all": "z,tangent"}},
        spectra.supported_plate(0.1, 3),
    ),
    "hold": (
        "square",
        {"operator": "elasticity", "young": 1, "poisson": 0, "hold": "all=normal"},
        [np.pi**2] * 3,
    ),
    "periodic": ("unit_cell", {"periodic": ["left=right", "bottom=top"]}, [0, *[4 * np.pi**2] * 2]),
    "p-laplace": ("interval", {"p": 3}, [P_ROD, 8 * P_ROD]),
}
RICHER = {"robin", "hold", "periodic", "tensor", "stiffness", "plate"}  # than `sequential` takes
PAIRS = [
    (name, method)
    for name in PROBLEMS
    for method in ("block", "sequential", "fem")
    if (name, method) != ("p-laplace", "fem") and not (method == "sequential" and name in RICHER)
]


@pytest.fixture(scope="module", params=PAIRS, ids="-".join)
def case(request, domains):
    name, method = request.param
    domain, options, exact = PROBLEMS[name]
    settings = {"max_epochs": 150} if method == "sequential" else None
    path = domains / f"{domain}.geo"
    return basisgen.build(path, modes=len(exact), method=method, settings=settings, **options), exact


def by_component(array, rank):
    return array if array.ndim == rank else np.expand_dims(array, 2)


def test_ordered_and_orthonormal(case):
    basis, _ = case
    values = by_component(basis.values, 3)
    masses = [0.1, 0.1**3 / 12, 0.1**3 / 12] if "thickness" in basis.summary()["problem"] else 1
    gram = np.einsum("ipc,jpc,p->ij", values * masses, values, basis.weights * basis.density)
    np.testing.assert_allclose(gram, np.eye(len(basis)), atol=1e-10)
    assert (np.diff(basis.eigenvalues) >= 0).all()


def test_estimates_are_honest(case, true_errors):
    basis, exact = case
    assert np.isfinite(basis.errors).all()
    assert (true_errors(basis, exact) <= 10 * basis.errors + 5e-8).all()
    assert basis.converged == (basis.errors <= basis.tolerance).all()
    assert basis.converged or basis.method == "sequential"


def test_evaluation_agrees_with_the_arrays(case):
    basis, _ = case
    some = slice(None, None, max(1, len(basis.points) // 50))
    for found, stored in (
        (basis(basis.points[some]), basis.values),
        (basis.gradient(basis.points[some]), basis.gradients),
    ):
        np.testing.assert_allclose(found, stored[:, some], atol=1e-6 * np.abs(stored).max())
    assert np.isnan(basis(basis.points.max(axis=0, keepdims=True) + 1)).all()


def test_gradients_are_derivatives(case):
    basis, _ = case
    point = basis.points[[basis.weights.argmax()]]
    for axis, step in enumerate(1e-5 * np.eye(point.shape[1])):
        slope = (basis(point + step) - basis(point - step)) / 2e-5
        np.testing.assert_allclose(
            slope, basis.gradient(point)[..., axis], atol=1e-4 * np.abs(basis.gradients).max()
        )


def test_the_store_gives_it_back(case, tmp_path):
    basis, _ = case
    basis.save(tmp_path / "basis.zarr")
    loaded = basisgen.load(tmp_path / "basis.zarr")
    assert loaded.summary()["eigenvalues"] == basis.summary()["eigenvalues"]
    np.testing.assert_array_equal(loaded(basis.points[:5]), basis(basis.points[:5]))
    with xarray.open_zarr(tmp_path / "basis.zarr") as dataset:
        np.testing.assert_array_equal(dataset["values"], basis.values)
        assert dataset["values"].dims[:2] == ("mode", "point")
