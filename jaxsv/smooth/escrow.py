"""Cash dividends as a riskless part of the spot (Buehler's pure stock).

The spot is the value of the dividends still to come, plus a martingale that pays none. Surfaces and
local vols are kept for that martingale, so an ex-date leaves no kink in them.
"""

from jaxsv.arrays import Real, namespace
from jaxsv.market import Market
from jaxsv.times import reached


def escrow(market: Market, time: Real) -> Real:
    """The value at `time` of the cash dividends that are paid after it."""
    if (cash := market.cash_dividends) is None:
        return 0.0
    xp = namespace(market, time)
    is_ahead = ~reached(xp.asarray(time)[..., None], cash.times)
    today = (is_ahead * cash.amounts * xp.exp(-market.host_carry(cash.times))).sum(axis=-1)
    return today * xp.exp(market.host_carry(time))


def pure_forward(market: Market, time: Real) -> Real:
    """The forward less the `escrow`: the part of it that is at risk."""
    growth = namespace(market, time).exp(market.host_carry(time))
    return (market.spot - escrow(market, 0.0)) * growth
