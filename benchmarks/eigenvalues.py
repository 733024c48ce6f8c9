"""Time to a given accuracy: block and fem beside NGSolve, scikit-fem and the sequential solver.

python -m benchmarks.eigenvalues [PICTURE.png]
"""

import sys
from collections import defaultdict

from basisgen.post.plotting.style import BLUE, GREEN, ORANGE, RED, label, new_figure, save_figure
from benchmarks.common import heading, row, whole_process

COLOURS = {"block": RED, "fem": ORANGE, "NGSolve": BLUE, "scikit-fem": GREEN}
# The accuracies to reach, and the finest of them that quadratic elements reach within minutes.
CASES = {
    ("semicircle", 15): ((1e-3, 1e-6, 1e-9), 1e-6),
    ("semicircle", 100): ((1e-3, 1e-5, 1e-6), 1e-5),
    ("semicircle", 300): ((1e-3, 1e-6), 1e-3),
    ("l_shape", 15): ((1e-3, 1e-6), 1e-6),
    ("ball", 10): ((1e-3, 1e-5), 1e-3),
}
TURNS = 2  # of timing, after the search, at the default tolerance; one at the others
COLUMNS = ("Case", "Target", "Solver", "Error", "Seconds", "Over block's", "Whole process", "Peak MB")


def compare(names: list[str], domain: str, modes: int, target: float) -> dict[str, dict]:
    """One row for each contender; block comes first. They take turns, since a machine's speed drifts."""

    def launch(job: str, name: str, *setting: float) -> dict:
        return whole_process("benchmarks.contender", job, name, domain, modes, target, *setting)

    runs = {name: launch("search", name) for name in names}
    for name in [name for name in names if "error" not in runs[name]]:
        row(f"{domain}, {modes}", f"{target:.0e}", name, "not reached", *[""] * 4)
        del runs[name]
    for _ in range(TURNS if target == 1e-6 else 1):
        for name, run in runs.items():
            if run["seconds"] < 5:
                run["seconds"] = min(run["seconds"], launch("time", name, *run["setting"])["seconds"])
    for name, run in runs.items():
        whole = launch("once", name, *run["setting"])
        row(
            f"{domain}, {modes}",
            f"{target:.0e}",
            name,
            f"{run['error']:.1e}",
            f"{run['seconds']:.2f}",
            f"{run['seconds'] / runs['block']['seconds']:.2f}",
            f"{whole['wall']:.1f}",
            f"{whole['megabytes']:.0f}",
        )
    return runs


def main(picture: str | None = None) -> None:
    figure, panels = new_figure(2, 3, panel=(3.1, 2.6))
    heading("Time to an accuracy", *COLUMNS)
    for axes, ((domain, modes), (targets, quadratic)) in zip(panels, CASES.items(), strict=False):
        curves = defaultdict(list)
        for target in targets:
            names = [name for name in COLOURS if name != "scikit-fem" or target >= quadratic]
            for name, run in compare(names, domain, modes, target).items():
                curves[name].append((run["seconds"], run["error"]))
        for name, points in curves.items():
            axes.loglog(*zip(*points, strict=True), "o-", color=COLOURS[name], markersize=4)
        axes.tick_params(which="minor", labelbottom=False)
        axes.set_xlim(0.005, 20)
        label(axes, "seconds", "worst relative error", f"{domain.replace('l_', 'L-')}, {modes} modes")
    panels[-1].axis("off")
    panels[-1].legend(panels[0].lines, list(COLOURS), loc="center", frameon=False)
    if picture:
        save_figure(figure, picture)
    heading("Beside the paper's algorithm", *COLUMNS)
    compare(["block", "sequential", "sequential-paper"], "semicircle", 9, 1e-2)


if __name__ == "__main__":
    main(*sys.argv[1:])
