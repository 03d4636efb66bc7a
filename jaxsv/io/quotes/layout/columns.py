"""The role of each column of a list of quotes, from its heading and its cells."""

import math
import re
from collections.abc import Callable, Sequence

from jaxsv.fields import require_option
from jaxsv.io.quotes.request import Request
from jaxsv.io.quotes.text.cells import Cell, is_number, number, sign, tenor, text
from jaxsv.io.quotes.text.dates import read_date
from jaxsv.io.quotes.text.headings import MARKET, PRICES, QUOTES, ROLES, Meaning, meaning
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


def plain(heading: Cell) -> str:
    """A heading without its case, or the suffix that pandas gives to a repeated one."""
    return re.sub(r"(?<=\D)[._]\d$", "", text(heading).casefold())


def meanings(header: Sequence[Cell], request: Request) -> list[Meaning]:
    """The meaning of each heading. The caller's mapping beats any guess."""
    found = [meaning(heading) for heading in header]
    for name, wanted in request.columns.items():
        require_option("a key of columns", name, _MAPPABLE)
        side, _, rest = name.partition("_")
        role = rest if side in _SIDES else name
        for index in positions(header, wanted):
            concepts = found[index].concepts | ({"price"} if role == "price" else set())
            role_read = "mid" if role == "price" else role
            found[index] = Meaning(role_read, _SIDES.get(side, 0.0), -math.inf, concepts)
    return found


def positions(header: Sequence[Cell], wanted: str | int) -> list[int]:
    """The columns with this heading, or the one with this number, counting from 1."""
    if isinstance(wanted, int):
        return [wanted - 1] if 1 <= wanted <= len(header) else []
    return [j for j, cell in enumerate(header) if text(cell).casefold() == text(wanted).casefold()]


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
    role, mapped = said.role, said.doubt == -math.inf
    if role in ("maturity", "expiry"):
        if not said.unit and mostly(read_date, cells):
            return said._replace(role="expiry")
        if said.unit in ("months", "days") and mostly(read_date, cells):
            return said._replace(role="expiry", doubt=said.doubt + 1)
        if mostly(lambda cell: is_number(cell) or _is_tenor(cell), cells):
            return said._replace(role="maturity", doubt=said.doubt - (said.unit == "years"))
        return said if mapped else Meaning(None)
    if mapped:
        return said
    if mostly(is_symbol, cells):
        return Meaning("symbol", said.sign)
    if mostly(sign, cells, _NEARLY_ALL) and role != "underlying":
        return Meaning("kind", doubt=(role != "kind") - len(set(map(sign, cells)) - {0}))
    if role == "kind":
        is_flag = mostly(
            lambda cell: text(cell).lower() in ("1", "0", "-1", "true", "false"), cells
        )
        if is_flag and (said.sign or mostly(lambda cell: text(cell) in ("1", "-1"), cells, 1.0)):
            return said._replace(sign=0.0)
        has_kinds = mostly(sign, cells, _SOME)
        return said._replace(sign=0.0, doubt=_FROM_CELLS) if has_kinds else Meaning(None)
    if role in ("date", "traded"):
        if mostly(read_date, cells):
            return said
        in_years = said.concepts == {"time"} and mostly(_could_be_years, cells)
        return said._replace(role="maturity", doubt=_FROM_CELLS) if in_years else Meaning(None)
    if role == "spot" and not mostly(is_number, cells):
        is_name = said.concepts == {"underlying"} and mostly(lambda c: text(c).isalpha(), cells)
        return said._replace(role="underlying") if is_name else Meaning(None)
    if role == "vol" and beside_prices and not said.concepts & {"iv", "implied"}:
        is_volume = mostly(lambda cell: _is_count(cell) or not is_number(cell), cells, 1.0)
        return Meaning(None) if is_volume else said
    if role in MARKET and (said.doubt >= _TOO_DOUBTFUL or not mostly(is_number, cells)):
        return Meaning(None)
    if role in (*PRICES, "strike") and mostly(lambda c: text(c).isalpha(), cells):
        return Meaning(None)
    if role is None and mostly(lambda cell: _is_tenor(cell) and not is_number(cell), cells, 1.0):
        return Meaning("maturity", doubt=_UNHEADED) if not said.concepts else said
    return said


def _is_count(cell: Cell) -> bool:
    return "%" not in text(cell) and any(number(cell, mark).is_integer() for mark in ".,")
