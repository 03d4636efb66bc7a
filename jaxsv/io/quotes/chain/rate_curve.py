"""One curve from the rates that put-call parity shows at each expiry."""

from typing import NamedTuple

import numpy as np

# Prior deviations: of a rate from zero, and of one expiry's rate from that of the others.
_RATE_DEVIATION = 0.05
_TERM_DEVIATION = 0.005
# Keeps the weights finite where the prices fit parity exactly.
_LEAST_VARIANCE = 1e-18
# A larger rate is taken for a failed fit, at the price of missing one in a hyperinflation.
_LARGEST_RATE = 0.5
# The usual three deviations, beyond which a rate is an outlier.
_OUTLIER_DEVIATIONS = 3
# How far a real curve of rates may bend away from its neighbours, for each unit of log maturity.
_STEEPEST_BEND = 0.01


class Rates(NamedTuple):
    """Zero rates by expiry, all NaN if no expiry shows one.

    Attributes:
        rate: The rate.
        error: The standard error of the rate that the expiry shows by itself.
        outlier: Whether that was passed over, since it breaks the curve of the others.
    """

    rate: np.ndarray
    error: np.ndarray
    outlier: np.ndarray


def smooth_rates(maturity: np.ndarray, rate: np.ndarray, error: np.ndarray) -> Rates:
    """A curve through the rates that the expiries show.

    A short expiry hardly shows its rate: an error of 0.001 in its discount factor is 5 % a year
    over a week. So each rate is drawn towards that of its neighbours, as far as its error allows.
    """
    variance = error**2 + _LEAST_VARIANCE
    shown = (np.abs(rate) < _LARGEST_RATE) & np.isfinite(error)
    error = np.where(shown, np.sqrt(variance), np.inf)
    outlier = _outliers(maturity, rate, error)
    if not shown.any():
        return Rates(np.full(len(maturity), np.nan), error, outlier)
    shown &= ~outlier
    precision = np.where(shown, 1 / variance, 0.0)
    rate = np.where(shown, rate, 0.0)
    weights = np.where(shown, 1 / (variance + _TERM_DEVIATION**2), 0.0)
    order = np.argsort(rate)
    common = rate[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    common *= precision.sum() / (precision.sum() + _RATE_DEVIATION**-2)
    sharp = shown & (variance < (_TERM_DEVIATION / 2) ** 2)
    prior = np.interp(maturity, maturity[sharp], rate[sharp]) if sharp.any() else common
    # Stale quotes can agree on a wrong slope, which then lies many errors from the rest.
    agrees = (rate - prior) ** 2 < _OUTLIER_DEVIATIONS**2 * (variance + _TERM_DEVIATION**2)
    precision = np.where(sharp | agrees, precision, 0.0)
    rate = (precision * rate + prior / _TERM_DEVIATION**2) / (precision + _TERM_DEVIATION**-2)
    return Rates(rate, error, outlier)


def _outliers(maturity: np.ndarray, rate: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Rates that seem precise and break the curve, as where the spreads jump at some strike."""
    (judged,) = np.nonzero(error < _TERM_DEVIATION)
    outlier = np.zeros(len(rate), dtype=bool)

    def excess(some: np.ndarray) -> np.ndarray:
        return _beyond_neighbours(maturity[some], rate[some], error[some])

    while (beyond := excess(judged)).any():
        # A sound rate between two outliers stands out too, but lies nearer the median than they.
        typical = np.median(rate[judged])
        distance = np.abs(rate[judged] - typical)
        nearer = np.minimum(np.r_[np.inf, distance[:-1]], np.r_[distance[1:], np.inf])
        if not len(suspects := judged[(beyond > 0) & (distance > nearer)]):
            break
        # Of several, blame the one that leaves least amiss.
        worst = min(
            suspects, key=lambda i: (excess(judged[judged != i]).sum(), -abs(rate[i] - typical))
        )
        outlier[worst], judged = True, judged[judged != worst]
    return outlier


def _beyond_neighbours(maturity: np.ndarray, rate: np.ndarray, error: np.ndarray) -> np.ndarray:
    """How much further each rate lies outside those beside it than a real curve would."""
    if len(rate) < 3:
        return np.zeros(len(rate))
    # An end has one neighbour. In place of the other stands the line through the next two.
    steps, slopes = np.diff(maturity), np.diff(rate) / np.diff(maturity)
    before = np.r_[rate[1] - slopes[1] * steps[0], rate[:-1]]
    after = np.r_[rate[1:], rate[-2] + slopes[-2] * steps[-1]]
    outside = np.maximum(np.minimum(before, after) - rate, rate - np.maximum(before, after))
    gaps = np.diff(np.log(maturity))
    nearest = np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])
    return np.maximum(outside - error - _TERM_DEVIATION - _STEEPEST_BEND * nearest, 0)
