import numpy as np
import pytest

import basisgen
from basisgen.numerics.adam import Adam
from basisgen.solvers.job import Job
from basisgen.store import checkpoint


@pytest.fixture
def resumed(monkeypatch, tmp_path):
    """Stops a build at a row of its history, and runs it again."""

    def run(row, **options):
        note = Job.note

        def interrupted(self, **columns):
            if len(self.history["seconds"]) == row:
                raise KeyboardInterrupt
            note(self, **columns)

        monkeypatch.setattr(checkpoint, "INTERVAL", 0)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Job, "note", interrupted)
            basisgen.build(checkpoint=tmp_path / "state", **options)
        with pytest.warns(basisgen.BasisWarning, match="Resuming"):
            return basisgen.build(checkpoint=tmp_path / "state", **options)

    return run


def test_monte_carlo_goes_on_to_the_same_basis(resumed, monkeypatch):
    settings = {"epochs": 80, "samples": 4096, "together": False, "batch_size": 64, "width": 6}
    options = {"box": 2, "modes": 2, "method": "monte-carlo", "potential": "40*x*y", "tol": 0.9}
    whole, steps, step = basisgen.build(settings=settings, **options), [], Adam.step
    monkeypatch.setattr(Adam, "step", lambda *arguments: steps.append(step(*arguments)))
    basis = resumed(140, settings=settings, **options)
    assert len(steps) == 141 + 30  # from the second network's fiftieth step
    assert basis.eigenvalues == pytest.approx(whole.eigenvalues, rel=1e-12)
    assert basis.history["eigenvalue"] == pytest.approx(whole.history["eigenvalue"], rel=1e-12)


def test_separable_goes_on_from_its_best_round(resumed):
    options = {"box": 3, "extent": (-6, 6), "potential": "x1^2 + x2^2 + x3^2 - x1*x2 - x2*x3"}
    whole, basis = basisgen.build(**options), resumed(2, **options)
    exact = np.sqrt(1 - np.cos(np.pi * np.arange(1, 4) / 4)).sum()
    assert basis.eigenvalues[0] == pytest.approx(exact, rel=1e-6)
    assert (
        basis.history["eigenvalue"][0]
        < whole.history["eigenvalue"][1] + 1e-3
        < whole.history["eigenvalue"][0]
    )
