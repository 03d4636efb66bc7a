"""The premium of early exercise under Black-Scholes, on a trinomial lattice.

`FixedPoint` takes no cash dividends, and `FiniteDifference` one vol a solve. This takes a whole
smile at once, and being NumPy it has nothing to compile. The premium is the American less the
European on the same nodes, so most of the lattice's error cancels.
"""

from typing import NamedTuple

import numpy as np

from jaxsv.io.quotes.chain.cash import paid_by
from jaxsv.market import Curve, Dividends, accrued

# The error falls as one over the steps. These nodes reach six deviations to each side.
_STEPS, _NODES_A_SIDE = 100, 35
# Each round divides the error in the yield by about the spot over the dividends.
_YIELD_ROUNDS = 6
# The log of a spot that a dividend has wiped out only needs to lie below the lattice.
_TINY = 1e-12


class Underlying(NamedTuple):
    """What the options of one expiry are exercised into. A flat yield explains the forward."""

    spot: float
    forward: float
    maturity: float
    rate: float | Curve
    cash: Dividends


class _Path(NamedTuple):
    """The lattice's times, and at each the log discount factor, the forward and the cash paid."""

    time: np.ndarray
    log_discount: np.ndarray
    forward: np.ndarray
    paid: np.ndarray


def exercise_premium(
    underlying: Underlying, strike: np.ndarray, sign: np.ndarray, vol: np.ndarray
) -> np.ndarray:
    """American less European, for options whose Europeans have these Black vols."""
    path = _path(underlying)
    spacing = np.sqrt(3 * underlying.maturity / _STEPS)
    brownian = spacing * np.arange(-_NODES_A_SIDE, _NODES_A_SIDE + 1.0)[:, None]
    vol = vol / _black_vol_over_spot_vol(path)
    signed_growth, signed_strike = sign * np.exp(vol * brownian), sign * strike
    centres = path.forward[:, None] * np.exp(-0.5 * vol**2 * path.time[:, None])

    values = np.empty((2, *signed_growth.shape))  # the American, then the European
    values[:] = np.maximum(signed_growth * centres[-1] - signed_strike, 0)
    american = values[0]
    for i in range(len(path.time) - 1, 0, -1):
        if path.paid[i]:
            before = centres[i] * (1 + path.paid[i] / path.forward[i])
            after = np.maximum(np.abs(signed_growth) * before - path.paid[i], _TINY * centres[i])
            values[:] = _at_nodes(values, np.log(after / centres[i]) / (vol * spacing))
            np.maximum(american, signed_growth * before - signed_strike, out=american)
        side = (path.time[i] - path.time[i - 1]) / (2 * spacing**2)
        neighbours = values[:, 2:] + values[:, :-2]
        values[:, 1:-1] += side * (neighbours - 2 * values[:, 1:-1])
        values *= np.exp(path.log_discount[i] - path.log_discount[i - 1])
        np.maximum(american, signed_growth * centres[i - 1] - signed_strike, out=american)
    return np.maximum(values[0, _NODES_A_SIDE] - values[1, _NODES_A_SIDE], 0)


def _path(underlying: Underlying) -> _Path:
    spot, forward, maturity, rate, cash = underlying
    ex_dates, amounts = paid_by(cash, maturity)
    events = np.unique([0.0, *ex_dates, maturity])
    counts = np.ceil(_STEPS * np.diff(events) / maturity).astype(int)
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
    return _Path(time, -interest, still_held * np.exp(carry), paid)


def _black_vol_over_spot_vol(path: _Path) -> float:
    """A spot that still holds its dividends moves more than its forward's vol would have it."""
    fall = np.log1p(path.paid / path.forward)
    ahead = np.cumsum(fall[::-1])[::-1][1:]
    return float(np.sqrt(np.average(np.exp(2 * ahead), weights=np.diff(path.time))))


def _at_nodes(values: np.ndarray, node: np.ndarray) -> np.ndarray:
    """By parabolas, since straight lines would add variance at each dividend."""
    node = np.clip(node, -_NODES_A_SIDE, _NODES_A_SIDE)
    middle = np.clip(np.rint(node), 1 - _NODES_A_SIDE, _NODES_A_SIDE - 1)
    offset, index = node - middle, middle.astype(int)[None] + _NODES_A_SIDE
    low, mid, high = (np.take_along_axis(values, index + k, axis=1) for k in (-1, 0, 1))
    return mid + offset * (high - low + offset * (high + low - 2 * mid)) / 2
