"""The role of each column of a list of quotes, from its heading and its cells."""

import math
import re
from collections.abc import Callable, Sequence
from itertools import pairwise

from jaxsv.fields import require_option
from jaxsv.io.quotes.request import Request
from jaxsv.io.quotes.text.cells import Cell, is_number, number, sign, tenor, text
from jaxsv.io.quotes.text.clocks import is_clock
from jaxsv.io.quotes.text.dates import are_months, read_date
from jaxsv.io.quotes.text.headings import ACTIVITY, MARKET, PRICES, QUOTES, ROLES, Meaning, meaning
from jaxsv.io.quotes.text.symbols import is_symbol

_SIDES = {"call": 1.0, "put": -1.0}
_MAPPABLE = (*ROLES, "price", *(f"{side}_{role}" for side in _SIDES for role in (*QUOTES, "price")))

# Shares of a column's cells that must pass a test. A majority confirms a heading and leaves room
# for titles and footers; to overrule a heading takes nearly all; a heading that already says
# "kind" needs only some support, and then ranks behind any better column.
_MOST, _NEARLY_ALL, _SOME = 0.6, 0.9, 0.3
# Positive numbers below this under a bare "Time" are years, and not a clock's or a serial's.
_MOST_YEARS = 50
# The `doubt` of a role that the cells suggest more than the heading, and of one with no heading.
_FROM_CELLS, _UNHEADED = 2, 5
# A heading this doubtful has too many other words to be trusted with the spot or a rate.
_TOO_DOUBTFUL = 3
# The `doubt` that a month adds to an expiry, which ranks it behind any column of exact dates.
_ONLY_A_MONTH = 6
# Up to this many words in brackets qualify a heading, as in "Bid (size in lots)"; more explain it.
_LONGEST_QUALIFIER = 4
# A security's code with its exchange, such as 510050.SH.
_LISTED_CODE = re.compile(r"[A-Z\d]{1,6}\.(?:SH|SZ|SS|XSHG|XSHE|HK|TW)")
_STYLE = re.compile(r"(?i)a|e|am|eu|american|european")


def plain(heading: Cell) -> str:
    """A heading without its case, or the suffix that pandas gives to a repeated one."""
    return re.sub(r"(?<=\D)[._]\d$", "", text(heading).casefold())


def meanings(header: Sequence[Cell], request: Request) -> list[Meaning]:
    """The meaning of each heading. The caller's mapping beats any guess."""
    found = list(map(_meaning_of_label, header))
    for name, wanted in request.columns.items():
        require_option("a key of columns", name, _MAPPABLE)
        side, _, rest = name.partition("_")
        role = rest if side in _SIDES else name
        indices = positions(header, wanted)
        if side in _SIDES and len(indices) == 2:  # one heading, on both sides of the strike
            indices = indices[:1] if side == "call" else indices[1:]
        for index in indices:
            concepts = found[index].concepts | ({"price"} if role == "price" else set())
            role_read = "mid" if role == "price" else role
            found[index] = Meaning(role_read, _SIDES.get(side, 0.0), -math.inf, concepts)
    return found


def _meaning_of_label(heading: Cell) -> Meaning:
    """As `meaning`, but a long label is also tried without the explanation that follows it."""
    name, *explained = re.split(r" ?[(:]| - ", text(heading), maxsplit=1)
    is_sentence = explained and len(explained[0].split()) > _LONGEST_QUALIFIER
    return meaning(name if is_sentence and not meaning(heading).role else heading)


def positions(header: Sequence[Cell], wanted: str | int) -> list[int]:
    """The columns with this heading, or the one with this number, counting from 1."""
    if isinstance(wanted, int):
        return [wanted - 1] if 1 <= wanted <= len(header) else []
    name = text(wanted).casefold().split()  # a heading may be wrapped, or have a space too many
    return [j for j, cell in enumerate(header) if text(cell).casefold().split() == name]


def mostly(holds: Callable[[Cell], object], cells: Sequence[Cell], share: float = _MOST) -> bool:
    """Whether a test holds for most of the cells that say anything."""
    filled = [cell for cell in cells if re.search(r"\w", text(cell)) and not _is_missing(cell)]
    return bool(filled) and sum(bool(holds(cell)) for cell in filled) >= share * len(filled)


def _is_missing(cell: Cell) -> bool:
    return bool(re.match(r"(?i)#|(n[/.]?a\.?|nan|nat|null|none|<na>)$", text(cell)))


def _could_be_years(cell: Cell) -> bool:
    return 0 < number(cell) < _MOST_YEARS


def _is_tenor(cell: Cell) -> bool:
    return tenor(cell) >= 0


def confirm(said: Meaning, cells: Sequence[Cell], beside_prices: bool) -> Meaning:
    """A heading's meaning, corrected by a sample of the cells under it."""
    role = said.role
    if role in ("maturity", "expiry"):
        return _confirm_maturity(said, cells)
    if said.doubt == -math.inf:
        return said
    if mostly(lambda c: _STYLE.fullmatch(text(c)), cells, 1.0) and _speaks_of_style(said, cells):
        return Meaning("style")
    if mostly(is_symbol, cells):
        return Meaning("symbol", said.sign)
    if mostly(sign, cells, _NEARLY_ALL) and role != "underlying":
        return Meaning("kind", doubt=(role != "kind") - len(set(map(sign, cells)) - {0}))
    if role == "kind":
        return _confirm_kind(said, cells)
    if role in ("date", "traded"):
        return _confirm_date(said, cells)
    if role == "spot" and not mostly(is_number, cells):
        is_name = said.concepts == {"underlying"} and mostly(_has_letters, cells)
        return said._replace(role="underlying") if is_name else Meaning(None)
    if role == "spot" and _number_rows(cells):
        return Meaning(None)  # as pandas writes under "index"
    if role == "vol" and beside_prices and not said.concepts & {"iv", "implied"}:
        is_volume = mostly(lambda cell: _is_count(cell) or not is_number(cell), cells, 1.0)
        return said._replace(role="volume", doubt=said.doubt + 1) if is_volume else said
    if role in MARKET and (said.doubt >= _TOO_DOUBTFUL or not mostly(is_number, cells)):
        return Meaning(None)
    if role in (*PRICES, *ACTIVITY, "strike") and mostly(lambda c: text(c).isalpha(), cells):
        return Meaning(None)
    if role == "mid" and mostly(lambda cell: text(cell) in ("0", "1"), cells, 1.0):
        return Meaning(None)  # a flag, such as "am_settlement"
    if role is None and mostly(lambda cell: _is_tenor(cell) and not is_number(cell), cells, 1.0):
        return Meaning("maturity", doubt=_UNHEADED) if not said.concepts else said
    if role is None and mostly(lambda cell: _LISTED_CODE.fullmatch(text(cell)), cells, 1.0):
        return Meaning("underlying", doubt=_UNHEADED)
    return said


def _confirm_maturity(said: Meaning, cells: Sequence[Cell]) -> Meaning:
    is_trading_day = said.concepts in ({"business", "days"}, {"trade", "days"})
    if is_trading_day and said.doubt > -math.inf and mostly(read_date, cells):
        return said._replace(role="date")
    if said.unit in (None, "months", "days") and mostly(read_date, cells):
        doubt = said.doubt + bool(said.unit) + _ONLY_A_MONTH * are_months(cells)
        return said._replace(role="expiry", doubt=doubt)
    if mostly(lambda cell: is_number(cell) or _is_tenor(cell), cells):
        return said._replace(role="maturity", doubt=said.doubt - (said.unit == "years"))
    if said.doubt == -math.inf:
        return said
    return said._replace(role="expiry_time") if mostly(is_clock, cells) else Meaning(None)


def _confirm_kind(said: Meaning, cells: Sequence[Cell]) -> Meaning:
    is_flag = mostly(lambda cell: text(cell).lower() in ("1", "0", "-1", "true", "false"), cells)
    if is_flag and (said.sign or mostly(lambda cell: text(cell) in ("1", "-1"), cells, 1.0)):
        return said._replace(sign=0.0)
    if mostly(sign, cells, _SOME):
        return said._replace(sign=0.0, doubt=_FROM_CELLS)
    # Kept for an error to show. Of several such columns, one with two words is the likeliest.
    return Meaning("unknown_kind", doubt=said.doubt + abs(len(set(cells)) - 2))


def _confirm_date(said: Meaning, cells: Sequence[Cell]) -> Meaning:
    if mostly(read_date, cells):
        return said
    if mostly(is_clock, cells):
        return said._replace(role="time", doubt=said.doubt + (said.role == "traded"))
    in_years = said.concepts == {"time"} and mostly(_could_be_years, cells)
    return said._replace(role="maturity", doubt=_FROM_CELLS) if in_years else Meaning(None)


def _speaks_of_style(said: Meaning, cells: Sequence[Cell]) -> bool:
    """A letter alone could be a ticker, or anything else."""
    return "style" in said.concepts or any(len(text(cell)) > 2 for cell in cells)


def _has_letters(cell: Cell) -> bool:
    return any(map(str.isalpha, text(cell)))


def _number_rows(cells: Sequence[Cell]) -> bool:
    """Whether they are whole numbers that rise from 0 or 1."""
    counts = [number(cell) for cell in cells]
    rises = all(a < b and b.is_integer() for a, b in pairwise(counts))
    return len(counts) > 1 and counts[0] in (0, 1) and rises


def _is_count(cell: Cell) -> bool:
    return "%" not in text(cell) and any(number(cell, mark).is_integer() for mark in ".,")
