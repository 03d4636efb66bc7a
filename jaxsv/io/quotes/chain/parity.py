"""Forwards and rates from put-call parity: call − put = discount × (forward − strike)."""

from typing import NamedTuple

import numpy as np

_MOST_PAIRS = 60
# How far a rate is expected to lie from zero, and one expiry's from that of the others.
_RATE_SPREAD = 0.05
_TERM_SPREAD = 0.005
# How far the spreads may bias a discount factor.
_TILT = 0.001
_TUKEY = 4.685
_MAD_TO_DEVIATION = 1.4826


class Pairs(NamedTuple):
    """The strikes of one expiry with both a call and a put.

    Attributes:
        strike: Distinct strikes.
        gap: Call less put.
        width: How uncertain each gap is, relative to the others.
    """

    strike: np.ndarray
    gap: np.ndarray
    width: np.ndarray

    def near_the_money(self) -> "Pairs":
        """Far from the money one of the two is deep in it, and its quote is wide or stale."""
        distance = np.abs(self.strike - np.median(self.strike + self.gap))
        nearest = np.argsort(distance)[:_MOST_PAIRS]
        return Pairs(*(values[nearest] for values in self))


def _weights(residual: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Tukey's biweight over the squared width, so that an outlier counts for nothing."""
    size = np.abs(residual) / width
    scale = max(_TUKEY * _MAD_TO_DEVIATION * float(np.median(size)), 1e-9)
    return np.maximum(1 - (size / scale) ** 2, 0) ** 2 / width**2


def _discount(pairs: Pairs) -> tuple[float, float]:
    """Minus the slope of a robust line, and its standard error."""
    strike, gap, width = pairs
    if len(strike) < 3:
        return np.nan, np.inf
    strike = strike - strike.mean()
    others = ~np.eye(len(strike), dtype=bool)
    slopes = (gap[:, None] - gap)[others] / (strike[:, None] - strike)[others]
    slope = np.median(np.median(slopes.reshape(len(strike), -1), axis=1))  # Siegel's start
    level = np.median(gap - slope * strike)
    for _ in range(5):
        weights = _weights(gap - level - slope * strike, width)
        centre = np.average(strike, weights=weights)
        leverage = weights @ (strike - centre) ** 2
        if np.count_nonzero(weights) < 3:
            return np.nan, np.inf
        slope = weights @ ((strike - centre) * gap) / leverage
        level = np.average(gap - slope * strike, weights=weights)
    freedom = np.count_nonzero(weights) - 2
    variance = weights @ (gap - level - slope * strike) ** 2 / freedom
    # Rounded prices can fall on a line by chance, and spreads that widen in the money tilt it.
    error = np.sqrt(max(variance, _tick(gap) ** 2 / 6 * weights.mean()) / leverage)
    return -slope, error * (1 + 8 / freedom) + min(4 * error, _TILT)


def _tick(prices: np.ndarray) -> float:
    """The coarsest usual step of which all the prices are multiples, or zero."""
    steps = np.array([0.5, 0.1, 0.05, 0.025, 0.01, 0.005, 0.001])
    counts = prices[:, None] / steps
    return float(np.max(steps * np.all(np.abs(counts - np.rint(counts)) < 1e-6, axis=0)))


def fit_rates(expiries: list[Pairs], maturity: np.ndarray) -> np.ndarray:
    """The zero rate to each expiry, or all NaN if no expiry shows one.

    A short expiry hardly shows its rate: an error of 0.001 in its discount factor is 5 % a year
    over a week. So each rate is drawn towards that of its neighbours, as far as its error allows.
    """
    discount, error = np.array([_discount(pairs) for pairs in expiries]).T
    with np.errstate(all="ignore"):
        rate, variance = -np.log(discount) / maturity, (error / discount / maturity) ** 2 + 1e-18
    shown = np.abs(rate) < 0.5
    if not shown.any():
        return np.full(len(maturity), np.nan)
    own = np.where(shown, 1 / variance, 0.0)
    rate = np.where(shown, rate, 0.0)
    weights = np.where(shown, 1 / (variance + _TERM_SPREAD**2), 0.0)
    order = np.argsort(rate)
    common = rate[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    common *= own.sum() / (own.sum() + _RATE_SPREAD**-2)
    sharp = shown & (variance < (_TERM_SPREAD / 2) ** 2)
    prior = np.interp(maturity, maturity[sharp], rate[sharp]) if sharp.any() else common
    # Stale quotes can agree on a wrong slope, which then lies many errors from the rest.
    own = np.where(sharp | ((rate - prior) ** 2 < 9 * (variance + _TERM_SPREAD**2)), own, 0.0)
    return (own * rate + prior / _TERM_SPREAD**2) / (own + _TERM_SPREAD**-2)


def fit_forward(pairs: Pairs, discount: float) -> float:
    """The robust mean of the forwards that the pairs imply, or NaN if there is none."""
    if not len(pairs.strike):
        return np.nan
    implied = pairs.strike + pairs.gap / discount
    forward = np.median(implied)
    for _ in range(3):
        forward = np.average(implied, weights=_weights(implied - forward, pairs.width))
    return float(forward) if forward > 0 else np.nan
