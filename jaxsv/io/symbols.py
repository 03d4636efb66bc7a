"""Option symbols, which hold the expiry, the kind and the strike."""

import math
import re
from typing import NamedTuple

from jaxsv.io.cells import Cell, text
from jaxsv.io.dates import iso, ordinal

_NAMED_DATE = r"\d\d?[- ]?[A-Z]{3}[- ]?(?:20)?\d\d|[A-Z]{3} ?\d\d?,? ?(?:'|20)\d\d"
_DATE = rf"(?P<date>\d\d?/\d\d?/(?:20)?\d\d|\d{{4}}-\d\d-\d\d|{_NAMED_DATE}|(?:20)?\d{{6}})"
_ROOT = r"(?:O:)?[.$^-]?(?P<root>[A-Z][A-Z0-9]*?)(?: [A-Z]{2})?[-_ |]*"
_KIND = r"(?P<kind>CALL|PUT|CE|PE|C|P)"
_STRIKE = r"\$?(?P<strike>\d[\d,]*(?:\.\d+)?)"
_OCC = re.compile(r"(?:O:)?(?P<root>[A-Z][A-Z0-9.]{0,5}?) *(?P<date>\d{6})(?P<kind>[CP])(?P<strike>\d{8})")
# Cboe before 2010's symbology reached its downloads: year, day, then a letter for month and kind.
_CBOE = re.compile(r"\(([A-Z]+\d?)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w+)?\)")
_SPELLED = [
    re.compile(rf"{_ROOT}{_DATE}[-_ |]*{_KIND}[-_ |]*{_STRIKE}(?: [A-Z]+)?"),
    re.compile(rf"{_ROOT}{_DATE}[-_ |]*{_STRIKE}[-_ |]*W?{_KIND}(?:[- ][A-Z]+)?"),
]


class Symbol(NamedTuple):
    """The terms of an option. The expiry stays text, since its order of day and month may be open."""

    root: str = ""
    expiry: str = ""
    kind: str = ""
    strike: float = math.nan


def _compact_date(date: str, known: dict[str, str]) -> str:
    if date not in known:
        day = ordinal(date[:-4], date[-4:-2], date[-2:])
        known[date] = iso(day) if day > 0 else ""
    return known[date]


def read_symbols(cells: list[Cell]) -> list[Symbol]:
    """The terms in each cell; blank terms where it holds no symbol."""
    known: dict[str, str] = {}
    return [_read_symbol(text(cell).upper()[:80], known) for cell in cells]


def _read_symbol(written: str, known: dict[str, str]) -> Symbol:
    if match := _OCC.fullmatch(written):
        root, date, kind, strike = match.groups()
        return Symbol(root, _compact_date(date, known), kind, int(strike) / 1000)
    if match := _CBOE.search(written):
        root, year, day, letter, strike = match.groups()
        is_put, month = divmod(ord(letter) - ord("A"), 12)
        return Symbol(root, f"20{year}-{month + 1}-{day}", "CP"[is_put], float(strike))
    for pattern in _SPELLED:
        if match := pattern.fullmatch(written):
            date = _compact_date(match["date"], known) if match["date"].isdigit() else match["date"]
            return Symbol(match["root"], date, match["kind"], float(match["strike"].replace(",", "")))
    return Symbol()
