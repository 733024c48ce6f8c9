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
