"""Against the server that `make test-s3` starts. Each client is a process that knows of loopback alone."""

import json
import os
import secrets
import signal
import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif("TEST_S3_PORT" not in os.environ, reason="`make test-s3` starts its server")

SAME_IN_XARRAY = """
import sys, basisgen, xarray
basisgen.load(sys.argv[1]).save("local.zarr", force=True)
for group in (None, "mesh"):
    remote, local = (xarray.open_zarr(path, group=group) for path in (sys.argv[1], "local.zarr"))
    xarray.testing.assert_identical(remote, local)
print(xarray.open_zarr(sys.argv[1]).sizes["mode"])
"""
KILLED_WRITER = """
import os, signal, sys, basisgen
from basisgen.store.places import Remote

source, address, action, mark = sys.argv[1:]
original = getattr(Remote, action)

def fatal(place, key, *content):
    original(place, key, *content)
    if key.startswith(mark):
        os.kill(os.getpid(), signal.SIGKILL)

setattr(Remote, action, fatal)
basisgen.load(source).save(address, force=True)
"""


@pytest.fixture(scope="module")
def settings():
    return {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{int(os.environ['TEST_S3_PORT'])}",
        "AWS_ACCESS_KEY_ID": os.environ["TEST_S3_KEY"],
        "AWS_SECRET_ACCESS_KEY": os.environ["TEST_S3_SECRET"],
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": "1",
    }


@pytest.fixture(scope="module")
def python(settings, tmp_path_factory):
    """No proxy, profile or fsspec setting of the user's reaches it."""
    home = tmp_path_factory.mktemp("home")
    kept = {k: v for k, v in os.environ.items() if k.endswith(("PATH", "_NUM_THREADS")) and "AWS" not in k}

    def python(*arguments, status=0, **changes):
        given = kept | settings | {"HOME": str(home)} | changes
        environment = {name: value for name, value in given.items() if value is not None}
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, env=environment, cwd=home, capture_output=True, text=True, timeout=120)
        assert done.returncode == status, done.stderr
        return done.stderr if status else done.stdout

    return python


@pytest.fixture(scope="module")
def bucket(python):
    name = f"test-{secrets.token_hex(4)}"
    python("-c", f"import s3fs; s3fs.S3FileSystem().mkdir('{name}')")
    return f"s3://{name}"


@pytest.fixture(scope="module")
def build(python, domains):
    def build(output, modes, *options, **expected):
        arguments = [domains / "square.geo", "--method=fem", f"--modes={modes}", "-o", output, *options]
        return python("-m", "basisgen", "build", *arguments, **expected)

    return build


def files(python, address):
    return python("-c", f"import s3fs; print(*s3fs.S3FileSystem().find('{address}'))").split()


def test_round_trip_and_force(python, build, bucket):
    address = f"{bucket}/my bases/a.zarr"
    built = json.loads(build(address, 3, "--json"))
    assert json.loads(python("-m", "basisgen", "info", address, "--json")) == built
    assert "--force" in build(address, 4, status=2)
    assert int(python("-c", SAME_IN_XARRAY, address)) == 3
    build(address, 4, "--force")
    assert int(python("-c", SAME_IN_XARRAY, address)) == 4
    python("-m", "basisgen", "verify", address)
    solve = ("-m", "galerkin", "solve", address, "--samples=50", "-o")
    python(*solve, f"{bucket}/samples.zarr")
    assert "another kind" in python(*solve, address, "--force", status=2)


def test_force_never_touches_what_is_not_ours(python, build, bucket):
    build(f"{bucket}/kept.zarr", 2)
    mine = {f"{bucket}/papers/thesis.tex": b"years", f"{bucket}/kept.zarr/notes.txt": b"mine"}
    python("-c", f"import s3fs; s3fs.S3FileSystem().pipe({mine})")
    before = files(python, bucket)
    for key in ("", "/papers", "/papers/thesis.tex", "/kept.zarr"):
        assert "never replaced" in build(bucket + key, 3, "--force", status=2)
    assert files(python, bucket) == before


def test_a_killed_writer_leaves_a_whole_basis(python, build, bucket):
    build(address := f"{bucket}/killed.zarr", 3)
    build("four.zarr", 4)
    build("five.zarr", 5)
    count = len(files(python, address))
    for source, action, mark, modes in [
        ("four.zarr", "put", "values/", 3),  # among the chunks
        ("four.zarr", "put", "zarr.json", 4),  # just after the commit
        ("five.zarr", "put", "torsion/values/c", 4),  # at the last chunk, with two writes' files about
        ("five.zarr", "delete", "mesh/", 5),  # while clearing up
    ]:
        python("-c", KILLED_WRITER, source, address, action, mark, status=-signal.SIGKILL)
        assert int(python("-c", SAME_IN_XARRAY, address)) == modes
    build(address, 2, "--force")
    assert len(files(python, address)) == count


def test_errors_name_their_cause(python, build, bucket):
    def info(address, **changes):
        return python("-m", "basisgen", "info", address, status=2, **changes)

    address, absent = f"{bucket}/none.zarr", "s3://no-such-bucket/a.zarr"
    assert "no store at" in info(address)
    assert "bucket or folder does not exist" in info(absent)
    assert "bucket or folder does not exist" in build(absent, 2, status=2)
    assert "credentials" in info(address, AWS_SECRET_ACCESS_KEY="wrong")
    assert "credentials" in build(address, 2, status=2, AWS_ACCESS_KEY_ID="wrong")
    assert "credentials" in info(address, AWS_ACCESS_KEY_ID=None, AWS_SECRET_ACCESS_KEY=None)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        endpoint = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        assert "cannot be reached" in info(address, AWS_ENDPOINT_URL=endpoint)
