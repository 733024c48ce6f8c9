"""`make study`, in a folder of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_a_study_ends_in_a_report_and_repeats_only_what_changed(domains, tmp_path):
    (tmp_path / "pipelines").symlink_to(domains.parent)
    geometry = Path(shutil.copy(domains / "interval.geo", tmp_path / "my rod.geo"))
    command = ["make", "-f", "pipelines/study.mk", "study", f"BIN={Path(sys.executable).parent}"]
    command += [f"GEO={geometry}", "MODES=3", "SAMPLES=50", 'BUILD=--method fem --coefficient "2*1"']

    def make(*options):
        environment = os.environ | {"MAKEFLAGS": "", "LC_ALL": "C"}
        done = subprocess.run(
            [*command, *options], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    make()
    folder = tmp_path / "build" / "study" / "my_rod"
    report = (folder / "report.md").read_text(encoding="utf-8")
    assert "| 1 | 19.7392" in report
    for picture in ("modes.png", "spectrum.png", "errors.png"):
        assert f"({picture})" in report
        assert (folder / picture).is_file()
    assert "Nothing to be done" in make()
    more_samples = make("-n", "SAMPLES=60")
    assert "galerkin solve" in more_samples
    assert "basisgen build" not in more_samples
    assert "basisgen build" in make("-n", "MODES=4")
    geometry.touch()
    assert "basisgen build" in make("-n")


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(
    ("name", "folder"),
    [
        ("it's (v2).geo", "it_s__v2_"),
        ("50%.geo", "50_"),
        ('-a:b;c #1, "$d" $(e) `f` *\\=.geo', "-a_b_c__1____d____e___f_____"),
        ("~/pièce  1.2.geo", "pièce__1.2"),
        ("...geo", "_."),
    ],
)
def test_any_name_reaches_the_command_whole(domains, tmp_path, name, folder):
    """The commands are stand-ins, which note their last argument and make what they would."""
    (tmp_path / "pipelines").symlink_to(domains.parent)
    (tmp_path / name.removeprefix("~/")).touch()
    made = " ".join(["basis.zarr/zarr.json", "modes.png", "spectrum.png", "errors.png", "report.md"])
    for program in ("basisgen", "galerkin", "python"):
        (tmp_path / program).write_text(
            '#!/bin/sh\nfor last; do :; done; printf "%s\\n" "$last" >> calls\n'
            f"cd build/study/* && mkdir -p basis.zarr && touch {made}\n"
        )
        (tmp_path / program).chmod(0o755)
    command = ["make", "-f", "pipelines/study.mk", "study", "BIN=.", f"GEO={name}"]
    environment = os.environ | {"MAKEFLAGS": "", "HOME": str(tmp_path)}
    calls = []
    for _ in range(2):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        calls.append((tmp_path / "calls").read_text().splitlines())
    assert calls[0][0] == name.replace("~", str(tmp_path)) and calls[1] == calls[0]
    assert all((tmp_path / "build" / "study" / folder / file).is_file() for file in made.split())
