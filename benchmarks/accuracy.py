"""The time to a root-mean-square error of 0.001, bias included, beside PyFENG."""

import functools
import itertools
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsv as sv
from benchmarks.common import CASES, DOCS, Row, timed
from benchmarks.peers import pyfeng_simulation

TOLERANCES, TARGET, SEEDS = (1e-2, 3e-3, 1e-3), 1e-3, 40
PEER_PATHS, PEER_SEEDS = 20_000, 300
OTHER = {
    "other": (sv.Heston(0.07, 1.2, 0.04, 0.75, -0.55), sv.European(95, 1.5), sv.Market(100, 0.03))
}


def ours(case: tuple[Any, ...], tolerance: float) -> tuple[float, float]:
    """The mean seconds of a warm call, and its error against Fourier over the seeds."""
    method = sv.Mixed(tolerance=tolerance)
    jobs = [functools.partial(sv.price, *case, method, key=jax.random.key(i)) for i in range(SEEDS)]
    runs, seen = [], set()
    for job in jobs:
        estimate, seconds = timed(job)
        # The first search to reach a number of steps compiles it, and is timed again.
        runs.append((estimate, seconds) if estimate.steps in seen else timed(job))
        seen.add(estimate.steps)
    estimates, seconds = zip(*runs, strict=True)
    errors = np.array([estimate.value for estimate in estimates]) - sv.price(*case).value
    return float(np.mean(seconds)), float(np.sqrt(np.mean(errors**2)))


def peer(case: tuple[Any, ...]) -> tuple[float, str]:
    """PyFENG's seconds to the target at its best setting, scaled from its variance.

    A bias is counted against it only where these runs show it, and then rules the setting out.
    """
    exact, results = float(sv.price(*case).value), []
    for terms, corrected in itertools.product((0, 1, 2, 4), (False, True)):
        jobs = (
            functools.partial(pyfeng_simulation, case, PEER_PATHS, seed, terms, corrected)
            for seed in range(PEER_SEEDS)
        )
        prices, seconds = np.transpose(list(map(timed, jobs)))
        if abs(prices.mean() - exact) < TARGET + 3 * prices.std() / np.sqrt(PEER_SEEDS):
            setting = f"PyFENG, kk={terms}, correct_fwd={corrected}"
            results.append((float(np.median(seconds) * prices.var() / TARGET**2), setting))
    return min(results)


def measure() -> list[Row]:
    cases, rows = CASES | OTHER, []
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels = figure.subplots(1, len(cases), sharex=True, sharey=True)
    for (name, case), axes in zip(cases.items(), panels, strict=True):
        seconds, errors = np.transpose([ours(case, tolerance) for tolerance in TOLERANCES])
        peer_seconds, setting = peer(case)
        job = f"RMSE 0.001, {name} (reached {errors[-1]:.5f})"
        rows.append((job, setting, seconds[-1], peer_seconds))
        scale = np.array(TOLERANCES) / TARGET
        axes.loglog(seconds, errors, "o-", label="Mixed(tolerance)")
        axes.loglog(peer_seconds / scale**2, TOLERANCES, "--", label="PyFENG, scaled")
        axes.set(title=name, xlabel="seconds")
    panels[0].set_ylabel("RMSE against Fourier")
    panels[-1].legend(fontsize="small")
    figure.savefig(DOCS / "images" / "error-against-time.png", dpi=90)
    return rows
