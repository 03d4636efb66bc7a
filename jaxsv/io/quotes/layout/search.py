"""Find the quotes in a file's sheets, and what is written around them."""

import itertools
from typing import NamedTuple

from jaxsv.io.quotes.formats.workbooks import hidden_sheets
from jaxsv.io.quotes.layout.grids import read_grid
from jaxsv.io.quotes.layout.lists import read_list
from jaxsv.io.quotes.layout.members import one_chain
from jaxsv.io.quotes.layout.refusals import why_no_quotes
from jaxsv.io.quotes.layout.sheets import Sheet
from jaxsv.io.quotes.layout.table import Column, Table, stack
from jaxsv.io.quotes.layout.titles import Titles
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import Cell, decimal_mark
from jaxsv.io.quotes.text.dates import are_months
from jaxsv.io.quotes.text.headings import ACTIVITY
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
        raise ValueError(why_no_quotes(sheets, request) + hidden_sheets(request))
    for sheet in sheets:
        if sheet not in used and len(sheet.rows) < _COVER_ROWS:
            titles.read(sheet.rows, "")
    if len(sheets) > 1:
        names = ", ".join(repr(sheet.name) for sheet in used)
        request.note(f"Quotes are from the sheets {names}; {option('sheet', 'NAME')} picks one.")
    table = stack(tables)
    for role in ACTIVITY:
        if not all(role in part for part in tables):
            table.pop(role, None)  # the blanks of a table that lacks it would read as no trades
    return Document(table, titles.facts, request.decimal or _decimal(table, used[0].delimiter))


def _expand_symbols(table: Table) -> Table:
    """Add what the option symbols say, where no column says it."""
    if "symbol" in table:
        heading, cells = table.pop("symbol")
        terms = list(map(read_symbol, cells))
        for index, role in enumerate(("root", "expiry", "kind", "strike")):
            column = Column(heading or "the symbols", [term[index] for term in terms])
            is_vague = role == "expiry" and role in table and are_months(table[role].cells)
            if (role == "kind" or is_vague) and all(column.cells):
                table[role] = column
            if any(column.cells):
                table.setdefault(role, column)
    return table


def _decimal(table: Table, delimiter: str) -> str | None:
    sample = (c.cells[:: 1 + len(c.cells) // _DECIMAL_SAMPLE] for c in table.values())
    proven = decimal_mark(itertools.chain.from_iterable(sample))
    return proven or (None if delimiter in (";", "\t") else ".")
