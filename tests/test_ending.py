"""Commands that are stopped, or whose output cannot be written."""

import os
import signal
import subprocess
import sys

import pytest

import basisgen

# Sends the process a signal from within an import that, as numpy's does, turns any exception into another.
SIGNALLED = """
import os, runpy, signal, sys
package, module, number = sys.argv[1:4]
del sys.argv[1:4]
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it

class Finder:
    def find_spec(self, name, *_):
        if name == module:
            try:
                signal.raise_signal(int(number))
            except BaseException as error:
                raise ImportError(name) from error

sys.meta_path.insert(0, Finder())
runpy.run_module(package, run_name="__main__")
"""


def python(folder, *arguments, stdout=subprocess.PIPE, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)} | environment,
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        timeout=120,
    )


@pytest.mark.parametrize("package", ["basisgen", "galerkin"])
def test_ctrl_c_during_the_first_imports(tmp_path, package):
    done = python(tmp_path, "-c", SIGNALLED, package, "numpy", signal.SIGINT.value, "--help")
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "Interrupted.\n")


def test_sigterm_while_the_file_is_read_leaves_nothing(tmp_path, domains):
    build = ["build", domains / "square.geo", "--method=fem"]
    done = python(tmp_path, "-c", SIGNALLED, "basisgen", "basisgen.solvers.fem", signal.SIGTERM.value, *build)
    assert (done.returncode, done.stderr.strip()) == (143, "Interrupted.")
    assert not any(tmp_path.iterdir())


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_standard_output_on_a_full_disk(tmp_path, domains):
    with open("/dev/full", "w") as full:
        done = python(tmp_path, "-m", "basisgen", "inspect", domains / "interval.geo", stdout=full)
    assert done.returncode == 2
    assert "No space left" in done.stderr and len(done.stderr.splitlines()) == 1


def test_a_name_that_the_terminal_cannot_encode(tmp_path, domains):
    basisgen.build(domains / "interval.geo", modes=1, method="fem").save(tmp_path / "basis.zarr")
    done = python(tmp_path, "-m", "basisgen", "export", "-o", "σ.vtu", PYTHONIOENCODING="cp1252")
    assert (done.returncode, done.stdout) == (0, "Wrote ?.vtu\n")
    assert (tmp_path / "σ.vtu").is_file()
