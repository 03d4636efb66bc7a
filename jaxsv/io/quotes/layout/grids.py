"""The layout with strikes on one axis and maturities on the other."""

import re
from collections.abc import Sequence

import numpy as np

from jaxsv.io.quotes.formats.budget import require_grid
from jaxsv.io.quotes.formats.sheet import searchable
from jaxsv.io.quotes.layout.columns import confirm, meanings, mostly
from jaxsv.io.quotes.layout.lists import SEARCHED_ROWS
from jaxsv.io.quotes.layout.sheets import Sheet
from jaxsv.io.quotes.layout.table import LONG_SAMPLE, SHORT_SAMPLE, Column, Table, column_of, stack
from jaxsv.io.quotes.layout.titles import Titles
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import Cell, Row, is_number, number, sign_named, text
from jaxsv.io.quotes.text.dates import read_date
from jaxsv.io.quotes.text.headings import MARKET, Meaning, meaning
from jaxsv.io.quotes.text.labels import is_axis, is_label, is_time, label, label_columns

_STRIKES, _TIMES = ("strike", "moneyness"), ("maturity", "expiry")
_DELTA = re.compile(r"(?i)\d ?(?:delta|Δ|d ?(?:[cp]|call|put|rr|bf)\b)|\b(?:rr|bf) ?\d|\bdelta\b")

# How far to look from a header for its first values, and from the end for footnotes: past a few
# rows of units or forwards, but not into another table.
_NEARBY_ROWS = 10
# More rows than a grid by delta has labels.
_DELTA_ROWS = 30
# A grid's labels are distinct but for a slip, while a list of calls and puts has each twice.
_DISTINCT_LABELS = 0.7
# One axis must span this many times the other's ratio before that alone marks it as the maturities.
_CLEARLY_WIDER = 1.5


def read_grid(sheet: Sheet, titles: Titles, request: Request) -> Table | None:
    rows = sheet.rows
    for start in range(min(len(rows) - 1, searchable(rows[:SEARCHED_ROWS]))):
        header = list(rows[start])
        following = (
            row for row in rows[start + 1 : start + _NEARBY_ROWS] if any(map(is_label, row))
        )
        below = next((row for row in following if not _market_role(row)), [])
        if header and len(below) == len(header) + 1 and text(below[-1]) and is_label(header[0]):
            header.insert(0, "")  # R and aligned text leave out the corner
        across = label_columns(header)
        if len(across) < 2:
            continue
        if _spells_out(header, below, across):
            header = [below[j] if j in across else cell for j, cell in enumerate(header)]
            below = next(following, [])
        is_named = meaning(header[0]).role in (*_STRIKES, *_TIMES)
        if not is_axis([header[j] for j in across], is_named) or not _holds_values(below, across):
            continue
        previous = next((row for row in reversed(rows[:start]) if any(map(text, row))), [])
        if across[0] and is_label(header[0]) and sum(map(bool, map(text, previous))) > len(across):
            continue  # a row in the middle of some other table
        if is_by_delta([header, column_of(rows[start : start + _DELTA_ROWS], 0)]):
            return None
        above = " ".join(text(cell) for row in rows[:start] for cell in row)
        table = _unpivot(header, across, rows[start + 1 :], f"{sheet.name} {above}", request)
        if table:
            titles.read(rows[:start], sheet.delimiter)
            titles.read([row for row in rows[-_NEARBY_ROWS:] if not _holds_values(row, across)], "")
            titles.read_beside(rows[start:], header, across[-1])
            return table
    return None


def is_by_delta(rows: Sequence[Row]) -> bool:
    """Whether the labels of a grid are deltas, as in currency markets."""
    return any(_DELTA.search(text(cell)) for row in rows for cell in row)


def _spells_out(header: Row, below: Row, across: list[int]) -> bool:
    """Whether the row under a header of percentages holds the strikes that they stand for."""
    has_strikes = len(below) > across[-1] and is_axis([below[j] for j in across], False)
    return has_strikes and "%" in text(header[across[0]]) and not _holds_values(below, across)


def _market_role(row: Row) -> str | None:
    """The role of a row that holds forwards, rates or the like instead of vols."""
    role = meaning(row[0]).role if row and not is_label(row[0]) else None
    return role if role in MARKET else None


def _holds_values(row: Row, across: Sequence[int]) -> bool:
    filled = [row[j] for j in across if j < len(row) and is_number(row[j])]
    return bool(filled) and any(is_label(cell) for j, cell in enumerate(row) if j not in across)


def _unpivot(
    header: Row, across: list[int], rows: Sequence[Row], above: str, request: Request
) -> Table | None:
    """The grid as a list of quotes, with the columns and rows beside it spread over them."""
    require_grid(sum(map(any, rows)) * len(across))
    body = []
    unlabelled: list[Cell] = []
    market_rows = {}
    for row in rows:
        if role := _market_role(row):
            market_rows[role] = row
        elif _holds_values(row, across):
            if [text(row[j]) for j in across if j < len(row)] == [text(header[j]) for j in across]:
                request.note("The sheet holds several grids; only the first was read.")
                break
            body.append(row)
        elif _has_lost_its_label(row, across):
            unlabelled += (row[j] for j in across)
    sample = body[:: 1 + len(body) // SHORT_SAMPLE]
    beside = {
        j: confirm(said, column_of(sample, j), False) if said.role != "strike" else said
        for j, said in enumerate(meanings(header, request))
        if j not in across
    }
    down = _row_axis(beside, body)
    if down is None:
        return None
    repeats = len(set(column_of(body, down))) < _DISTINCT_LABELS * len(body)
    if repeats and not any(said.role == "date" for said in beside.values()):
        return None  # labels that repeat belong to a list
    side = [label(cell) for cell in column_of(body, down)]
    top = [label(header[j]) for j in across]
    corner = text(header[down])
    strikes_down = _strikes_run_down(side, top, corner, beside[down], request)

    def repeated(cells: list[Cell]) -> list[Cell]:
        return [cell for cell in cells for _ in across]

    by_row, by_column = repeated(side), top * len(body)
    strikes, times = (by_row, by_column) if strikes_down else (by_column, by_row)
    said = {meaning(word).role: word for word in re.split(r"[\\|]|(?<=\w\w) ?/ ?", corner)}
    is_moneyness = "moneyness" in said or re.search(r"(?i)moneyness|\bK/[SF]\b", above)
    strike_heading = said.get("moneyness", said.get("strike", ""))
    if is_moneyness and "moneyness" not in said:
        strike_heading = (
            "forward moneyness" if re.search(r"(?i)K/F|forward m", above) else "moneyness"
        )
    unit = re.search(r"(?i)\b(?:days|months|years|weeks)\b", above)
    time_heading = said.get("maturity", "") if meaning(corner).unit or not unit else unit[0]
    is_dated = mostly(read_date, times[:LONG_SAMPLE])
    values = [row[j] if j < len(row) else "" for row in body for j in across]
    table = {
        "moneyness" if is_moneyness else "strike": Column(strike_heading, strikes),
        "expiry" if is_dated else "maturity": Column(time_heading, times),
        "grid": Column("the grid", values),
    }
    for j, column in beside.items():
        if j != down and column.role in (*MARKET, *_TIMES):
            table.setdefault(column.role, Column(text(header[j]), repeated(column_of(body, j))))
        elif j != down and mostly(is_number, column_of(sample, j)) and j > across[0]:
            request.note(f"Column {j + 1}, headed {text(header[j])!r}, was passed over.")
        is_adjacent = across[0] - 1 <= j <= across[-1] + 1
        if j != down and is_adjacent and column.role is None and text(header[j]):
            unlabelled += filter(is_number, column_of(body, j))
    for role, row in market_rows.items():
        cells = [row[j] if j < len(row) else "" for j in across]
        if any(cells):
            table.setdefault(role, Column(text(row[0]), cells * len(body)))
    if kind := sign_named(above):
        table["kind"] = Column("the title", ["call" if kind > 0 else "put"] * len(values))
    request.note(
        f"The file is a grid with {'strikes' if strikes_down else 'maturities'} down the side "
        f"and {'maturities' if strikes_down else 'strikes'} along the top."
    )
    # With no strike or maturity, these are counted as unreadable.
    return stack([table, {"grid": Column("the grid", unlabelled)}]) if unlabelled else table


def _has_lost_its_label(row: Row, across: list[int]) -> bool:
    """Whether a row that is not read is full of numbers, and not named as something else."""
    is_full = len(row) > across[-1] and all(is_number(row[j]) for j in across)
    return is_full and not meaning(row[0]).role


def _row_axis(beside: dict[int, Meaning], body: list[Row]) -> int | None:
    """The column that labels the rows: one named so, or else the last before the values."""
    labelled = [
        j
        for j, said in beside.items()
        if said.role not in MARKET[1:] and mostly(is_label, column_of(body[:SHORT_SAMPLE], j))
    ]
    named = [j for j in labelled if beside[j].role in (*_STRIKES, *_TIMES)]
    varied = [j for j in labelled if len(set(column_of(body, j))) > 1 or len(body) == 1]
    unnamed = [j for j in varied if [number(c) for c in column_of(body[:2], j)] != [0, 1]]
    return next(iter(sorted(named, key=lambda j: beside[j].doubt) or unnamed), None)


def _strikes_run_down(
    side: list[Cell], top: list[Cell], corner: str, said: Meaning, request: Request
) -> bool:
    for labels, is_side in ((top, False), (side, True)):
        if mostly(is_time, labels):
            return not is_side
        if mostly(lambda cell: "%" in text(cell), labels):
            return is_side
    # "Strike \ Maturity" is written both ways round, so only a single name is believed.
    named = {meaning(word).role for word in re.findall(r"\w+", corner)} & {*_STRIKES, "maturity"}
    if said.role in (*_STRIKES, *_TIMES) and (len(named) < 2 or said.doubt == -np.inf):
        return said.role in _STRIKES
    side_span, top_span = _span(side), _span(top)
    if max(side_span, top_span) < _CLEARLY_WIDER * min(side_span, top_span):
        raise ValueError(
            "either axis of the grid could be the strikes: say what its first column holds with "
            + option("column", "strike=1 or maturity=1")
        )
    return side_span < top_span


def _span(labels: list[Cell]) -> float:
    """The largest label over the smallest. Maturities span a wider ratio than strikes."""
    values = [number(cell) for cell in labels if is_number(cell)]
    return max(values) / min(values) if values and min(values) > 0 else 1.0
