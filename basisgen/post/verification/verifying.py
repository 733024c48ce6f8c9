"""`verify`, and the checks that every kind of result shares."""

from collections.abc import Callable
from typing import Any

import numpy as np

from basisgen.expressions.options import seconds_of
from basisgen.post.selection import Source, opened
from basisgen.post.verification.basis import examine_basis
from basisgen.post.verification.box import examine_box
from basisgen.post.verification.family import examine_family
from basisgen.post.verification.report import Check, Report
from basisgen.results.basis import Basis
from basisgen.results.box import BoxBasis
from basisgen.results.family import Family
from basisgen.support.deadline import Deadline
from basisgen.support.errors import DamageError
from basisgen.support.progress import progress_bar

# For each class of result, what gives its own Report.
EXAMINERS: dict[type, Callable[[Any, Deadline], Report]] = {
    Basis: examine_basis,
    BoxBasis: examine_box,
    Family: examine_family,
}


def verify(basis: Source = "basis.zarr", *, max_time: float = 60.0) -> Report:
    """Checks ∫ ρ u_i·u_j = δ_ij, each Rayleigh quotient, and each eigenvalue against a finer solution.

    The report's `ok` says whether all is well, and its `faults` what is not.

    basis: a result, or a store's path. A damaged store is a fault, not an error.
    max_time: seconds for refining the reference solution.

    >>> basisgen.verify(basisgen.build("square.geo", modes=3, method="fem")).faults
    []
    """
    seconds = seconds_of(max_time)
    try:
        result = opened(basis, in_full=True)
    except DamageError as error:
        return Report((Check("integrity", False, str(error)),))
    checks = [] if result is basis else [Check("integrity", True, "")]
    values, errors = result.eigenvalues, result.errors
    sound = np.isfinite([values, errors]).all() and (np.diff(values) >= 0).all() and (errors >= 0).all()
    checks.append(Check("eigenvalues in order", bool(sound), "The eigenvalues are not finite and ascending."))
    with progress_bar("Verifying"):
        own = EXAMINERS[type(result)](result, Deadline(seconds))
    columns = {"eigenvalues": values, "errors": errors, **own.columns}
    return Report((*checks, *own.checks), columns)
