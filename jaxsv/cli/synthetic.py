"""A made-up index chain, for a first run without a file."""

import io

import numpy as np

from jaxsv.formulas.black import black

_SPOT, _RATE, _DIVIDEND, _TICK = 5000.0, 0.04, 0.015, 0.05
_DAYS = (30, 60, 91, 182, 273, 365, 547, 730)


def synthetic_chain() -> io.StringIO:
    """Bids and asks of calls and puts as CSV, with noise, spreads and time_steps.

    The vols are Gatheral and Jacquier's SSVI, so that no model here fits them exactly.
    """
    maturity = np.array(_DAYS)[:, None] / 365
    variance = maturity * (0.19 - 0.04 * np.exp(-2 * maturity)) ** 2
    forward = _SPOT * np.exp((_RATE - _DIVIDEND) * maturity)
    strike = 25 * np.round(forward * np.exp(np.linspace(-2.6, 1.5, 17) * np.sqrt(variance)) / 25)
    rho, slope = -0.7, 1.3 * variance**-0.4 * np.log(strike / forward)
    total = variance / 2 * (1 + rho * slope + np.sqrt((slope + rho) ** 2 + 1 - rho**2))
    random = np.random.default_rng(0)
    vol = np.sqrt(total / maturity) + 0.0005 * random.standard_normal(strike.shape)
    call = np.asarray(black(forward, strike, maturity, vol))
    columns = [np.broadcast_to(365 * maturity, strike.shape), strike]
    for value in (call, call - forward + strike):
        price = np.exp(-_RATE * maturity) * value
        half_spread = 0.1 + 0.08 * np.sqrt(price)
        columns += [_TICK * np.round((price + side * half_spread) / _TICK) for side in (-1, 1)]
    chain = io.StringIO()
    header = f"Spot: {_SPOT}\ndays,strike,call bid,call ask,put bid,put ask"
    np.savetxt(chain, np.stack(columns, -1).reshape(-1, 6), "%.2f", ",", header=header, comments="")
    chain.seek(0)
    return chain
