"""A result's summary, for a person or as JSON."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from basisgen.problem.statement import MATERIALS
from basisgen.support.terminal import print_facts, print_json, print_table

# For each key of a summary that has one entry a mode: its heading and its format.
COLUMNS = {
    "eigenvalues": ("eigenvalue", "#.10g"),
    "hertz": ("hertz", "#.8g"),
    "errors": ("error", ".1e"),
    "standard_errors": ("standard error", ".1e"),
    "training_averages": ("training average", "#.6g"),
    "residuals": ("residual", ".1e"),
}
_SAID_ELSEWHERE = {
    "converged",
    "tolerance",
    "method",
    "order",
    "first",
    "seconds",
    "settings",
    "problem",
    "parameters",
    "at",
    "unit",
    "motions",
    "rigid_mass",
    "participation",
    "effective_mass",
}


def print_summary(
    summary: Mapping[str, Any], store: str | None, as_json: bool, in_full: bool = False
) -> None:
    if as_json:
        print_json({**summary, "store": store})
        return
    print_modes(summary, COLUMNS)
    click.echo()
    if in_full and "effective_mass" in summary:
        _print_masses(summary)
    verdict = "yes: every" if summary["converged"] else "no: not every"
    facts: dict[str, Any] = {
        "converged": summary["tolerance"]
        and f"{verdict} estimated relative error is within {summary['tolerance']:g}",
        "order": summary.get("order") and f"{summary['order']}, on the mesh as it is",
        "method": f"{summary['method']}, {summary['seconds']:.1f} s",
        "unit of length": summary.get("unit"),
    }
    if "parameters" in summary:
        facts["parameters"] = phrase(summary["parameters"]).replace(", ", "  ")
        facts["shown at"] = f"{phrase(summary['at'])}; the errors hold at every value"
    if "hertz" in summary:
        facts["hertz"] = "sqrt(eigenvalue) / 2 pi, for a vibration in consistent units, such as SI"
        if not summary["problem"]["density"]:
            facts["hertz"] += "; with a density of 1, as --density was not given"
        if summary.get("unit") == "mm":
            facts["unit of length"] = (
                "mm, with which MPa and tonnes per cubic mm are consistent, and SI is not"
            )
    if in_full:
        rest = {key: value for key, value in summary.items() if key not in {*COLUMNS, *_SAID_ELSEWHERE}}
        rest |= stated(summary.get("problem", {})) | {"settings": summary["settings"]}
        facts |= {key.replace("_", " "): text for key, value in rest.items() if (text := phrase(value))}
    print_facts({**facts, "store": store})


def print_modes(summary: Mapping[str, Any], columns: Mapping[str, tuple[str, str]]) -> None:
    """A row for each mode, from 1, with those of the columns that the summary has."""
    table: dict[str, Sequence[Any]] = {
        heading: ["-" if value is None else format(value, style).rstrip(".") for value in summary[key]]
        for key, (heading, style) in columns.items()
        if summary.get(key) is not None
    }
    count, first = max(map(len, table.values())), summary.get("first", 1)
    places = {"in the spectrum": range(first, first + count)} if first > 1 else {}
    print_table({"mode": range(1, 1 + count), **places, **table})


def _print_masses(summary: Mapping[str, Any]) -> None:
    """Two tables with a column for each rigid motion; the second ends in its sums."""
    for key, title in (("participation", "Participation factors"), ("effective_mass", "Effective masses")):
        table: dict[str, list[Any]] = {"mode": [*range(1, len(summary[key]) + 1)]}
        columns = zip(*summary[key], strict=True)
        for name, column, total in zip(summary["motions"], columns, summary["rigid_mass"], strict=True):
            table[name] = [f"{value:.3e}" for value in column]
            if key == "effective_mass":
                table[name] += [f"{sum(column):.3e}", f"{total:.3e}", f"{sum(column) / total:.1%}"]
        table["mode"] += ["sum", "rigid body", "share"] * (key == "effective_mass")
        click.echo(f"{title}, along each axis and then about it (r) through the centre of mass")
        print_table(table)
        click.echo()


def phrase(value: Any) -> str:
    """Nested lists and dictionaries on one line; empty for what is not set."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {text}" for key, entry in value.items() if (text := phrase(entry)))
    if isinstance(value, list | tuple):
        return ", ".join(map(phrase, value))
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def stated(problem: Mapping[str, Any]) -> dict[str, Any]:
    """The statement, less what was left at its default."""
    given = {key: value for key, value in problem.items() if value and (key, value) != ("p", 2)}
    for name in given.keys() & {*MATERIALS, "robin", "hold", "periodic"}:
        given[name] = [f"{region}={text}" if region else text for region, text in given[name]]
    return {"variables" if key == "values" else key: value for key, value in given.items()}
