"""Find the quotes in a file's sheets, and what is written around them."""

import itertools
from typing import NamedTuple

from jaxsv.io.quotes.formats.workbooks import hidden_sheets
from jaxsv.io.quotes.layout.columns import positions
from jaxsv.io.quotes.layout.grids import is_by_delta, read_grid
from jaxsv.io.quotes.layout.lists import SEARCHED_ROWS, read_list
from jaxsv.io.quotes.layout.members import one_chain
from jaxsv.io.quotes.layout.sheets import Sheet
from jaxsv.io.quotes.layout.table import Column, Table, stack
from jaxsv.io.quotes.layout.titles import Titles
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import Cell, decimal_mark, is_number, text
from jaxsv.io.quotes.text.headings import meaning
from jaxsv.io.quotes.text.symbols import read_symbol

# A sheet with fewer rows and no quotes may be a cover that states the spot or the date.
_COVER_ROWS = 30
# The cells of each column that vote on the file's decimal mark. One that shows it is enough.
_DECIMAL_SAMPLE = 100


class Document(NamedTuple):
    """The quotes of a file, the facts in its titles, and its decimal mark where that is known."""

    table: Table
    facts: dict[str, Cell]
    decimal: str | None


def find_quotes(sheets: list[Sheet], request: Request) -> Document:
    sheets = one_chain(sheets, request)
    titles = Titles()
    tables: list[Table] = []
    used = []
    for sheet in sheets:
        if found := read_list(sheet, titles, request):
            tables += map(_expand_symbols, found)
            used.append(sheet)
    for sheet in sheets if not tables else ():
        if grid := read_grid(sheet, titles, request):
            tables, used = [grid], [sheet]
            break
    if not tables:
        raise ValueError(_why_not(sheets, request) + hidden_sheets(request))
    for sheet in sheets:
        if sheet not in used and len(sheet.rows) < _COVER_ROWS:
            titles.read(sheet.rows, "")
    if len(sheets) > 1:
        names = ", ".join(repr(sheet.name) for sheet in used)
        request.note(f"Quotes are from the sheets {names}; {option('sheet', 'NAME')} picks one.")
    table = stack(tables)
    return Document(table, titles.facts, request.decimal or _decimal(table, used[0].delimiter))


def _expand_symbols(table: Table) -> Table:
    """Add what the option symbols say, where no column says it."""
    if "symbol" in table:
        heading, cells = table.pop("symbol")
        terms = list(map(read_symbol, cells))
        for index, role in enumerate(("root", "expiry", "kind", "strike")):
            column = Column(heading or "the symbols", [term[index] for term in terms])
            if role == "kind" and all(column.cells):
                table[role] = column
            table.setdefault(role, column)
    return table


def _decimal(table: Table, delimiter: str) -> str | None:
    sample = (c.cells[:: 1 + len(c.cells) // _DECIMAL_SAMPLE] for c in table.values())
    proven = decimal_mark(itertools.chain.from_iterable(sample))
    return proven or (None if delimiter in (";", "\t") else ".")


def _why_not(sheets: list[Sheet], request: Request) -> str:
    rows = [row for sheet in sheets for row in sheet.rows[:SEARCHED_ROWS] if any(map(text, row))]
    if not rows:
        return "the file is empty"
    widest = max(rows, key=len)
    shown = ", ".join(repr(text(cell)[:24]) for cell in widest[:12])
    if widest is rows[-1] and not any(map(is_number, widest)):
        return f"there are no quotes under the headings {shown}"
    if is_by_delta(rows) and not any(meaning(cell).role == "strike" for cell in widest):
        return "the vols seem to be by delta, and only strikes and moneyness can be read"
    for wanted in request.columns.values():
        if not any(positions(row, wanted) for row in rows):
            return f"there is no column {wanted!r} among {shown}"
    return (
        f"found no strikes with prices or vols, and no grid of vols, under {shown}: "
        f"name the columns with {option('column', 'strike=HEADING')}"
    )
