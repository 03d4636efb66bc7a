"""A Heston surface, and the local models that many tests share."""

import functools

import numpy as np

import jaxsv as sv

MARKET = sv.Market(100, 0.03, 0.01)
INDEX = sv.Heston(0.02, 2.5, 0.05, 1.1, -0.72)
EXPIRIES = np.array([30, 61, 91, 182, 274, 365])[:, None] / 365


def strikes(deviations, maturity, vol=0.17, market=MARKET):
    return np.asarray(market.forward(maturity)) * np.exp(deviations * vol * np.sqrt(maturity))


def vols_of(model, strike, maturity, method=None, market=MARKET):
    """The implied vols of options out of the money, and their errors."""
    forward, discount = market.forward(maturity), np.asarray(market.discount(maturity))
    kind = np.where(strike < np.asarray(forward), "put", "call")
    found = sv.price(model, sv.European(strike, maturity, kind), market, method)
    value, error = np.asarray(found.value), np.asarray(found.error)
    low, high = (
        np.asarray(sv.implied_vol(x / discount, forward, strike, maturity, kind))
        for x in (value, value + error)
    )
    return low, high - low


@functools.cache
def heston_quotes():
    strike = strikes(np.linspace(-4, 2, 19), EXPIRIES)
    return sv.Surface.from_vols(strike, EXPIRIES, vols_of(INDEX, strike, EXPIRIES)[0], MARKET)


@functools.cache
def heston_smooth():
    return sv.SmoothSurface.fit(heston_quotes())


@functools.cache
def local_vol():
    return sv.LocalVol(heston_smooth())


def with_plain_leverage(base, mixing=1.0):
    """Far from calibrated, but with a leverage that varies much, and no fit to wait for."""
    table = local_vol().table
    leverage = np.sqrt(table.local_vol / 0.2)
    return sv.LocalStochasticVol(base, mixing, table=table.with_numbers(leverage=leverage))


@functools.cache
def heston_fit():
    """The surface's own Heston, beneath a leverage."""
    return sv.calibrate(sv.LocalStochasticVol(INDEX), heston_quotes())


def flat_quotes(vol=0.3):
    return sv.Surface.from_vols([60, 80, 100, 125, 160], [[0.25], [1.0]], vol, MARKET)
