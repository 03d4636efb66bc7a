"""American prices under Black-Scholes that share nothing with the library's."""

import numpy as np
import QuantLib as ql
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded


def quantlib_price(spot, strike, maturity, vol, rate, dividend, kind):
    """Its fixed point at high precision. Time is rescaled, so that any maturity is whole days."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual360()
    curves = (ql.FlatForward(today, float(x * maturity), days) for x in (dividend, rate))
    flat = ql.BlackConstantVol(today, ql.NullCalendar(), float(vol * maturity**0.5), days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(spot))),
        *map(ql.YieldTermStructureHandle, curves),
        ql.BlackVolTermStructureHandle(flat),
    )
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), float(strike))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 360))
    engine = ql.QdFpAmericanEngine
    option.setPricingEngine(engine(process, engine.highPrecisionScheme()))
    return option.NPV()


def grid_put(spot, strike, maturity, vol, rate, dividend, nodes=1500, width=None):
    """Finite differences, extrapolated. They assume nothing about the exercise region's shape."""
    x = np.log(np.asarray(spot) / strike)
    width = width or abs(x).max() + 6 * vol * maturity**0.5 + abs(rate - dividend) * maturity
    scaled = (vol**2 * maturity / 2, rate * maturity, dividend * maturity)
    coarse, fine = (_on_grid(x, *scaled, width, n) for n in (nodes, 2 * nodes))
    return strike * (4 * fine - coarse) / 3


def _on_grid(x, half_variance, rate, dividend, width, nodes):
    """Backward differences of second order on steps even in √t, with policy iteration."""
    mesh, h = np.linspace(-width, width, nodes + 1, retstep=True)
    payoff, drift = np.maximum(1 - np.exp(mesh), 0), rate - dividend - half_variance
    up, down = (half_variance / h**2 + sign * drift / (2 * h) for sign in (1, -1))
    steps, value, older = nodes // 8, payoff, payoff
    is_held = np.ones(nodes + 1, bool)
    for step in range(1, steps + 1):
        time = (step / steps) ** 2
        dt, known = (
            (time, value) if step == 1 else (4 * step / 3 / steps**2, (4 * value - older) / 3)
        )
        floor = payoff.copy()
        floor[0] = max(payoff[0], np.exp(-rate * time) - np.exp(mesh[0] - dividend * time))
        older, centre = value, 1 + dt * (up + down + rate)
        for _ in range(nodes):
            is_held[[0, -1]] = False
            bands = [np.roll(-dt * up * is_held, 1), np.where(is_held, centre, 1.0)]
            bands.append(np.roll(-dt * down * is_held, -1))
            value = solve_banded((1, 1), np.array(bands), np.where(is_held, known, floor))
            excess = centre * value - dt * (up * np.roll(value, -1) + down * np.roll(value, 1))
            was_held, is_held = is_held, excess - known <= value - payoff + 1e-13
            if (was_held == is_held)[1:-1].all():
                break
    return CubicSpline(mesh, value)(x)
