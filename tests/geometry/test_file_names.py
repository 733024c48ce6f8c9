"""The files that a script names, files that are no scripts, and what reading leaves behind."""

import errno
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

import basisgen
from basisgen import InputError
from basisgen.meshing.reader import read_domain, start_reading

ROD = "\nPoint(1) = {0, 0, 0}; Point(2) = {a, 0, 0}; Line(1) = {1, 2};\n"


@pytest.mark.parametrize(
    "text",
    [
        'If (FileExists("two.geo")) Include "two.geo"; EndIf',
        'a = 2 * FileExists(Sprintf("sub/%g.txt", 7)) + FileExists("absent") + FileExists("0.geo");',
        'a = 2 * FileExists(StrCat(CurrentDirectory, "two.geo"));',
        'a = 2 * FileExists(StrCat(StrPrefix(CurrentFileName), ".geo"));',
        'a = 2 * FileExists(StrCat(DirName(General.FileName), "two.geo"));',
        'p() = ListFromFile("sub\\7.txt"); a = p(1);',
        'name = StrCat(CurrentDir, "sub/7.txt"); p() = ListFromFile(name); a = p(1);',
        'p() = ListFromFile(StrChoice(FileExists("two.geo"),\n"sub/7.txt", "absent")); a = p(1);',
        'Include FixRelativePath("two.geo");',
        'Include StrCat("sub/../", "two.geo");',
        'Include AbsolutePath("two.geo");',
        'Include "sub/inner.geo";',
    ],
)
def test_names_are_relative_to_the_file_that_has_them(tmp_path, measure, text):
    folder = tmp_path / 'it\'s 5% "é"'
    (folder / "sub").mkdir(parents=True)
    (folder / "two.geo").write_text("a = 2;")
    (folder / "sub" / "7.txt").write_text("0 2\n")
    (folder / "sub" / "inner.geo").write_text('p() = ListFromFile("7.txt"); a = p(1);')
    (folder / "main.geo").write_text("a = 1;\n" + text + ROD)
    assert measure(read_domain(folder / "main.geo").mesh) == pytest.approx(2)


def test_a_list_file_is_part_of_the_hash_and_a_missing_one_is_named(geo):
    path, hashes = geo('p() = ListFromFile("a.txt"); a = p(0);' + ROD), set()
    with pytest.raises(InputError, match=r"no file .*a\.txt"):
        read_domain(path)
    for length in "12":
        path.with_name("a.txt").write_text(length)
        hashes.add(read_domain(path).sha256)
    assert len(hashes) == 2


def test_a_script_may_have_any_suffix_and_lie_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "rod.txt").write_text("a = 2;" + ROD)
    assert basisgen.inspect("~/rod.txt")["size"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "content"),
    [("part.dxf", b"  0\nSECTION\n"), ("part.sldprt", b"\xd0\xcf\0\0"), ("part.dyn", b"*NODE\n1, 0., 0.\n")],
)
def test_another_format_is_refused_as_such(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=rf"(?s)^{name} .*Give a \.geo, \.msh"):
        read_domain(tmp_path / name)


def test_a_talkative_script_takes_no_memory_and_hides_no_error(geo):
    def peak(count):
        talk = f's = "{"x" * 1000}"; For i In {{1:{count}}} Printf(s); Warning(s); EndFor\nb = unknown;'
        with start_reading(geo(talk)) as reading, pytest.raises(InputError, match="line 2: Unknown variable"):
            try:
                reading.result()
            finally:
                sizes.append(psutil.Process(reading.source.session._child.pid).memory_info().rss)

    sizes = []
    peak(1), peak(20_000)
    assert sizes[1] < sizes[0] + 10e6


@pytest.mark.parametrize(("owner", "name"), [(tempfile, "mkdtemp"), (Path, "write_bytes")])
def test_a_full_temporary_folder(domains, monkeypatch, owner, name):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(owner, name, full)
    with pytest.raises(InputError, match=r"temporary folder: No space.*TMPDIR"):
        read_domain(domains / "square.geo")


def test_a_killed_process_leaves_no_temporary_folder(domains, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    code = (
        "import os, sys; from basisgen.meshing.reader import start_reading\n"
        "with start_reading(sys.argv[1]): os.kill(os.getpid(), 9 * len(os.listdir(os.environ['TMPDIR'])))"
    )
    assert subprocess.run([sys.executable, "-c", code, domains / "square.geo"]).returncode == -9
    for _ in range(600):
        time.sleep(0.05 * any(tmp_path.iterdir()))
    assert not any(tmp_path.iterdir())
