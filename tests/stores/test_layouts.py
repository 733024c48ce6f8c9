"""Stores with format 1's optional groups, as they were first written. Never write them again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import basisgen


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    shutil.unpack_archive(
        Path(__file__).with_name("layouts-1.tar.gz"), target := tmp_path_factory.mktemp("old")
    )
    return target


def test_a_subspace_gives_the_numbers_that_it_gave(folder):
    family = basisgen.load(folder / "subspace.zarr")
    assert family.eigenvalues_at(w=1.3) == pytest.approx([6.61244639], rel=1e-8)
    assert basisgen.verify(family).ok


def test_a_compact_band(folder):
    basis = basisgen.load(folder / "band.zarr")
    assert basis.first == 3 and basis.eigenvalues == pytest.approx(np.pi**2 * np.array([9, 16]), rel=1e-4)
    assert basisgen.verify(basis).ok
