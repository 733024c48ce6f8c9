"""Many modes, from a shift among them or by slices."""

import numpy as np
import pytest

import basisgen
from basisgen.fem import slices
from basisgen.numerics.cholesky import _signed_factor
from pipelines import spectra


@pytest.fixture
def answers(monkeypatch):
    """Whether `lowest_if_many` answered, each time that it was asked."""
    own, found = slices.lowest_if_many, []

    def watched(*given):
        found.append((pairs := own(*given)) is not None)
        return pairs

    monkeypatch.setattr(slices, "lowest_if_many", watched)
    return found


@pytest.mark.parametrize("sliced", [False, True])
@pytest.mark.parametrize(
    ("name", "options", "exact"),
    [
        ("square", {}, spectra.box([1, 1], 120)),
        ("disk", {"coefficient": 3, "potential": -500}, 3 * np.array(spectra.disk(120)) - 500),
        ("ball", {"tol": 1e-3}, spectra.ball(60)),
    ],
)
def test_none_is_lost(domains, true_errors, monkeypatch, answers, sliced, name, options, exact):
    if sliced:
        monkeypatch.setattr(slices, "SLICED", 50)
        monkeypatch.setattr(slices, "SLICE", 30)
    basis = basisgen.build(domains / f"{name}.geo", modes=len(exact), method="fem", **options)
    assert answers[-1] and basis.converged
    assert (true_errors(basis, exact) <= 3 * basis.errors + 1e-12).all()
    gram = (basis.values * basis.weights) @ basis.values.T
    np.testing.assert_allclose(gram, np.eye(len(exact)), atol=1e-11)


@pytest.mark.parametrize("sliced", [False, True])
def test_a_cluster_wider_than_the_block_is_whole(geo, true_errors, monkeypatch, sliced):
    monkeypatch.setattr(slices, "SLICED", 50 if sliced else 500)
    squares = geo("""SetFactory("OpenCASCADE");
        For i In {0:15}
          Rectangle(1 + i) = {2*i, 0, 0, 1, 1};
        EndFor""")
    basis = basisgen.build(squares, modes=96, method="fem", tol=1e-4)
    assert true_errors(basis, np.repeat(spectra.box([1, 1], 6), 16)).max() < 1e-4


def test_the_error_of_an_eigenvalue_shown_as_zero_covers_it(domains, answers):
    basis = basisgen.build(domains / "square.geo", modes=60, method="fem", potential=1.5e-7 - 2 * np.pi**2)
    assert answers[-1] and basis.eigenvalues[0] == 0
    assert basis.errors[0] * basis.eigenvalues[-1] > 0.99 * 1.5e-7


@pytest.mark.parametrize("size", [1, 2, 7, 250])
def test_a_signed_factor_pivots_past_a_zero_diagonal(size):
    matrix = np.random.default_rng(size).standard_normal((size, size))
    matrix += matrix.T - 2 * np.diag(matrix.diagonal()) * (size > 1)
    inverse, signs = _signed_factor(matrix)
    np.testing.assert_allclose(inverse @ matrix @ inverse.T, np.diag(signs), atol=1e-10)
    assert (signs < 0).sum() == (np.linalg.eigvalsh(matrix) < 0).sum()
