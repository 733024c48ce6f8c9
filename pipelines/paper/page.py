"""Writes the page from the experiments' results, and copies their pictures beside it.

python -m pipelines.paper.page PAGE.md RESULT.json...
"""

import shutil
import sys
from pathlib import Path

from pipelines.paper.section import AGREEMENT, COLUMNS, Section, table, times, wrapped

OPENING = """
# The paper's experiments

The method comes from Conor Rowan, Kurt Maute, Alireza Doostan and John Evans, *Solving engineering
eigenvalue problems with neural networks using the Rayleigh quotient*,
[arXiv 2506.04375](https://arxiv.org/abs/2506.04375). This page repeats each of their experiments twice: by
the paper's recipe, and with our default solver and no settings. The sections are numbered as in the paper.

```sh
make paper            # runs everything, in build/paper, and writes this page
make paper-annulus    # one experiment; each section names its target
make paper FULL=1     # with no recipe shortened, which takes far longer
```

The commands are in `pipelines/paper/paper.mk`, and the recipes in `pipelines/paper/settings/`. To change this
page, edit `pipelines/paper/`. A finished run is kept, so remove `build/paper` after changing a solver.
"""

CAVEATS = """
## Reading the comparison

- Each figure is from one run, with seed 0. The recipes' errors change with the seed.
- Our errors are against true values. On the semicircle, the plate and the annuli the paper measures against
  finite elements, which have errors of their own.
- A recipe runs in our code, which [departs from the paper](commands.md#sequential) in a few ways. The network
  sees coordinates scaled to (−1, 1). Outside section 7, a mode keeps the best weights that training met, and
  its eigenvalue is integrated on a finer rule than training saw. Any of these can make our run of a recipe
  the more accurate.
- Only in its section 7 does the paper say that its earlier envelopes on rectangles were sines. We use sines
  on the interval and the square. Where it names no activation, we take tanh.
- Its rule for stopping needs an earlier eigenvalue within the threshold. Where there is none, a plateau
  starts the last epochs, and a cap ends them.
"""


def summary(sections):
    scored = [(section, score) for section in sections for score in section.scores]
    rows = [
        [
            f"{section.number} {section.title}: {score.name[0].lower()}{score.name[1:]}",
            score.cells()[0],
            score.cells()[1] + " †" * score.shortened,
            score.cells()[2],
            "over " * (score.default <= score.floor) + times(score.gain),
            f"{score.aim}, {'met' if score.met else '**missed**'}",
        ]
        for section, score in scored
    ]
    scores = [score for _, score in scored]
    agreements = [score.agreement for score in scores if score.agreement]
    verdict = f"""The default meets its aim in {sum(score.met for score in scores)} of these {len(scores)}
        comparisons. Of the paper's {len(agreements)} figures, our run of the recipe is within a factor of
        {AGREEMENT} of {agreements.count("agrees")}, more accurate than {agreements.count("better")}, and less
        accurate than {agreements.count("worse")}."""
    key = """Errors are relative errors of eigenvalues. The gain is the paper's error over the default's;
        where the paper gives none, that of our run of its recipe stands in. "Under" marks an error too small
        to measure."""
    if any(score.shortened for score in scores):
        key += """ † marks a recipe that was shortened to save time, so a disagreement there need not hold for
            the recipe in full."""
    return ["## Summary", wrapped(verdict), table(("", *COLUMNS[:-1], "Gain", "Aim"), rows), wrapped(key)]


def write(page, results):
    sections, pictures = [Section.read(path) for path in results], Path("pictures/paper")
    (page.parent / pictures).mkdir(parents=True, exist_ok=True)
    parts = [OPENING.strip(), *summary(sections), CAVEATS.strip()]
    for section, path in zip(sections, results, strict=True):
        picture = pictures / f"{path.stem}.png"
        shutil.copyfile(path.with_suffix(".png"), page.parent / picture)
        parts.append(section.markdown(picture.as_posix(), f"paper-{path.stem}"))
    page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(parts[2], f"Wrote {page}", sep="\n")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    write(Path(sys.argv[1]), [Path(name) for name in sys.argv[2:]])
