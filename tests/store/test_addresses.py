import itertools
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray

import basisgen
from basisgen import store
from basisgen.store import Record, layout
from basisgen.store.places import Remote
from basisgen.support.errors import BasisWarning, DamageError, StoreError

ADDRESS = "memory://x.zarr"


class Killed(BaseException):
    pass


def record(seed, kind="basis"):
    """Each seed has shapes and a key of its own."""
    random = np.random.default_rng(seed)
    arrays = {
        "values": (("mode", "point"), random.normal(size=(2, 5 + seed))),
        f"group_{seed}/shift": ((), np.array(seed + 0.5)),
        "none": (("facet",), np.empty(0)),
    }
    return Record(arrays, {"kind": kind, "seed": seed})


def held(address=ADDRESS):
    """The seed of the record there, which we and xarray must both find whole."""
    found = store.read(address)
    expected = record(found.attributes["seed"])
    assert list(found.arrays) == list(expected.arrays)
    for key, (_, array) in expected.arrays.items():
        np.testing.assert_array_equal(found.arrays[key][1], array, strict=True)
    np.testing.assert_array_equal(xarray.open_zarr(address)["values"], expected.arrays["values"][1])
    return found.attributes["seed"]


def contents(memory):
    return {key: file.getvalue() for key, file in memory.store.items()}


def write_until(memory, seed, step, fault):
    """From that step on, no change gets through. Whether the write returned, and whether it met the fault."""
    steps, returned = itertools.count(), False

    def guarded(original):
        def change(*arguments, **options):
            if next(steps) >= step:
                raise fault
            return original(*arguments, **options)

        return change

    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(action="ignore", category=BasisWarning),
    ):
        for name in ("pipe_file", "rm_file"):
            patch.setattr(type(memory), name, guarded(getattr(type(memory), name)))
        try:
            store.write(ADDRESS, record(seed), force=True)
            returned = True
        except (StoreError, Killed):
            pass
    return returned, next(steps) > step


@pytest.mark.parametrize("fault", [ConnectionResetError, Killed])
@pytest.mark.parametrize("earlier", [0, 1, 2], ids=["nothing there", "a first store", "a replaced store"])
def test_a_write_that_fails_at_any_step_leaves_a_whole_store(memory, monkeypatch, fault, earlier):
    monkeypatch.setattr(layout, "_CHUNK_BYTES", 80)
    for _ in range(earlier):
        store.write(ADDRESS, record(0), force=True)
    before, seen = contents(memory), []
    for step in itertools.count():
        memory.store.clear()
        memory.pipe(before)
        returned, met = write_until(memory, 1, step, fault)
        if earlier or memory.exists("/x.zarr/zarr.json"):
            seen.append(held())
        else:
            with pytest.raises(StoreError, match="no store at"):
                store.read(ADDRESS)
            store.check_target(ADDRESS)
            seen.append(0)
        assert seen[-1] == returned or fault is Killed
        store.write(ADDRESS, record(2), force=True)
        assert held() == 2
        assert len(memory.store) == 9  # six documents and three chunks: it has cleared up
        if not met:
            break
    assert seen == sorted(seen) and seen.count(0) > 5 and seen.count(1) > 5


def test_a_failed_write_after_one_that_did_not_clear_up(memory):
    store.write(ADDRESS, record(0))
    write_until(memory, 1, 6, Killed)
    assert held() == 1 and json.loads(memory.cat("/x.zarr/values/zarr.json"))["shape"] == [2, 5]
    before = contents(memory)
    for step in itertools.count():
        memory.store.clear()
        memory.pipe(before)
        returned, met = write_until(memory, 2, step, OSError)
        assert held() == 1 + returned
        if not met:
            break


def test_a_writer_stops_when_another_has_begun(memory, monkeypatch):
    store.write(ADDRESS, record(0))
    put = Remote.put

    def overtaken(place, key, content):
        put(place, key, content)
        if key.startswith("values/"):
            monkeypatch.setattr(Remote, "put", put)
            store.write(ADDRESS, record(2), force=True)

    monkeypatch.setattr(Remote, "put", overtaken)
    with pytest.raises(StoreError, match="Another process"):
        store.write(ADDRESS, record(1), force=True)
    assert held() == 2


def test_a_reader_follows_a_store_that_is_replaced_under_it(memory, monkeypatch):
    store.write(ADDRESS, record(0))
    get = Remote.get

    def overtaken(place, key):
        if key.startswith("values/c"):
            monkeypatch.setattr(Remote, "get", get)
            store.write(ADDRESS, record(1), force=True)
        return get(place, key)

    monkeypatch.setattr(Remote, "get", overtaken)
    assert held() == 1


def test_force_has_the_same_rules(memory):
    store.write(ADDRESS, record(0))
    store.write("memory://kept.zarr", record(0))
    memory.pipe({"/kept.zarr/values/notes": b"mine", "/folder/thesis.tex": b"years", "/x.zarr2": b"near"})
    before = contents(memory)
    for address, kind, force, reason in [
        (ADDRESS, "basis", False, "--force"),
        (ADDRESS, "samples", True, "another kind"),
        ("memory://kept.zarr", "basis", True, "values/notes"),
        ("memory://folder", "basis", True, "not a basisgen store"),
        ("memory://folder/thesis.tex", "basis", True, "not a basisgen store"),
        ("memory://", "basis", True, "names no bucket"),
        ("nonsense://x", "basis", True, "not known"),
        ("simplecache::" + ADDRESS, "basis", True, "chain"),
        (Path(ADDRESS), "basis", True, "lost a slash"),
    ]:
        with pytest.raises(StoreError, match=reason):
            store.write(address, record(1, kind), force)
    assert contents(memory) == before and not os.listdir()


@pytest.mark.parametrize("key", ["values/0.0", "values/zarr.json", "zarr.json"])
@pytest.mark.parametrize("state", ["damaged", "incomplete"])
def test_damage_is_refused_and_the_store_can_be_rebuilt(memory, key, state):
    for seed in (0, 1):
        store.write(ADDRESS, record(seed), force=True)
    content = memory.cat(path := f"/x.zarr/{key}")
    memory.rm(path) if state == "incomplete" else memory.pipe(path, bytes([content[0] ^ 1]) + content[1:])
    with pytest.raises(DamageError, match=state):
        store.read(ADDRESS)
    store.write(ADDRESS, record(2), force=True)
    assert held() == 2


def test_a_copy_on_disk_is_a_store(memory, tmp_path):
    for seed in (0, 1):
        store.write(ADDRESS, record(seed), force=True)
    memory.get("/x.zarr", "copy.zarr", recursive=True)
    assert held("copy.zarr") == 1
    store.write(f"file://{tmp_path}/copy.zarr", record(2), force=True)
    assert held("copy.zarr") == 2 and Path("copy.zarr/values/c/0/0").exists()


def test_the_commands_take_addresses(run, domains, memory):
    build = f"basisgen build {domains}/square.geo --method fem --modes 3"
    for line in [
        f"{build} -o {ADDRESS}",
        f"{build} -o {ADDRESS}/ --force",
        f"basisgen info {ADDRESS}",
        f"basisgen verify {ADDRESS}",
        f"basisgen export {ADDRESS}",
        f"basisgen plot {ADDRESS} --kind spectrum",
        f"basisgen compare {ADDRESS} {ADDRESS}",
        f"galerkin solve {ADDRESS} --source 1 -o memory://u.zarr",
        f"galerkin solve {ADDRESS} --source a --samples 20 --random a=1:2 -o memory://random.zarr",
        f"galerkin solve {ADDRESS} --samples 20 -o memory://samples.zarr",
    ]:
        assert run(line)[0] == 0, line
    assert "holds this run already" in run(line)[2]
    assert "only a store" in run(f"basisgen export {ADDRESS} -o memory://modes.vtu")[2]
    assert sorted(os.listdir()) == ["cache", "modes.vtu", "spectrum.png"] and not os.listdir("cache/basisgen")
    basisgen.load(ADDRESS).save("local.zarr")
    xarray.testing.assert_identical(xarray.open_zarr(ADDRESS), xarray.open_zarr("local.zarr"))
    assert xarray.open_zarr("memory://samples.zarr")["errors"].size == 20


def test_a_family_at_an_address_and_its_compact_members(run, domains):
    family = f"{domains}/interval.geo --method fem --modes 2 --coefficient c --param c=1:2"
    assert run(f"basisgen build {family} -o {ADDRESS}")[0] == run(f"basisgen stats {ADDRESS}")[0] == 0
    for command in (f"eval {ADDRESS} --at c=1.5", f"tune {ADDRESS} --target 1=15"):
        assert "go with -o" in run(f"basisgen {command} --compact")[2]
        for option in ("--compact", "--no-compact"):
            assert run(f"basisgen {command} -o memory://one.zarr --force {option}")[0] == 0
            assert ("values" in xarray.open_zarr("memory://one.zarr")) == (option == "--no-compact")


def test_a_path_needs_no_s3fs_and_an_address_names_it(square, tmp_path):
    square.save(tmp_path / "a.zarr")
    code = """
import sys, basisgen
basisgen.load(sys.argv[1])
assert not {"s3fs", "torch", "gmsh"} & set(sys.modules)
sys.modules["s3fs"] = None
basisgen.load("s3://bucket/basis.zarr")
"""
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "a.zarr"], capture_output=True, text=True)
    assert "basisgen[s3]" in done.stderr.splitlines()[-1]
