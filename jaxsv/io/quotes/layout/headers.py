"""Which row of a list is its header, and what it says where it takes two rows."""

import re
from collections.abc import Sequence

from jaxsv.io.quotes.layout.columns import meanings, positions
from jaxsv.io.quotes.layout.table import forward_filled
from jaxsv.io.quotes.request import Request
from jaxsv.io.quotes.text.cells import Cell, Row, is_number, sign, text
from jaxsv.io.quotes.text.headings import QUOTES, meaning
from jaxsv.io.quotes.text.labels import is_label
from jaxsv.io.quotes.text.symbols import is_symbol

# The rows under a header in which to look for option symbols, past any units or blank lines.
_SYMBOL_ROWS = 5


def line_of(row: Row) -> str:
    return " ".join(filter(None, map(text, row)))


def is_data(row: Row, request: Request) -> bool:
    """Whether the first row is already quotes, in a file whose columns are mapped by number."""
    return bool(request.columns) and sum(map(is_number, row)) >= 2


def header_at(rows: Sequence[Row], index: int, request: Request) -> list[Cell]:
    """A row's headings, completed from the row above where a header has two rows."""
    row, above = list(rows[index]), list(rows[index - 1]) if index else []
    following = [(len(r), text(r[0])) for r in rows[index + 1 : index + 3] if r]
    if following in ([(len(row) + 1, str(n + i)) for i in range(2)] for n in range(2)):
        row.insert(0, "")  # R and pandas leave the column of row numbers unheaded
    above += [""] * (len(row) - len(above))
    if re.search(r"\d", line_of(above)) or not any(map(str.isalpha, line_of(row))):
        return row
    # "Strike" may be merged over both rows, beside "Calls" over "Bid" and "Ask".
    over_gaps = [upper for cell, upper in zip(row, above, strict=False) if not text(cell)]
    wanted = [name for name in request.columns.values() if isinstance(name, str)]
    is_wanted = any(positions(over_gaps, name) for name in wanted)
    if any(map(sign, above)) or (is_wanted and not any(map(is_number, row))):
        return [cell if text(cell) else upper for cell, upper in zip(row, above, strict=False)]
    if any(map(sign, row)) and sum(meaning(cell).role in QUOTES for cell in above) >= 2:
        merged = forward_filled(above)
        return [f"{upper} {cell}".strip() for cell, upper in zip(row, merged, strict=False)]
    return row


def is_header(rows: Sequence[Row], index: int, request: Request) -> bool:
    header = header_at(rows, index, request)
    if not all(positions(header, wanted) for wanted in request.columns.values()):
        return False
    if sum(map(is_number, header)) >= 2 and not request.columns:
        return False
    headed = zip(header, meanings(header, request), strict=True)
    is_grid = sum(map(is_label, header)) >= 2 and not request.columns
    roles = {said.role for cell, said in headed if not (is_grid and is_label(cell))}
    if roles.isdisjoint(QUOTES):
        return False
    if not roles.isdisjoint(("strike", "moneyness")):
        return True
    below = [row for row in rows[index + 1 : index + 1 + _SYMBOL_ROWS] if any(map(is_symbol, row))]
    named = sum(bool(text(cell)) and not any(map(str.isdigit, text(cell))) for cell in header)
    return bool(below) and named >= 0.5 * sum(bool(text(cell)) for cell in below[0])
