"""Quotes that could be traded against their neighbours for a sure profit."""

from itertools import pairwise

import numpy as np

from jaxsv.formulas.unit_call import unit_call

# Every quote is given at least this much room either way, as a share of its vol. With less,
# rounded or slightly stale mids would be dropped; with more, bad quotes would stay.
_ROOM = 0.03
# A round drops only the worst quote of a neighbourhood. This bounds the work on a hopeless file.
_ROUNDS = 25
# Two neighbours on each side: the quotes that can share a butterfly with the one in the middle.
_NEIGHBOURS = 2
_WINDOW = 2 * _NEIGHBOURS + 1
# Above the rounding of a price on a forward of 1, and far below any tick.
_ROUNDING = 1e-12


def violations(
    moneyness: np.ndarray, maturity: np.ndarray, vol: np.ndarray, bid: np.ndarray, ask: np.ndarray
) -> np.ndarray:
    """Which quotes to drop so that no call spread or butterfly of neighbours has a negative cost.

    The quotes are sorted by maturity and then by distinct strikes. Of those in a violation, the
    one whose vol lies furthest from the line through its neighbours takes the blame.
    """
    low, high = (unit_call(moneyness, maturity, side) for side in _with_room(vol, bid, ask))
    high += _ROUNDING
    kept = np.arange(len(vol))
    for _ in range(_ROUNDS):
        involved = _involved(moneyness[kept], maturity[kept], low[kept], high[kept])
        if not involved.any():
            break
        blame = np.where(involved, _outlier_score(moneyness[kept], maturity[kept], vol[kept]), -1.0)
        padded = np.pad(blame, _NEIGHBOURS, constant_values=-1)
        around = np.lib.stride_tricks.sliding_window_view(padded, _WINDOW)
        kept = kept[~(involved & (around.argmax(axis=1) == _NEIGHBOURS))]
    return ~np.isin(np.arange(len(vol)), kept)


def calendar_violations(
    moneyness: np.ndarray, maturity: np.ndarray, vol: np.ndarray, bid: np.ndarray, ask: np.ndarray
) -> np.ndarray:
    """Which quotes ask less total variance than the expiry before bids at the same moneyness."""
    low, high = (side**2 * maturity for side in _with_room(vol, bid, ask))
    expiries = np.split(np.arange(len(vol)), np.flatnonzero(np.diff(maturity)) + 1)
    found = np.zeros(len(vol), dtype=bool)
    for earlier, later in pairwise(expiries):
        # The lower of the two strikes around, since a smile may sag between them.
        after = np.searchsorted(moneyness[earlier], moneyness[later] - _ROUNDING)
        before = np.searchsorted(moneyness[earlier], moneyness[later] + _ROUNDING) - 1
        floor = np.append(low[earlier], 0.0)  # beyond its strikes an expiry says nothing
        found[later] = high[later] < np.minimum(floor[before], floor[after])
    return found


def _with_room(vol: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.fmin(bid, vol * (1 - _ROOM)), np.fmax(ask, vol * (1 + _ROOM))


def _involved(
    strike: np.ndarray, maturity: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    joined = np.diff(maturity) == 0
    step = np.where(joined, np.diff(strike), 1.0)
    spread = joined & ((low[1:] > high[:-1]) | (low[:-1] - high[1:] > step))
    share = step[1:] / (step[1:] + step[:-1])
    butterfly = joined[1:] & joined[:-1] & (low[1:-1] > share * high[:-2] + (1 - share) * high[2:])
    involved = np.zeros(len(strike), dtype=bool)
    for legs, found in ((2, spread), (3, butterfly)):
        for leg in range(legs):
            involved[leg : leg + len(found)] |= found
    return involved


def _outlier_score(strike: np.ndarray, maturity: np.ndarray, vol: np.ndarray) -> np.ndarray:
    """The median distance of each log vol from the lines through pairs of its neighbours."""
    index = np.arange(len(vol))
    first = np.searchsorted(maturity, maturity, side="left")
    last = np.searchsorted(maturity, maturity, side="right") - 1
    start = np.clip(index - _NEIGHBOURS, first, np.maximum(last - (_WINDOW - 1), first))
    window = np.minimum(start[:, None] + np.arange(_WINDOW), last[:, None])
    left, right = (window[:, side] for side in np.triu_indices(_WINDOW, 1))
    usable = (left != right) & (left != index[:, None]) & (right != index[:, None])
    level = np.log(vol)
    slope = (level[right] - level[left]) / np.where(usable, strike[right] - strike[left], 1.0)
    distance = np.abs(level[left] + slope * (strike[:, None] - strike[left]) - level[:, None])
    ranked = np.sort(np.where(usable, distance, np.inf), axis=1)
    return np.nan_to_num(ranked[index, np.maximum(usable.sum(axis=1) - 1, 0) // 2], posinf=0.0)
