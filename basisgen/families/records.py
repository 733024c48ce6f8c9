"""A family's parts as named arrays and attributes in a store, and back."""

from dataclasses import asdict, replace

import numpy as np

from basisgen import records
from basisgen.families.parameters import Box, Parameter
from basisgen.families.patch import Patch, Shape
from basisgen.families.sparse import Interpolant
from basisgen.families.spectrum import Code, Spectrum
from basisgen.geometry.refine import Refinement
from basisgen.modes import Weights
from basisgen.problem import Problem
from basisgen.result import subgroup
from basisgen.store import Record

_INTERPOLANT = {"nodes": ("degree",), "degrees": ("term", "side"), "terms": ("term", "entry")}
_REFINEMENT = {
    "parents": ("cell",),
    "places": ("cell", "vertex", "root_vertex"),
    "cells": ("cell", "vertex"),
    "facets": ("cell", "vertex"),
    "regions": ("cell",),
    "nodes": ("cell", "node", "local_axis"),
}


def put(
    record: Record, patches: tuple[Patch, ...], spectra: tuple[Spectrum, ...], network: Weights | None
) -> None:
    """Patches that share a shape, as listed materials do, store it once."""
    shapes = list(dict.fromkeys(patch.shape for patch in patches))
    first = patches[0]
    record.attributes["parameters"] = [asdict(parameter) for parameter in first.parameters]
    record.attributes["problem"] = first.statement.to_json()
    record.attributes["geometry"] = {
        key: getattr(shapes[0].reference, key) for key in ("name", "text", "sha256")
    }
    records.put_network(record, network)
    record.attributes["shapes"] = [
        _nest(record, f"shape_{n}", _of_shape(shape, first)) for n, shape in enumerate(shapes)
    ]
    record.attributes["patches"] = [
        _nest(record, f"patch_{n}", _of_patch(patch, spectrum)) | {"shape": shapes.index(patch.shape)}
        for n, (patch, spectrum) in enumerate(zip(patches, spectra, strict=True))
    ]


def get(record: Record) -> tuple[tuple[Patch, ...], tuple[Spectrum, ...], Weights | None]:
    about = record.attributes
    parameters = tuple(Parameter(p["name"], tuple(p["values"]), p["listed"]) for p in about["parameters"])
    shapes, patches, spectra = [], [], []
    for number, own in enumerate(about["shapes"]):
        own = own | {"geometry": own["geometry"] | about["geometry"], "problem": about["problem"]}
        part = _part(record, f"shape_{number}", own)
        problem = records.get_problem(part)
        interpolant = Interpolant(**subgroup(part, "nodes"))
        shapes.append(Shape(problem.domain, _box(own["box"]), interpolant, problem.domain.mesh.distortion))
    for number, own in enumerate(about["patches"]):
        part, shape, box = _part(record, f"patch_{number}", own), shapes[own["shape"]], _box(own["box"])
        splits = subgroup(part, "refinement")
        elements = (
            (Refinement.from_arrays(shape.reference.mesh, splits), own["element_order"]) if splits else None
        )
        patches.append(Patch(parameters, problem.statement, box, shape, elements, own["shifted"]))
        code = Code(own["shift"], np.array(own["floors"], dtype=float), np.array(own["zero"]), own["offset"])
        spectra.append(Spectrum(box, code, Interpolant(**subgroup(part, "spectrum"))))
    return tuple(patches), tuple(spectra), records.get_network(record)


def _of_shape(shape: Shape, patch: Patch) -> Record:
    part = Record({}, {"box": _of_box(shape.box)})
    mesh = replace(shape.reference.mesh, distortion=shape.distortion)
    records.put_problem(part, Problem(replace(shape.reference, mesh=mesh, text=""), patch.statement))
    del part.attributes["problem"]
    part.arrays.update(
        {f"nodes/{key}": (axes, getattr(shape.interpolant, key)) for key, axes in _INTERPOLANT.items()}
    )
    return part


def _of_patch(patch: Patch, spectrum: Spectrum) -> Record:
    code = {name: np.asarray(value).tolist() for name, value in vars(spectrum.code).items()}
    part = Record({}, {"box": _of_box(patch.box), "shifted": patch.shifted, **code})
    for key, axes in _INTERPOLANT.items():
        part.arrays[f"spectrum/{key}"] = (axes, getattr(spectrum.interpolant, key))
    if patch.elements is not None:
        part.attributes["element_order"] = patch.elements[1]
        for key, array in patch.elements[0].to_arrays().items():
            part.arrays[f"refinement/{key}"] = (_REFINEMENT[key], array)
    return part


def _of_box(box: Box) -> dict[str, list[float]]:
    return {name: array.tolist() for name, array in vars(box).items()}


def _box(about: dict[str, list[float]]) -> Box:
    return Box(**{name: np.array(entries) for name, entries in about.items()})


def _nest(record: Record, name: str, part: Record) -> dict[str, object]:
    record.arrays.update({f"{name}/{key}": entry for key, entry in part.arrays.items()})
    return part.attributes


def _part(record: Record, name: str, attributes: dict[str, object]) -> Record:
    prefix = name + "/"
    arrays = {
        key.removeprefix(prefix): entry for key, entry in record.arrays.items() if key.startswith(prefix)
    }
    return Record(arrays, attributes)
