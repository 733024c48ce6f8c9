"""Spots of a potential that no sample meets."""

import pytest

import basisgen

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error")


def test_separable_finds_a_well_between_its_probes():
    """It binds as a delta function of strength 200 does."""
    basis = basisgen.build(box=1, potential="-1e8*(abs(x - 0.371) < 1e-6)", tol=0.1)
    assert abs(basis.eigenvalues[0] / -9998.667 - 1) < 3 * basis.errors[0] + 1e-7 < 1


@pytest.mark.parametrize("dimension", [3, 8])
def test_monte_carlo_owns_up_to_a_well_that_it_cannot_sample(dimension):
    square = " + ".join(f"(x{axis} - 0.4{axis})^2" for axis in range(1, dimension + 1))
    with pytest.warns(basisgen.BasisWarning, match=r"spot near \(0\.4"):
        basis = basisgen.build(
            box=dimension, method="monte-carlo", potential=f"-1e8*({square} < 4e-6)", max_time=0.3
        )
    assert basis.errors[0] > 1
