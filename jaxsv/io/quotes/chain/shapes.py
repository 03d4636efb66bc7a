"""What the shape of a chain's numbers, across strikes and maturities, says that they are."""

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain, median

# The thresholds below are judgements. Each leaves a band in which the reader asks or leaves the
# file alone, since a wrong guess costs more than a question.

# The share of slopes that stale quotes may turn the wrong way in prices that are monotone.
STRAY_SLOPES = 0.1
# Ratios of the 90th percentile to the 10th. Prices fall by orders of magnitude into the wings,
# and a smile seldom triples. The more else speaks for vols, the wider the range allowed them.
_RANGE_OF_PRICES, _RANGE_IF_FLAT, _RANGE_OF_SMILE, _RANGE_IF_MONOTONE = 8, 5, 3, 2
# Powers of maturity, between the 0 of vols and the 1/2 of prices at the money: one that proves
# prices, one that rules vols out, and one that is taken for none.
_GROWTH_OF_PRICES, _GROWTH_BEYOND_VOLS, _NO_GROWTH = 0.3, 0.2, 0.1
# The log ratio within which a call and a put have the same vol, given spreads and a rough forward.
_SAME_VOL = 0.05
# A price's slope in the strike is about a half at the money. One that stays below this is a vol's.
_FLAT_SLOPE = 0.05
# A put's slope never falls as the strike rises, and is never less than its price over its strike.
# One under this share of either is no put's, even with a stale quote.
_TOO_SHALLOW = 0.8
# The strikes that it takes to compare the upper third of a smile with the middle one.
_FEWEST_STRIKES = 4


def pairs(chain: Chain, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the calls and the puts that share a strike and a maturity and have a price."""
    priced = np.flatnonzero(price > 0)
    order = priced[np.lexsort([chain[role][priced] for role in ("sign", "strike", "maturity")])]
    put, call = order[:-1], order[1:]
    paired = (chain["sign"][put] < 0) & (chain["sign"][call] > 0)
    for role in ("strike", "maturity"):
        paired &= chain[role][put] == chain[role][call]
    return call[paired], put[paired]


def slopes_of(chain: Chain, values: np.ndarray, *, signed: bool = False) -> np.ndarray:
    """The slope in strike between neighbours of one maturity and kind; never empty."""
    known = np.isfinite(values)
    strike, sign, maturity = (chain[role][known] for role in ("strike", "sign", "maturity"))
    joined = (np.diff(maturity) == 0) & (np.diff(sign) == 0) & (np.diff(strike) > 0)
    slopes = np.diff(values[known])[joined] / np.diff(strike)[joined]
    slopes = slopes * sign[1:][joined] if signed else slopes
    return slopes[slopes != 0] if slopes.any() else np.zeros(1)


def look_like_vols(chain: Chain, values: np.ndarray) -> bool | None:
    """Prices span a wide range, grow with maturity and slope one way in strike; vols need not."""
    low, high = np.nanpercentile(values, [10, 90])
    growth = _growth_with_maturity(chain, values)
    if high > _RANGE_OF_PRICES * low or growth > _GROWTH_OF_PRICES:
        return False
    call, put = pairs(chain, values)
    if len(call) > 2:  # a call and a put have one vol, but one price only at the forward
        mismatch = median(np.abs(np.log(values[call] / values[put])))
        return mismatch < _SAME_VOL and not growth > _GROWTH_BEYOND_VOLS
    slopes = slopes_of(chain, values)
    if not slopes.any():
        return None
    if np.percentile(np.abs(slopes), 90) < _FLAT_SLOPE and high < _RANGE_IF_FLAT * low:
        return True
    if STRAY_SLOPES < np.mean(slopes < 0) < 1 - STRAY_SLOPES and high < _RANGE_OF_SMILE * low:
        return True
    if high < _RANGE_IF_FLAT * low and not growth > _NO_GROWTH and rise_unlike_puts(chain, values):
        return True
    if high > _RANGE_OF_SMILE * low:
        return False
    return True if abs(growth) < _NO_GROWTH and high < _RANGE_IF_MONOTONE * low else None


def _growth_with_maturity(chain: Chain, values: np.ndarray) -> float:
    """The typical power of maturity at a fixed strike: about a half for prices, zero for vols."""
    order = np.lexsort((chain["maturity"], chain["strike"], chain["sign"]))
    later = np.diff(np.log(chain["maturity"][order]))
    joined = (np.diff(chain["strike"][order]) == 0) & (later > 0)
    return median(np.diff(np.log(values[order]))[joined] / later[joined])


def rise_unlike_puts(chain: Chain, values: np.ndarray) -> bool:
    """Whether most smiles rise at high strikes as the VIX's do, and as no price can in any unit."""
    verdicts = []
    for expiry in chain.expiries():
        known = values[expiry] > 0
        strike, value = chain["strike"][expiry][known], values[expiry][known]
        if len(strike) >= _FEWEST_STRIKES and np.all(np.diff(strike) > 0):
            thirds = np.rint(np.array([1, 2, 3]) / 3 * (len(strike) - 1)).astype(int)
            middle, upper = np.diff(value[thirds]) / np.diff(strike[thirds])
            verdicts.append(0 < upper < _TOO_SHALLOW * max(middle, value[-1] / strike[-1]))
    return sum(verdicts) > len(verdicts) / 2
