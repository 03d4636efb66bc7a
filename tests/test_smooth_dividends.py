"""`SmoothSurface` with cash dividends, against a shifted lognormal and against a PDE's prices."""

import functools

import jax
import numpy as np
import pytest
from scipy.stats import lognorm

import jaxsv as sv

pytestmark = pytest.mark.filterwarnings("error")

RATE, VOL, DATES, CASH = 0.04, 0.25, np.array([0.3, 0.75]), 6.0
MARKET = sv.Market(100, RATE, cash_dividends=sv.Dividends([*DATES, 1.5], [CASH] * 3))
EXPIRIES, STRIKES = np.array([[0.25], [0.5], [1.0]]), np.linspace(65, 130, 14)
# To each side of both ex-dates, on one, and on an expiry.
TIMES = np.array([[0.15], [0.29], [0.3], [0.5], [0.74], [0.76], [1.2]])


def parts(time):
    """The value of the cash to come by the last expiry, and the rest of the forward."""
    ahead = (CASH * np.exp(RATE * (time - DATES)) * (time < DATES)).sum(axis=1, keepdims=True)
    return ahead, (100 - CASH * np.exp(-RATE * DATES).sum()) * np.exp(RATE * time)


def shifted_vols(strike, time):
    ahead, rest = parts(time)
    call = sv.black(rest, strike - ahead, time, VOL)
    return np.asarray(sv.implied_vol(call, ahead + rest, strike, time))


@functools.cache
def shifted_surface():
    vols = shifted_vols(STRIKES, EXPIRIES)
    return sv.SmoothSurface.fit(sv.Surface.from_vols(STRIKES, EXPIRIES, vols, MARKET))


def test_a_lognormal_pure_stock_is_found_again_on_both_sides_of_an_ex_date():
    smooth, (ahead, rest) = shifted_surface(), parts(TIMES)
    deviation = VOL * np.sqrt(TIMES)
    spot = ahead + rest * np.exp(deviation * np.linspace(-2, 2, 9))
    density = lognorm.pdf(spot, deviation, ahead, rest * np.exp(-(deviation**2) / 2))
    np.testing.assert_allclose(smooth.vol(spot, TIMES), shifted_vols(spot, TIMES), atol=2e-4)
    np.testing.assert_allclose(smooth.density(spot, TIMES), density, rtol=5e-3)
    np.testing.assert_allclose(smooth.local_vol(spot, TIMES), VOL * (1 - ahead / spot), atol=1e-3)
    assert smooth.market.cash_dividends.times.tolist() == DATES.tolist()


def test_the_prices_of_a_spot_that_drops_by_its_dividends_are_met():
    strike = np.linspace(70, 130, 13)
    contract, model = sv.European(strike, EXPIRIES), sv.BlackScholes(VOL)
    calls = sv.price(model, contract, MARKET, sv.FiniteDifference()).value
    vols = np.asarray(
        sv.implied_vol(calls * np.exp(RATE * EXPIRIES), MARKET.forward(EXPIRIES), strike, EXPIRIES)
    )
    smooth = sv.SmoothSurface.fit(sv.Surface.from_vols(strike[::2], EXPIRIES, vols[:, ::2], MARKET))
    np.testing.assert_allclose(smooth.vol(strike, EXPIRIES), vols, atol=2e-4)
    # The implied vols are far from the model's, and yet the local vol is the model's.
    assert vols.max() > VOL + 0.015
    np.testing.assert_allclose(smooth.local_vol([85, 100, 115], [[0.2], [0.6]]), VOL, atol=0.012)


@pytest.mark.parametrize("name", ["vol", "density", "local_vol"])
def test_nothing_lies_in_the_escrow(name):
    function, (ahead, _) = getattr(shifted_surface(), name), parts(np.array([[0.25]]))
    low, edge, high = np.asarray(function(ahead[0] * [0.5, 1 - 1e-12, 7], 0.25))
    assert low == edge == 0 < high


def test_a_traced_local_vol_has_a_slope_in_and_above_the_escrow():
    smooth, spots = shifted_surface(), np.array([5.0, 90.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda spot: smooth.local_vol(spot, 0.2))))(spots)
    expected = (smooth.local_vol(spots + 1e-3, 0.2) - smooth.local_vol(spots - 1e-3, 0.2)) / 2e-3
    np.testing.assert_allclose(slopes, expected, rtol=1e-4)


def test_a_strike_in_the_escrow_is_left_out_and_named():
    quotes = sv.Surface.from_vols([5, 100, 100], [0.25, 0.25, 1.0], VOL, MARKET)
    assert sv.SmoothSurface.fit(quotes).outside(quotes).tolist() == [True, False, False]
