"""Settlements and last prices of options that did not trade, which are a model's or are stale."""

import re

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain
from jaxsv.io.quotes.chain.parity import FEWEST_PAIRS
from jaxsv.io.quotes.chain.shapes import pairs
from jaxsv.io.quotes.layout.table import Table
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import each, text
from jaxsv.io.quotes.text.headings import ACTIVITY, meaning


def drop_untraded(chain: Chain, table: Table, source: tuple[str, ...], request: Request) -> None:
    """Leave out what has neither a trade nor a live bid and ask. `source` is the roles read.

    An exchange's settlements obey parity, traded or not. So an expiry with too few traded pairs
    keeps them, marked as "untraded", until its forward is known.
    """
    if request.keep_untraded or not _rests_on_trades(chain, table, source):
        return
    # Volume comes first: open interest shows a trade on some day, but not one at today's price.
    role = next((role for role in ACTIVITY if _has_numbers(table, role)), None)
    if role is None:
        return
    heading, cells = table[role]
    # Any digit but zero will do, so "1.2K" counts, and a dash or a blank does not.
    active = np.array(each(lambda cell: bool(re.search("[1-9]", text(cell))), cells))
    untraded = ~active[chain["row"]] & ~_is_live(chain)
    if untraded.any():
        advice = f"{option('keep-untraded', '')} keeps them"
        request.note(f"Rows with no {heading!r} and no bid and ask are left out; {advice}.")
        chain["untraded"] = untraded
        is_needed = chain.has("mid") and source != ("last",) and _lack_traded_pairs(chain, untraded)
        chain.drop(untraded & ~np.asarray(is_needed), "untraded", f"none traded, and {advice}")


def _lack_traded_pairs(chain: Chain, untraded: np.ndarray) -> np.ndarray:
    """Whether each quote's expiry has trades, but too few pairs of them for parity."""
    is_pair = np.isin(np.arange(chain.size), pairs(chain, chain["price"] * ~untraded)[0])
    lack = [is_pair[e].sum() < FEWEST_PAIRS and not untraded[e].all() for e in chain.expiries()]
    return chain.per_quote(np.array(lack))


def _rests_on_trades(chain: Chain, table: Table, source: tuple[str, ...]) -> bool:
    """Whether the quotes are settlements or last prices, or the vendor's vols of those."""
    if source not in (("mid",), ("last",), ("vol",)):
        return False
    if chain.has("mid") and source != ("last",):
        return "mid" not in meaning(table["mid"].heading).concepts  # a midpoint or a mark is live
    return chain.has("last")


def _has_numbers(table: Table, role: str) -> bool:
    return role in table and any(re.search(r"\d", text(cell)) for cell in table[role].cells)


def _is_live(chain: Chain) -> np.ndarray:
    prices = (chain["bid"] > 0) & (chain["ask"] > 0)
    return prices | ((chain["bid_vol"] > 0) & (chain["ask_vol"] > 0))
