"""Families of many parameters, in one subspace."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import basisgen
from basisgen import BasisWarning, InputError
from basisgen.families.subspace import solver, span
from basisgen.store import checkpoint
from pipelines import spectra

SIDES = """x0 = 0; x1 = 1; y0 = 0; y1 = 1; lean = 0;
Point(1) = {x0, y0, 0}; Point(2) = {x1, y0, 0}; Point(3) = {x1 + lean, y1, 0}; Point(4) = {x0 + lean, y1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface("sheet") = {1};
Physical Curve("bottom") = {1}; Physical Curve("right") = {2};
Physical Curve("top") = {3}; Physical Curve("left") = {4};"""
WALLS = {"x0": (-0.2, 0.1), "x1": (1, 1.4), "y0": (-0.1, 0.1), "y1": (0.9, 1.2)}
LAYERS = {f"c{k}": (0.5, 2) for k in range(20)}
ROD = "".join(f"Point({k + 1}) = {{{k / 20}, 0, 0}};" for k in range(21))
ROD += "".join(
    f'Line({k + 1}) = {{{k + 1}, {k + 2}}}; Physical Curve("r{k}") = {{{k + 1}}};' for k in range(20)
)


def members(family, count):
    """At random, and every other one a corner."""
    shares = np.random.default_rng(1).random((len(family.parameters), count))
    shares[:, ::2] = shares[:, ::2].round()
    ends = family.parameters.items()
    return {name: np.interp(own, (0, 1), sides) for (name, sides), own in zip(ends, shares, strict=True)}


def assert_honest(family, values, exact):
    errors = np.abs(family.eigenvalues_at(values) / exact - 1)
    assert family.converged and (errors <= 3 * family.errors).all() and errors.max() <= family.tolerance


def layered(moduli, count):
    """A fixed rod of equal layers, by bisection on the phase of its transfer matrices."""
    low, high = np.zeros((moduli.shape[1], count)), np.full((moduli.shape[1], count), 10.0 * count)
    for _ in range(50):
        middle, phase, roots = (low + high) / 2, 0, np.sqrt(moduli)[..., None]
        for before, root in zip([roots[0], *roots], roots, strict=False):
            turns = np.round(phase / np.pi) * np.pi
            phase = turns + np.arctan(np.tan(phase - turns) * root / before) + middle / root / len(moduli)
        under = phase < np.pi * np.arange(1, count + 1)
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return low**2


@pytest.fixture(scope="module")
def layers(geo):
    return basisgen.build(geo(ROD), modes=3, param=LAYERS, coefficient={f"r{k}": f"c{k}" for k in range(20)})


def test_twenty_materials(layers):
    values = members(layers, 400)
    assert layers.method == "block" and layers.tolerance == 1e-3
    assert_honest(layers, values, layered(np.array([*values.values()]), 3))


def test_the_network_is_trained_and_answers(layers):
    (spectrum,), points = layers._spectra, np.column_stack([*members(layers, 50).values()])
    network, exact = spectrum.network, replace(spectrum, network=None)(points)
    arrays = dict(network.arrays, layer_2=np.zeros_like(network.arrays["layer_2"]))
    arrays["layer_2"][-1] = np.eye(len(spectrum.functions), network.options["vectors"]).ravel()

    def error(arrays):
        plain = replace(network, arrays=arrays, options={**network.options, "corrections": 0})
        return np.median(replace(spectrum, network=plain)(points) / exact - 1)

    assert 0 < error(network.arrays) < error(arrays) / 10
    assert layers.history["loss"][-1] < layers.history["loss"][0]
    assert not np.array_equal(spectrum(points), exact)


def test_its_store_and_its_members(layers, tmp_path):
    layers.save(tmp_path / "layers.zarr")
    loaded, values = basisgen.load(tmp_path / "layers.zarr"), members(layers, 4)
    assert np.array_equal(loaded.eigenvalues_at(values), layers.eigenvalues_at(values))
    member = loaded.at({name: own[0] for name, own in values.items()})
    assert member.eigenvalues == pytest.approx(layers.eigenvalues_at(values)[0], rel=1e-8)
    assert member.method == "block" and basisgen.verify(loaded).ok


@pytest.mark.parametrize(("method", "tol"), [("auto", None), ("fem", 1e-6)])
def test_shape_tensor_density_and_potential_together(geo, method, tol):
    ranges = WALLS | {"p": (1, 2), "q": (0.5, 1), "d": (1, 3), "v": (0, 20)}
    materials = {"coefficient": "[[p, 0], [0, q]]", "density": "d", "potential": "v"}
    family = basisgen.build(geo(SIDES), modes=4, param=ranges, method=method, tol=tol, **materials)
    a = members(family, 300)
    waves = np.pi**2 * np.array(list(product(range(1, 6), repeat=2))) ** 2
    stiff = np.array([a["p"] / (a["x1"] - a["x0"]) ** 2, a["q"] / (a["y1"] - a["y0"]) ** 2])
    assert family.tolerance == (tol or 1e-4)
    assert_honest(family, a, ((np.sort(waves @ stiff, axis=0)[:4] + a["v"]) / a["d"]).T)


@pytest.mark.parametrize(
    ("more", "options"),
    [
        ({"b": (0, 5)}, {"robin": {"top": "b * (1 + x^2)"}, "periodic": "left=right"}),
        (
            {"nu": (0.1, 0.4)},
            {"operator": "elasticity", "young": 1, "poisson": "nu", "hold": "all=normal"},
        ),
        (
            {"t": (0.05, 0.1)},
            {"operator": "plate", "young": 1, "poisson": 0.3, "thickness": "t", "hold": "all=z,tangent"},
        ),
    ],
)
def test_every_kind_of_boundary(geo, more, options):
    path = geo(SIDES)
    family = basisgen.build(path, modes=2, param=WALLS | more, tol=1e-3, **options)
    values = members(family, 2)
    each = [{name: own[index] for name, own in values.items()} for index in range(2)]
    exact = [basisgen.build(path, modes=2, method="fem", tol=1e-5, set=own, **options) for own in each]
    assert_honest(family, values, [basis.eigenvalues for basis in exact])


def test_the_estimate_holds_at_the_corners_whose_junctions_are_most_singular(domains):
    options = {"modes": 4, "method": "fem", "coefficient": [f"b{k}=c{k}" for k in (1, 2, 3, 5, 7)] + ["1"]}
    ranges = {f"c{k}": (0.1, 10) for k in (1, 2, 3, 5, 7)}
    family = basisgen.build(domains / "blocks.geo", param=ranges, tol=1e-3, **options)
    for corner in (0.1, 0.1, 10, 10, 0.1), (10, 0.1, 10, 10, 0.1), (0.1, 10, 0.1, 0.1, 10):
        values = dict(zip(ranges, corner, strict=True))
        assert_honest(
            family, values, basisgen.build(domains / "blocks.geo", set=values, **options).eigenvalues
        )


def test_holes_that_the_kernel_numbers_by_their_height(geo):
    path = geo("""SetFactory("OpenCASCADE"); y = 0.5;
        Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {0.5, 0.5, 0, 0.2}; Disk(3) = {1.4, y, 0, 0.25};
        BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};""")
    family = basisgen.build(path, modes=1, param="y=0.45:0.55", method="fem", tol=1e-3)
    exact = basisgen.build(path, modes=1, set="y=0.46", method="fem").eigenvalues
    assert_honest(family, {"y": 0.46}, exact)


def test_an_interrupted_build_keeps_its_subspace(domains, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    def build():
        options = {"modes": 2, "param": "a=0.3:0.4", "method": "fem", "checkpoint": tmp_path / "state"}
        return basisgen.build(domains / "annulus.geo", **options)

    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(solver, "pruned", interrupt)
        build()
    monkeypatch.setattr(span.Span, "add", lambda *_: None)
    with pytest.warns(BasisWarning, match="Resuming"):
        assert_honest(build(), {"a": 0.33}, spectra.annulus(0.33, 2))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"param": WALLS | {"x0": (-0.2, 1.2), "c": (1, 2)}}, r"At .*x0 = 1\.2.*Narrow the range"),
        ({"coefficient": "1 + (x > c / 3)"}, "up to 4 ranges.*jump slides"),
        ({"method": "sequential"}, "up to 4 ranges.*sequential"),
        ({"settings": {"envelopes": 2}}, "up to 4 ranges.*--settings"),
        (
            {
                "param": WALLS | {"c": (1, 2), "lean": (0, 0.2)},
                "operator": "vector-laplace",
                "hold": "left=normal",
                "tol": 1e-2,
            },
            "up to 4 ranges.*wall turns",
        ),
    ],
)
def test_refusals(geo, options, cause):
    with pytest.raises(InputError, match=cause):
        basisgen.build(
            geo(SIDES), **{"modes": 2, "param": WALLS | {"c": (1, 2)}, "coefficient": "c", **options}
        )
