"""Options on futures, such as the VIX's, whose forwards are not a spot carried forward."""

import re

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.shapes import pairs, rise_unlike_puts
from jaxsv.io.quotes.layout.table import Table
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import text
from jaxsv.io.quotes.text.headings import words

_VOLATILITY_INDEX = re.compile(r"(?i)\W?(?:VIXW?|VXN|RVX|VSTOXX|V2X|V2TX|OVS2?)(?: index)?")

# A spot further than this from the first future, in log, would take a carry that no market has.
_WIDEST_BASIS = 0.05
# Options on a volatility index have vols above this, and a skew that rises.
_VOL_OF_VOL = 0.5


def mark_futures(chain: Chain, table: Table, request: Request) -> None:
    """Set "on_futures" where each expiry has its own future, and forget a spot far from them."""
    if not (request.futures or _is_on_futures(chain, table)):
        return
    chain["on_futures"] = np.ones(chain.size)
    spot, first = chain["level"][0], _first_future(chain)
    if request.futures and not first > 0:
        return  # the spot is the future
    if not first > 0 or (spot > 0 and request.dividend is not None):
        if spot > 0:
            request.warn(
                "These seem to be options on futures, but the forwards are from the spot; "
                f"{option('futures', '')} takes the spot for the future."
            )
        return
    request.note("The options are taken to be on futures: each expiry's forward is its future.")
    if abs(np.log(first / spot)) > _WIDEST_BASIS:
        chain["level"] = np.full(chain.size, np.nan)
        tell = request.note if request.spot is None else request.warn
        tell(f"The spot of {spot:g} is not used, since no carry leads from it to the futures.")


def _is_on_futures(chain: Chain, table: Table) -> bool:
    row = chain["row"][0]
    names = (text(table[role].cells[row]) for role in ("underlying", "root") if role in table)
    if chain.has("named_futures") or any(map(_VOLATILITY_INDEX.fullmatch, names)):
        return True
    if not chain.has("forward"):
        return False
    if "forward" in table and {"fut", "future", "futures"} & set(words(table["forward"].heading)):
        return True
    vol = chain["ask_vol" if chain.has("ask_vol") else "vol"]
    return median(vol) > _VOL_OF_VOL and rise_unlike_puts(chain, vol)


def _first_future(chain: Chain) -> float:
    """The file's first forward, or roughly the one that calls and puts imply; else NaN."""
    stated = chain["forward"][chain["forward"] > 0]
    if stated.size:
        return float(stated[0])
    price = next((chain[role] for role in ("ask", "mid", "last") if chain.has(role)), chain["bid"])
    call, put = pairs(chain, price)
    implied = chain["strike"][call] + price[call] - price[put]
    return median(implied[chain["maturity"][call] == chain["maturity"][call[:1]]])
