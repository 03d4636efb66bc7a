"""Cells gathered by role, one entry a quote, whatever layout they came in."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsv.io.quotes.text.cells import Cell

# Guesses read a sample, so that their cost does not grow with the file. A style of writing shows
# in a column's first cells, a role in a few dozen rows, and a share of the cells in a few hundred.
FIRST_CELLS, SHORT_SAMPLE, LONG_SAMPLE = 50, 60, 200


class Column(NamedTuple):
    heading: str
    cells: list[Cell]


Table = dict[str, Column]


def height(table: Table) -> int:
    return len(next(iter(table.values())).cells)


def column_of(rows: Sequence[Sequence[Cell]], index: int) -> list[Cell]:
    return [row[index] if index < len(row) else "" for row in rows]


def stack(tables: Sequence[Table]) -> Table:
    """One table under another, with blanks where one lacks a role."""
    stacked: Table = {}
    for table in tables:
        for role in [role for role in table if role not in stacked]:
            headings = dict.fromkeys(other[role].heading for other in tables if role in other)
            stacked[role] = Column(" / ".join(list(headings)[:2]), [])
    for table in tables:
        for role, column in stacked.items():
            column.cells.extend(table[role].cells if role in table else [""] * height(table))
    return stacked


def forward_filled(cells: Sequence[Cell]) -> list[Cell]:
    """Each blank filled with the value before it, as merged cells mean."""
    filled = list(cells)
    for index in range(1, len(filled)):
        if filled[index] == "":
            filled[index] = filled[index - 1]
    return filled
