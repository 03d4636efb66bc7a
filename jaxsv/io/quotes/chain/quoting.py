"""What the numbers in a chain are: prices or vols, of calls or puts, and in which unit."""

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.values import percent_scale
from jaxsv.io.quotes.layout.table import Column, Table
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.headings import PRICES, meaning

_AS_VOL = {"bid": "bid_vol", "ask": "ask_vol", "mid": "vol", "last": "vol", "grid": "vol"}


def settle_quoting(chain: Chain, table: Table, request: Request) -> None:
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
    elif chain.has("sign") and np.mean(_slopes(chain, values, signed=True) > 0) > 0.8:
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
    if any("%" in str(cell) for cell in cells[:50]):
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
    if high > 8 * low or growth > 0.3:
        return False
    call, put = pairs(chain, values)
    if len(call) > 2:  # a call and a put have one vol, but one price only at the forward
        return median(np.abs(np.log(values[call] / values[put]))) < 0.05 and not growth > 0.2
    slopes = _slopes(chain, values)
    if not slopes.any():
        return None
    if np.percentile(np.abs(slopes), 90) < 0.05 and high < 5 * low:
        return True
    if 0.1 < np.mean(slopes < 0) < 0.9 and high < 3 * low:
        return True
    if high > 3 * low:
        return False
    return True if abs(growth) < 0.1 and high < 2 * low else None


def _growth_with_maturity(chain: Chain, values: np.ndarray) -> float:
    """The typical power of maturity at a fixed strike: about a half for prices, zero for vols."""
    order = np.lexsort((chain["maturity"], chain["strike"], chain["sign"]))
    later = np.diff(np.log(chain["maturity"][order]))
    joined = (np.diff(chain["strike"][order]) == 0) & (later > 0)
    return median(np.diff(np.log(values[order]))[joined] / later[joined])


def _infer_kinds(chain: Chain, values: np.ndarray, request: Request) -> None:
    falling = np.mean(_slopes(chain, values) < 0)
    repeated = (np.diff(chain["strike"]) == 0) & (np.diff(chain["maturity"]) == 0)
    if chain.size < 3 or 0.1 < falling < 0.9 or repeated.mean() > 0.2:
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


def settle_price_unit(chain: Chain, request: Request) -> None:
    """Call less put falls by about 1 for each 1 of strike. Another slope betrays another unit."""
    call, put = pairs(chain, chain["price"])
    gap, strike = chain["price"][call] - chain["price"][put], chain["strike"][call]
    joined = np.diff(chain["maturity"][call]) == 0
    if joined.sum() < 2:
        return
    slopes = -np.diff(gap)[joined] / np.diff(strike)[joined]
    slope = median(slopes)
    if 0.3 < slope < 1.5 or np.mean(slopes > 0) < 0.8:
        return
    if 0.8 < median(gap[1:][joined] + slopes * strike[1:][joined]) < 1.2:
        # In coins, call less put is 1 − strike / forward.
        forward = np.full(chain.size, np.nan)
        forward[call] = np.where(np.abs(gap) < 0.3, strike / (1 - np.minimum(gap, 0.9)), np.nan)
        chain["coin"] = forward
        worth = chain.spread_out(chain.typical("coin"))
        for role in (*PRICES, "price"):
            chain[role] = chain[role] * worth
        request.note("Prices are in units of the underlying, and were converted at the forward.")
    elif 0.0007 < slope < 0.0011 and "strike" not in request.units:
        chain["strike"] = chain["strike"] / 1000
        request.note("Strikes are taken to be in thousandths.")
    else:
        raise ValueError(
            f"call less put falls by {slope:.3g} for each 1 of strike, where put-call parity needs "
            "about 1: prices and strikes are not in the same unit"
        )
