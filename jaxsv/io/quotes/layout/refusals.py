"""Why no quotes were found in a file, and what would find them."""

from jaxsv.io.quotes.layout.columns import meanings, positions
from jaxsv.io.quotes.layout.grids import is_by_delta
from jaxsv.io.quotes.layout.headers import header_at
from jaxsv.io.quotes.layout.lists import SEARCHED_ROWS
from jaxsv.io.quotes.layout.sheets import Sheet
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import Row, is_number, listed, text
from jaxsv.io.quotes.text.headings import QUOTES
from jaxsv.io.quotes.text.symbols import is_symbol

# Enough headings to know the row by, in an error of one line.
_SHOWN_HEADINGS = 12


def why_no_quotes(sheets: list[Sheet], request: Request) -> str:
    rows = [row for sheet in sheets for row in sheet.rows[:SEARCHED_ROWS] if any(map(text, row))]
    if not rows:
        return "the file is empty"
    headers = [header_at(rows, index, request) for index in range(len(rows))]
    header = max(headers, key=_count_words)
    shown = listed(header, _SHOWN_HEADINGS)
    if header is headers[-1] and not any(map(is_number, header)):
        return f"there are no quotes under the headings {shown}"
    if is_by_delta(rows) and not _has_terms(header, rows, request):
        return "the vols seem to be by delta, and only strikes and moneyness can be read"
    for wanted in request.columns.values():
        if not any(positions(row, wanted) for row in headers):
            return f"there is no column {wanted!r} among {shown}"
    has_quotes = any(said.role in QUOTES for said in meanings(header, request))
    if _has_terms(header, rows, request):
        if has_quotes:
            return f"found no rows with a strike and a price or a vol under {shown}"
        return (
            f"found strikes but no prices or vols under {shown}: name them, by heading or "
            f"number, with {option('column', 'bid=HEADING')} and likewise ask, or price, or vol"
        )
    if has_quotes:
        return (
            f"found prices or vols but no strikes under {shown}: name them, by heading or number, "
            f"with {option('column', 'strike=HEADING')}"
        )
    return (
        f"found no strikes, no prices or vols and no grid of vols under {shown}: name the columns "
        f"with {option('column', 'strike=HEADING')} and likewise bid and ask, or price, or vol"
    )


def _count_words(row: Row) -> int:
    return sum(bool(text(cell)) and not is_number(cell) for cell in row)


def _has_terms(header: Row, rows: list[Row], request: Request) -> bool:
    if any(said.role in ("strike", "moneyness") for said in meanings(header, request)):
        return True
    return any(map(is_symbol, rows[-1]))
