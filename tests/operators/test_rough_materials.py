"""Materials whose formulas jump within the drawn regions, or have a pole."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, jv, k0, k1, y0, y1

import basisgen

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error")
OCC = 'SetFactory("OpenCASCADE");\n'


def round_core(radius, c):
    """The unit disk's first eigenvalue, with the coefficient c within the radius and 1 beyond."""

    def mismatch(k):
        outer, slope = (
            bessel(k * radius) * y0(k) - other(k * radius) * j0(k) for bessel, other in ((j0, y0), (j1, y1))
        )
        return c**0.5 * j1(k * radius / c**0.5) * outer - j0(k * radius / c**0.5) * slope

    grid = np.linspace(0.01, 4, 4000)
    first = np.flatnonzero(np.diff(np.sign(mismatch(grid))))[0]
    return brentq(mismatch, grid[first], grid[first + 1]) ** 2


def honest(basis, exact, uncertainty=0):
    errors = np.abs(basis.eigenvalues / exact - 1) - uncertainty
    return (errors < 3 * basis.errors).all() and not (basis.converged and errors.max() > basis.tolerance)


@pytest.mark.parametrize(("radius", "c", "tol"), [(0.3, 0.01, 1e-2), (0.3, 0.01, 1e-3), (0.1, 0.001, 1e-2)])
def test_a_cell_that_a_curved_jump_locks_is_not_taken_for_converged(domains, radius, c, tol):
    coefficient = f"{c} if x^2 + y^2 < {radius}^2 else 1"
    basis = basisgen.build(domains / "disk.geo", modes=1, method="fem", coefficient=coefficient, tol=tol)
    assert honest(basis, round_core(radius, c))
    assert basis.errors[0] < 0.05


def test_a_round_wall_of_potential(domains):
    def mismatch(k):
        decay = np.sqrt(1e5 - k * k)
        return k * j1(0.3 * k) - decay * j0(0.3 * k) * k1(0.3 * decay) / k0(0.3 * decay)

    basis = basisgen.build(
        domains / "disk.geo", modes=1, method="fem", potential="1e5*(x^2 + y^2 > 0.09)", tol=1e-2
    )
    assert basis.converged
    assert honest(basis, brentq(mismatch, 5, 8.01) ** 2)


def test_a_pole_that_is_not_integrable(domains):
    basis = basisgen.build(
        domains / "disk.geo", modes=1, method="fem", potential="0.001/(x^2 + y^2)", tol=1e-3
    )
    assert honest(basis, brentq(lambda k: jv(0.001**0.5, k), 2, 3) ** 2)


@pytest.fixture(scope="module")
def drawn(geo):
    """The unit square's first eigenvalues and their errors, with these rectangles 100 times stiffer."""

    def eigenvalues(*boxes):
        text = "".join(
            f"Rectangle({n}) = {{{x}, {y}, 0, {w}, {h}}};" for n, (x, y, w, h) in enumerate(boxes, 2)
        )
        text += "Rectangle(1) = {0, 0, 0, 1, 1}; BooleanFragments{Surface{:}; Delete;}{}\n"
        text += f'Physical Surface("stiff") = {{2:{len(boxes) + 1}}}; Physical Surface("all") = Surface{{:}};'
        options = {"modes": 3, "method": "fem", "coefficient": ["stiff=100", "1"], "tol": 3e-7}
        basis = basisgen.build(geo(OCC + text), **options)
        assert basis.errors.max() < 1e-6
        return basis.eigenvalues, basis.errors

    return eigenvalues


@pytest.mark.parametrize(
    ("inside", "boxes"),
    [
        ("0.3 < x < 0.6 and 0.2 < y < 0.6", [(0.3, 0.2, 0.3, 0.4)]),
        ("max(abs(x - 0.45)/0.15, abs(y - 0.4)/0.2) < 1", [(0.3, 0.2, 0.3, 0.4)]),
        ("(x - 0.4)*(y - 0.4) > 0", [(0, 0, 0.4, 0.4), (0.4, 0.4, 0.6, 0.6)]),
    ],
)
def test_straight_jumps_that_meet_are_as_good_as_drawn(domains, drawn, inside, boxes):
    exact, uncertainty = drawn(*boxes)
    for tol in 1e-3, 1e-6:
        options = {"modes": 3, "method": "fem", "coefficient": f"100 if {inside} else 1", "tol": tol}
        basis = basisgen.build(domains / "square.geo", **options)
        assert basis.converged
        assert honest(basis, exact, uncertainty)
