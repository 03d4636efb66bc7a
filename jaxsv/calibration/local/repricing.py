"""How well a fitted model gives back its smooth surface, by the methods that price with it."""

from typing import Any, NamedTuple

import numpy as np

from jaxsv.contracts.vanilla import European
from jaxsv.formulas.implied_vol import implied_vol
from jaxsv.methods.base import Method
from jaxsv.models.base import Model
from jaxsv.pricing import price
from jaxsv.smooth import SmoothSurface
from jaxsv.smooth.escrow import escrow, pure_forward
from jaxsv.surface import Surface

_DEVIATIONS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
_MOST_EXPIRIES = 6


class Repricing(NamedTuple):
    """Options within two deviations of the forward, with a row for each of a few expiries.

    Attributes:
        strike: Their strikes.
        maturity: Their maturities.
        error: The model's implied vol less the smooth surface's.
        uncertainty: The error of that pricing itself, in vol.
    """

    strike: np.ndarray
    maturity: np.ndarray
    error: np.ndarray
    uncertainty: np.ndarray

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.error**2)))

    @property
    def worst(self) -> float:
        return float(np.max(np.abs(self.error)))


def reprice(model: Model, smooth: SmoothSurface, method: Method, key: Any) -> Repricing:
    market, maturity = smooth.market, some_expiries(smooth.expiries)[:, None]
    forward, discount = np.asarray(market.forward(maturity)), np.asarray(market.discount(maturity))
    moneyness = np.exp(_DEVIATIONS * _deviation(smooth, maturity))
    strike = escrow(market, maturity) + pure_forward(market, maturity) * moneyness
    kind = np.where(_DEVIATIONS < 0, "put", "call")
    found = price(model, European(strike, maturity, kind), market, method, key=key)
    value, error = np.asarray(found.value) / discount, np.asarray(found.error) / discount
    vol, high = np.asarray(implied_vol([value, value + error], forward, strike, maturity, kind))
    errors = vol - np.asarray(smooth.vol(strike, maturity))
    return Repricing(strike, maturity + 0 * strike, errors, high - vol)


def errors_at(repricing: Repricing, smooth: SmoothSurface, quotes: Surface) -> np.ndarray:
    """At each quote, linear in deviations and in log time between the options that were priced."""
    market, maturity = smooth.market, quotes.maturity
    at_risk = np.maximum(quotes.strike - escrow(market, maturity), np.finfo(float).tiny)
    expiries, index = np.unique(maturity, return_inverse=True)
    place = np.log(at_risk) - np.log(pure_forward(market, maturity))
    place /= _deviation(smooth, expiries)[index]
    times = np.log(repricing.maturity[:, 0])
    shares = [np.interp(np.log(maturity), times, unit) for unit in np.eye(len(times))]
    errors = [np.interp(place, _DEVIATIONS, row) for row in repricing.error]
    return np.multiply(shares, errors).sum(axis=0)


def some_expiries(every: np.ndarray) -> np.ndarray:
    """Those nearest to an even spread in log time."""
    wanted = np.geomspace(every[0], every[-1], _MOST_EXPIRIES)
    return np.unique(every[np.abs(np.log(every / wanted[:, None])).argmin(axis=1)])


def _deviation(smooth: SmoothSurface, maturity: np.ndarray) -> np.ndarray:
    return np.asarray(smooth.vol(smooth.market.forward(maturity), maturity)) * np.sqrt(maturity)
