"""Format 1: a result's fields as named arrays and attributes, and back. docs/store.md describes it.

Every key is spelled out here, so that renaming a field or adding one cannot change a store.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from basisgen.families.parameters import Box, Parameter
from basisgen.families.patch import Patch, Shape
from basisgen.families.spectrum import Code, Interpolated, Spectrum
from basisgen.families.subspace.reduced import Reduced
from basisgen.families.subspace.sites import Sites
from basisgen.fem.space import ElementField
from basisgen.fem.written_envelope import WrittenEnvelope
from basisgen.mesh.domain import CadFile, Domain, Group, Listing
from basisgen.mesh.fields import Field, in_user_layout
from basisgen.mesh.mesh import Frame, Mesh
from basisgen.mesh.refine import Refinement
from basisgen.networks.weights import Weights
from basisgen.numerics.interpolation import Interpolant
from basisgen.problem.statement import Statement
from basisgen.solvers.box.envelope import Envelope
from basisgen.solvers.box.network import Network
from basisgen.solvers.box.region import Box as Region
from basisgen.solvers.modes import Model, Modes
from basisgen.store.record import Record

ON_RULE = (  # what a compact store leaves out
    *("points", "weights", "values", "gradients"),
    *("galerkin/density", "galerkin/envelope", "galerkin/envelope_gradient"),
)
_COMMON = ("tolerance", "method", "seconds", "settings")
_BY_MODE = ("eigenvalues", "errors", "residuals", "standard_errors", "training_averages")
_MESH = {
    "cells": ("cell", "vertex"),
    "nodes": ("cell", "node", "local_axis"),
    "regions": ("cell",),
    "facets": ("cell", "vertex"),
}
_TWINS = {"twins": ("twin", "label_and_vertices")}
_REFINEMENT = {"parents": ("cell",), "places": ("cell", "vertex", "root_vertex"), **_MESH, **_TWINS}
_LISTING = {
    "points": ("vertex", "axis"),
    "numbers": ("vertex",),
    "cells": ("cell", "corner"),
    "regions": ("cell",),
}
_FIELD = {"nodes": ("cell", "cell_node"), "values": ("node", "component", "function")}
_SITES = {
    **dict.fromkeys(("terms", "cells", "facets"), ("site",)),
    "places": ("site", "vertex"),
    "jets": ("site", "component", "derivative"),
}
_INTERPOLANT = {"nodes": ("degree",), "degrees": ("term", "side"), "terms": ("term", "entry")}


def encode(kind: str, result: Any, compact: bool = False) -> Record:
    """Of a Basis, a Family or a BoxBasis."""
    record = Record({}, {"kind": kind, **_picked(result, *_COMMON, "converged")}, compressed=compact)
    record.attributes["settings"] = dict(result.settings)
    record.attributes["tolerance"] = result.tolerance if result.tolerance < math.inf else None
    record.attributes.update(_picked(result, "first") if "band" in result.settings else {})
    if kind == "basis" and not compact:
        _put_samples(record, result)
    for name in _BY_MODE:
        if getattr(result, name, None) is not None:
            record.arrays[name] = (("mode",), getattr(result, name))
    record.arrays.update({f"history/{name}": (("step",), column) for name, column in result.history.items()})
    {"basis": _put_basis, "family": _put_family, "box": _put_box}[kind](record, result)
    return record


def decode(record: Record) -> dict[str, Any]:
    """The keywords of the result's class."""
    fields = {name: record.attributes[name] for name in _COMMON} | {"history": record.below("history")}
    fields |= {"tolerance": fields["tolerance"] or math.inf, "first": record.attributes.get("first", 1)}
    fields |= {name: record.arrays[name][1] for name in _BY_MODE if name in record.arrays}
    return fields | {"basis": _get_basis, "family": _get_family, "box": _get_box}[record.attributes["kind"]](
        record
    )


def _picked(owner: object, *names: str) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in names}


def _put_samples(record: Record, basis: Any) -> None:
    model: Model = basis._model
    field = ("mode", "point", "component")[: basis.values.ndim]
    torsion, slope = in_user_layout(model.mesh.frame, *model.torsion.at(model.rule))
    record.arrays.update(
        {
            "points": (("point", "axis"), basis.points),
            "weights": (("point",), basis.weights),
            "values": (field, basis.values),
            "gradients": ((*field, "axis"), basis.gradients),
            "galerkin/density": (("point",), basis.density),
            "galerkin/envelope": (("point",), torsion[0]),
            "galerkin/envelope_gradient": (("point", "axis"), slope[0]),
        }
    )


def _put_basis(record: Record, basis: Any) -> None:
    model: Model = basis._model
    record.arrays["last_layer/coefficients"] = (("feature", "mode"), model.modes.coefficients)
    record.attributes.update(
        problem=model.statement.to_json(), element_order=model.order, rule_degree=model.degree
    )
    _put_domain(record, model.domain)
    _put_mesh(record, "mesh", model.mesh)
    _put_field(record, "envelopes", model.modes.envelopes)
    _put_field(record, "torsion", model.torsion)
    _put_network(record, model.modes.network)


def _get_basis(record: Record) -> dict[str, Any]:
    about, arrays = record.attributes, {key: array for key, (_, array) in record.arrays.items()}
    modes = Modes(_get_field(record, "envelopes"), _get_network(record), arrays["last_layer/coefficients"])
    problem, mesh = (_get_domain(record), Statement.from_json(about["problem"])), _get_mesh(record, "mesh")
    model = Model(
        *problem, mesh, about["element_order"], about["rule_degree"], modes, _get_field(record, "torsion")
    )
    fields = {name: arrays.get(name) for name in ("points", "weights", "values", "gradients")}
    return fields | {"density": arrays.get("galerkin/density"), "_model": model}


def _put_family(record: Record, family: Any) -> None:
    """Patches that share a shape, as listed materials do, store it once."""
    first, shapes = family._patches[0], list(dict.fromkeys(patch.shape for patch in family._patches))
    record.attributes.update(
        parameters=[_picked(parameter, "name", "values", "listed") for parameter in first.parameters],
        problem=first.statement.to_json(),
        geometry=_picked(shapes[0].reference, "name", "text", "sha256"),
        shapes=[],
        patches=[],
    )
    _put_network(record, family._network)

    def nest(name: str, plural: str, part: Record, box: Box) -> None:
        group = f"{name}_{len(record.attributes[plural])}"
        record.arrays.update({f"{group}/{key}": entry for key, entry in part.arrays.items()})
        record.attributes[plural].append(
            {"box": _picked(box, "low", "high", "logarithmic"), **part.attributes}
        )

    for shape in shapes:
        mesh = replace(shape.reference.mesh, distortion=shape.distortion)
        _put_domain(part := Record({}, {}), replace(shape.reference, mesh=mesh, text=""))
        part.put("nodes", shape.interpolant, _INTERPOLANT)
        nest("shape", "shapes", part, shape.box)
    for patch, spectrum in zip(family._patches, family._spectra, strict=True):
        part = Record({}, _picked(spectrum.code, "shift", "floors", "zero", "offset"))
        part.attributes.update(shifted=patch.shifted, shape=shapes.index(patch.shape))
        if isinstance(spectrum, Reduced):
            _put_reduced(part, spectrum)
        else:
            part.put("spectrum", spectrum.interpolant, _INTERPOLANT)
        if patch.elements is not None:
            part.attributes["element_order"] = patch.elements[1]
            for key, array in patch.elements[0].to_arrays().items():
                part.arrays[f"refinement/{key}"] = (_REFINEMENT[key], array)
        nest("patch", "patches", part, patch.box)


def _get_family(record: Record) -> dict[str, Any]:
    about = record.attributes
    parameters = tuple(Parameter(p["name"], tuple(p["values"]), p["listed"]) for p in about["parameters"])
    statement, shapes, patches, spectra = Statement.from_json(about["problem"]), [], [], list[Spectrum]()

    def box_of(own: dict[str, Any]) -> Box:
        return Box(**{name: np.array(entries) for name, entries in own["box"].items()})

    for number, own in enumerate(about["shapes"]):
        part = record.part(f"shape_{number}", own | {"geometry": own["geometry"] | about["geometry"]})
        domain = _get_domain(part)
        shapes.append(Shape(domain, box_of(own), Interpolant(**part.below("nodes")), domain.mesh.distortion))
    for number, own in enumerate(about["patches"]):
        part, shape, elements = record.part(f"patch_{number}", own), shapes[own["shape"]], None
        if splits := part.below("refinement"):
            elements = Refinement.from_arrays(shape.reference.mesh, splits), own["element_order"]
        patches.append(Patch(parameters, statement, box_of(own), shape, elements, own["shifted"]))
        code = Code(own["shift"], np.array(own["floors"], dtype=float), np.array(own["zero"]), own["offset"])
        if "functions" in own:
            spectra.append(_get_reduced(part, patches[-1], code))
        else:
            spectra.append(Interpolated(box_of(own), code, Interpolant(**part.below("spectrum"))))
    return {"_patches": tuple(patches), "_spectra": tuple(spectra), "_network": _get_network(record)}


def _put_reduced(record: Record, reduced: Reduced) -> None:
    """Of each symmetric matrix, the lower triangle."""
    lower = np.tril_indices(len(reduced.functions))
    record.put("sites", reduced.sites, _SITES)
    record.arrays["terms/mix"] = (("site", "term"), reduced.mix)
    for name in ("stiffness", "mass"):
        record.arrays[f"terms/{name}"] = (("term", "entry"), getattr(reduced, name)[:, *lower])
    _put_field(record, "functions", reduced.functions)
    _put_network(record, reduced.network)


def _get_reduced(record: Record, patch: Patch, code: Code) -> Reduced:
    functions, terms = _get_field(record, "functions"), record.below("terms")
    high, low = np.sort(np.indices((len(functions),) * 2), axis=0)[::-1]
    matrices = (terms[name].take(high * (high + 1) // 2 + low, axis=1) for name in ("stiffness", "mass"))
    sites, network = Sites(**record.below("sites")), _get_network(record)
    return Reduced(
        patch.box, code, patch, sites, terms["mix"], next(matrices), next(matrices), functions, network
    )


def _put_box(record: Record, basis: Any) -> None:
    """A train has three arrays an axis, and a store pays for each array, so they go end to end in one."""
    arrays = basis._network.arrays
    network = _picked(basis._network, "kind", "activation") | {
        "shapes": [[k, a.shape] for k, a in arrays.items()]
    }
    record.attributes.update(
        _picked(basis, "dimension", "extent", "potential"), envelope=basis._envelope.text, network=network
    )
    record.arrays["network/weights"] = (("weight",), np.concatenate([a.ravel() for a in arrays.values()]))


def _get_box(record: Record) -> dict[str, Any]:
    about, network = record.attributes, record.attributes["network"]
    ends = np.cumsum([math.prod(shape) for _, shape in network["shapes"]])
    parts = zip(network["shapes"], np.split(record.arrays["network/weights"][1], ends), strict=False)
    arrays = {name: part.reshape(shape) for (name, shape), part in parts}
    return {
        "potential": about["potential"],
        "_envelope": Envelope(Region(about["dimension"], tuple(about["extent"])), about["envelope"]),
        "_network": Network(network["kind"], network["activation"], arrays),
    }


def _put_mesh(record: Record, name: str, mesh: Mesh) -> None:
    record.put(name, mesh, {**_MESH, "distortion": ("cell",)} | (_TWINS if len(mesh.twins) else {}))
    record.attributes[name] = {"order": mesh.order, **_picked(mesh.frame, "origin", "axes")}


def _get_mesh(record: Record, name: str) -> Mesh:
    about = record.attributes[name]
    frame = Frame(np.array(about["origin"], dtype=float), np.array(about["axes"], dtype=float))
    return Mesh(**record.below(name), order=about["order"], frame=frame)


def _put_domain(record: Record, domain: Domain) -> None:
    _put_mesh(record, "root_mesh", domain.mesh)
    groups = [_picked(group, "name", "number", "dimension", "labels") for group in domain.groups]
    record.attributes["geometry"] = _picked(domain, "name", "text", "sha256") | {
        "variables": dict(domain.variables),
        "groups": groups,
    }
    if domain.listing:
        record.put("user_mesh", domain.listing, _LISTING)
    record.put_unnamed("materials", domain.fields)
    if domain.cad_files:
        record.attributes["cad_files"] = [
            _picked(file, "name", "unit", "read_in") for file in domain.cad_files
        ]


def _get_domain(record: Record) -> Domain:
    about = record.attributes["geometry"]
    groups = tuple(Group(**{**group, "labels": tuple(group["labels"])}) for group in about["groups"])
    cad_files = tuple(CadFile(**file) for file in record.attributes.get("cad_files", ()))
    listing = Listing(**own) if (own := record.below("user_mesh")) else None
    about = about | {"groups": groups, "listing": listing, "fields": record.below("materials")}
    return Domain(_get_mesh(record, "root_mesh"), **about, cad_files=cad_files)


def _put_field(record: Record, name: str, field: Field) -> None:
    if isinstance(field, WrittenEnvelope):
        record.attributes[name] = _picked(field, "text", "components")
    else:
        record.attributes[name] = _picked(field, "order")
        record.put(name, field, _FIELD)


def _get_field(record: Record, name: str) -> Any:
    about = record.attributes[name]
    return WrittenEnvelope(**about) if "text" in about else ElementField(about["order"], **record.below(name))


def _put_network(record: Record, network: Weights | None) -> None:
    record.attributes["network"] = network and {"kind": network.kind, "options": dict(network.options)}
    record.put_unnamed("network", network.arrays if network else {})


def _get_network(record: Record) -> Weights | None:
    about = record.attributes["network"]
    return about and Weights(arrays=record.below("network"), **about)
