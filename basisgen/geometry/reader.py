"""Reads a geometry file into a Domain, with gmsh in a child process."""

import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from basisgen.errors import InputError
from basisgen.geometry import simplex
from basisgen.geometry.domain import Domain, Group
from basisgen.geometry.mesh import Frame, Mesh
from basisgen.text import decode

CHILD = """
import sys, json
sys.modules["numpy"] = None
import gmsh
gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(sys.argv[1])
m = gmsh.model
d = m.getDimension()
box = m.getBoundingBox(-1, -1)
box = [b for e in m.getEntities(d) for b in m.getBoundingBox(*e)]
size = min(float(sys.argv[2]), max(max(box[i + 3 :: 6]) - min(box[i::6]) for i in range(3)) / 2)
for k, v in dict(MeshSizeFromPoints=0, MeshSizeFromCurvature=8, MeshSizeMax=size, MinCircleNodes=8,
                 MinCurveNodes=2, LcIntegrationPrecision=1e-3, MeshSizeExtendFromBoundary=0, MeshSizeMin=size / 100).items():
    gmsh.option.setNumber("Mesh." + k, v)
m.mesh.generate(d)
curved = any(m.getType(*e) != "Line" for e in m.getEntities(1))
order = (8 if d < 3 else 6) if curved else 1
m.mesh.setOrder(order)
kind = m.mesh.getElements(d)[0][0]
print(json.dumps(dict(d=d, order=order, nodes=m.mesh.getNodes()[:2], local=m.mesh.getElementProperties(kind)[4],
    cells=[(t, m.mesh.getElements(d, t)[2][0]) for _, t in m.getEntities(d)],
    facets=[(t, m.mesh.getElementsByType([15, 1, 2][d - 1], t)[1]) for _, t in
            (m.mesh.setOrder(1) or m.getEntities(d - 1))] if 0 else
           [(t, m.mesh.getNodes(d - 1, t, True)[0]) for _, t in m.getEntities(d - 1)],
    groups=[(m.getPhysicalName(k, t), t, k, m.getEntitiesForPhysicalGroup(k, t)) for k, t in m.getPhysicalGroups()])))
"""


@dataclass
class Reading:
    path: Path
    text: str
    variables: dict[str, float]
    child: Any

    def result(self) -> Domain:
        data = json.loads(self.child.communicate(timeout=120)[0])
        d, order = data["d"], data["order"]
        points = np.zeros((max(data["nodes"][0]) + 1, 3))
        points[data["nodes"][0]] = np.reshape(data["nodes"][1], (-1, 3))
        local = np.reshape(data["local"], (-1, d))
        local = (local + 1) / 2 if d == 1 else local
        local = np.column_stack([1 - local.sum(axis=1), local])
        blocks = [np.reshape(rows, (-1, len(local))) for _, rows in data["cells"]]
        rows = np.concatenate(blocks)
        regions = np.repeat([tag for tag, _ in data["cells"]], [len(b) for b in blocks])
        ranks = np.argsort(rows[:, : d + 1], axis=1)
        nodes = np.empty((len(rows), len(local), 3))
        for rank in np.unique(ranks, axis=0):
            same = (ranks == rank).all(axis=1)
            nodes[same] = np.linalg.inv(simplex.shapes(order, local[:, rank])) @ points[rows[same]]
        cells = np.sort(rows[:, : d + 1], axis=1)
        facets = np.zeros_like(cells)
        for tag, members in data["facets"]:
            inside = np.isin(cells, members)
            facets[inside.sum(axis=1, keepdims=True) - inside == d] = tag
        axes = int(np.flatnonzero(np.abs(nodes).max(axis=(0, 1)) > 1e-12).max()) + 1
        origin = (nodes.min(axis=(0, 1)) + nodes.max(axis=(0, 1)))[:axes] / 2
        cells = np.unique(cells, return_inverse=True)[1].reshape(cells.shape)
        frame = Frame(origin, np.eye(axes))
        mesh = Mesh(cells, nodes[..., :axes] - origin, order, regions, facets, np.zeros(len(cells)), frame)
        groups = tuple(Group(name, tag, k, tuple(labels)) for name, tag, k, labels in data["groups"])
        digest = hashlib.sha256(self.text.encode()).hexdigest()
        return Domain(mesh, groups, self.path.name, self.text, digest, self.variables)


@contextmanager
def start_reading(
    path: str | os.PathLike[str],
    *,
    values: Mapping[str, float] = {},
    trust: bool = False,
    accuracy: float = 1e-8,
    size: float | None = None,
    cells: int = 0,
) -> Iterator[Reading]:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    text = decode(path.read_bytes())
    variables = {}

    def assign(match: re.Match[str]) -> str:
        variables[match[1]] = float(values.get(match[1], match[2]))
        return f"{match[1]} = {variables[match[1]]!r}"

    script = re.sub(r"(\w+) = ([\d.]+)(?=[];])", assign, text)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "domain.geo")
        copy.write_text(script + "\n")
        command = [sys.executable, "-c", CHILD, str(copy), str(size or 1e22)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            try:
                yield Reading(path, text, variables, child)
            finally:
                child.kill()


def read_domain(path: str | os.PathLike[str], **options: Any) -> Domain:
    with start_reading(path, **options) as reading:
        return reading.result()
