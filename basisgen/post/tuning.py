"""`tune`: the member of a family that has the eigenvalues wanted, checked by a build of its own."""

import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from basisgen.cad.script import needs_files
from basisgen.expressions.options import assignments, number, tolerance_of, whole
from basisgen.families.design import Search, Wishes
from basisgen.families.parameters import checked_points, describe, named
from basisgen.families.patch import naming
from basisgen.meshing.reader import read_domain
from basisgen.post import plotting
from basisgen.post.selection import Source, Values, chosen_values, opened
from basisgen.results.basis import Basis
from basisgen.results.family import Family
from basisgen.results.result import hertz_list
from basisgen.results.statistics import scattered_points
from basisgen.solvers import fem
from basisgen.solvers.job import Job
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning, InputError
from basisgen.support.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)
Targets = Mapping[Any, Any] | str | Iterable[str]

CANDIDATES = 1024  # members from which the search's starts are chosen
CHECK = 0.2  # of the tolerance: the checking build's own, in 1D and 2D. A solid's is the whole
SHAPE_SHARE, SHAPE_ERROR = 1 / 20, 1e-5  # of that, and at most: the error of its shape
ROUNDS = 3  # of building, and searching on from the family's error there


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    parameters: dict[str, float]
    basis: Basis  # built by finite elements at those values
    misses: dict[str, float]  # by target: relative, in λ or in a ratio of two
    tolerance: float
    _family: Family
    _modes: list[int]  # that were asked about

    @property
    def eigenvalues(self) -> Array:
        return self.basis.eigenvalues

    @property
    def met(self) -> bool:
        return all(abs(miss) <= self.tolerance for miss in self.misses.values())

    def __repr__(self) -> str:
        return f"<Design: {describe(self.parameters)}; {'met' if self.met else 'not met'}>"

    def summary(self) -> dict[str, Any]:
        """What `basisgen tune --json` prints."""
        own = {key: self.basis.summary()[key] for key in ("eigenvalues", "errors", "method")}
        own |= {"hertz": hertz_list(self.eigenvalues)} if "hertz" in self._family.summary() else {}
        return {
            "parameters": self.parameters,
            **own,
            "misses": self.misses,
            "tolerance": self.tolerance,
            "met": self.met,
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Where each value lies in its range, the shape, and the modes asked about. A path saves it too."""
        figure = plotting.family.design(self._family, self.parameters, self.basis, np.array(self._modes))
        if path is not None:
            plotting.style.save_figure(figure, path)
        return figure


def tune(
    family: Source = "basis.zarr",
    *,
    target: Targets = (),
    target_hertz: Targets = (),
    ratio: Targets = (),
    maximise: int | None = None,
    minimise: int | None = None,
    at: Values = (),
    tol: float | None = None,
    seed: int = 0,
) -> Design:
    """The parameter values that meet the targets or, with a BasisWarning, come nearest in least squares.

    The result has `parameters`, `eigenvalues`, `met`, `misses`, `basis`, `summary()` and `plot(path)`. Its
    eigenvalues are those of a finite-element build at these values. Modes count from 1, rigid ones too.

    family: a Family, or the path of its store.
    target, target_hertz: {mode: λ} and {mode: √λ / 2π}, or texts such as "1=20".
    ratio: {(K, J): √(λ_K / λ_J)}, a ratio of frequencies; or texts such as "2/1=4".
    maximise, minimise: a mode whose eigenvalue is to be largest or least, among the designs that meet the
        targets. With both, their ratio is made largest, which opens a gap.
    at: {name: number} for parameters that are to stay fixed.
    tol: the relative miss in λ, or in a ratio of two, that counts as met; by default the family's tolerance.
    seed: of the points that the search starts from.

    >>> family = basisgen.build("square.geo", modes=1, coefficient="c", param="c=1:2", method="fem")
    >>> design = basisgen.tune(family, target={1: 3 * np.pi**2})
    >>> round(design.parameters["c"], 3), design.met
    (1.5, True)
    """
    if not isinstance(found := opened(family), Family):
        raise InputError("This basis has no parameters to tune. Build it with --param.")
    parameters, fixed = found._parameters, chosen_values(at)
    tolerance = found.tolerance if tol is None else tolerance_of(tol)
    names, wishes = _wishes(found, target, target_hertz, ratio, maximise, minimise)
    middle, held = (
        checked_points(parameters, found._middle | fixed),
        np.isin(list(found.parameters), list(fixed)),
    )
    scattered = scattered_points(parameters, CANDIDATES, whole("--seed", seed, 0))
    each_list = [patch.box.middle for patch in found._patches]  # a sample can miss a combination
    candidates = np.where(held, middle, np.vstack([scattered, each_list]))
    search = Search(parameters, found._spectra, held, wishes, tolerance)
    point, designs = search.best(np.vstack([middle, candidates])), []
    modes = sorted({*wishes.modes, *wishes.others, *(mode for mode, _ in wishes.signs)} - {-1})
    for _ in range(ROUNDS):
        basis = _built(found, point, tolerance)
        misses = dict(zip(names, wishes.misses(basis.eigenvalues).tolist(), strict=True))
        designs.append(Design(named(parameters, point), basis, misses, tolerance, found, modes))
        if designs[-1].met:
            break
        log.info(
            "The build misses by %.1e, so the search goes on from its eigenvalues",
            max(map(abs, misses.values())),
        )
        search.offset += basis.eigenvalues - search.eigenvalues(point[None])[0]
        if (
            np.abs(wishes.misses(search.eigenvalues((point := search.descent(point))[None]))).max()
            > tolerance
        ):
            break
    design = min(designs, key=lambda each: (not each.met, np.linalg.norm([*each.misses.values()])))
    if not design.met:
        worst = max(design.misses, key=lambda name: abs(design.misses[name]))
        ends = [
            p.name
            for p in parameters
            if not p.listed and p.name not in fixed and _at_an_end(p.values, design.parameters[p.name])
        ]
        remedy = (
            f"Build the family with a wider range for {', '.join(ends)}"
            if ends
            else "Give fewer targets, or more parameters"
        )
        message = (
            f"No design was found that meets the targets. The nearest misses {worst} "
            f"by {design.misses[worst]:+.2e} in the eigenvalue. {remedy}."
        )
        warnings.warn(message, BasisWarning, stacklevel=2)
    elif (error := wishes.errors(design.eigenvalues, design.basis.errors)[modes].max()) > tolerance:
        warnings.warn(
            f"The build that checks this design has an error of {error:.1e} itself, "
            f"above the tolerance {tolerance:g}.",
            BasisWarning,
            stacklevel=2,
        )
    return design


def _at_an_end(ends: tuple[float, ...], value: float) -> bool:
    return bool(np.abs(np.subtract(ends, value)).min() < 1e-3 * np.ptp(ends))


def _wishes(
    family: Family, target: Targets, hertz: Targets, ratio: Targets, highest: Any, lowest: Any
) -> tuple[list[str], Wishes]:
    """With a name for each target."""

    def mode(option: str, given: Any) -> int:
        if (index := whole(f"A mode in {option}", number(f"A mode in {option}", given), 1)) > len(family):
            raise InputError(
                f"{option} names mode {index}, and the family has {len(family)}. Build it with more --modes."
            )
        if all(spectrum.code.zero[index - 1] for spectrum in family._spectra):
            rigid = family._spectra[0].code.zero.sum()
            raise InputError(
                f"Mode {index} is zero in every member, as the body is free. The others begin at {rigid + 1}."
            )
        return index - 1

    rows: dict[tuple[int, int], tuple[str, float]] = {}
    for option, given in ("--target", target), ("--target-hertz", hertz), ("--ratio", ratio):
        if isinstance(given, Mapping):
            given = {
                "/".join(map(str, key)) if isinstance(key, tuple) else key: own for key, own in given.items()
            }
        for key, text in assignments(option, given).items():
            parts, value = re.split(r"\s*/\s*", key), number(f"{option} {key}", text)
            if len(parts) != 1 + (option == "--ratio"):
                raise InputError(
                    f"{option} takes {'K/J=R' if option == '--ratio' else 'K=VALUE'}, not '{key}={text}'."
                )
            if option != "--target" and value <= 0:
                raise InputError(f"{option} {key}={text} must be positive.")
            pair = mode(option, parts[0]), mode(option, parts[1]) if parts[1:] else -1
            if pair in rows or pair[::-1] in rows or pair[0] == pair[1]:
                raise InputError(
                    f"{option} {key} names a mode twice, or one that has a target already. Leave it out."
                )
            power = {"--target": value, "--target-hertz": (2 * np.pi * value) ** 2, "--ratio": value**2}[
                option
            ]
            rows[pair] = f"{option} {key}={value:.10g}", power
    extremes = [
        None if k is None else mode(option, k)
        for option, k in (("--maximise", highest), ("--minimise", lowest))
    ]
    if not rows and extremes == [None, None]:
        raise InputError(
            "There is nothing to tune for. Give --target, --target-hertz, --ratio, --maximise or --minimise."
        )
    if extremes[0] == extremes[1] is not None:
        raise InputError("--maximise and --minimise name the same mode. Leave one out.")
    modes, others = np.array(list(rows), dtype=int).reshape(-1, 2).T
    scales = family._spectra[0].code.scales(family.eigenvalues)
    return [name for name, _ in rows.values()], Wishes(
        modes, others, np.array([value for _, value in rows.values()]), scales, *extremes
    )


def _built(family: Family, point: Array, tolerance: float) -> Basis:
    """From the geometry's text, meshed anew. One that needs other files takes the family's own shape."""
    patch = family._patch_of(point)
    reference, values, domain = patch.shape.reference, named(patch.parameters, point), None
    tolerance *= CHECK if reference.mesh.dimension < 3 else 1
    with progress_bar("Building the design"), naming(values):
        if reference.text and values.keys() & reference.variables.keys() and not needs_files(reference.text):
            with tempfile.TemporaryDirectory(prefix="basisgen-") as folder, suppress(InputError):
                (path := Path(folder, "domain.geo")).write_text(reference.text, encoding="utf-8")
                accuracy, given = (
                    min(SHAPE_ERROR, SHAPE_SHARE * tolerance),
                    {**patch.statement.values, **values},
                )
                domain = replace(
                    read_domain(path, values=given, accuracy=accuracy, periodic=patch.statement.periodic),
                    name=reference.name,
                )
        job = Job(patch.problem(point, domain), len(family), tolerance, fem.Settings())
        job = replace(
            job, problem=replace(job.problem, statement=replace(job.problem.statement, envelope=None))
        )
        return Basis._of(job, fem.solve(job), "fem")
