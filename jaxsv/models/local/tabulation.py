"""From a smooth surface to a table of its local vol, in a shape that most surfaces share."""

from itertools import pairwise

import numpy as np

from jaxsv.arrays import is_traced
from jaxsv.models.local.table import VolTable
from jaxsv.numerics.padding import padded_size
from jaxsv.smooth.cells import CellMeans
from jaxsv.smooth.escrow import escrow, pure_forward
from jaxsv.smooth.surface import SmoothSurface
from jaxsv.times import date_slack

_CELLS, _NODES = 256, 321
# The table resolves the first expiry, and in any case one of two weeks: its opening.
_LATEST_OPENING = 14 / 365
# A density starts as a point, so this share of the opening has cells of its own.
_EARLY_SHARE, _EARLY_CELLS = 1 / 16, 8
# Cells are even in this power of time: between its log, in which a local vol changes evenly, and
# its root, by which errors count.
_CLOCK = 0.25
# The table ends at this multiple of the last expiry.
_BEYOND = 2.0
# The nodes are even within a share of the opening's deviation, and reach so many of the last
# time's.
_EVEN, _REACH, _FARTHEST = 0.4, 10.0, 15.0


def tabulate(smooth: SmoothSurface) -> VolTable:
    if is_traced(smooth):
        raise ValueError("a SmoothSurface cannot be turned into a model under jit, grad or vmap")
    smooth = smooth.checked()
    market, times = smooth.market, _times(smooth)
    width = _EVEN * _deviation(smooth, _opening(smooth))
    reach = min(_REACH * _deviation(smooth, times[-1]), _FARTHEST)
    middles = (times[1:] + times[:-1]) / 2
    blank = VolTable(
        times,
        np.log(pure_forward(market, times)),
        width,
        np.arcsinh(reach / width) / (_NODES // 2),
        np.ones((len(middles), _NODES)),
        escrows=None if market.cash_dividends is None else escrow(market, middles),
    )
    return blank.with_numbers(local_vol=np.sqrt(cell_means(smooth, blank).variance() + 1e-12))


def cell_means(smooth: SmoothSurface, table: VolTable) -> CellMeans:
    return CellMeans.of(smooth, table.times, np.exp(table.nodes()))


def _opening(smooth: SmoothSurface) -> float:
    return min(smooth.expiries[0], _LATEST_OPENING)


def _deviation(smooth: SmoothSurface, time: float) -> float:
    """Of the log spot, roughly, from the highest time value."""
    value = np.interp(time, smooth.times, smooth.values.max(axis=1))
    return float(np.sqrt(-2 * np.pi * np.log1p(-(min(value, 0.99) ** 2))))


def _times(smooth: SmoothSurface) -> np.ndarray:
    """Every expiry and every ex-date is among them."""
    early, ex_dates = _EARLY_SHARE * _opening(smooth), smooth.market.event_dates()
    marks = np.concatenate(
        [
            early * np.linspace(0.0, 1.0, _EARLY_CELLS + 1) ** 2,
            smooth.expiries,
            [] if ex_dates is None else ex_dates,
            [min(_BEYOND * smooth.expiries[-1], smooth.times[-1])],
        ]
    )
    marks = np.sort(marks)
    marks = marks[np.diff(marks, prepend=-1.0) > 10 * date_slack(marks)]
    spare = padded_size(2 * len(marks), _CELLS) - (len(marks) - 1)
    clock = np.maximum(marks, early) ** _CLOCK - early**_CLOCK
    counts = 1 + np.diff(np.round(spare * clock / clock[-1])).astype(int)
    inner = (
        np.append(np.linspace(start**_CLOCK, end**_CLOCK, count + 1)[1:-1] ** (1 / _CLOCK), end)
        for (start, end), count in zip(pairwise(marks), counts, strict=True)
    )
    return np.concatenate([[0.0], *inner])
