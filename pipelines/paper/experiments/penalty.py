"""Section 2.3: orthogonality by a penalty."""

import numpy as np

from pipelines.paper import pictures
from pipelines.paper.runs import gauss
from pipelines.paper.section import Section, small

SOLVED = 1e-6
FLAT = 0.01  # a plateau stays within this share of its level


def longest_plateau(losses):
    """Its length in epochs and its level, among those above SOLVED."""
    lowest = np.minimum.accumulate(losses)
    lengths = np.searchsorted(-lowest, -(1 - FLAT) * lowest) - np.arange(len(lowest))
    start = np.argmax(lengths * (lowest > SOLVED))
    return int(lengths[start]), lowest[start + lengths[start] // 2]


def measure(runs):
    losses = np.load(runs.folder / "penalty.npy")
    lengths, levels = np.transpose([longest_plateau(row) for row in losses])
    starts, epochs = losses.shape
    stalled, solved = (lengths >= 1000).sum(), (losses.min(axis=1) < SOLVED).sum()
    points, weights = gauss(200)
    modes = runs.default("interval")(points)[:3]
    default = (np.tril(modes * weights @ modes.T - np.eye(3)) ** 2).sum() / 2

    figure, (history, plateaus) = pictures.panels(2)
    history.plot(losses.T, color=pictures.RECIPE["color"], linewidth=0.8)
    pictures.finish(history, "epoch", "penalty", f"{starts} random starts")
    plateaus.bar(np.arange(1, starts + 1), lengths, 0.6, color=pictures.RECIPE["color"])
    pictures.finish(plateaus, "start", "epochs", "The longest plateau of each")

    verdict = "agrees with the paper" if 2 * stalled > starts else "**disagrees with the paper**"
    return Section(
        "2.3",
        "Orthogonality by a penalty",
        """One network gives three functions on (0, 1), and Adam minimises ½ Σ (∫u_i·u_j − δ_ij)² over j ≤ i,
        with no equation at all. This is a study in plain torch, not one of our solvers. The default is the
        same penalty for the first three modes of section 4.1, on a rule of its own.""",
        [
            ["Longest plateau in epochs, median", "thousands", f"{np.median(lengths):,.0f}", "", ""],
            [
                "Penalty: on that plateau, and of the default",
                "none",
                f"{np.median(levels):.3g}",
                small(default),
                "0",
            ],
        ],
        [
            f"""Our run {verdict}: {stalled} of {starts} starts stay within {FLAT:.0%} of one level for 1,000
            epochs or more.""",
            f"""The paper's run stays stuck. Of our {starts}, {solved} get below {small(SOLVED)} within
            {epochs:,} epochs.""",
            """The paper gives no network, grid or rate here. We take those of its section 4.1, with the first
            weights drawn as torch draws them.""",
        ],
        "The penalty against the epoch, and the length of each start's plateau",
    ), figure
