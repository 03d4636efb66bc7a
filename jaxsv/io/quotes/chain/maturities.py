"""The time to expiry of each quote, from dates, counts or tenors."""

import math

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.layout.search import Document
from jaxsv.io.quotes.layout.table import FIRST_CELLS, LONG_SAMPLE, Column
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import YEARS_IN, each, number, numbers, tenor
from jaxsv.io.quotes.text.dates import DateParser, find_date, iso, weekday, without_time
from jaxsv.io.quotes.text.headings import meaning
from jaxsv.times import DAYS_A_YEAR

# Tenors run to 30 years, so a larger count is in another unit.
_MOST_YEARS = 31
# Whole numbers up to this are years. From 6 on they are as likely to be months.
_MOST_WHOLE_YEARS = 5
# The market's convention for trading days in a year.
_BUSINESS_DAYS = 252
# A column of years may have this share of blanks before the dates beside it are the better source.
_MOST_BLANKS = 0.2
_FRIDAY = 4


def read_maturities(chain: Chain, document: Document, name: str, request: Request) -> None:
    """Set each quote's "maturity", and mark as "other_day" those quoted on another date."""
    table, facts = document.table, document.facts
    for role in {"date", "traded"} & set(table):  # times of day would make every cell distinct
        table[role] = table[role]._replace(cells=list(map(without_time, table[role].cells)))
    dated = [table[role].cells for role in ("expiry", "section", "date") if role in table]
    written = [facts[role] for role in ("date", "day", "expiry") if role in facts]
    parser = DateParser([*(cell for cells in dated for cell in cells), *written], request)
    today = math.nan if request.date is None else parser.given("date", request.date)
    if "date" in table and (len(set(table["date"].cells)) > 1 or "maturity" not in table):
        today = _pick_day(chain, parser.days(table["date"].cells), today, request)

    if "maturity" in table:
        # A count of days may be rounded, or of business days; only years are better than dates.
        is_dated = "expiry" in table and (today > 0 or "date" in facts or "date" in table)
        if not is_dated or _is_in_years(table["maturity"], request):
            chain["maturity"] = _years(table["maturity"], document.decimal, request)
            chain.today = today
            table.pop("expiry", None)
            return
        del table["maturity"]
        if "date" in table and not today > 0:
            today = np.fmax.reduce(parser.days(table["date"].cells))
    expiry = _expiries(document, parser, name, chain.size, request)
    if not today > 0:
        today = _stated_day(document, parser, expiry, request)
    request.note(f"Maturities are calendar days from {iso(today)}, over 365.")
    chain["maturity"], chain.today = (expiry - today) / DAYS_A_YEAR, today


def _is_in_years(column: Column, request: Request) -> bool:
    unit = request.units.get("maturity") or meaning(column.heading).unit
    counts = np.array(
        [number(cell) for cell in column.cells[:: 1 + len(column.cells) // LONG_SAMPLE]]
    )
    if unit is not None or not np.all(counts < _MOST_YEARS):
        return unit == "years" and np.isnan(counts).mean() < _MOST_BLANKS
    return bool(np.any(counts % 1))


def _pick_day(chain: Chain, days: np.ndarray, today: float, request: Request) -> float:
    distinct = np.unique(days[days > 0])
    if len(distinct) < 2:
        return today if today > 0 or not len(distinct) else distinct[0]
    span = f"{len(distinct)} quote dates, from {iso(distinct[0])} to {iso(distinct[-1])}"
    if not today > 0:
        today = distinct[-1]
        request.note(f"Of {span}, the last was read; {option('date', 'DATE')} picks another.")
    elif today not in distinct:
        raise ValueError(f"no quote is dated {iso(today)}: the file has {span}")
    chain["other_day"] = (days != today) & (days > 0)
    return today


def _expiries(
    document: Document, parser: DateParser, name: str, size: int, request: Request
) -> np.ndarray:
    table = document.table
    if "expiry" in table:
        # Rows may abbreviate, as "Mar 17", the date that the title over them gives in full.
        in_full = any(find_date(str(cell)) for cell in table["expiry"].cells[:FIRST_CELLS])
        return parser.days(
            table["expiry" if in_full or "section" not in table else "section"].cells
        )
    if request.expiry is not None:
        return np.full(size, parser.given("expiry", request.expiry))
    if "section" in table:
        return parser.days(table["section"].cells)
    if "traded" in table and request.date is not None:
        days = parser.days(table["traded"].cells)
        if median(days) > parser.given("date", request.date):
            request.note(f"{table['traded'].heading!r} lies ahead, so it is taken as the expiry.")
            return days
    if find_date(name) and request.date is not None:
        day = parser.day(name)
        if day > parser.given("date", request.date):
            request.note(f"The expiry, {iso(day)}, is from the name of the file.")
            return np.full(size, day)
    raise ValueError(
        f"found no expiry or maturity: name its column with {option('column', 'expiry=HEADING')}, "
        f"or give one for all quotes with {option('expiry', 'DATE')}"
    )


def _stated_day(
    document: Document, parser: DateParser, expiry: np.ndarray, request: Request
) -> float:
    stated = document.facts.get("date", document.facts.get("day"))
    day = math.nan if stated is None else parser.day(stated)
    if "date" not in document.facts and "traded" in document.table:
        latest = np.fmax.reduce(parser.days(document.table["traded"].cells))
        if latest > 0 and not day >= latest - 1:  # no trade comes after the quotes
            request.note(
                "The file has no quote date, so that of its latest trade was taken; "
                f"{option('date', 'DATE')} gives another."
            )
            return latest
    if not day > 0:
        raise ValueError(
            "the file has expiry dates but no quote date: "
            f"give it with {option('date', 'YYYY-MM-DD')}"
        )
    friday = day - (weekday(day) - _FRIDAY)
    # A weekend download that still lists Friday's expiry holds Friday's closing quotes.
    if friday < day and friday in expiry:
        request.note(f"The file is dated {iso(day)}, a weekend, and holds Friday's quotes.")
        return friday
    return day


def _years(column: Column, decimal: str | None, request: Request) -> np.ndarray:
    tenors = np.array(each(tenor, column.cells))
    counts = numbers(column.cells, decimal, column.heading)
    if np.isnan(counts).all():
        return tenors
    unit = request.units.get("maturity") or meaning(column.heading).unit
    if unit is None:
        unit = _guess_unit(np.unique(counts[np.isfinite(counts)]), column.heading)
        request.note(
            f"Maturities are read as {unit}; {option('unit', 'maturity=UNIT')} says otherwise."
        )
    elif unit == "days" and "business" in meaning(column.heading).concepts:
        request.note(f"Maturities are business days over {_BUSINESS_DAYS}.")
        return counts / _BUSINESS_DAYS
    elif unit == "days":
        request.note("Maturities are calendar days over 365.")
    return np.where(np.isnan(counts), tenors, counts * YEARS_IN[unit])


def _guess_unit(counts: np.ndarray, heading: str) -> str:
    whole = bool(np.all(counts == np.round(counts)))
    if counts[-1] <= (_MOST_WHOLE_YEARS if whole else _MOST_YEARS):
        return "years"
    # Monthly tenors start within a year, and go by quarters after the first six.
    like_months = whole and counts[0] <= 12 and np.all((counts <= 6) | (counts % 3 == 0))
    if counts[-1] > _MOST_YEARS and not like_months:
        return "days"
    listed = ", ".join(f"{count:g}" for count in counts[:6])
    raise ValueError(
        f"the maturities {listed}{heading and f' under {heading!r}'} could be days, months or "
        f"years: say which with {option('unit', 'maturity=months')}"
    )
