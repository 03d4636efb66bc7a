"""A made-up index chain, for a first run without a file."""

import io

import numpy as np
import scipy

from jaxsv.times import DAYS_A_YEAR

_SPOT, _RATE, _DIVIDEND, _TICK = 5000.0, 0.04, 0.015, 0.05
_DAYS = (30, 60, 91, 182, 273, 365, 547, 730)

# The numbers are chosen to look like an index in a calm market, and are fitted to nothing.
# The vol at the money rises from 15 % to 19 %.
_LONG_VOL, _SHORT_DIP, _REVERSION = 0.19, 0.04, 2
# SSVI's correlation, and its curvature η θ^(−γ) at a total variance of θ.
_RHO, _ETA, _GAMMA = -0.7, 1.3, 0.4
# Strikes, in deviations from the forward. They reach further on the side of the puts.
_DEVIATIONS, _STRIKE_STEP = np.linspace(-2.6, 1.5, 17), 25
# A twentieth of a vol point: visible in the residuals, and small beside the smile.
_VOL_NOISE = 0.0005
# Spreads widen with the root of the price, from two ticks on either side.
_LEAST_HALF_SPREAD, _SPREAD_GROWTH = 0.1, 0.08


def synthetic_chain() -> io.StringIO:
    """Bids and asks of calls and puts as CSV, with noise, spreads and ticks.

    The vols are Gatheral and Jacquier's SSVI, so that no model here fits them exactly.
    """
    maturity = np.array(_DAYS)[:, None] / DAYS_A_YEAR
    atm_vol = _LONG_VOL - _SHORT_DIP * np.exp(-_REVERSION * maturity)
    variance = maturity * atm_vol**2
    forward = _SPOT * np.exp((_RATE - _DIVIDEND) * maturity)
    strike = forward * np.exp(_DEVIATIONS * np.sqrt(variance))
    strike = _STRIKE_STEP * np.round(strike / _STRIKE_STEP)
    slope = _ETA * variance**-_GAMMA * np.log(strike / forward)
    total = variance / 2 * (1 + _RHO * slope + np.sqrt((slope + _RHO) ** 2 + 1 - _RHO**2))
    random = np.random.default_rng(0)
    vol = np.sqrt(total / maturity) + _VOL_NOISE * random.standard_normal(strike.shape)
    # Black's formula in NumPy, since `black` would compile a program for this one use.
    deviation = vol * np.sqrt(maturity)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    call = forward * scipy.special.ndtr(d1) - strike * scipy.special.ndtr(d1 - deviation)
    columns = [np.broadcast_to(DAYS_A_YEAR * maturity, strike.shape), strike]
    for value in (call, call - forward + strike):
        price = np.exp(-_RATE * maturity) * value
        half_spread = _LEAST_HALF_SPREAD + _SPREAD_GROWTH * np.sqrt(price)
        columns += [_TICK * np.round((price + side * half_spread) / _TICK) for side in (-1, 1)]
    chain = io.StringIO()
    header = f"Spot: {_SPOT}\ndays,strike,call bid,call ask,put bid,put ask"
    np.savetxt(chain, np.stack(columns, -1).reshape(-1, 6), "%.2f", ",", header=header, comments="")
    chain.seek(0)
    return chain
