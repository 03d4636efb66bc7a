"""Rows of cells, which is what every format is read into."""

import datetime
import decimal
import itertools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

# Longer than any title. A cell is cut here, which bounds the time that the patterns take.
LONGEST_CELL = 1000
# Rows are made this many cells at a time: enough that most values repeat, in a few megabytes.
BATCH_CELLS = 2**18
# Two rows of the greatest width, and far more than any preamble has.
_SEARCHED_CELLS = 2**15


class Sheet(NamedTuple):
    """Rows of any lengths, with the character that parted their cells if they came from text.

    `member` names the file of an archive, or the key in JSON, that they came from.
    """

    name: str
    rows: Sequence[Sequence[str | float]]
    delimiter: str = ""
    member: str = ""


def searchable(rows: Sequence[Sequence[str | float]]) -> int:
    """How many of these rows to search for headings, which takes 0.1 ms a cell."""
    filled = itertools.accumulate(len(row) - row.count("") for row in rows)
    return sum(count <= _SEARCHED_CELLS for count in filled)


class NotATable(ValueError):
    """The content is something else, such as a picture, which an archive may hold beside quotes."""


def clipped(cell: str) -> str:
    """The mark at the cut keeps the start of a long number from being read as a number."""
    return cell if len(cell) <= LONGEST_CELL else cell[:LONGEST_CELL] + "…"


def as_cell(value: Any) -> str | float:
    """A value that a workbook, a DataFrame or the like has typed, as text or a float."""
    if isinstance(value, str):
        return clipped(value)
    if isinstance(value, float | decimal.Decimal | numbers.Real) and type(value) is not bool:
        return float(value) if value == value else ""
    if isinstance(value, datetime.timedelta):
        return f"{value / datetime.timedelta(days=1)}d"
    return "" if value is None else clipped(str(value))


def shared(rows: Iterable[Sequence[Any]]) -> list[tuple[Any, ...]]:
    """The rows with one object for all equal cells, which saves most of a large file's memory."""
    first = {}.setdefault  # type: ignore[var-annotated]
    return [tuple(map(first, row, row)) for row in rows]
