"""Warnings for a price that rests on paths too rare to be drawn. A traced call gives none."""

import warnings

import numpy as np

from jaxsv.arrays import Real, concrete, held, is_traced
from jaxsv.capabilities import still_holds
from jaxsv.contracts.base import PAYOFF, Contract
from jaxsv.estimate import Estimate
from jaxsv.market import Market
from jaxsv.models.base import Model
from jaxsv.programs.callers import level_of_caller
from jaxsv.simulation.spacing import pace_of

# A payoff of one sign that n paths carry has a standard error of about 1/√n of its price. Below
# nine such paths, the next that is drawn may be worth more than all of them.
_LEAST_ERRORS = 3.0


def warn_of_missed_forward(share: Real | None) -> None:
    missed = None if share is None else concrete(held(share))
    if missed is not None and missed.max() > 0:
        warnings.warn(
            f"the simulated forward is {missed.max():.1%} below its known mean: paths too rare to "
            "be drawn carry part of the price, which is too low, and its error has been widened. "
            "Price the bounded side and use parity, cap the payoff, or for a barrier use "
            "FiniteDifference or MixedPDE.",
            RuntimeWarning,
            stacklevel=level_of_caller(),
        )


def warn_of_few_paths(
    price: Estimate, model: Model, contract: Contract, market: Market, *, counts: bool
) -> None:
    """With `counts`, the method counts paths that pay, so a price of zero means that none did."""
    if price.effective_paths is not None or is_traced((price, model, contract, market)):
        return  # importance sampling has its own measure
    if not still_holds(contract, "may_pay", PAYOFF):
        return
    value, stderr = abs(np.asarray(price.value)), np.asarray(price.stderr)
    is_rare = value < _LEAST_ERRORS * stderr
    if counts and (value == 0).any():
        pace = pace_of(model)
        is_rare |= (value == 0) & (pace.v0 + pace.kappa * pace.theta > 0)
    if is_rare.any() and (is_rare := is_rare & held(contract).may_pay(held(market))).any():
        which = f"{is_rare.sum()} of {value.size} prices" if value.size > 1 else "the price"
        guided = ", or MonteCarlo's `importance`" if market.cash_dividends is None else ""
        warnings.warn(
            f"fewer than about ten of {price.paths:,} paths carry {which}, at most "
            f"{value[is_rare].max():.2g}: that may be several times too low, and its error and its "
            f"greeks cannot be trusted. Use more paths{guided}.",
            RuntimeWarning,
            stacklevel=level_of_caller(),
        )
