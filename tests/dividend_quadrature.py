"""Black-Scholes prices with two cash dividends, the second at maturity, by nested quadrature.

This is Haug, Haug and Lewis's integral, for any payoff of the spots on the two ex-dates.
"""

from typing import NamedTuple

import numpy as np

NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)
REACH = 10.0


class Setting(NamedTuple):
    """About one path in fourteen is left with nothing."""

    spot: float = 100.0
    sigma: float = 0.5
    rate: float = 0.05
    first: float = 0.6
    maturity: float = 1.0
    amounts: tuple = (50.0, 4.0)


class Spots(NamedTuple):
    """Today, and before and after each fall."""

    today: float
    cum1: np.ndarray
    ex1: np.ndarray
    cum2: np.ndarray
    ex2: np.ndarray


def _stage(start, time, levels, setting):
    """Spots and weights on a new last axis, in pieces that end at the levels."""
    deviation = setting.sigma * np.sqrt(time)
    centre = np.log(np.maximum(start, 1e-200)) + setting.rate * time - deviation**2 / 2
    cuts = [(np.log(np.maximum(level, 1e-300)) - centre) / deviation for level in levels]
    cuts = np.stack(np.broadcast_arrays(-REACH, 0.0, REACH, *cuts), axis=-1)
    cuts = np.sort(np.clip(cuts, -REACH, REACH))[..., None]
    half = np.diff(cuts, axis=-2) / 2
    z = cuts[..., :-1, :] + half * (1 + NODES)
    weights = half * WEIGHTS * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    z, weights = (x.reshape(*np.shape(centre), -1) for x in (z, weights))
    return np.exp(np.asarray(centre)[..., None] + deviation * z), weights


def price(payoff, setting, levels=(), last_levels=lambda today, ex1: ()):
    """The payoff is discounted from maturity. It may break at `levels`, before or after a fall."""
    one, two = setting.amounts
    breaks = [one, *levels, *(level + one for level in levels)]
    cum1, outer = _stage(setting.spot, setting.first, breaks, setting)
    ex1 = np.maximum(cum1 - one, 0.0)
    after = [0.0, *levels, *last_levels(setting.spot, ex1)]
    breaks = [*levels, *(level + two for level in after)]
    cum2, inner = _stage(ex1, setting.maturity - setting.first, breaks, setting)
    cum2 = np.where(ex1[:, None] > 0, cum2, 0.0)
    spots = Spots(setting.spot, cum1[:, None], ex1[:, None], cum2, np.maximum(cum2 - two, 0.0))
    mean = outer @ np.sum(inner * payoff(spots, setting), axis=-1)
    return np.exp(-setting.rate * setting.maturity) * mean


def untouched(spots, setting, level, side):
    """The chance to have stayed above a level, for a side of 1, or below it, at all times."""

    def distance(spot):
        return np.maximum(side * np.log(np.maximum(spot, 1e-200) / level), 0.0)

    def bridge(start, end, time):
        return -np.expm1(-2 * distance(start) * distance(end) / (setting.sigma**2 * time))

    early = bridge(spots.today, spots.cum1, setting.first)
    late = bridge(spots.ex1, spots.cum2, setting.maturity - setting.first)
    return early * late * (distance(spots.ex2) > 0)


def greeks(value, setting):
    """By central differences of `value(setting)`."""

    def slope(function, step, *names):
        def at(here, move):
            return function(here._replace(**{name: getattr(here, name) + move for name in names}))

        return lambda here: (at(here, step) - at(here, -step)) / (2 * step)

    delta, vega = slope(value, 0.05, "spot"), slope(value, 5e-4, "sigma")
    functions = {
        "price": value,
        "delta": delta,
        "gamma": slope(delta, 0.05, "spot"),
        "vega": vega,
        "vanna": slope(vega, 0.05, "spot"),
        "volga": slope(vega, 5e-4, "sigma"),
        "theta": slope(lambda here: -value(here), 1e-4, "first", "maturity"),
        "rho": slope(value, 1e-4, "rate"),
    }
    return {name: function(setting) for name, function in functions.items()}
