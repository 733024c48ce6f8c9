import fsspec
import pytest

import basisgen
import galerkin.cli
from basisgen import cli


@pytest.fixture
def memory(tmp_path, monkeypatch):
    """fsspec's memory://, empty, with a working folder and a cache of the test's own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    system = fsspec.filesystem("memory")
    system.store.clear()
    yield system
    system.store.clear()


@pytest.fixture
def run(capsys, memory):
    """A command line's status, standard output and standard error."""

    def run(line):
        program, *arguments = line.split()
        return {"basisgen": cli, "galerkin": galerkin.cli}[program].main(arguments), *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def square(domains):
    return basisgen.build(domains / "square.geo", modes=4, method="fem")
