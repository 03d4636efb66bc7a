"""The premium of early exercise in the options of one expiry, given its forward."""

from typing import NamedTuple

import numpy as np

from jaxsv.formulas.american.lattice import STEPS, Path, lattice_premium
from jaxsv.io.quotes.chain.cash import paid_by
from jaxsv.market import Curve, Dividends, accrued
from jaxsv.times import DAYS_A_YEAR

# Each round divides the error in the yield by about the spot over the dividends.
_YIELD_ROUNDS = 6
# The time of a fall that is still ahead, though only just.
_AT_ONCE = 1e-9


class Underlying(NamedTuple):
    """What the options of one expiry are exercised into. A flat yield explains the forward."""

    spot: float
    forward: float
    maturity: float
    rate: float | Curve
    cash: Dividends
    exercise_on_eve: bool = False


def exercise_premium(
    underlying: Underlying, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray
) -> np.ndarray:
    """American less European, for options whose Europeans have these Black vols."""
    path = _path(underlying)
    return lattice_premium(path, strike, sign, vol / _black_vol_over_spot_vol(path))


def _path(underlying: Underlying) -> Path:
    spot, forward, maturity, rate, cash, exercise_on_eve = underlying
    ex_dates, amounts = paid_by(cash, maturity)
    if exercise_on_eve:
        ex_dates = np.maximum(ex_dates - 1 / DAYS_A_YEAR, _AT_ONCE)
    events = np.unique([0.0, *ex_dates, maturity])
    counts = np.ceil(STEPS * np.diff(events) / maturity).astype(int)
    time = np.interp(np.arange(counts.sum() + 1), [0, *np.cumsum(counts)], events)
    paid = np.bincount(np.searchsorted(time, ex_dates), amounts, len(time))
    interest = accrued(rate, time)
    # Worked back from the forward, which keeps it positive whatever the dividends.
    carry = interest
    for _ in range(_YIELD_ROUNDS):
        worth = paid * np.exp(-carry)
        still_held = forward * np.exp(-carry[-1]) + worth.sum() - np.cumsum(worth)
        duration = (worth @ time + still_held[-1] * maturity) / still_held[0]
        carry = carry + time * np.log(still_held[0] / spot) / duration
    return Path(time, -interest, still_held * np.exp(carry), paid)


def _black_vol_over_spot_vol(path: Path) -> float:
    """A spot that still holds its dividends moves more than its forward's vol would have it."""
    fall = np.log1p(path.paid / path.forward)
    ahead = np.cumsum(fall[::-1])[::-1][1:]
    return float(np.sqrt(np.average(np.exp(2 * ahead), weights=np.diff(path.time))))
