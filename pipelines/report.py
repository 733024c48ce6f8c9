"""Writes FOLDER/report.md from the stores and pictures that `make study` left there.

python pipelines/report.py FOLDER
"""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import basisgen
from basisgen import store
from basisgen.cli.summary import phrase, stated
from basisgen.support.files import replacing

LISTED = 12  # eigenvalues: the first ones, and the last


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---:"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def about_basis(basis: basisgen.Basis) -> list[str]:
    summary, count = basis.summary(), len(basis)
    verdict = "within" if basis.converged else "**above**"
    listed = sorted({*range(min(count, LISTED - 1)), count - 1})
    columns = {
        "Mode": [mode + 1 for mode in listed],
        "Eigenvalue": [f"{value:.8g}" for value in basis.eigenvalues[listed]],
        **({"Hertz": [f"{value:.8g}" for value in basis.hertz[listed]]} if "hertz" in summary else {}),
        "Estimated error": [f"{value:.1e}" for value in basis.errors[listed]],
    }
    problem = stated(summary["problem"])
    if not problem.keys() & {"dirichlet", "neumann"}:
        problem["dirichlet"] = "all"
    if "unit" in summary:
        problem["unit_of_length"] = summary["unit"]
    return [
        f"# {summary['domain']}",
        f"{count} modes of a {summary['dimension']}D domain, built by `{basis.method}` "
        f"in {basis.seconds:.1f} s. The worst estimated relative error of an eigenvalue "
        f"is {basis.errors.max():.1e}, "
        f"{verdict} the tolerance of {basis.tolerance:g}.",
        "\n".join(f"- {key.replace('_', ' ')}: `{phrase(value)}`" for key, value in problem.items()),
        "## Modes",
        "![The mode gallery](modes.png)",
        "## Spectrum",
        "![The spectrum](spectrum.png)",
        table(list(columns), zip(*columns.values(), strict=True)),
    ]


def about_samples(record: store.Record) -> list[str]:
    facts = record.attributes
    failed = f" **{facts['failed']:,} failed to converge**, and are left out." if facts["failed"] else ""
    parts = [
        "## Manufactured problems",
        f"{facts['samples']:,} solutions T of the `{facts['family']}` family, "
        f"for the `{facts['pde']}` equation in {facts['modes']} modes. "
        f"The error of each is ∫(T − T̂)² / ∫T².{failed}",
        "![The histogram of the errors, and the error against the number of modes](errors.png)",
    ]
    if facts["mean"] is not None:
        numbers = {
            "Mean": facts["mean"],
            "Standard error": facts["standard_error"],
            "Deviation": facts["std"],
            "Median": facts["quantiles"]["0.5"],
            "99% quantile": facts["quantiles"]["0.99"],
        }
        curve = zip(record.arrays["by_modes/modes"][1], record.arrays["by_modes/mean"][1], strict=True)
        parts.append(table(list(numbers), [[f"{value:.3e}" for value in numbers.values()]]))
        parts.append(table(["Modes", "Mean error"], [(modes, f"{mean:.3e}") for modes, mean in curve]))
    return parts


def main(folder: Path) -> None:
    parts = about_basis(basisgen.load(folder / "basis.zarr")) + about_samples(
        store.read(folder / "samples.zarr")
    )
    with replacing(folder / "report.md", (".md",)) as draft:
        draft.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(f"Wrote {folder / 'report.md'}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.stdout.reconfigure(errors="replace")  # the folder's name may hold what the terminal cannot encode
    try:
        main(Path(sys.argv[1]))
    except basisgen.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
