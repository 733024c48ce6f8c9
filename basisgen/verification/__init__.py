"""Checking a store against itself and against an independent solution."""

from importlib import import_module

import numpy as np

from basisgen.deadline import Deadline
from basisgen.errors import DamageError, InputError
from basisgen.progress import progress_bar
from basisgen.request import number
from basisgen.selection import Source, opened
from basisgen.verification.report import Check, Report

# For each class of result, the module whose `examine(result, deadline)` gives its own Report.
EXAMINERS = {"Basis": "basis", "BoxBasis": "box", "Family": "family"}


def verify(basis: Source = "basis.zarr", *, max_time: float = 60.0) -> Report:
    """Checks a basis or a store; the report's `ok` says whether all is well, and its `faults` what is not.

    A damaged store is a fault, not an error. `max_time` bounds the refinement of the reference solution.
    """
    if (seconds := number("--max-time", max_time)) <= 0:
        raise InputError(f"--max-time is {seconds:g}. It must be a positive number of seconds.")
    try:
        result = opened(basis)
    except DamageError as error:
        return Report((Check("integrity", False, str(error)),))
    checks = [] if result is basis else [Check("integrity", True, "")]
    values, errors = result.eigenvalues, result.errors
    sound = np.isfinite([values, errors]).all() and (np.diff(values) >= 0).all() and (errors >= 0).all()
    checks.append(Check("eigenvalues in order", bool(sound), "The eigenvalues are not finite and ascending."))
    examiner = import_module(f"basisgen.verification.{EXAMINERS[type(result).__name__]}")
    with progress_bar("Verifying"):
        own = examiner.examine(result, Deadline(seconds))
    columns = {"eigenvalues": values, "errors": errors, **own.columns}
    return Report((*checks, *own.checks), columns)
