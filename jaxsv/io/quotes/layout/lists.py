"""The layouts with a strike a row: one quote, or a call and a put side by side."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from jaxsv.io.quotes.formats.sheet import searchable
from jaxsv.io.quotes.layout.columns import confirm, meanings, plain
from jaxsv.io.quotes.layout.headers import header_at, is_data, is_header, line_of
from jaxsv.io.quotes.layout.sheets import Sheet
from jaxsv.io.quotes.layout.table import SHORT_SAMPLE, Column, Table, column_of, forward_filled
from jaxsv.io.quotes.layout.titles import SIDE_ROWS, Titles
from jaxsv.io.quotes.request import Request
from jaxsv.io.quotes.text.cells import Cell, Row, each, is_number, sign_named, tenor, text
from jaxsv.io.quotes.text.dates import read_date
from jaxsv.io.quotes.text.headings import ACTIVITY, PRICES, QUOTES, Meaning, meaning
from jaxsv.io.quotes.text.labels import is_time

# Room for any preamble above a header, without searching the whole of a file that has none.
SEARCHED_ROWS = 100
_SUFFIX = re.compile(r"(?: ?\d|_[xy])$")

# A longer line that ends in a tenor is a sentence, and not the title of an expiry.
_LONGEST_TENOR_TITLE = 25
# So few rows may share a price by chance.
_FEW_ROWS = 5
# The `doubt` of a constant "price" as the spot, which ranks it behind a column that is named so.
_CONSTANT_PRICE = 3


def read_list(sheet: Sheet, titles: Titles, request: Request) -> list[Table]:
    """The tables of a sheet: one for each header row, and each side of it. None if it has none."""
    rows = sheet.rows
    searched = range(searchable(rows[:SEARCHED_ROWS]))
    start = next((i for i in searched if is_header(rows, i, request)), None)
    if start is None:
        return []
    titles.read(rows[:start], sheet.delimiter)
    section = _Section(sheet.name, rows[:start], titles)
    tables = []
    while start is not None:
        header, banner = header_at(rows, start, request), rows[start - 1] if start else []
        first = start if is_data(rows[start], request) else start + 1
        body, expiries, kinds, start = _body(sheet, first, header, section, request)
        if body:
            named = [
                j for j, cell in enumerate(header) if meaning(cell).role in (*QUOTES, "strike")
            ]
            titles.read_beside([header, *body[:SIDE_ROWS]], header, max(named, default=len(header)))
            timing = "maturity" if tenor(expiries[-1]) > 0 else "section"
            for table in _sides(header, banner, body, request):
                for role, cells in ((timing, expiries), ("kind", kinds)):
                    if any(cells):
                        table.setdefault(role, Column("a title row", cells))
                tables.append(table)
    return tables


class _Section:
    """The expiry and the kind that the sheet's name or the latest title gave to the rows below.

    A bare date over the first table is the quote date, unless more like it follow. Until then it
    waits in `undecided`.
    """

    def __init__(self, sheet_name: str, above: Sequence[Row], titles: Titles) -> None:
        self.titles = titles
        self.kind = ""
        for row in [[sheet_name], *above]:
            self._read_kind(row)
        stated = self._dates(above)
        self.expiry = stated.get("expiry", sheet_name if is_time(sheet_name) else "")
        self.undecided = "" if self.expiry else self._dates(above[-2:]).get("day", "")

    def _dates(self, rows: Sequence[Row]) -> dict[str, Cell]:
        stated = Titles()
        stated.read(rows, "")
        if "date" in stated.facts:
            self.titles.facts.setdefault("date", stated.facts["date"])
        for line in map(line_of, rows):
            term = re.sub(r"^\D*", "", line)
            if tenor(term) > 0 and len(line) < _LONGEST_TENOR_TITLE:
                stated.facts.setdefault("expiry", term)
        return stated.facts

    def _read_kind(self, row: Row) -> None:
        self.kind = {1.0: "call", -1.0: "put"}.get(sign_named(line_of(row)), self.kind)

    def read(self, row: Row, earlier: list[Cell]) -> None:
        """Take in a title, and settle the expiry of the `earlier` quotes if it was undecided."""
        self._read_kind(row)
        stated = self._dates([row])
        if expiry := stated.get("expiry", stated.get("day")):
            if self.undecided and earlier:
                earlier[:] = [self.undecided] * len(earlier)
                if self.titles.facts.get("day") == self.undecided:
                    del self.titles.facts["day"]
            self.expiry, self.undecided = expiry, ""


def _body(
    sheet: Sheet, first: int, header: Row, section: _Section, request: Request
) -> tuple[list[Row], list[Cell], list[Cell], int | None]:
    """The quotes under a header, the expiry and kind of each, and the row of the next header."""
    rows = sheet.rows
    said = meanings(header, request)
    keys = [j for role in ("strike", "moneyness") for j, m in enumerate(said) if m.role == role]
    keys = keys[:1] or [j for j, m in enumerate(said) if m.role in QUOTES]
    known: dict[Cell, bool] = {}
    body: list[Row] = []
    expiries: list[Cell] = []
    kinds: list[Cell] = []
    for index in range(first, len(rows)):
        row = rows[index]
        for key in keys:
            cell = row[key] if key < len(row) else ""
            if cell not in known:
                known[cell] = is_number(cell) or text(cell).upper() == "ATM"
            if known[cell]:
                break
        else:
            if not any(row):
                continue
            if sum(map(is_number, row)) < 2:
                if list(row) != header and is_header(rows, index, request):
                    return body, expiries, kinds, index
                section.read(row, expiries)
                continue
        if len(row) > len(header) and sheet.delimiter and any(map(text, row[len(header) :])):
            raise ValueError(
                f"row {index + 1} has {len(row)} cells under {len(header)} headings: "
                f"is there a {sheet.delimiter!r} inside a number or a date without quotes?"
            )
        body.append(row)
        expiries.append(section.expiry)
        kinds.append(section.kind)
    return body, expiries, kinds, None


def _sides(header: Row, banner: Row, body: list[Row], request: Request) -> list[Table]:
    """One table, or one for the calls and one for the puts."""
    said = meanings(header, request)
    sample = body[:: len(body) // SHORT_SAMPLE | 1]  # odd, since calls and puts may alternate
    priced = any(m.role in PRICES for m in said)
    said = [confirm(m, column_of(sample, j), priced) for j, m in enumerate(said)]
    for j, m in enumerate(said):
        # A price that is the same in every row is the underlying's, or a placeholder.
        is_guess = m.role in ("mid", "last") and m.doubt > -math.inf
        if is_guess and len(sample) > _FEW_ROWS and len(set(column_of(sample, j))) == 1:
            is_spot = m.concepts == {"price"}
            said[j] = Meaning("spot", doubt=_CONSTANT_PRICE) if is_spot else Meaning(None)
    said = _pair_up(header, banner, said, request)
    signs = {m.sign for m in said if m.role in QUOTES}
    if 0.0 in signs and len(signs) < 3:
        signs = {0.0}  # a stray column for one kind, beside the quotes proper
    tables = []
    for side in sorted(signs - {0.0}, reverse=True) or [0.0]:
        table: Table = {}
        ranked = sorted(enumerate(said), key=lambda e: (e[1].sign != side, e[1].doubt))
        mapped = {m.role for m in said if m.role in QUOTES and m.doubt == -math.inf}
        for index, m in ranked:
            if m.role in QUOTES and mapped and m.role not in mapped and not _completes(m, mapped):
                continue
            is_shared = not m.sign and m.role not in (*PRICES, *ACTIVITY)
            if m.role and (m.sign == side or is_shared) and m.role not in table:
                table[m.role] = Column(text(header[index]), column_of(body, index))
        if side:
            table["kind"] = Column("the headings", ["call" if side > 0 else "put"] * len(body))
        if "expiry" not in table and "maturity" not in table and "symbol" not in table:
            _date_as_expiry(table)
        for role in {"expiry", "maturity"} & set(table):
            heading, cells = table[role]
            if cells.count("") >= len(cells) / 2:
                table[role] = Column(heading, forward_filled(cells))
        if not table.keys().isdisjoint(("strike", "moneyness", "symbol")):
            tables.append(table)
    return tables


def _completes(said: Meaning, mapped: set[str]) -> bool:
    """Whether a column is the other side of a bid or an ask that the caller mapped."""
    pairs = ({"bid", "ask"}, {"bid_vol", "ask_vol"})
    return any(said.role in pair and mapped & pair for pair in pairs)


def _pair_up(header: Row, banner: Row, said: list[Meaning], request: Request) -> list[Meaning]:
    """Give a side to headings that come twice, once for the calls and once for the puts."""
    names = [plain(heading) for heading in header]
    middle = next((j for j, m in enumerate(said) if m.role == "strike"), 0)
    for j in range(middle + 1, len(header)):  # "bid_x" and "bid_y", or "Bid" and "Bid2"
        for i in range(middle):
            is_sided = said[j].role in (*QUOTES, *ACTIVITY)
            if is_sided and len({_SUFFIX.sub("", names[k]) for k in (i, j)}) == 1:
                names[j] = names[i]
    counts = Counter(names)
    twice = [j for j, m in enumerate(said) if m.role and not m.sign and counts[names[j]] == 2]
    labels = [
        label for row in (banner, header) for label in map(sign_named, map(text, row)) if label
    ]
    if not any(said[j].role in QUOTES for j in twice):
        return said
    left = labels[0] if len(set(labels)) == 2 else 1.0
    if len(set(labels)) < 2 and not any(m.role == "symbol" for m in said):
        request.note("The two sides are not labelled as calls and puts.")
    said = list(said)
    for j in twice:
        said[j] = said[j]._replace(sign=left if names.index(names[j]) == j else -left)
    # A bare "Calls" or "Puts" among such headings labels its side; it holds no price.
    return [Meaning(None) if m.concepts in ({"call"}, {"put"}) else m for m in said]


def _date_as_expiry(table: Table) -> None:
    """A lone column of several dates, under a heading that says no more than that, is expiries."""
    if "date" in table and plain(table["date"].heading) in ("date", "datum"):
        days = set(each(read_date, table["date"].cells)) - {None}
        if len(days) > 1:
            table["expiry"] = table.pop("date")
