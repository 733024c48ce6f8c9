import errno
import json
import os
import signal
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray
import zarr

from basisgen import store
from basisgen.store import Record, layout
from basisgen.support.errors import StoreError


def record(seed=0, kind="basis"):
    random = np.random.default_rng(seed)
    arrays = {
        "values": (("mode", "point"), random.normal(size=(50, 3)).T),
        "zeros": (("mode",), np.zeros(3, dtype=np.int32)),
        "gaps": (("mode",), np.full(3, np.nan)),
        "mesh/cells": (("cell", "node"), random.integers(9, size=(4, 3))),
        "mesh/fixed": (("cell",), np.array([True, False, False, True])),
        "mesh/none": (("facet", "node"), np.empty((0, 3))),
        "network/layer/shift": ((), np.array(2.5)),
    }
    return Record(
        arrays, {"kind": kind, "seed": np.int64(seed), "settings": {"range": (0.1, 1e-300), 3: "é"}}
    )


def assert_holds(path, seed):
    found = store.read(path)
    assert found.attributes["seed"] == seed
    assert list(found.arrays) == list(record().arrays)
    for key, (dimensions, array) in record(seed).arrays.items():
        assert found.arrays[key][0] == dimensions
        np.testing.assert_array_equal(found.arrays[key][1], array, strict=True)


@pytest.fixture
def path(tmp_path):
    store.write(tmp_path / "my basis.zarr", record())
    return tmp_path / "my basis.zarr"


def test_round_trip(path):
    assert_holds(path, 0)
    attributes = store.read(path).attributes
    assert attributes["settings"] == {"range": [0.1, 1e-300], "3": "é"}
    assert attributes["format_version"] == 1
    assert attributes["versions"]["numpy"] == np.__version__
    assert os.listdir(path.parent) == [path.name]


def test_large_arrays_are_split_into_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_BYTES", 100)
    store.write(tmp_path / "a", record())
    assert len(list((tmp_path / "a/values/c").glob("*/*"))) == 12
    assert_holds(tmp_path / "a", 0)


def test_xarray_opens_it_without_warnings(path):
    with warnings.catch_warnings(action="error"):
        values = xarray.open_zarr(path)["values"].load()
        cells = xarray.open_zarr(path, group="mesh")["cells"].load()
    assert values.dims == ("mode", "point")
    np.testing.assert_array_equal(values, record().arrays["values"][1])
    np.testing.assert_array_equal(cells, record().arrays["mesh/cells"][1], strict=True)


def test_replacing_needs_force_and_a_like_kind(path):
    with pytest.raises(StoreError, match="--force"):
        store.write(path, record(1))
    with pytest.raises(StoreError, match="another kind"):
        store.write(path, record(1, "samples"), force=True)
    assert_holds(path, 0)
    store.write(path, record(1, "box"), force=True)
    assert_holds(path, 1)
    assert os.listdir(path.parent) == [path.name]


def test_force_never_touches_what_is_not_ours(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("years")
    zarr.create_group(tmp_path / "other.zarr", attributes={"kind": "basis", "format_version": 1})
    for name in ("folder", "folder/thesis.tex", "other.zarr", "."):
        with pytest.raises(StoreError, match="not a basisgen store"):
            store.write(tmp_path / name, record(), force=True)
        with pytest.raises(StoreError, match="not a basisgen store"):
            store.read(tmp_path / name)
    with pytest.raises(StoreError, match="not a writable folder"):
        store.check_target(tmp_path / "folder/thesis.tex/basis.zarr")
    assert (tmp_path / "folder/thesis.tex").read_text() == "years"


@pytest.mark.parametrize("name", ["notes.txt", "mesh/notes.txt", "mine/zarr.json", "values/c/notes"])
def test_a_store_with_foreign_files_is_kept(path, name):
    (path / name).parent.mkdir(exist_ok=True)
    (path / name).write_text("mine")
    with pytest.raises(StoreError, match=name):
        store.write(path, record(1), force=True)
    with pytest.raises(StoreError, match=name):
        store.remove(path, "basis")
    assert (path / name).read_text() == "mine"


def test_a_link_keeps_pointing_at_the_store(path):
    (path.parent / "link").symlink_to(path)
    store.write(path.parent / "link", record(1), force=True)
    assert (path.parent / "link").is_symlink()
    assert_holds(path, 1)


def test_remove_and_missing(path):
    store.remove(path, "basis")
    with pytest.raises(StoreError, match="no store at"):
        store.read(path)
    assert os.listdir(path.parent) == []


@pytest.mark.parametrize(
    ("name", "cause"),
    [("values/c/0/0", "'values' fails its checksum"), ("values/zarr.json", "'values'"), ("zarr.json", "")],
)
def test_a_flipped_byte_is_refused_and_the_store_can_be_rebuilt(path, name, cause):
    content = bytearray((path / name).read_bytes())
    content[content.find(b"seed") % len(content)] ^= 1
    (path / name).write_bytes(content)
    with pytest.raises(StoreError, match=f"my basis.zarr is damaged.*{cause}"):
        store.read(path)
    store.write(path, record(1), force=True)
    assert_holds(path, 1)


@pytest.mark.parametrize(
    "name", ["values/c/0/0", "zeros/c/0", "gaps/c/0", "mesh/cells/zarr.json", "zarr.json"]
)
def test_a_deleted_file_is_refused(path, name):
    (path / name).unlink()
    with pytest.raises(StoreError, match=f"incomplete.*{name}"):
        store.read(path)
    store.check_target(path, force=True)


def test_values_edited_through_zarr_are_refused(path):
    zarr.open_array(path / "values", mode="r+")[0, 0] = 1.0
    with pytest.raises(StoreError, match=r"damaged.*'values'"):
        store.read(path)


def test_a_newer_format_is_refused(path):
    document = json.loads((path / "zarr.json").read_text())
    document["attributes"]["format_version"] = 2
    (path / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(StoreError, match=r"version 2.*Upgrade"):
        store.read(path)


def test_a_full_disk_leaves_the_old_store(path, monkeypatch):
    original = zarr.storage.LocalStore.set

    async def fill_up(self, key, value):
        if key.startswith("mesh/cells/c"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        await original(self, key, value)

    monkeypatch.setattr(zarr.storage.LocalStore, "set", fill_up)
    with pytest.raises(StoreError, match="No space left"):
        store.write(path, record(1), force=True)
    assert os.listdir(path.parent) == [path.name]
    assert_holds(path, 0)


KILLED_WRITER = """
import os, signal, sys
from basisgen import store

path, event, mark = sys.argv[1:]
record = store.read(path)
record.attributes["seed"] = 7

def die(name, arguments):
    if name == event and str(arguments[name == "os.rename" and mark != "new"]).endswith(mark):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(die)
store.write(path, record, force=True)
"""


@pytest.mark.parametrize(
    ("event", "mark", "seed"),
    [
        ("os.mkdir", "mesh/fixed", 0),
        ("os.rename", "old", 0),
        ("os.rename", "new", 0),
        ("os.rmdir", "mesh", 7),
    ],
    ids=["among the chunks", "before the swap", "within the swap", "while clearing up"],
)
def test_a_kill_leaves_a_whole_store(path, event, mark, seed):
    writer = subprocess.run([sys.executable, "-c", KILLED_WRITER, path, event, mark], timeout=120)
    assert writer.returncode == -signal.SIGKILL
    assert path.exists() == (mark != "new")
    found = store.read(path)
    assert found.attributes["seed"] == seed
    np.testing.assert_array_equal(found.arrays["values"][1], record().arrays["values"][1])
    assert os.listdir(path.parent) == [path.name]
