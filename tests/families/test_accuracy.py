"""Families against closed forms and against plain builds, ends included."""

import numpy as np
import pytest
from scipy.optimize import brentq

import basisgen
from pipelines import spectra


def by_elements(path, values, **options):
    return basisgen.build(path, method="fem", set=values, **options).eigenvalues


def test_a_range_of_annuli(annuli, check):
    radii = np.linspace(0.25, 0.5, 14)
    assert annuli.tolerance == 1e-4
    check(annuli, [spectra.annulus(a, 9) for a in radii], a=radii)


def test_training_the_sine_network_lowers_the_expected_quotient_through_the_parameter(domains, check):
    annuli = basisgen.build(domains / "annulus.geo", modes=3, param="a=0.25:0.5", settings={"envelopes": 3})
    check(annuli, [spectra.annulus(a, 3) for a in (0.25, 0.3, 0.5)], a=[0.25, 0.3, 0.5])
    last_round = annuli.history["width"] == annuli.history["width"][-1]
    losses = annuli.history["loss"][last_round]
    assert len(losses) > 2
    assert (np.diff(losses) < 0).all()
    assert np.abs(annuli._network.arrays["frequencies"][1]).max() > 1e-3  # these start at zero


def test_a_list_of_annuli(domains, check):
    family = basisgen.build(domains / "annulus.geo", modes=9, param="a=0.25,0.5")
    assert family.tolerance == 1e-6
    check(family, [spectra.annulus(a, 9) for a in (0.25, 0.5)], a=[0.25, 0.5])


def test_an_envelope_that_uses_the_parameter(domains, check):
    envelope = "(1 - x^2 - y^2) * (a^2 - x^2 - y^2)"
    family = basisgen.build(domains / "annulus.geo", modes=3, param="a=0.4:0.5", envelope=envelope)
    check(family, [spectra.annulus(a, 3) for a in (0.4, 0.43, 0.5)], a=[0.4, 0.43, 0.5])


@pytest.mark.parametrize("method", ["block", "fem"])
def test_modes_stay_ordered_through_crossings(domains, check, method):
    family = basisgen.build(domains / "rectangle.geo", modes=8, param="w=1:2.5", method=method)
    widths = np.linspace(1, 2.5, 601)
    check(family, [spectra.box([w, 1], 8) for w in widths], w=widths)


def test_a_range_mixed_with_a_list_on_a_free_body(domains, check):
    family = basisgen.build(
        domains / "rectangle.geo", modes=4, param={"w": (1, 2), "c": [1, 30]}, coefficient="c", neumann="all"
    )
    widths = np.linspace(1, 2, 41)
    exact = np.array([spectra.box([w, 1], 4, free=True) for w in widths])
    check(family, [exact, 30 * exact], w=widths, c=[[1], [30]])
    assert (family.eigenvalues_at(w=widths, c=30)[:, 0] == 0).all()


def test_four_ranges(geo, check):
    rod = geo("l = 1; r = 2;\nPoint(1) = {l, 0, 0}; Point(2) = {r, 0, 0}; Line(1) = {1, 2};")
    ranges = {"l": (0, 0.5), "r": (2, 3), "c": (1, 5), "v": (0, 3)}
    family = basisgen.build(rod, modes=4, param=ranges, coefficient="c", potential="v")
    values = {
        name: np.random.default_rng(n).uniform(*ends, (200, 1))
        for n, (name, ends) in enumerate(ranges.items())
    }
    exact = values["c"] * (np.pi * np.arange(1, 5) / (values["r"] - values["l"])) ** 2 + values["v"]
    assert family.tolerance == 1e-3
    check(family, exact[:, None], **values)


def test_an_eigenvalue_that_changes_sign(domains):
    family = basisgen.build(domains / "interval.geo", modes=3, param="v=-30:10", potential="v")
    levels = np.linspace(-30, 10, 81)
    exact = levels[:, None] + spectra.box([1], 3)
    assert family.converged
    assert (np.abs(family.eigenvalues_at(v=levels) - exact) <= 1e-4 * np.abs(exact).max(axis=0)).all()


def test_a_dip_below_zero_between_the_surveyed_values(domains):
    dip = "-15 * exp(-(a / 0.08)^2)"
    family = basisgen.build(domains / "interval.geo", modes=2, param="a=-1:1", potential=dip, tol=1e-2)
    assert family.eigenvalues_at(a=0.02) == pytest.approx(spectra.box([1], 2) - 15 * np.exp(-1 / 16), abs=0.1)


def test_a_jump_that_moves(domains, check):
    family = basisgen.build(domains / "interval.geo", modes=1, param="a=0.3:0.7", coefficient="1 + 3*(x > a)")

    def exact(a):
        def mismatch(k):
            return np.cos(k * a) * np.sin(k * (1 - a) / 2) + 2 * np.sin(k * a) * np.cos(k * (1 - a) / 2)

        return [brentq(mismatch, 3, 6) ** 2]

    places = np.linspace(0.3, 0.7, 57)
    check(family, [exact(a) for a in places], a=places)


def test_the_two_material_plate(domains, check):
    options = {"operator": "elasticity", "young": spectra.TWO_MATERIAL_YOUNG, "poisson": 0.25}
    family = basisgen.build(domains / "square.geo", modes=1, param="a=0.25:0.5", tol=1e-3, **options)
    check(family, [[spectra.TWO_MATERIAL_PLATE[a]] for a in (0.25, 0.5)], a=[0.25, 0.5])
    check(family, by_elements(domains / "square.geo", {"a": 0.41}, modes=1, tol=1e-5, **options), a=0.41)


def test_a_range_too_wide_for_one_mesh_is_divided(geo, check):
    plate = geo(
        'SetFactory("OpenCASCADE");\nc = 1;\nRectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {c, 0.5, 0, 0.2};\n'
        "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"
    )
    family = basisgen.build(plate, modes=1, param="c=0.3:1.2", method="fem", tol=1e-2)
    assert len(family._patches) > 1
    check(family, [by_elements(plate, {"c": c}, modes=1, tol=1e-4) for c in (0.33, 1.1)], c=[0.33, 1.1])


@pytest.mark.filterwarnings("ignore::basisgen.BasisWarning")
def test_a_narrow_peak_between_the_nodes_shows_in_the_estimate(domains):
    peak = "1 + exp(-((a - 0.37) / 0.004)^2)"
    family = basisgen.build(domains / "interval.geo", modes=1, param="a=0:1", coefficient=peak, method="fem")
    assert abs(family.eigenvalues_at(a=0.37)[0] / (2 * np.pi**2) - 1) <= 10 * family.errors[0]


def test_a_poor_family_says_so(domains):
    settings = {"width": 12, "epochs": 1}
    with pytest.warns(basisgen.BasisWarning, match="misses the tolerance"):
        family = basisgen.build(
            domains / "rectangle.geo", modes=6, param="w=1:4", tol=1e-7, settings=settings
        )
    widths = np.linspace(1, 4, 201)
    errors = np.abs(family.eigenvalues_at(w=widths) / [spectra.box([w, 1], 6) for w in widths] - 1)
    assert not family.converged
    assert (errors <= 10 * family.errors).all()


def test_a_family_that_is_cut_short_says_so(domains):
    with pytest.warns(basisgen.BasisWarning, match="misses the tolerance"):
        family = basisgen.build(
            domains / "l_shape.geo", modes=1, param="c=1:2", coefficient="c", max_time=0.01
        )
    assert abs(family.eigenvalues_at(c=2)[0] / (2 * 9.6397238440) - 1) <= 3 * family.errors[0]


def test_the_papers_way(domains, check):
    family = basisgen.build(
        domains / "interval.geo",
        modes=2,
        param="c=1:2",
        coefficient="(1 + c*x)^2",
        method="sequential",
        tol=1e-2,
        settings={"members": 4, "points": 60, "width": 10},
    )
    slopes = np.linspace(1, 2, 9)[:, None]
    exact = slopes**2 * (0.25 + (np.pi * np.arange(1, 3) / np.log1p(slopes)) ** 2)
    check(family, exact, c=slopes[:, 0])
    assert family.at(c=1.5).eigenvalues == pytest.approx(family.eigenvalues_at(c=1.5), rel=2e-3)


@pytest.mark.parametrize(("potential", "ends"), [("a", (0, 300)), ("-a", (-1000, 0)), ("a", (-5, 200))])
def test_the_estimate_holds_at_the_ends_of_a_wide_range(geo, potential, ends):
    rod = geo("Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};")
    family = basisgen.build(rod, modes=1, potential=potential, param={"a": ends}, method="fem")
    values = np.linspace(*ends, 5001)
    exact = np.pi**2 + (values if potential == "a" else -values)
    assert np.abs(family.eigenvalues_at(a=values)[:, 0] / exact - 1).max() <= family.errors[0] <= 1e-4


def test_a_spring_that_vanishes_in_the_middle_of_its_range(domains):
    options = {"modes": 2, "robin": "all=a^2", "method": "fem"}
    family = basisgen.build(domains / "interval.geo", param="a=-1:1", **options)
    single = basisgen.build(domains / "interval.geo", set={"a": 0.7}, **options)
    assert family.eigenvalues_at(a=0.7) == pytest.approx(single.eigenvalues, rel=family.tolerance)
