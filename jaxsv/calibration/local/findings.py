"""What is wrong with a local or local-stochastic fit, in words."""

import numpy as np

from jaxsv.calibration.local.leverage import MOST_RATIO
from jaxsv.calibration.local.repricing import Repricing
from jaxsv.models.local.table import VolTable
from jaxsv.times import DAYS_A_YEAR

# A fit has failed if an option errs by this much in vol, beyond so many errors of its pricing. A
# pricing that is itself unsure excuses only so much.
_MOST_ERROR, _ERRORS, _MOST_EXCUSED = 20e-4, 3.0, 40e-4
# Clipping counts where it meets this share of the paths, on average up to some expiry.
_CLIPPED_SHARE = 1e-3
# The places that a warning names hold all but this share of what was clipped, to each side.
_LEFT_OUT = 0.02
_ADVICE = "Lower the mixing weight, or fit the base model to the same quotes first."


def about_repricing(repricing: Repricing, has_leverage: bool, is_simulated: bool) -> str | None:
    excess = abs(repricing.error) - np.fmin(_ERRORS * repricing.uncertainty, _MOST_EXCUSED)
    excess = np.nan_to_num(excess, nan=np.inf)
    if excess.max() <= _MOST_ERROR:
        return None
    strike, maturity, error, _ = (x.flat[excess.argmax()] for x in repricing)
    miss = "has no implied vol" if np.isnan(error) else f"is off by {1e4 * error:+.0f} basis points"
    advice = _ADVICE if has_leverage else "Its local vol is too rough: check the quotes."
    if is_simulated:
        advice += " The simulation itself may be at fault, if it has few paths or steps."
    return (
        f"The model does not reprice the smooth surface: at strike {strike:.6g} and "
        f"{maturity * DAYS_A_YEAR:.0f} days it {miss}. {advice}"
    )


def about_clipping(table: VolTable, clipped: np.ndarray, expiries: np.ndarray) -> str | None:
    """`clipped` is the probability at each cell and node where the leverage met a limit."""
    ends = table.times[1:]
    spent = clipped * (np.diff(table.times) * (table.times[:-1] < expiries[-1]))[:, None]
    share = np.max(np.interp(expiries, ends, np.cumsum(spent.sum(axis=1))) / expiries)
    if not share > _CLIPPED_SHARE:
        return None
    first, last = _span(ends, spent.sum(axis=1)) * DAYS_A_YEAR
    low, high = np.exp(_span(table.nodes(), spent.sum(axis=0)))
    return (
        f"The leverage was clipped on up to {share:.1%} of the paths, from day {first:.0f} to day "
        f"{last:.0f}, at {low:.0%} to {high:.0%} of the forward. The base model's variance there "
        f"is over {MOST_RATIO**2:g} times from its mean. {_ADVICE}"
    )


def _span(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = np.cumsum(weights) / weights.sum()
    return places[np.searchsorted(shares, [_LEFT_OUT, 1 - _LEFT_OUT])]
