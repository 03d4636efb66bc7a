"""Forwards and rates from put-call parity: call − put = discount × (forward − strike)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.rate_curve import Rates, smooth_rates
from jaxsv.io.quotes.chain.shapes import pairs

# More pairs lengthen the line, but reach stale quotes, and the repeated median costs their square.
_MOST_PAIRS = 60
# No pair counts as tighter than this share of the median, lest a locked quote take all the weight.
_TIGHTEST_WIDTH = 0.25
# Makes a pair at the money about as wide as a liquid one, where the file has no spreads.
_UNQUOTED_WIDTH = 0.001
# The spreads may bias a discount factor by the lesser of this much and this many standard errors,
# so that exact prices still give an exact rate.
_MAX_BIAS, _MAX_BIAS_ERRORS = 0.001, 4
# An error estimated from few pairs is widened by this over the degrees of freedom, in the manner
# of Student's t. More would discard the rates of sparse expiries.
_SMALL_SAMPLE = 8
# The biweight's cut-off, in deviations, at which it is 95 % efficient for normal errors.
_TUKEY = 4.685
# 1/Φ⁻¹(3/4), which turns a median absolute residual into a normal's deviation.
_MAD_TO_DEVIATION = 1.4826
# A floor that keeps the weights finite where the prices fit parity exactly.
_LEAST_SCALE = 1e-9
# Rounds of reweighting. Both fits start from medians, which are already close.
_LINE_ROUNDS, _MEAN_ROUNDS = 5, 3
# A line through fewer pairs leaves no residual to judge it by.
FEWEST_PAIRS = 3
# The usual price increments, and the part of one that binary rounding may leave over.
_TICK_SIZES, _TICK_TOLERANCE = (0.5, 0.1, 0.05, 0.025, 0.01, 0.005, 0.001), 1e-6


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
        if not len(self.strike):
            return self
        distance = np.abs(self.strike - np.median(self.strike + self.gap))
        nearest = np.argsort(distance)[:_MOST_PAIRS]
        return Pairs(*(values[nearest] for values in self))


class Parity(NamedTuple):
    """What calls and puts show: rates, and the forwards that go with any rates."""

    rates: Rates
    forwards: Callable[[np.ndarray], np.ndarray]


def european_parity(chain: Chain) -> Parity:
    maturity = chain.median_by_expiry("maturity")
    expiries = [some.near_the_money() for some in pairs_by_expiry(chain)]

    def forwards(rate: np.ndarray) -> np.ndarray:
        return np.array(list(map(fit_forward, expiries, np.exp(-rate * maturity))))

    return Parity(fit_rates(expiries, maturity), forwards)


def pairs_by_expiry(chain: Chain) -> list[Pairs]:
    price = chain["price"]
    call, put = pairs(chain, price)
    columns = chain["strike"][call], price[call] - price[put], pair_widths(chain, call, put)
    edges = np.searchsorted(chain["maturity"][call], chain.median_by_expiry("maturity")[1:])
    return list(map(Pairs, *(np.split(column, edges) for column in columns)))


def pair_widths(chain: Chain, call: np.ndarray, put: np.ndarray) -> np.ndarray:
    spread = chain["ask"] - chain["bid"]
    width = np.hypot(spread[call], spread[put])
    if (typical := median(width[width > 0])) > 0:
        return np.fmax(width, typical * _TIGHTEST_WIDTH)
    # Without spreads, the dearer pairs are further from the money, and the less reliable.
    straddle = chain["price"][call] + chain["price"][put]
    return _UNQUOTED_WIDTH * np.sqrt(straddle * median(chain["strike"]))


def _weights(residual: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Tukey's biweight over the squared width, so that an outlier counts for nothing."""
    size = np.abs(residual) / width
    scale = max(_TUKEY * _MAD_TO_DEVIATION * float(np.median(size)), _LEAST_SCALE)
    return np.maximum(1 - (size / scale) ** 2, 0) ** 2 / width**2


def _discount(pairs: Pairs) -> tuple[float, float]:
    """Minus the slope of a robust line, and its standard error."""
    strike, gap, width = pairs
    if len(strike) < FEWEST_PAIRS:
        return np.nan, np.inf
    strike = strike - strike.mean()
    others = ~np.eye(len(strike), dtype=bool)
    slopes = (gap[:, None] - gap)[others] / (strike[:, None] - strike)[others]
    slope = np.median(np.median(slopes.reshape(len(strike), -1), axis=1))  # Siegel's start
    level = np.median(gap - slope * strike)
    for _ in range(_LINE_ROUNDS):
        weights = _weights(gap - level - slope * strike, width)
        centre = np.average(strike, weights=weights)
        sum_of_squares = weights @ (strike - centre) ** 2
        if np.count_nonzero(weights) < FEWEST_PAIRS:
            return np.nan, np.inf
        slope = weights @ ((strike - centre) * gap) / sum_of_squares
        level = np.average(gap - slope * strike, weights=weights)
    freedom = np.count_nonzero(weights) - 2
    variance = weights @ (gap - level - slope * strike) ** 2 / freedom
    # Rounded prices can fall on a line by chance, and spreads that widen in the money tilt it.
    rounding = tick_size(gap) ** 2 / 6  # two prices, each with a variance of tick²/12
    error = np.sqrt(max(variance, rounding * weights.mean()) / sum_of_squares)
    return -slope, error * (1 + _SMALL_SAMPLE / freedom) + min(_MAX_BIAS_ERRORS * error, _MAX_BIAS)


def tick_size(prices: np.ndarray) -> float:
    """The coarsest usual step of which all the prices are multiples, or zero."""
    steps = np.array(_TICK_SIZES)
    counts = prices[:, None] / steps
    divides = np.all(np.abs(counts - np.rint(counts)) < _TICK_TOLERANCE, axis=0)
    return float(np.max(steps * divides))


def fit_rates(expiries: list[Pairs], maturity: np.ndarray) -> Rates:
    discount, error = np.array([_discount(pairs) for pairs in expiries]).T
    with np.errstate(all="ignore"):
        return smooth_rates(maturity, -np.log(discount) / maturity, error / discount / maturity)


def fit_forward(pairs: Pairs, discount: float) -> float:
    """The robust mean of the forwards that the pairs imply, or NaN if there is none."""
    if not len(pairs.strike):
        return np.nan
    implied = pairs.strike + pairs.gap / discount
    forward = np.median(implied)
    for _ in range(_MEAN_ROUNDS):
        forward = np.average(implied, weights=_weights(implied - forward, pairs.width))
    return float(forward) if forward > 0 else np.nan
