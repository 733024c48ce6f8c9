"""Geometry files as programs: variables, faults, limits and the child process."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import ModuleSpec

import numpy as np
import pytest

import basisgen
from basisgen import InputError
from basisgen.cad import session
from basisgen.meshing.reader import read_domain, start_reading
from basisgen.support import limits

ENDLESS = "x = 0;\nFor i In {1:1e12}\n x += 1;\nEndFor"


def interval(end):
    return f"\nPoint(1) = {{0, 0, 0}}; Point(2) = {{{end}, 0, 0}}; Line(1) = {{1, 2}};"


@pytest.mark.parametrize(
    "definition",
    [
        "a = 2;",
        "b = 1; a = 2 * /* a = 7; */ b; // a = 9;",
        "DefineConstant[b = 1, a = 2];",
        'DefineConstant[a = {2, Min 1, Max 5, Name "Sizes/a; b"}, c = "text"];',
        'a = DefineNumber[2, Name "a"];',
        "If (!Exists(a)) a = 2; EndIf",
    ],
)
def test_a_variable_can_be_set(geo, measure, definition):
    path = geo(definition + interval("a"))
    assert read_domain(path).variables["a"] == 2
    domain = read_domain(path, values={"a": 3.5, "other": 1})
    assert measure(domain.mesh) == pytest.approx(3.5)
    assert domain.variables["a"] == 3.5 and "other" not in domain.variables


def test_a_variable_of_an_included_file(geo, measure):
    path = geo('Include "sizes.geo";\na = a * mm;' + interval("a"))
    (path.parent / "sizes.geo").write_text("mm = 1e-3; a = 20;")
    first, second = read_domain(path), read_domain(path, values={"a": 30})
    assert first.variables == {"mm": 1e-3, "a": 20}
    assert measure(second.mesh) == pytest.approx(0.03)
    (path.parent / "sizes.geo").write_text("mm = 1e-3; a = 21;")
    assert read_domain(path).sha256 != first.sha256


def test_tags_lists_text_and_loop_variables_cannot_be_set(geo):
    path = geo('a = 1; p = newp; l[] = {1, 2}; s = "x";\nFor i In {1:2}\n t = i;\nEndFor' + interval("a"))
    with pytest.raises(InputError, match=r"variable 'p'.* set: a\.$"):
        basisgen.build(path, set={"p": 2}, method="fem")


@pytest.mark.parametrize(
    "command",
    [
        'SystemCall "touch ran";',
        'System "touch ran";',
        'If (1) NonBlockingSystemCall /* */ Sprintf("touch ran"); EndIf',
        'OnelabRun("name", "touch ran");',
        'Field[1] = ExternalProcess; Field[1].CommandLine = "touch ran";',
        'StringToName["SystemCall"] "touch ran";',
        'Merge "helper.py";',
    ],
)
def test_running_a_program_is_refused_even_in_an_included_file(geo, command):
    path = geo('name = "inner.geo"; Include name;' + interval(1))
    (path.parent / "inner.geo").write_text("// first line\n" + command)
    (path.parent / "helper.py").write_text("")
    with pytest.raises(InputError, match=r"inner\.geo, line 2: .*--trust"):
        read_domain(path)
    assert not (path.parent / "ran").exists()


def test_a_trusted_file_may_write_what_it_includes(geo, measure):
    path = geo("""SystemCall "echo 'a = 4;' > made.geo"; Include "made.geo";""" + interval("a"))
    assert measure(read_domain(path, trust=True).mesh) == pytest.approx(4)


def test_words_in_comments_strings_and_variables_are_not_commands(geo, measure):
    path = geo('// SystemCall "x";\nSystem = 3; Printf("Exit; SystemCall // x");' + interval("System"))
    assert measure(read_domain(path).mesh) == pytest.approx(3)


def test_an_option_file_beside_it_is_not_merged(geo):
    path = geo(interval(1))
    path.with_suffix(".geo.opt").write_text("Point(3) = {0, 1, 0}; Line(2) = {1, 3};\n")
    assert read_domain(path).mesh.axes == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("/* two\nlines */ Mesh\n2;\nPoint(1) = {0, 0 0};", r"^domain\.geo, line 4: syntax error"),
        (interval("width"), r"^domain\.geo, line 2: Unknown variable 'width'"),
        ("", "defines no curve, surface or volume"),
        ("Abort;" + interval(1), "defines no curve, surface or volume"),
        (interval(0), "no length"),
        ('Include "domain.geo";', "includes itself"),
        ("Plugin(Crack).Run;", r"Plugin\(Crack\).*\.msh"),
        ("\x89PNG\0\0", "is not text"),
    ],
)
def test_a_faulty_file(geo, text, message):
    with pytest.raises(InputError, match=message):
        read_domain(geo(text))


def test_a_boundary_that_crosses_itself(geo, polygon):
    with pytest.raises(InputError, match="crosses itself"):
        read_domain(geo(polygon([(0, 0), (2, 1), (2, 0), (0, 1.3)])))


def test_a_hole_outside_its_surface(geo, rectangle):
    hole = """Point(5) = {3, 0, 0}; Point(6) = {4, 0, 0}; Point(7) = {4, 1, 0};
    Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 5}; Curve Loop(2) = {5:7}; Plane Surface(1) = {1, 2};"""
    with pytest.raises(InputError, match="outside"):
        read_domain(geo(rectangle.replace("Plane Surface(1) = {1};", hole)))


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_domain(tmp_path)
    with pytest.raises(InputError, match=r"no file .*absent\.geo"):
        read_domain(tmp_path / "absent.geo")


@pytest.mark.parametrize("name", ["FILE_BYTES", "SCRIPT_BYTES", "CURVES", "CELLS"])
def test_size_limits(domains, monkeypatch, name):
    monkeypatch.setattr(limits, name, 2)
    with pytest.raises(InputError, match="the limit of"):
        read_domain(domains / "l_shape.geo")


def test_a_tiny_cell_size_is_refused_before_refining(domains):
    with pytest.raises(InputError, match="past the limit of 250,000"):
        read_domain(domains / "square.geo", size=1e-5)


def test_the_time_limit(geo, monkeypatch):
    monkeypatch.setattr(limits, "READING_SECONDS", 0.5)
    with pytest.raises(InputError, match=r"limit of 0\.5 s"):
        read_domain(geo(ENDLESS))


def test_an_interrupt_ends_the_child_and_removes_its_files(geo):
    with pytest.raises(KeyboardInterrupt), start_reading(geo(ENDLESS)) as reading:
        raise KeyboardInterrupt
    assert reading.source.session._child.poll() is not None
    assert not reading.source.session.scratch.exists()


def test_the_child_ends_when_its_parent_goes(geo):
    with start_reading(geo(ENDLESS)) as reading:
        child = reading.source.session._child
        child.stdin.close()
        assert child.wait(20) == 0


def test_missing_system_libraries(tmp_path, domains, monkeypatch):
    (tmp_path / "gmsh.py").write_text('raise OSError("libGLU.so.1: cannot open shared object file")')
    monkeypatch.setattr(
        session, "find_spec", lambda name: ModuleSpec(name, None, origin=str(tmp_path / "gmsh.py"))
    )
    with pytest.raises(InputError, match=r"(?s)libGLU.*apt-get install libglu1-mesa"):
        read_domain(domains / "square.geo")


def test_threads_do_not_share_a_model(domains, measure):
    radii = np.array([0.2, 0.4, 0.6])
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda a: measure(read_domain(domains / "annulus.geo", values={"a": a}).mesh), radii)
    np.testing.assert_allclose(list(found), np.pi * (1 - radii**2), rtol=1e-8)


def test_an_unguarded_script_reads_without_loading_gmsh(tmp_path, domains):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys\nfrom basisgen.meshing.reader import read_domain\n"
        "print(read_domain(sys.argv[1]).mesh.dimension, 'gmsh' in sys.modules)"
    )
    command = [sys.executable, script, domains / "square.geo"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "2 False\n"
