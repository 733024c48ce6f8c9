"""The modes in turn: train one, store it, and go on to the next."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from basisgen.solvers.job import Job
from basisgen.solvers.sequential.quotient import Quotient
from basisgen.solvers.sequential.training import Training, on_host, train
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.errors import InputError
from basisgen.support.progress import progress_bar
from basisgen.support.threads import one_thread_each

Accept = Callable[[list[Any], Training], bool]  # given the earlier modes: whether this one is accurate enough
_HISTORY = ("seconds", "epoch", "mode", "eigenvalue")


def train_in_turn(job: Job, quotient: Quotient, scale: float, accept: Accept | None = None) -> Array:
    """The parameters of each mode's network: (mode, parameter). The quotient is in units of `scale`.

    Keeps the job's history and checkpoint, and shares the time that is left among the modes that are left.
    """
    settings, saved = job.settings, job.checkpoint.load("sequential")
    rows = [quotient.placed(row) for row in saved.get("rows", ())]
    lows = saved["lows"].tolist() if saved else []
    for name in _HISTORY if saved else ():
        job.history[name][:] = saved[name].tolist()
    for row in rows:
        quotient = quotient.with_mode(row)
    # An epoch's matrices are too small to gain from threads, which would only wait for each other.
    with one_thread_each(), progress_bar("Training", job.count) as bar:
        bar.advance(len(rows))
        for mode in range(len(rows) + 1, job.count + 1):
            allowance = Deadline(0.95 * job.deadline.remaining * mode / sum(range(mode, job.count + 1)))
            if saved:
                state, saved = Training.from_arrays(saved, quotient), {}
            else:  # with no time to train, it must be well apart from the others as it is
                state = _fresh(quotient, job.rng(mode), 1e-4 if allowance.remaining > 0.1 else 0.05)
            before = (job.history["epoch"] or [0])[-1] - state.epoch
            threshold = (
                lows[-1] + settings.threshold / scale
                if lows and settings.threshold is not None
                else -math.inf
            )
            kept = Deadline(0)
            for _ in train(quotient, state, settings, mode, threshold, partial(job.rng, mode), allowance):
                job.note(epoch=before + state.epoch, mode=mode, eigenvalue=state.latest * scale)
                bar.describe(f"Mode {mode}, epoch {state.epoch:.0f}: {state.lowest * scale:.6g}")
                if accept is not None and accept(rows, state):
                    break
                if kept.passed:
                    arrays = {name: np.array(job.history[name]) for name in _HISTORY} | state.to_arrays()
                    done = {"rows": np.array([on_host(row) for row in rows]), "lows": np.array(lows)}
                    job.checkpoint.save("sequential", arrays | done)
                    kept = Deadline(0.2)
            if not math.isfinite(state.lowest * scale):
                raise InputError(f"The quotient of mode {mode} is not finite in float64. Use --method block.")
            rows.append(state.best)
            lows.append(state.lowest)
            quotient = quotient.with_mode(state.best)
            bar.advance()
    return np.array([on_host(row) for row in rows])


def _fresh(quotient: Quotient, rng: np.random.Generator, least: float) -> Training:
    """A new network is smooth. If the earlier modes all but span it, rounding would swamp what is left."""
    for sharpness in 2.0 ** np.arange(8):
        parameters = quotient.placed(quotient.network.initial(rng, sharpness))
        if quotient.novelty(parameters) > least:
            break
    return Training.start(parameters)
