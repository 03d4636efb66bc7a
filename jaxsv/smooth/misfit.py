"""How far prices lie from the quotes, measured in their spreads."""

from typing import NamedTuple

import numpy as np

from jaxsv.smooth.quotes import Quotes
from jaxsv.smooth.splines import ENDS, Basis, intrinsic
from jaxsv.smooth.tails import tail_price

# Inside its spread a quote pulls towards its mid, hard enough that the surface follows a move of
# one expiry from the start, and not only at the edge. From this share of the half-spread it pulls
# this much harder, and this much further out the pull begins to fade, so that a quote which allows
# arbitrage does not drag its neighbours out with it.
_PULL, _EDGE, _WALL, _WALL_DEPTH = 2.0, 0.7, 40.0, 0.6
# The foot of that wall is rounded over this share, so that the fit is smooth in the quotes.
_FOOT = 0.12
# Prices on a forward of 1 below this are rounding errors in most sources, and are not fitted.
LEAST_PRICE = 1e-12
_TINY = np.finfo(float).tiny


class Loss(NamedTuple):
    """Of each miss: the loss, its slope and curvature, and a positive stand-in for the last."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, miss: np.ndarray) -> "Loss":
        """A pseudo-Huber, and a wall to each side. One wall in |miss| would leave a kink at 0."""
        inner, above, below = np.sqrt(1 + miss**2), _wall(miss), _wall(-miss)
        return cls(
            _PULL * (inner - 1) + above.value + below.value,
            _PULL * miss / inner + above.slope - below.slope,
            _PULL / inner**3 + above.curvature + below.curvature,
            _PULL / inner + above.weight + below.weight,
        )


def _wall(miss: np.ndarray) -> Loss:
    """A Cauchy term in how far a miss is above the edge."""
    past = (miss - _EDGE) / _FOOT
    beyond, rise = _FOOT * np.logaddexp(0, past), (1 + np.tanh(past / 2)) / 2
    outer = 1 + (beyond / _WALL_DEPTH) ** 2
    slope, weight = _WALL * beyond * rise / outer, _WALL * rise**2 / outer
    foot = slope * (1 - rise) / _FOOT
    value = _WALL * _WALL_DEPTH**2 / 2 * np.log(outer)
    return Loss(value, slope, foot + weight * (2 / outer - 1), foot + weight)


def targets(quotes: Quotes, shift: float = 0.0) -> np.ndarray:
    """Rows of each quote's log price, and of its reciprocal half-spread, or 0 if it is not fitted.

    Log prices are nearly linear in the vol, even in the wings.
    """
    low, aim, high = np.log(np.maximum(quotes.prices(shift), _TINY))
    half_spread = np.minimum(high - aim, aim - low)
    is_fitted = (aim > np.log(LEAST_PRICE)) & (half_spread > 0)
    return np.array([aim, 1 / np.where(is_fitted, half_spread, np.inf)])


class Misfit:
    """From the time values at each expiry to the quotes."""

    def __init__(self, quotes: Quotes, knots: np.ndarray, tail_vol: float) -> None:
        self.log_price, self.precision = targets(quotes)
        self.expiries = quotes.expiries()
        payoffs, basis = intrinsic(knots), Basis.at(knots, quotes.moneyness)
        blur = basis.of(payoffs, (quotes.moneyness >= 1).astype(int))
        offset = blur + tail_price(quotes.moneyness, quotes.maturity, tail_vol) + _TINY
        self._offset = np.where(self.precision > 0, offset, 1.0)
        matrix = basis.matrix(payoffs.shape[1])[:, ENDS:-ENDS]
        self.bases = [matrix[own] for own in self.expiries]

    def prices(self, values: list[np.ndarray]) -> np.ndarray:
        pairs = zip(self.bases, values, strict=True)
        return np.concatenate([basis @ own for basis, own in pairs]) + self._offset

    def misses(self, prices: np.ndarray) -> np.ndarray:
        """In half-spreads."""
        return (np.log(prices) - self.log_price) * self.precision

    def loss(self, misses: np.ndarray, slack: float) -> Loss:
        """With derivatives in the log prices, for spreads that are `slack` times as wide."""
        (value, slope, curvature, weight), unit = Loss.of(misses / slack), self.precision / slack
        return Loss(value, slope * unit, curvature * unit**2, weight * unit**2)
