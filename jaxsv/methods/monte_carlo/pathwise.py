"""The mean payoff that first derivatives are taken of, where the volatility reads the spot."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxsv.contracts.base import Fold
from jaxsv.contracts.paying.ruin import guard_amounts
from jaxsv.leveraged import LeveragedProcess
from jaxsv.methods.base import Run
from jaxsv.methods.job import Job
from jaxsv.methods.monte_carlo.cash_dividends import mean_with_dividends
from jaxsv.methods.monte_carlo.pinning import PinnedProcess
from jaxsv.methods.monte_carlo.right_tail import by_bounded_side, checked_mean
from jaxsv.process import SpotProcess, per_path

NO_CURVATURE = (
    "where the volatility reads the spot, MonteCarlo differentiates each path once, and a second "
    "derivative would miss the kinks of the payoff and of the local vol: use sv.greeks for gamma, "
    "vanna and volga"
)


def pathwise_mean(job: Job, process: Any, *, is_own_scheme: bool) -> Run:
    """From the model's process, which pays no dividend."""
    form = job.contract.pathwise(job.market)
    if reason := _process_refusal(process, pins=form.pinned is not None):
        raise ValueError(f"MonteCarlo cannot differentiate {type(job.model).__name__}: {reason}.")
    cash, typical = job.market.cash_dividends, lax.stop_gradient(form.typical)
    if form.pinned is not None:
        dates = form.pinned
        if cash is not None:
            # A fall is steep in the log where it leaves little, so ex-dates are pinned too.
            dates = jnp.concatenate([dates, cash.times])
            job = job._replace(market=guard_amounts(job.market, is_lipschitz=False))
        process = PinnedProcess.of(process, lax.stop_gradient(dates))

    def fold_of(contract: Any) -> Fold:
        fold = contract.pathwise(job.market).fold
        if typical is None:
            return fold
        return fold._replace(value=lambda state: fold.value(state) - per_path(typical))

    def mean(job: Job) -> Run:
        return checked_mean(job, process, fold_of(job.contract), is_own_scheme=is_own_scheme)

    if cash is None:
        run = by_bounded_side(mean, job)
    else:
        run = mean_with_dividends(job, process, fold_of, smooth=False, is_own_scheme=is_own_scheme)
    return run if typical is None else run._replace(replicates=run.replicates + typical)


def _process_refusal(process: SpotProcess, *, pins: bool) -> str | None:
    if not isinstance(process, LeveragedProcess):
        return "its spot_process is neither lognormal given the volatility's path nor leveraged"
    if pins and type(process).advance is not LeveragedProcess.advance:
        return "its process overrides advance, which a payoff with jumps must take apart"
    return None
