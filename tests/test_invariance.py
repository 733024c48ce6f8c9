"""Eigenvalues do not depend on where a shape is, how it is turned or which unit measures it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import basisgen

FEW = settings(max_examples=4, deadline=None, derandomize=True, database=None)


def random_polygon(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(4, 8)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
    return rng.uniform(0.4, 1, count)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def eigenvalues(geo, corners):
    count = len(corners)
    lines = [f"Point({i + 1}) = {{{x!r}, {y!r}, 0}};" for i, (x, y) in enumerate(corners.tolist())]
    lines += [f"Line({i + 1}) = {{{i + 1}, {(i + 1) % count + 1}}};" for i in range(count)]
    lines += [f"Curve Loop(1) = {{1:{count}}};", "Plane Surface(1) = {1};"]
    basis = basisgen.build(geo("\n".join(lines)), modes=4)
    assert basis.converged
    return basis.eigenvalues


@FEW
@given(
    seed=st.integers(0, 1000),
    angle=st.floats(0.1, 6.2),
    mirror=st.sampled_from([-1, 1]),
    shift=st.tuples(st.floats(-1e4, 1e4), st.floats(-1e4, 1e4)),
)
def test_moving_turning_and_mirroring(geo, seed, angle, mirror, shift):
    corners = random_polygon(seed)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    moved = corners * [mirror, 1] @ turn + shift
    np.testing.assert_allclose(eigenvalues(geo, moved), eigenvalues(geo, corners), rtol=2e-6)


@pytest.mark.parametrize("length", [1e-6, 1e-3, 1e3, 1e6])
def test_scaling(geo, length):
    corners = random_polygon(7)
    np.testing.assert_allclose(
        eigenvalues(geo, corners * length) * length**2, eigenvalues(geo, corners), rtol=2e-6
    )
