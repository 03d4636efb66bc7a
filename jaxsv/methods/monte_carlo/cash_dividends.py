"""The mean payoff in a market with cash dividends."""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import PerPath, Real
from jaxsv.contracts.base import Fold
from jaxsv.contracts.paying.ruin import by_likelihood_ratio, guard_amounts, paying
from jaxsv.estimate import not_below_zero
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.job import Job
from jaxsv.methods.monte_carlo.right_tail import checked_mean, on_bounded_side, parity_refusal
from jaxsv.process import Move, SpotProcess, per_path, with_dividends


def mean_with_dividends(
    job: Job,
    process: SpotProcess,
    fold_of: Callable[[Any], Fold],
    *,
    smooth: bool,
    is_own_scheme: bool,
) -> Run:
    """From the model's process, which pays nothing. A call in a heavy tail comes from its put.

    Parity counts the dividends that are really paid. It takes off each whole amount, and the paths
    give back the part that a spot below it cannot pay, which is bounded.

    `fold_of` gives a contract's fold. A `smooth` one makes the spot fall itself.
    """
    contract, market = job.contract, job.market
    cash: Any = market.cash_dividends

    def mean(job: Job, extra: Fold | None = None) -> Run:
        fold = fold_of(job.contract)
        fold = fold if extra is None else fold.joined(extra, operator.add)
        paths = process if smooth else with_dividends(process, market)
        return checked_mean(job, paths, fold, is_own_scheme=is_own_scheme)

    if parity_refusal(contract, market):
        return mean(job)
    bounded, flips = on_bounded_side(job)
    costs = jnp.where(per_path(flips), contract.dividend_costs(market), 0.0)
    if smooth:
        guarded = guard_amounts(market)
        unpaid = by_likelihood_ratio(paying(_unpaid(guarded, costs), guarded), guarded, np.zeros(0))
    else:
        unpaid = _unpaid(market, costs)
    run = mean(bounded, unpaid)
    without = contract.call_less_put(market._with_fields(cash_dividends=None))
    parity = jnp.where(flips, without, 0.0) - jnp.sum(costs * cash.amounts, axis=-1)
    return run._replace(replicates=not_below_zero(run.replicates + parity, flips))


def _unpaid(market: Market, costs: Real) -> Fold:
    """The part of each dividend that the spot does not cover, times its cost."""
    cash: Any = market.cash_dividends

    def update(total: Real, move: Move) -> PerPath:
        is_due = cash.is_between(move.start, move.end)
        cost = jnp.sum(is_due * costs, axis=-1) / jnp.maximum(is_due.sum(), 1)
        cum_dividend: Any = move.cum_dividend
        spot = per_path(market.spot) * jnp.exp(cum_dividend)
        short = cash.paid(move.start, move.end) - spot
        return total + per_path(cost) * jnp.where(short > 0, short, 0.0)

    return Fold(0.0, update, lambda total: total)
