from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from basisgen.cad.session import QUIET, Session, options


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


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Has gmsh run a script and save the result under this name."""

    def save(text, name):
        folder = tmp_path_factory.mktemp("saved")
        (folder / "source.geo").write_text(text + "\n")
        with closing(Session(name, folder, folder)) as session:
            session.batch([*options(QUIET), ("open", "source.geo"), ("write", name)])
            assert not session.errors
        (folder / "source.geo").unlink()
        return folder / name

    return save
