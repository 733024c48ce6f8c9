"""The unit of length of a CAD file, read by itself and through a script."""

import re
import warnings

import numpy as np
import pytest

import basisgen
from basisgen.cli import main

OCC = 'SetFactory("OpenCASCADE");\n'
MILLIMETRE = "LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.)"
METRE = "LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT($,.METRE.)"


def converted(name, amount, base, at=9000):
    """The body of a unit's entity, followed by the entities that it needs."""
    return (
        f"CONVERSION_BASED_UNIT('{name}',#{at}) LENGTH_UNIT() NAMED_UNIT(#{at + 1}) );\n"
        f"#{at} = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE({amount}),#{at + 2});\n"
        f"#{at + 1} = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);\n#{at + 2} = ( {base}"
    )


UNITS = {
    "mm": (MILLIMETRE, 1),
    "m": (converted("METRE", "1000.0", MILLIMETRE), 1000),
    "inch": (converted("Zoll", "2.54E-2", METRE), 25.4),
    "0.9144 m": (converted("INCHES TIMES 36", "914.4", MILLIMETRE), 914.4),
    "0.1 m": (METRE.replace("$", ".DECI."), 100),
    "foot": (converted("FOOT", "12.", converted("INCH", "25.4", MILLIMETRE, 9010)), 304.8),
    "1.8288 m": (converted("FATHOM", "72.", converted("INCH", "25.4", MILLIMETRE, 9010)), 1828.8),
    "cm": (METRE.replace("$", "\n.CENTI. /* not .MILLI.,.METRE. */") + f");\n#9000 = ({MILLIMETRE}", 10),
}


@pytest.fixture(scope="module")
def plate(saved):
    """Writes a plate of 2 by 3 in a unit."""
    text = saved(OCC + "Rectangle(1) = {0, 0, 0, 2, 3};", "plate.step").read_text()
    assert text.count(MILLIMETRE) == 1

    def write(path, unit):
        path.write_text(text.replace(MILLIMETRE, UNITS[unit][0]))
        return path

    return write


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", UNITS)
def test_a_step_file_is_read_in_the_unit_that_its_context_assigns(plate, tmp_path, unit):
    found = basisgen.inspect(plate(tmp_path / "plate.step", unit))
    assert (found["size"], found["unit"]) == (pytest.approx(6), unit)


@pytest.mark.parametrize(
    ("unit", "command"),
    [
        ("m", 'Merge "plate.step";'),
        ("0.1 m", 'Merge StrCat("plate", ".step");'),
        ("inch", 'name = "plate.step"; s() = ShapeFromFile(name); Geometry.OCCTargetUnit = "M";'),
    ],
)
def test_a_script_gets_millimetres_and_a_warning(plate, geo, unit, command):
    path = geo(OCC + command)
    plate(path.with_name("plate.step"), unit)
    with pytest.warns(basisgen.BasisWarning, match=f"plate.step from {unit} to mm.*Geometry.OCCTargetUnit"):
        found = basisgen.inspect(path)
    assert found["size"] == pytest.approx(6 * UNITS[unit][1] ** 2)
    assert found["cad_files"] == [{"name": "plate.step", "unit": unit, "read_in": "mm"}]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("option", "unit", "area"),
    [('OCCTargetUnit = "M"', "m", 6), ('OCCTargetUnit = "MM"', "mm", 6e6), ("OCCScaling = 0.1", "cm", 6e4)],
)
def test_a_script_may_choose_the_unit(plate, geo, option, unit, area):
    path = geo(OCC + f'Geometry.{option};\nMerge "plate.step";')
    plate(path.with_name("plate.step"), "m")
    found = basisgen.inspect(path)
    assert (found["size"], found["unit"]) == (pytest.approx(area), unit)


def test_a_unit_that_gmsh_does_not_convert_is_reported_as_kept(plate, geo):
    path = geo(OCC + 'Merge "plate.step";')
    plate(path.with_name("plate.step"), "foot")
    found = basisgen.inspect(path)
    assert (found["size"], found["unit"]) == (pytest.approx(6), "foot")


def test_parts_in_several_units(saved):
    path = saved(OCC + "Rectangle(1) = {0, 0, 0, 2, 3}; Rectangle(2) = {5, 0, 0, 1, 1};", "pair.step")
    before, _, after = path.read_text().rpartition(MILLIMETRE)
    path.write_text(before + UNITS["inch"][0] + after)
    with pytest.warns(basisgen.BasisWarning, match="mm and inch. All are read in mm"):
        assert basisgen.inspect(path)["size"] == pytest.approx(6 + 25.4**2)


def test_iges_states_a_unit_and_brep_does_not(saved):
    path = saved(OCC + "Rectangle(1) = {0, 0, 0, 2, 3};", "plate.iges")
    path.write_text(path.read_text().replace(",2,2HMM,", ",4,2HFT,"))
    found = basisgen.inspect(path)
    assert (found["size"], found["unit"]) == (pytest.approx(6), "foot")
    path.with_name("main.geo").write_text(OCC + 'Merge "plate.iges";')
    with pytest.warns(basisgen.BasisWarning, match="from foot to mm.*OCCScaling = 0.00328"):
        assert basisgen.inspect(path.with_name("main.geo"))["size"] == pytest.approx(6 * 304.8**2)
    found = basisgen.inspect(saved(OCC + "Rectangle(1) = {0, 0, 0, 2, 3};", "plate.brep"))
    assert found["cad_files"] == [{"name": "plate.brep", "unit": None, "read_in": None}]


def test_the_unit_is_shown_and_stored(plate, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plate(tmp_path / "plate.p21", "inch")  # known by its first line
    for line in ("inspect plate.p21", "build plate.p21 --method fem --modes 1", "info"):
        with warnings.catch_warnings(action="error"):
            assert main(line.split()) == 0
        assert re.search(r"^unit of length +inch", capsys.readouterr().out, re.MULTILINE)
    basis = basisgen.load()
    assert basis.summary()["unit"] == "inch"
    assert basis.eigenvalues[0] == pytest.approx(np.pi**2 * (1 / 4 + 1 / 9))
