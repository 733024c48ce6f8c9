import numpy as np
import pytest

import basisgen


@pytest.fixture(scope="session")
def annuli(domains):
    return basisgen.build(domains / "annulus.geo", modes=9, param={"a": (0.25, 0.5)})


@pytest.fixture(scope="session")
def check():
    """Asserts that a family is within its tolerance and honest: `exact` is (value, mode)."""

    def check(family, exact, **values):
        exact = np.asarray(exact, dtype=float)
        scales = np.where(exact == 0, np.abs(exact).max(axis=-1, keepdims=True), np.abs(exact))
        errors = np.abs(family.eigenvalues_at(values) - exact) / scales
        assert family.converged
        assert errors.max() <= family.tolerance
        assert (errors <= 10 * family.errors + 1e-12).all()

    return check
