import numpy as np
import pytest

import basisgen
from basisgen.mesh.quadrature import quadrature


@pytest.fixture(scope="session")
def spectrum(true_errors):
    """Asserts a file's first eigenvalues, and that their estimates are honest."""

    def check(path, exact, tol=1e-6, method="fem", **keywords):
        basis = basisgen.build(path, modes=len(exact), tol=tol, method=method, **keywords)
        errors = true_errors(basis, exact)
        assert errors.max() < 2 * tol
        assert (errors <= 10 * basis.errors + 1e-11).all()
        return basis

    return check


@pytest.fixture(scope="session")
def measure():
    return lambda mesh: quadrature(mesh, mesh.dimension * mesh.order + 2).weights.sum()


@pytest.fixture(scope="session")
def polygon():
    """The script of a polygon, whose sides are numbered from 1."""

    def script(points):
        points, count = np.pad(points, ((0, 0), (0, 3 - len(points[0])))).astype(float).tolist(), len(points)
        lines = [f"Point({i}) = {{{x!r}, {y!r}, {z!r}}};" for i, (x, y, z) in enumerate(points, 1)]
        lines += [f"Line({i}) = {{{i}, {i % count + 1}}};" for i in range(1, count + 1)]
        return "\n".join([*lines, f"Curve Loop(1) = {{1:{count}}};", "Plane Surface(1) = {1};\n"])

    return script


@pytest.fixture(scope="session")
def rectangle(polygon):
    """2 by 1, with its sides in the order bottom, right, top, left."""
    return polygon([(0, 0), (2, 0), (2, 1), (0, 1)])
