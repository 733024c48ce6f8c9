"""The parts of a model as named arrays and attributes in a store, and back."""

from dataclasses import asdict

import numpy as np

from basisgen.elements.space import ElementField
from basisgen.geometry.domain import CadFile, Domain, Group
from basisgen.geometry.mesh import Frame, Mesh
from basisgen.model import Model
from basisgen.modes import Field, Modes, Weights
from basisgen.problem import Problem
from basisgen.result import subgroup
from basisgen.statement import Statement
from basisgen.store import Record
from basisgen.written_envelope import WrittenEnvelope

_MESH = {
    "cells": ("cell", "vertex"),
    "nodes": ("cell", "node", "local_axis"),
    "regions": ("cell",),
    "facets": ("cell", "vertex"),
    "distortion": ("cell",),
}


def put_mesh(record: Record, name: str, mesh: Mesh) -> None:
    record.arrays.update({f"{name}/{key}": (axes, getattr(mesh, key)) for key, axes in _MESH.items()})
    frame = mesh.frame
    record.attributes[name] = {
        "order": mesh.order,
        "origin": frame.origin.tolist(),
        "axes": frame.axes.tolist(),
    }


def get_mesh(record: Record, name: str) -> Mesh:
    about = record.attributes[name]
    frame = Frame(np.array(about["origin"], dtype=float), np.array(about["axes"], dtype=float))
    return Mesh(**subgroup(record, name), order=about["order"], frame=frame)


def put_problem(record: Record, problem: Problem) -> None:
    domain = problem.domain
    put_mesh(record, "root_mesh", domain.mesh)
    record.attributes["problem"] = problem.statement.to_json()
    record.attributes["geometry"] = {
        "name": domain.name,
        "text": domain.text,
        "sha256": domain.sha256,
        "variables": dict(domain.variables),
        "groups": [asdict(group) for group in domain.groups],
    }
    if domain.cad_files:
        record.attributes["cad_files"] = [asdict(file) for file in domain.cad_files]


def get_problem(record: Record) -> Problem:
    about = record.attributes["geometry"]
    groups = tuple(Group(**{**group, "labels": tuple(group["labels"])}) for group in about["groups"])
    cad_files = tuple(CadFile(**file) for file in record.attributes.get("cad_files", ()))
    domain = Domain(get_mesh(record, "root_mesh"), **{**about, "groups": groups}, cad_files=cad_files)
    return Problem(domain, Statement.from_json(record.attributes["problem"]))


def put_field(record: Record, name: str, field: Field) -> None:
    if isinstance(field, WrittenEnvelope):
        record.attributes[name] = asdict(field)
        return
    assert isinstance(field, ElementField)
    record.attributes[name] = {"order": field.order}
    record.arrays[f"{name}/nodes"] = (("cell", "cell_node"), field.nodes)
    record.arrays[f"{name}/values"] = (("node", "component", "function"), field.values)


def get_field(record: Record, name: str) -> Field:
    about = record.attributes[name]
    if "text" in about:
        return WrittenEnvelope(**about)
    return ElementField(about["order"], **subgroup(record, name))


def put_network(record: Record, network: Weights | None) -> None:
    record.attributes["network"] = network and {"kind": network.kind, "options": dict(network.options)}
    for key, array in (network.arrays if network else {}).items():
        record.arrays[f"network/{key}"] = (tuple(f"{key}_{axis}" for axis in range(array.ndim)), array)


def get_network(record: Record) -> Weights | None:
    about = record.attributes["network"]
    return about and Weights(arrays=subgroup(record, "network"), **about)


def put_model(record: Record, model: Model) -> None:
    put_problem(record, model.problem)
    put_mesh(record, "mesh", model.mesh)
    put_field(record, "envelopes", model.modes.envelopes)
    put_field(record, "torsion", model.torsion)
    put_network(record, model.modes.network)
    record.arrays["last_layer/coefficients"] = (("feature", "mode"), model.modes.coefficients)
    record.attributes.update(element_order=model.order, rule_degree=model.degree)


def get_model(record: Record) -> Model:
    modes = Modes(
        get_field(record, "envelopes"), get_network(record), record.arrays["last_layer/coefficients"][1]
    )
    torsion = get_field(record, "torsion")
    assert isinstance(torsion, ElementField)
    order, degree = record.attributes["element_order"], record.attributes["rule_degree"]
    return Model(get_problem(record), get_mesh(record, "mesh"), order, degree, modes, torsion)
