from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def domains():
    return Path(__file__).parent.parent / "pipelines" / "domains"


@pytest.fixture(scope="session")
def true_errors():
    """Relative errors of a basis's eigenvalues; a zero one's is relative to the largest."""

    def errors(basis, exact):
        exact = np.asarray(exact, dtype=float)
        return np.abs(basis.eigenvalues - exact) / np.where(exact == 0, np.abs(exact).max(), np.abs(exact))

    return errors


@pytest.fixture(scope="session")
def geo(tmp_path_factory):
    """Writes a geometry file and gives its path."""

    def write(text):
        path = tmp_path_factory.mktemp("geo") / "domain.geo"
        path.write_text(text + "\n")
        return path

    return write
