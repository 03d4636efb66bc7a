"""Contracts whose prices with two large dividends are known by quadrature."""

import dividend_quadrature as quadrature
import jax.numpy as jnp
import numpy as np
from dividend_quadrature import Setting, untouched

import jaxsv as sv

SETTING = Setting()
DATES = [SETTING.first, SETTING.maturity]
BLACK = sv.BlackScholes(SETTING.sigma)
K = 45.0


def market_of(setting):
    cash = sv.Dividends([setting.first, setting.maturity], list(setting.amounts))
    return sv.Market(setting.spot, setting.rate, cash_dividends=cash)


MARKET = market_of(SETTING)


def put(spots, setting):
    return np.maximum(K - spots.ex2, 0.0)


def call(spots, setting):
    return np.maximum(spots.ex2 - K, 0.0)


def watched_twice(spots, setting):
    """A put between 10 and 90, with a rebate of 3 at the touch."""
    first, second = ((x > 10) & (x < 90) for x in (spots.ex1, spots.ex2))
    early = 3 * np.exp(setting.rate * (setting.maturity - setting.first))
    return np.where(first, np.where(second, put(spots, setting), 3.0), early)


def up_and_in(spots, setting):
    clear = untouched(spots, setting, 130.0, -1)
    return (1 - clear) * put(spots, setting) + 3 * clear


def both_above(spots):
    return 1.0 * (spots.min() > 20)


def curved(spots):
    return 30 * jnp.exp(-spots[0] / 30) + 20 * jnp.exp(-spots[1] / 20)


# The contract, its payoff, the levels at which that breaks, and those that depend on the path.
CASES = {
    "put": (sv.European(K, 1.0, "put"), put, [K]),
    "call": (sv.European(K, 1.0), call, [K]),
    "digital": (sv.Digital(K, 1.0, "put", 2.0), lambda s, _: 2.0 * (s.ex2 <= K), [K]),
    "down-and-out": (
        sv.Barrier(K, 1.0, lower=30),
        lambda s, at: untouched(s, at, 30.0, 1) * call(s, at),
        [K, 30],
    ),
    "up-and-in": (sv.Barrier(K, 1.0, "put", upper=130, knock="in", rebate=3), up_and_in, [K, 130]),
    "watched-twice": (
        sv.Barrier(K, 1.0, "put", 10, 90, rebate=3, fixings=DATES),
        watched_twice,
        [K, 10, 90],
    ),
    "watched-at-maturity": (
        sv.Barrier(K, 1.0, "put", lower=10, rebate=3, fixings=[1.0]),
        lambda s, at: np.where(s.ex2 > 10, put(s, at), 3.0),
        [K, 10],
    ),
    "asian": (
        sv.Asian(60, 1.0, "put", fixings=[0.0, *DATES]),
        lambda s, _: np.maximum(60 - (s.today + s.ex1 + s.ex2) / 3, 0.0),
        [],
        lambda today, ex1: [180 - today - ex1],
    ),
    "asian-call": (
        sv.Asian(60, 1.0, fixings=[0.0, *DATES]),
        lambda s, _: np.maximum((s.today + s.ex1 + s.ex2) / 3 - 60, 0.0),
        [],
        lambda today, ex1: [180 - today - ex1],
    ),
    "geometric": (
        sv.Asian(K, 1.0, average="geometric", fixings=DATES),
        lambda s, _: np.maximum(np.sqrt(s.ex1 * s.ex2) - K, 0.0),
        [],
        lambda today, ex1: [K**2 / (ex1 + 1e-9)],
    ),
    "floating": (
        sv.Asian(0, 1.0, fixings=DATES, floating=0.9),
        lambda s, _: np.maximum((s.ex1 + s.ex2) / 2 - 0.9 * s.ex2, 0.0),
        [],
        lambda today, ex1: [1.25 * ex1],
    ),
    "path": (
        sv.PathPayoff(both_above, DATES),
        lambda s, _: 1.0 * (np.minimum(s.ex1, s.ex2) > 20),
        [20],
    ),
    "smooth-path": (
        sv.PathPayoff(curved, DATES, smooth=True),
        lambda s, _: 30 * np.exp(-s.ex1 / 30) + 20 * np.exp(-s.ex2 / 20),
        [],
    ),
}


def exact(name):
    _, payoff, *levels = CASES[name]
    return lambda setting: quadrature.price(payoff, setting, *levels)
