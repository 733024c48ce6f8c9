from functools import cache

import numpy as np
import pytest

import basisgen

SHAPES = {
    "rod": """
        Point(1) = {0, 0, 0}; Point(2) = {0.4, 0, 0}; Point(3) = {1, 0, 0};
        Line(1) = {1, 2}; Line(2) = {2, 3};
        Physical Point("left") = {1}; Physical Point("right") = {3};
        Physical Curve("near") = {1}; Physical Curve("far") = {2};
    """,
    "plate": """
        SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
        Physical Curve("left") = {4}; Physical Curve("right") = {2}; Physical Surface("all") = {1};
    """,
    "walls": """
        SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
        Physical Curve("bottom") = {1}; Physical Curve("right") = {2};
        Physical Curve("top") = {3}; Physical Curve("left") = {4};
    """,
    "pipe": """
        SetFactory("OpenCASCADE"); Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 2};
        Curve Loop(1) = {2}; Curve Loop(2) = {1}; Plane Surface(1) = {1, 2}; Physical Curve("inner") = {1};
    """,
    "round": 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};',
    "pair": """
        SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {2, 0, 0, 1, 0.8};
        Physical Curve("left") = {4}; Physical Surface("first") = {1}; Physical Surface("second") = {2};
    """,
    "tilted": """
        SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
        Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 3} { Surface{1}; }
    """,
    "tiny": 'SetFactory("OpenCASCADE"); Rectangle(1) = {0.05, 0.02, 0, 1e-3, 1e-3};',
    "ring": 'SetFactory("OpenCASCADE"); Circle(1) = {0, 0, 0, 1};',
    "sphere": 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Delete { Volume{1}; }',
    "cube": 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1};',
}


@pytest.fixture(scope="session")
def built(domains, tmp_path_factory):
    """A basis by finite elements, made once, on one of SHAPES or on a domain of the pipelines."""
    folder = tmp_path_factory.mktemp("shapes")
    for name, text in SHAPES.items():
        (folder / f"{name}.geo").write_text(text + "\n")

    @cache
    def build(name, modes, method="fem", **options):
        path = (folder if name in SHAPES else domains) / f"{name}.geo"
        return basisgen.build(path, modes=modes, method=method, **options)

    return build


@pytest.fixture(scope="session")
def semicircle(built):
    return built("semicircle", 15)


@pytest.fixture(scope="session")
def stored(semicircle, tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "basis.zarr"
    semicircle.save(path)
    return str(path)


@pytest.fixture(scope="session")
def true_error():
    """The relative L2 error of a solution against a function of the coordinates."""

    def measure(solution, exact):
        truth = np.asarray(exact(*solution.points.T)).T
        squares = [(solution.weights @ part**2).sum() for part in (solution.values - truth, truth)]
        return np.sqrt(squares[0] / squares[1])

    return measure
