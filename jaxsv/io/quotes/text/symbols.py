"""Option symbols, which hold the expiry, the kind and the strike."""

import functools
import math
import re

from jaxsv.io.quotes.text.cells import Cell, sign_named, text
from jaxsv.io.quotes.text.dates import iso, ordinal, third_friday

_NAMED_DATE = r"\d\d?[- ]?[A-Z]{3}[- ]?(?:20)?\d\d|[A-Z]{3} ?\d\d?,? ?(?:'|20)\d\d"
_DATE = rf"(?P<date>\d\d?/\d\d?/(?:20)?\d\d|\d{{4}}-\d\d-\d\d|{_NAMED_DATE}|(?:20)?\d{{6}})"
_ROOT = r"(?:O:)?[.$^-]?(?P<root>[A-Z][A-Z0-9]*?)(?: [A-Z]{2})?[-_ |]*"
_KIND = r"(?P<kind>CALL|PUT|CE|PE|C|P)"
_STRIKE = r"\$?(?P<strike>\d[\d,]*(?:\.\d+)?)"
_OCC = re.compile(
    r"(?:O:)?(?P<root>[A-Z][A-Z0-9.]{0,5}?) *(?P<date>\d{6})(?P<kind>[CP])(?P<strike>\d{8})"
)
# Cboe before 2010's symbology reached its downloads: year, day, then a letter for month and kind.
_CBOE = re.compile(r"\(([A-Z]+\d?)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w+)?\)")
# China's index options, which expire on the third Friday. Its other options do not.
_CFFEX = re.compile(r"([IMH]O)(\d\d)(0[1-9]|1[0-2])-?([CP])-?(\d+)(?:\.[A-Z]+)?")
# Its options on funds, by name and by code. Neither gives the day; a code keeps its first strike.
_FUND_NAME = re.compile(r"(\w*ETF\w*?)([购沽購])(?:\d{4}年)?\d\d?月(\d{3,5})[A-Z]?")
_FUND_CODE = re.compile(r"(\d{6})([CP])\d{4}([A-Z])(\d{5,6})(?:\.[A-Z]+)?")
_SPELLED = [
    re.compile(rf"{_ROOT}{_DATE}[-_ |]*{_KIND}[-_ |]*{_STRIKE}(?: [A-Z]+)?"),
    re.compile(rf"{_ROOT}{_DATE}[-_ |]*{_STRIKE}[-_ |]*W?{_KIND}(?:[- ][A-Z]+)?"),
]


# The root, the expiry, the kind and the strike. The expiry stays text, since its order of day and
# month may be open.
Terms = tuple[str, str, str, float]

# Longer than any symbol, and a bound on the time that the patterns take.
_LONGEST_SYMBOL = 80


@functools.lru_cache(maxsize=4096)
def _compact_date(date: str) -> str:
    day = ordinal(date[:-4], date[-4:-2], date[-2:])
    return iso(day) if day > 0 else ""


def read_symbol(cell: Cell) -> Terms:
    """The terms in a cell; blank ones where it holds no symbol."""
    written = str(cell)
    match = _OCC.fullmatch(written)  # the usual case, which needs no tidying
    if not match:
        written = text(cell).upper()[:_LONGEST_SYMBOL]
        match = _OCC.fullmatch(written)
    if match:
        root, date, kind, strike = match.groups()
        return root, _compact_date(date), kind, int(strike) / 1000
    if match := _CBOE.search(written):
        root, year, day, letter, strike = match.groups()
        is_put, month = divmod(ord(letter) - ord("A"), 12)
        return root, f"20{year}-{month + 1}-{day}", "CP"[is_put], float(strike)
    for pattern in _SPELLED:
        if match := pattern.fullmatch(written):
            root, date, kind, strike = match.group("root", "date", "kind", "strike")
            expiry = _compact_date(date) if date.isdigit() else date
            return root, expiry, kind, float(strike.replace(",", ""))
    return _read_chinese(written)


def _read_chinese(written: str) -> Terms:
    if match := _CFFEX.fullmatch(written):
        root, year, month, kind, strike = match.groups()
        return root, iso(third_friday(year, month)), kind, float(strike)
    if match := _FUND_NAME.fullmatch(written):
        return match[1], "", "C" if sign_named(match[2]) > 0 else "P", int(match[3]) / 1000
    if match := _FUND_CODE.fullmatch(written):
        return match[1], "", match[2], int(match[4]) / 1000 if match[3] == "M" else math.nan
    return "", "", "", math.nan


def is_symbol(cell: Cell) -> bool:
    return bool(read_symbol(cell)[0])
