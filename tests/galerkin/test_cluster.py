"""Real schedulers and workers, all started here and all on loopback."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time

import distributed
import psutil
import pytest

import galerkin
from basisgen import InputError
from galerkin.studies import cluster
from galerkin.studies.tally import Tally

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
STUDY = {"samples": 40 * 256, "p": 3, "modes": 6, "seed": 3}


@pytest.fixture(scope="module")
def rod(built):
    return built("rod", 40)


@pytest.fixture(scope="module")
def expected(rod):
    return galerkin.sample(rod, **STUDY)


@pytest.fixture
def dask(tmp_path):
    """Starts `dask` commands, and ends them afterwards."""
    processes = []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        processes.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def start_scheduler(dask, folder):
    process = dask("scheduler", "--port", "0", "--scheduler-file", str(folder / "scheduler.json"))
    for _ in range(600):
        try:
            return process, json.loads((folder / "scheduler.json").read_text())["address"]
        except (OSError, ValueError):
            time.sleep(0.1)
    raise TimeoutError("the scheduler did not start")


def after_chunk(monkeypatch, number, action):
    """Acts once the client has merged that many chunks."""
    merge, merged = Tally.__add__, []

    def watched(total, tally):
        merged.append(tally)
        if len(merged) == number:
            action()
        return merge(total, tally)

    monkeypatch.setattr(Tally, "__add__", watched)


def assert_same(result, expected):
    assert result.errors == pytest.approx(expected.errors, rel=1e-12, abs=0)
    assert [result.mean, result.std] == pytest.approx([expected.mean, expected.std], rel=1e-12, abs=0)


def test_local_workers_give_the_same_errors_and_leave_nothing_behind(rod, expected, monkeypatch):
    me, environment, hosts = psutil.Process(), dict(os.environ), []
    others, before = set(me.children()), me.net_connections()

    def look():
        for process in {me, *me.children()} - others:
            hosts.extend(
                c.laddr.ip for c in process.net_connections() if c.status == "LISTEN" and c not in before
            )

    after_chunk(monkeypatch, 2, look)
    assert_same(galerkin.sample(rod, **STUDY, workers=2), expected)
    assert len(hosts) >= 3
    assert set(hosts) == {"127.0.0.1"}
    assert set(me.children()) <= others
    assert dict(os.environ) == environment


def test_a_cluster_survives_its_workers_but_not_its_scheduler(rod, expected, dask, tmp_path, monkeypatch):
    scheduler, address = start_scheduler(dask, tmp_path)

    def worker():
        return dask("worker", address, "--nthreads", "1", "--no-nanny")

    first, second = worker(), worker()
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=90)
    with monkeypatch.context() as patch:
        after_chunk(patch, 5, first.kill)
        assert_same(galerkin.sample(rod, **STUDY, scheduler=address), expected)
    assert first.wait(10) < 0
    with monkeypatch.context() as patch:  # the last copy of the basis goes too
        after_chunk(patch, 5, lambda: (second.kill(), worker()))
        assert_same(galerkin.sample(rod, **STUDY, scheduler=address), expected)
    after_chunk(monkeypatch, 2, scheduler.kill)
    with pytest.raises(InputError, match="connection to the dask scheduler was lost"):
        galerkin.sample(rod, **STUDY, scheduler=address)


def test_a_scheduler_without_workers_is_named(rod, dask, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.2)
    with pytest.raises(InputError, match="has no workers"):
        galerkin.sample(rod, 10, scheduler=start_scheduler(dask, tmp_path)[1])


@pytest.mark.parametrize("part", ["scheduler", "worker"])
def test_another_version_of_dask_is_named(rod, part):
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, processes=False, **places) as local:
        server = local.scheduler if part == "scheduler" else local.workers[0]
        server.handlers["versions"] = lambda **_: {"packages": {"distributed": "2020.1.0"}}
        with pytest.raises(InputError, match=rf"dask {part} at .* has version 2020\.1\.0.*must match"):
            galerkin.sample(rod, 10, scheduler=local.scheduler_address)


@pytest.mark.parametrize("silent", [False, True], ids=["closed port", "silent port"])
def test_an_unreachable_scheduler_is_named(rod, tmp_path, monkeypatch, silent):
    assert cluster.CONNECTING <= 10
    monkeypatch.setattr(cluster, "CONNECTING", 0.5)
    with socket.socket() as port:  # bound, so that nothing else takes it
        port.bind(("127.0.0.1", 0))
        if silent:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Cannot reach the dask scheduler at {address}"):
            galerkin.sample(rod, 10, scheduler=address, output=tmp_path / "r.zarr")
    assert not list(tmp_path.iterdir())


def test_local_workers_need_a_temporary_folder(rod, monkeypatch):
    def full():
        raise FileNotFoundError("No usable temporary directory found")

    monkeypatch.setattr(tempfile, "gettempdir", full)
    with pytest.raises(OSError, match="temporary directory"):
        galerkin.sample(rod, 10, workers=1)
