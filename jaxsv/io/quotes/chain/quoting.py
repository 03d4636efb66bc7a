"""What the numbers in a chain are: prices or vols, of calls or puts, and in which unit."""

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.shapes import STRAY_SLOPES, look_like_vols, pairs, slopes_of
from jaxsv.io.quotes.chain.values import percent_scale, words_in
from jaxsv.io.quotes.layout.table import FIRST_CELLS, Column, Table
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import each, listed, text
from jaxsv.io.quotes.text.headings import PRICES, meaning

_AS_VOL = {"bid": "bid_vol", "ask": "ask_vol", "mid": "vol", "last": "vol", "grid": "vol"}

# The thresholds below are judgements. Each leaves a band in which the reader asks or leaves the
# file alone, since a wrong guess costs more than a question.

# The share of slopes that must agree to overrule the file.
_CLEAR_MAJORITY = 0.8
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
    if "kind" in table and not chain.has("sign") and request.quotes != "vols":
        _tell_words_by_slope(chain, values, table, request)
        chain["quoted"] = values
        chain.sort()
        values = chain.columns.pop("quoted")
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
    elif not chain.has("sign"):
        _check_unknown_kinds(chain, values, table, request)
        if not chain.has("vol"):
            _infer_kinds(chain, values, request)
    elif chain.has("sign") and np.mean(slopes_of(chain, values, signed=True) > 0) > _CLEAR_MAJORITY:
        chain["sign"] = -chain["sign"]
        request.note("The side first taken for calls rises with the strike, so it is the puts.")
    chain.sort()


def _are_vols(chain: Chain, values: np.ndarray, role: str, table: Table, request: Request) -> bool:
    heading, cells = table[role]
    if request.quotes is not None:
        return request.quotes == "vols" and not (chain.has("vol") or chain.has("bid_vol"))
    if "price" in meaning(heading).concepts or chain.has("bid_vol"):
        return False
    if any("%" in str(cell) for cell in cells[:FIRST_CELLS]):
        return True
    verdict = look_like_vols(chain, values)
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


def _has_repeats(chain: Chain) -> bool:
    repeated = (np.diff(chain["strike"]) == 0) & (np.diff(chain["maturity"]) == 0)
    return bool(repeated.sum() > _MOST_REPEATS * len(repeated))


def _slope_both_ways(chain: Chain, values: np.ndarray) -> bool:
    return bool(STRAY_SLOPES < np.mean(slopes_of(chain, values) < 0) < 1 - STRAY_SLOPES)


def _tell_words_by_slope(chain: Chain, values: np.ndarray, table: Table, request: Request) -> None:
    """Of two unknown words in the column that the caller named, the calls' prices fall."""
    unknown = words_in(table, chain["row"])
    written = np.array(each(text, table["kind"].cells))[chain["row"]]
    if len(unknown) != 2 or "" in written:
        return
    trends = [np.sign(slopes_of(chain, np.where(written == w, values, np.nan))) for w in unknown]
    call, put = np.argsort([trend.mean() for trend in trends])
    if min(np.mean(trends[call] < 0), np.mean(trends[put] > 0)) > _CLEAR_MAJORITY:
        chain["sign"] = np.where(written == unknown[call], 1.0, -1.0)
        request.note(f"By their prices, {unknown[call]!r} are calls and {unknown[put]!r} puts.")


def _check_unknown_kinds(chain: Chain, values: np.ndarray, table: Table, request: Request) -> None:
    """Show the words that were not understood, where they seem to part calls from puts."""
    unknown = words_in(table, chain["row"])
    if len(unknown) < 2 or not (_has_repeats(chain) or _slope_both_ways(chain, values)):
        return
    heading = table.get("kind", table.get("unknown_kind", Column("", []))).heading
    cause = f"the words {listed(unknown)} under {heading!r} are not known as calls and puts"
    if chain.has("vol") and (chain.has("level") or chain.has("forward")):
        request.warn(f"The prices are not used, since {cause}.")
    elif len(unknown) == 2 and "kind" not in request.columns:
        raise ValueError(
            f"{cause}: write C and P, or have their prices tell them apart with "
            + option("column", "kind=HEADING")
        )
    else:
        raise ValueError(f"{cause}: write C and P")


def _infer_kinds(chain: Chain, values: np.ndarray, request: Request) -> None:
    falling, has_repeats = np.mean(slopes_of(chain, values) < 0), _has_repeats(chain)
    if chain.size < 3 or has_repeats or _slope_both_ways(chain, values):
        one_kind = f", or if they are of one kind give {option('quotes', 'calls or puts')}"
        raise ValueError(
            "the file does not say which prices are calls and which are puts: name the column "
            f"with {option('column', 'kind=HEADING')}{'' if has_repeats else one_kind}"
        )
    chain["sign"] = np.full(chain.size, 1.0 if falling > 0.5 else -1.0)
    trend = "fall with the strike, so they are calls" if falling > 0.5 else "rise, so they are puts"
    request.note(f"The prices {trend}.")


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
