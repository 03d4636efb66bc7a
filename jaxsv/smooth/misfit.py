"""How far prices lie from the quotes, measured in their spreads."""

from typing import NamedTuple

import numpy as np

from jaxsv.smooth.splines import ENDS, Basis, intrinsic
from jaxsv.smooth.tails import tail_price, time_value
from jaxsv.surface import Surface

# Inside its spread a quote pulls weakly towards its mid. From this share of the half-spread it
# pulls this many times as hard, and this much further out the pull begins to fade, so that a quote
# which allows arbitrage does not drag its neighbours out with it.
_PULL, _EDGE, _WALL, _WALL_DEPTH = 0.1, 0.7, 20.0, 0.6
# In vol. A locked quote is taken to have this much room.
_LEAST_HALF_SPREAD = 5e-5
# Prices on a forward of 1 below this are rounding errors in most sources, and are not fitted.
_LEAST_PRICE = 1e-12


class Smile(NamedTuple):
    """The quotes of one expiry. Log prices are nearly linear in the vol, even in the wings."""

    basis: np.ndarray
    offset: np.ndarray
    log_price: np.ndarray
    half_spread: np.ndarray

    def misses(self, values: np.ndarray) -> np.ndarray:
        """In half-spreads."""
        return (np.log(self.basis @ values + self.offset) - self.log_price) / self.half_spread

    def loss(self, values: np.ndarray, slack: float) -> float:
        return _loss(self.misses(values) / slack)[0].sum()

    def model(self, values: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
        """The loss's gradient in the time values, and a root of its Gauss-Newton matrix."""
        price, width = self.basis @ values + self.offset, slack * self.half_spread
        _, slope, weight = _loss(self.misses(values) / slack)
        per_price = 1 / (price * width)
        root = (np.sqrt(weight) * per_price)[:, None] * self.basis
        return (slope * per_price) @ self.basis, root


def _loss(miss: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A pseudo-Huber plus a Cauchy term, its slope, and the curvature of a parabola above it."""
    beyond = np.maximum(np.abs(miss) - _EDGE, 0)
    inner, outer = np.sqrt(1 + miss**2), 1 + (beyond / _WALL_DEPTH) ** 2
    return (
        _PULL * (inner - 1) + _WALL * _WALL_DEPTH**2 / 2 * np.log(outer),
        _PULL * miss / inner + _WALL * np.sign(miss) * beyond / outer,
        _PULL / inner + _WALL * (beyond > 0) / outer,
    )


def band(surface: Surface, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The vols between which each quote is reached."""
    if surface.bid is None:
        return np.maximum(surface.vol - tolerance, 0), surface.vol + tolerance
    middle = (surface.bid + surface.ask) / 2
    low = np.minimum(surface.bid, np.maximum(middle - _LEAST_HALF_SPREAD, 0))
    return low, np.maximum(surface.ask, middle + _LEAST_HALF_SPREAD)


def smiles(surface: Surface, knots: np.ndarray, tail_vol: float, tolerance: float) -> list[Smile]:
    moneyness, maturity = surface.strike / np.asarray(surface.forward), surface.maturity
    low, high = band(surface, tolerance)
    # A vol near one side of its band, or beyond it, would leave itself no room.
    aim = np.clip(surface.vol, 0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high)
    prices = time_value(moneyness, maturity, np.array([low, aim, high]))
    low, aim, high = np.log(np.maximum(prices, np.finfo(float).tiny))
    half_spread = np.minimum(high - aim, aim - low)
    payoffs, basis = intrinsic(knots), Basis.at(knots, moneyness)
    blur = basis.of(payoffs, (moneyness >= 1).astype(int))
    offset = blur + tail_price(moneyness, maturity, tail_vol) + np.finfo(float).tiny
    columns = basis.matrix(payoffs.shape[1])[:, ENDS:-ENDS], offset, aim, half_spread
    is_fitted = (prices[1] > _LEAST_PRICE) & (half_spread > 0)
    return [
        Smile(*(column[is_fitted & (maturity == expiry)] for column in columns))
        for expiry in np.unique(maturity)
    ]
