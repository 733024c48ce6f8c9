"""Each kind of result, as facts and tables for the terminal."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import click
import numpy as np

import galerkin
from basisgen.kernel import Array, is_elastic, print_facts, print_table, written

_SHOWN = 20  # coefficients in the table


def show_solution(
    solution: galerkin.Solution, probes: Sequence[str], values: Array, stresses: dict[str, Array]
) -> None:
    count, of = len(solution.coefficients), ", of the displacement" if stresses else ""
    print_facts({
        "equation": _equation(solution.settings),
        "modes": count,
        "components along": _axes(solution.settings),
        "estimated error": None if solution.error is None else f"{solution.error:.1e} (relative, in L2{of})",
        "point loads": "u and its energy are infinite there" if len(solution._poles) else None,
        "seconds": f"{solution.seconds:.2f}",
    })  # fmt: skip
    click.echo()
    shown = solution.coefficients[:_SHOWN]
    print_table({"mode": range(1, len(shown) + 1), "coefficient": [f"{value:.8e}" for value in shown]})
    if count > _SHOWN:
        click.echo(f"and {count - _SHOWN} more, which --json and -o give")
    if probes:
        click.echo()
        cells = [", ".join(f"{entry:.8e}" for entry in np.ravel(value)) for value in values]
        print_table({"point": probes, "solution": cells}, left=["point"])
    if stresses:
        click.echo()
        pairs = combinations_with_replacement(range(stresses["stress"].shape[1]), 2)
        columns = {f"stress {'xyz'[i]}{'xyz'[j]}": stresses["stress"][:, i, j] for i, j in pairs}
        columns |= {"von Mises": stresses["von_mises"], "stress error": stresses["stress_error"]}
        print_table({"point": probes, **_formatted(columns)}, left=["point"])


def show_ensemble(result: galerkin.Ensemble, probes: Sequence[str]) -> None:
    left_out = {
        name: f", of whose variance the modes leave out {100 * share:.2g}%"
        for name, share in result.variance_left_out.items()
    }
    sizes = [
        np.sqrt((result.weights @ part**2).sum() / result.weights.sum()) for part in (result.mean, result.std)
    ]
    print_facts({
        "equation": _equation(result.settings),
        "modes": result.modes,
        "components along": _axes(result.settings),
        **{f"random {name}": law + left_out.get(name, "") for name, law in result.settings["random"].items()},
        "samples": f"{result.samples:,}",
        "failed": f"{result.failed:,}, which the statistics leave out" if result.failed else None,
        "root mean square": f"{sizes[0]:.4e} of the mean, {sizes[1]:.4e} of the deviation",
        "truncation error": None if result.error is None else
        f"{result.error:.1e} in the samples, {result.std_error:.1e} in their deviation (relative, in L2)",
        "seconds": f"{result.seconds:.2f}",
    })  # fmt: skip

    def cell(value: Any, digits: int) -> str:
        return "" if value is None else ", ".join(f"{entry:.{digits}e}" for entry in np.ravel(value))

    for text, probe in zip(probes, result.probes, strict=True):
        rows = [("mean", *(probe[key] for key in ("mean", "standard_error", "truncation_error")))]
        rows += [
            (
                "standard deviation",
                *(probe[key] for key in ("std", "std_standard_error", "std_truncation_error")),
            )
        ]
        rows += [(f"{level:.0%} quantile", value, None, None) for level, value in probe["quantiles"].items()]
        table = {f"at {text}": [row[0] for row in rows], "solution": [cell(row[1], 4) for row in rows]}
        table["sampling error"] = [cell(row[2], 1) for row in rows]
        if result.error is not None:
            table["truncation error"] = [cell(row[3], 1) for row in rows]
        click.echo()
        print_table(table, left=[f"at {text}"])


def show_statistics(result: galerkin.Statistics) -> None:
    print_facts({
        "equation": _equation(result.settings),
        "family": result.settings["family"],
        "modes": result.modes,
        "samples": f"{result.samples:,}",
        "failed": f"{result.failed:,}" if result.failed else None,
        "seconds": f"{result.seconds:.2f}",
    })  # fmt: skip
    click.echo()
    rows = {"mean": result.mean, "standard deviation": result.std, "standard error": result.standard_error}
    rows |= {f"{level:.0%} quantile": value for level, value in result.quantiles.items()}
    numbers = [f"{value:.4e}" for value in rows.values()]
    print_table({"statistic": list(rows), "relative squared error": numbers}, left=["statistic"])


def show_response(result: galerkin.Response, probes: Sequence[str], exported: str | None) -> None:
    many, elastic = len(result.hertz) > _SHOWN, is_elastic(result._model.problem)
    print_facts({
        "modes": f"{result.settings['modes']}, and the static share of the rest",
        "damping": f"{result.settings['damping']:g} of critical",
        "components along": _axes(result.settings),
        "frequencies": f"{len(result.hertz):,} in --json; here, the ends and resonances" if many else None,
        "exported": exported,
        "seconds": f"{result.seconds:.2f}",
    })  # fmt: skip
    peaks = list({f"{each:.6g}": each for each in result._peaks}.values())  # a repeated one gets one row
    shown = replace(result, hertz=np.union1d(result.hertz[[0, -1]] if many else result.hertz, peaks))
    curves = {"amplitude": shown.amplitude, "error": shown.error}
    curves |= {"von Mises": shown.von_mises, "stress error": shown.stress_error} if elastic else {}
    for index, text in enumerate(probes):
        click.echo(f"\nAt {text}")
        columns = _formatted({name: None if rows is None else rows[index] for name, rows in curves.items()})
        phases = [", ".join(f"{entry:+.2f}" for entry in np.ravel(row)) for row in shown.phase[index]]
        first = {"hertz": [f"{each:.6g}" for each in shown.hertz], "amplitude": columns.pop("amplitude")}
        print_table(first | {"phase, radians": phases} | columns)


def _formatted(columns: dict[str, Any]) -> dict[str, list[str]]:
    """Errors have two digits, and are left out if there are none."""
    return {
        name: [
            ", ".join(f"{entry:.{1 if 'error' in name else 4}e}" for entry in np.ravel(row)) for row in rows
        ]
        for name, rows in columns.items()
        if rows is not None and not ("error" in name and np.isnan(rows).all())
    }


def _equation(settings: Any) -> str:
    numbers = [f"{name} = {settings[name]:g}" for name in ("p", "wavenumber", "time") if name in settings]
    return ", ".join([settings["pde"], *numbers, *["static correction"] * settings["static_correction"]])


def _axes(settings: Any) -> str | None:
    return " and ".join(map(written, settings.get("component_axes", ()))) or None
