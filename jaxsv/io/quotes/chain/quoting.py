"""What the numbers in a chain are: prices or vols, of calls or puts, and in which unit."""

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.values import percent_scale
from jaxsv.io.quotes.layout.table import FIRST_CELLS, Column, Table
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.headings import PRICES, meaning

_AS_VOL = {"bid": "bid_vol", "ask": "ask_vol", "mid": "vol", "last": "vol", "grid": "vol"}

# The thresholds below are judgements. Each leaves a band in which the reader asks or leaves the
# file alone, since a wrong guess costs more than a question.

# The share of slopes that must agree to overrule the file, and the share that stale quotes may
# turn the wrong way in prices that are monotone in the strike.
_CLEAR_MAJORITY, _STRAY_SLOPES = 0.8, 0.1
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
# With more repeated strikes than this share, the column holds both calls and puts.
_MOST_REPEATS = 0.2
# Minus the slope of call less put is the discount factor, with room for long expiries and noise.
# With strikes in thousandths it is a thousandth of one.
_LOWEST_SLOPE, _HIGHEST_SLOPE = 0.3, 1.5
_LOWEST_MILLI_SLOPE, _HIGHEST_MILLI_SLOPE = 0.0007, 0.0011
# In coins, call less put is 1 at a strike of zero, give or take the error of extrapolating there.
_LOWEST_INTERCEPT, _HIGHEST_INTERCEPT = 0.8, 1.2
# Only strikes within this share of the forward imply it, since quotes further off are wide. The
# cap keeps the others, which are discarded, from dividing by zero.
_NEAR_FORWARD, _GAP_CAP = 0.3, 0.9


def infer_quote_types(chain: Chain, table: Table, request: Request) -> None:
    """Move vols out of the columns that might have held prices, and give every price a kind."""
    roles = [role for role in ("ask", "mid", "last", "bid", "grid") if np.any(chain[role] > 0)]
    if not roles:
        return
    values = np.where(chain[roles[0]] > 0, chain[roles[0]], np.nan)
    if _are_vols(chain, values, roles[0], table, request):
        written = Column(table[roles[0]].heading, [table[roles[0]].cells[i] for i in chain["row"]])
        scale = percent_scale(values, written, "vol", request)
        for role in reversed(roles):
            chain[_AS_VOL[role]] = chain.columns.pop(role) * scale
            table[_AS_VOL[role]] = table[role]
        return
    if roles == ["grid"]:
        chain["mid"], table["mid"] = chain.columns.pop("grid"), table["grid"]
    if request.quotes in ("calls", "puts") and not chain.has("sign"):
        chain["sign"] = np.full(chain.size, 1.0 if request.quotes == "calls" else -1.0)
    elif not chain.has("sign") and not chain.has("vol"):
        _infer_kinds(chain, values, request)
    elif chain.has("sign") and np.mean(_slopes(chain, values, signed=True) > 0) > _CLEAR_MAJORITY:
        chain["sign"] = -chain["sign"]
        request.note("The side first taken for calls rises with the strike, so it is the puts.")
    chain.sort()


def _slopes(chain: Chain, values: np.ndarray, *, signed: bool = False) -> np.ndarray:
    """The slope in strike between neighbours of one maturity and kind; never empty."""
    known = np.isfinite(values)
    strike, sign, maturity = (chain[role][known] for role in ("strike", "sign", "maturity"))
    joined = (np.diff(maturity) == 0) & (np.diff(sign) == 0) & (np.diff(strike) > 0)
    slopes = np.diff(values[known])[joined] / np.diff(strike)[joined]
    slopes = slopes * sign[1:][joined] if signed else slopes
    return slopes[slopes != 0] if slopes.any() else np.zeros(1)


def _are_vols(chain: Chain, values: np.ndarray, role: str, table: Table, request: Request) -> bool:
    heading, cells = table[role]
    if request.quotes is not None:
        return request.quotes == "vols" and not (chain.has("vol") or chain.has("bid_vol"))
    if "price" in meaning(heading).concepts or chain.has("bid_vol"):
        return False
    if any("%" in str(cell) for cell in cells[:FIRST_CELLS]):
        return True
    verdict = _look_like_vols(chain, values)
    if verdict is None and role != "grid" and not chain.has("vol"):
        raise ValueError(
            f"the numbers under {heading!r} could be prices or vols: "
            f"say which with {option('quotes', 'vols or --quotes prices')}"
        )
    if verdict is None:
        verdict = role == "grid"
    if verdict:
        request.note(f"The quotes are read as vols; {option('quotes', 'prices')} says otherwise.")
    return verdict


def _look_like_vols(chain: Chain, values: np.ndarray) -> bool | None:
    """Prices span a wide range, grow with maturity and slope one way in strike; vols need not."""
    low, high = np.nanpercentile(values, [10, 90])
    growth = _growth_with_maturity(chain, values)
    if high > _RANGE_OF_PRICES * low or growth > _GROWTH_OF_PRICES:
        return False
    call, put = pairs(chain, values)
    if len(call) > 2:  # a call and a put have one vol, but one price only at the forward
        mismatch = median(np.abs(np.log(values[call] / values[put])))
        return mismatch < _SAME_VOL and not growth > _GROWTH_BEYOND_VOLS
    slopes = _slopes(chain, values)
    if not slopes.any():
        return None
    if np.percentile(np.abs(slopes), 90) < _FLAT_SLOPE and high < _RANGE_IF_FLAT * low:
        return True
    if _STRAY_SLOPES < np.mean(slopes < 0) < 1 - _STRAY_SLOPES and high < _RANGE_OF_SMILE * low:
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


def _infer_kinds(chain: Chain, values: np.ndarray, request: Request) -> None:
    falling = np.mean(_slopes(chain, values) < 0)
    repeated = (np.diff(chain["strike"]) == 0) & (np.diff(chain["maturity"]) == 0)
    both_ways = _STRAY_SLOPES < falling < 1 - _STRAY_SLOPES
    if chain.size < 3 or both_ways or repeated.mean() > _MOST_REPEATS:
        raise ValueError(
            "the file does not say which prices are calls and which are puts: name the column "
            f"with {option('column', 'kind=HEADING')}, or give {option('quotes', 'calls or puts')}"
        )
    chain["sign"] = np.full(chain.size, 1.0 if falling > 0.5 else -1.0)
    trend = "fall with the strike, so they are calls" if falling > 0.5 else "rise, so they are puts"
    request.note(f"The prices {trend}.")


def pairs(chain: Chain, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the calls and the puts that share a strike and a maturity and have a price."""
    priced = np.flatnonzero(price > 0)
    order = priced[np.lexsort([chain[role][priced] for role in ("sign", "strike", "maturity")])]
    put, call = order[:-1], order[1:]
    paired = (chain["sign"][put] < 0) & (chain["sign"][call] > 0)
    for role in ("strike", "maturity"):
        paired &= chain[role][put] == chain[role][call]
    return call[paired], put[paired]


def convert_price_unit(chain: Chain, request: Request) -> None:
    """Call less put falls by about 1 for each 1 of strike. Another slope betrays another unit."""
    call, put = pairs(chain, chain["price"])
    gap, strike = chain["price"][call] - chain["price"][put], chain["strike"][call]
    joined = np.diff(chain["maturity"][call]) == 0
    if joined.sum() < 2:
        return
    slopes = -np.diff(gap)[joined] / np.diff(strike)[joined]
    slope = median(slopes)
    if _LOWEST_SLOPE < slope < _HIGHEST_SLOPE or np.mean(slopes > 0) < _CLEAR_MAJORITY:
        return
    intercept = median(gap[1:][joined] + slopes * strike[1:][joined])
    if _LOWEST_INTERCEPT < intercept < _HIGHEST_INTERCEPT:
        # In coins, call less put is 1 − strike / forward.
        forward = np.full(chain.size, np.nan)
        implied = strike / (1 - np.minimum(gap, _GAP_CAP))
        forward[call] = np.where(np.abs(gap) < _NEAR_FORWARD, implied, np.nan)
        chain["coin"] = forward
        worth = chain.per_quote(chain.median_by_expiry("coin"))
        for role in (*PRICES, "price"):
            chain[role] = chain[role] * worth
        request.note("Prices are in units of the underlying, and were converted at the forward.")
    elif _LOWEST_MILLI_SLOPE < slope < _HIGHEST_MILLI_SLOPE and "strike" not in request.units:
        chain["strike"] = chain["strike"] / 1000
        request.note("Strikes are taken to be in thousandths.")
    else:
        raise ValueError(
            f"call less put falls by {slope:.3g} for each 1 of strike, where put-call parity needs "
            "about 1: prices and strikes are not in the same unit"
        )
