"""Whether a column of several dates is a history, or the last trades of one snapshot."""

import math
from collections import Counter
from typing import Any

import numpy as np

from jaxsv.io.quotes.layout.table import Table, height
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import each, number
from jaxsv.io.quotes.text.dates import DateParser, are_months
from jaxsv.io.quotes.text.headings import QUOTES, meaning, words

_TERMS = ("underlying", "root", "kind", "strike", "moneyness")
_QUOTE_DATE_WORDS = {"quote", "asof", "as", "valuation", "pricing", "data", "bewertungstag"}

# The share of the rows that must agree on one date, which leaves room for a few slips.
_NEARLY_ALL = 0.95
# Shares of the rows whose option is quoted on another date too. A snapshot has a few strays, and
# a history has little else.
_STRAYS, _MOSTLY = 0.1, 0.5


def contracts(table: Table) -> list[tuple[Any, ...]]:
    """For each row, the cells that tell its option from the others."""
    roles = [role for role in (*_TERMS, _timing(table)) if role in table]
    return list(zip(*(table[role].cells for role in roles), strict=True))


def _timing(table: Table) -> str:
    return next((role for role in ("expiry", "section") if role in table), "maturity")


def counted_days(table: Table, parser: DateParser, request: Request) -> np.ndarray:
    """Each row's expiry less its calendar days to expiry; NaN where the file lacks either."""
    if "expiry" in table and "maturity" in table and not are_months(table["expiry"].cells):
        said = meaning(table["maturity"].heading)
        if request.units.get("maturity", said.unit) == "days" and "business" not in said.concepts:
            counts = np.array(each(number, table["maturity"].cells))
            return parser.days_if_plain(table["expiry"].cells) - np.floor(counts)
    return np.full(height(table), np.nan)


def agreed(days: np.ndarray) -> float:
    """The one day of nearly all the rows that have any, or NaN."""
    distinct, counts = np.unique(days[days > 0], return_counts=True)
    if not len(distinct) or counts.max() < _NEARLY_ALL * counts.sum():
        return math.nan
    return float(distinct[counts.argmax()])


def are_last_trades(table: Table, days: np.ndarray, counted: np.ndarray, request: Request) -> bool:
    """Whether the several `days` of the "date" column belong to one snapshot."""
    # Last prices of different days are no snapshot, whatever their dates are called.
    if "date" in request.columns or _has_trades_only(table):
        return False
    # Days to expiry are firmer evidence than repeats, which two series of one expiry also make.
    if _share_on_several_days(contracts(table), days) > (_MOSTLY if any(counted > 0) else _STRAYS):
        return False
    if np.any(counted > 0):
        # Some vendors count today among the days to expiry. And the last day of a history may
        # hold nearly all of its rows, but then each row counts from its own date.
        return bool(agreed(counted) >= np.nanmax(days) - 1 and np.any((counted > days)[days > 0]))
    smiles = table[_timing(table)].cells if _timing(table) in table else [""] * len(days)
    if not _share_on_several_days(smiles, days) or _spot_follows(table, days):
        return False
    heading = table["date"].heading
    said = meaning(heading).concepts
    if "time" in said or "timestamp" in words(heading):
        return True
    if _QUOTE_DATE_WORDS.isdisjoint(words(heading)):
        request.warn(
            f"No option comes twice, so the dates under {heading!r} are taken for last trades; "
            f"{option('column', 'date=HEADING')} reads them as quote dates."
        )
        return True
    request.warn(f"No option comes twice. Are the dates under {heading!r} those of last trades?")
    return False


def _has_trades_only(table: Table) -> bool:
    roles = table.keys() & QUOTES
    if "mid" in roles and meaning(table["mid"].heading).concepts.isdisjoint(("mid", "settle")):
        roles.remove("mid")  # a bare "Price"
    return roles <= {"last"} and "grid" not in table


def are_history(table: Table, days: np.ndarray, counted: np.ndarray) -> bool:
    """Whether the `days` of a column headed as trades are the dates of a history."""
    if agreed(counted) > 0 or len(np.unique(days[days > 0])) < 2:
        return False
    return _share_on_several_days(contracts(table), days) > _MOSTLY


def _share_on_several_days(keys: list[Any], days: np.ndarray) -> float:
    dated = {(key, day) for key, day in zip(keys, days.tolist(), strict=True) if day > 0}
    counts = Counter(key for key, _ in dated)
    return sum(counts[key] > 1 for key in keys) / len(keys)


def _spot_follows(table: Table, days: np.ndarray) -> bool:
    """Whether the spot has one value on each date, and not the same on all."""
    if "spot" not in table:
        return False
    seen = {pair for pair in zip(table["spot"].cells, days.tolist(), strict=True) if pair[1] > 0}
    return len({spot for spot, _ in seen}) > 1 and len(seen) == len({day for _, day in seen})
