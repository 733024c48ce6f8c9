"""A point that only its type's rounding puts outside the domain is on the boundary."""

import numpy as np
import pytest
import torch

import basisgen
import galerkin


@pytest.mark.parametrize("start", [0, 100.3])
def test_on_a_domain(geo, start):
    strip = geo(f'SetFactory("OpenCASCADE"); Rectangle(1) = {{{start}, 0, 0, 0.3, 0.1}};')
    basis = basisgen.build(strip, neumann="all", modes=2, method="fem")
    exact = np.array([[start + 0.3, 0.05], [start, 0.1], [start + 0.301, 0.05]])
    points, expected = exact.astype(np.float32), basis(exact)
    np.testing.assert_allclose(abs(expected[1]), [np.sqrt(2 / 0.03)] * 2 + [np.nan], rtol=1e-3)
    solution = galerkin.solve(basis, "1", pde="heat", time=2, estimate=False)
    np.testing.assert_allclose(solution(points), [2, 2, np.nan])
    np.testing.assert_allclose(basis.gradient(points), basis.gradient(exact), atol=0.05)
    tensor = torch.tensor(points, requires_grad=True)
    values = basis.to_torch()(tensor)
    for found in (basis(points), basis(tensor.detach()), values.detach(), basis.to_torch()(points)):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert torch.autograd.grad(values[1, :2].sum(), tensor)[0].isfinite().all()
    assert np.isnan(basis(points.astype(float))[:, 1]).all()


def test_on_a_box():
    basis = basisgen.build(box=1, extent=(0, 0.3))
    points = torch.tensor([[0.3], [0.30001]])
    for found in (basis(points.numpy()), basis.to_torch()(points)):
        np.testing.assert_allclose(found, [[0, np.nan]], atol=1e-5)
