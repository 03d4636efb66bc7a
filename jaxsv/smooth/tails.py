"""A trace of a lognormal law, which gives the surface a vol beyond the ends of its splines."""

import math

import numpy as np

from jaxsv.arrays import Real, namespace
from jaxsv.formulas.black import black
from jaxsv.formulas.unit_call import unit_call

# Its probability. A mixture of laws that have no arbitrage has none.
SHARE = 1e-12


def time_value(moneyness: Real, maturity: Real, vol: Real) -> Real:
    """Black's price out of the money on a forward of 1. A put is a multiple of a call."""
    xp = namespace(moneyness, maturity, vol)
    is_put = moneyness < 1
    strike = xp.where(is_put, 1 / moneyness, moneyness)
    call = unit_call(strike, maturity, vol) if xp is np else black(1.0, strike, maturity, vol)
    return xp.where(is_put, moneyness, 1.0) * xp.maximum(call, 0.0)


def tail_price(moneyness: Real, maturity: Real, vol: Real) -> Real:
    return SHARE * time_value(moneyness, maturity, vol)


def tail_density(moneyness: Real, maturity: Real, vol: Real) -> Real:
    xp = namespace(moneyness, maturity, vol)
    deviation = vol * xp.sqrt(maturity)
    normal = xp.log(moneyness) / deviation + deviation / 2
    return SHARE * xp.exp(-(normal**2) / 2) / (math.sqrt(2 * math.pi) * deviation * moneyness)
