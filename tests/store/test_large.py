import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import basisgen
from basisgen.store import reading
from basisgen.support.errors import DamageError

ON_RULE = ("points", "weights", "density", "values", "gradients")


@pytest.fixture
def large(monkeypatch, memory):
    monkeypatch.setattr(reading, "LARGE", 0)


def flip(path):
    content = Path(path).read_bytes()
    Path(path).write_bytes(bytes([content[0] ^ 1]) + content[1:])


def assert_same(found, basis):
    for name in ON_RULE:
        expected = getattr(basis, name)
        np.testing.assert_allclose(getattr(found, name), expected, rtol=0, atol=1e-11 * abs(expected).max())


@pytest.mark.parametrize("path", ["a.zarr", "memory://a.zarr"])
def test_the_arrays_are_read_when_first_used(square, large, path, monkeypatch):
    square.save(path)
    read, original = [], reading._values
    monkeypatch.setattr(reading, "_values", lambda *given: read.append(given[1]) or original(*given))
    basis = basisgen.load(path)
    basis.summary(), basis([[0.5, 0.5]])
    assert not {"points", "values", "gradients"} & set(read)
    basis.project("x")
    np.testing.assert_array_equal(basis.values, square.values, strict=True)
    assert read.count("values") == 1 and "gradients" not in read


def test_damage_is_found_on_use_and_by_verify_and_a_gap_at_once(square, large):
    square.save("a.zarr")
    flip("a.zarr/galerkin/envelope/c/0")
    assert "galerkin/envelope" in basisgen.verify("a.zarr").faults[0]
    flip("a.zarr/values/c/0/0")
    basis = basisgen.load("a.zarr")
    with pytest.raises(DamageError, match="'values' fails its checksum"):
        basis.reconstruct(np.ones(4))
    Path("a.zarr/gradients/c/0/0/0").unlink()
    with pytest.raises(DamageError, match="gradients/c/0/0/0 is missing"):
        basisgen.load("a.zarr")


def test_a_small_store_is_checked_whole(square, memory):
    square.save("a.zarr")
    flip("a.zarr/gradients/c/0/0/0")
    with pytest.raises(DamageError, match="gradients"):
        basisgen.load("a.zarr")


@pytest.mark.parametrize("path", ["a.zarr", "memory://a.zarr"])
@pytest.mark.parametrize("fate", ["replaced", "rewritten", "compacted", "deleted"])
def test_a_store_that_changes_meanwhile_gives_the_right_values(square, large, memory, path, fate):
    square.save(path)
    basis = basisgen.load(path)
    if fate == "deleted":
        shutil.rmtree("a.zarr", ignore_errors=True)
        memory.store.clear()
    elif fate == "replaced":
        replace(square, values=-square.values, gradients=-square.gradients).save(path, force=True)
    else:
        basisgen.load(path).save(path, force=True, compact=fate == "compacted")
    assert_same(basis, square)


def test_a_large_store_suggests_compact(run, domains, large):
    build = f"basisgen build {domains}/interval.geo --method fem --modes 3 --force --json"
    status, _, err = run(build)
    assert status == 0 and "--compact" in err and err.count("\n") == 1
    assert run(f"{build} --compact")[::2] == (0, "")


@pytest.mark.parametrize("method", ["fem", "auto"])
def test_a_compact_store_is_small_and_loses_nothing(domains, memory, method):
    basis, sizes = basisgen.build(domains / "semicircle.geo", modes=150, method=method), []
    for compact in (False, True):
        basis.save("a.zarr", force=True, compact=compact)
        sizes.append(sum(path.stat().st_size for path in Path("a.zarr").rglob("*") if path.is_file()))
    assert sizes[1] <= 0.15 * sizes[0]
    assert_same(basisgen.load("a.zarr"), basis)


@pytest.mark.parametrize("method", ["fem", "block"])
def test_the_masses_of_a_large_store_need_no_network(domains, large, monkeypatch, method):
    material = {"operator": "elasticity", "young": 1, "poisson": 0.3}
    basis = basisgen.build(domains / "square.geo", modes=3, method=method, tol=1e-3, **material)
    basis.save("a.zarr")
    monkeypatch.setattr("basisgen.solvers.modes.evaluate_modes", None)
    np.testing.assert_allclose(basisgen.load("a.zarr").participation, basis.participation, atol=1e-12)
