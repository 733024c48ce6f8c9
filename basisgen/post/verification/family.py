"""The checks of a family: those of a basis at a few members, and its interpolated eigenvalues there."""

import logging
from dataclasses import replace

import numpy as np

from basisgen.families.parameters import describe, named
from basisgen.post.verification.basis import examine_basis
from basisgen.post.verification.report import HONESTY, ROUNDING, Check, Report
from basisgen.results.family import Family
from basisgen.results.statistics import scattered_points
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

log = logging.getLogger(__name__)

SCATTERED = 2  # members, besides the middle one and both ends


def examine_family(family: Family, deadline: Deadline) -> Report:
    """Keeps the worst finding of each kind. The columns are the middle member's."""
    parameters = family._parameters
    ends = np.array([(p.middle, p.values[0], p.values[-1]) for p in parameters]).T
    points = list(dict.fromkeys(map(tuple, [*ends, *scattered_points(parameters, SCATTERED, seed=1)])))
    worst: dict[str, Check] = {}
    columns: dict[str, Array] = {}
    for number, point in enumerate(map(np.array, points)):
        values = named(parameters, point)
        log.info("Verifying member %d of %d: %s", number + 1, len(points), describe(values))
        report = examine_basis(family.at(values), Deadline(deadline.remaining / (len(points) - number)))
        references, errors = report.columns["references"], report.columns["reference_errors"]
        scales = family._spectrum_of(point).code.scales(references)
        eigenvalues = family.eigenvalues_at(values) if number else family.eigenvalues
        differences = np.abs(eigenvalues - references) / scales
        interpolated = Check.within(
            "the family's eigenvalues against finer finite elements",
            differences,
            HONESTY * family.errors + errors + ROUNDING,
            "The family's eigenvalue {mode} differs from finer finite elements",
        )
        for check in (*report.checks, interpolated):
            if check.name not in worst or _severity(check) > _severity(worst[check.name]):
                worst[check.name] = replace(check, fault=f"At {describe(values)}: {check.fault}")
        columns = columns or {**report.columns, "differences": differences}
        if deadline.passed:
            log.info("The time is up, so no further member is verified")
            break
    return Report(tuple(worst.values()), columns)


def _severity(check: Check) -> tuple[bool, float]:
    return not check.passed, (check.found or 0) / (check.limit or 1)
