"""The labels on the axes of a grid: strikes, moneyness, tenors and dates."""

import re
from collections.abc import Sequence

import numpy as np

from jaxsv.io.quotes.text.cells import Cell, Row, is_number, number, tenor, text
from jaxsv.io.quotes.text.dates import read_date
from jaxsv.io.quotes.text.headings import meaning

_WORD = "(?:strike|iv|vol|sigma|mny|moneyness)"
_AFFIX = re.compile(rf"(?i)^(?:[ktmx]|{_WORD})[ =_:]*(?=[-+]?\d)|(?<=\w|%)[ _]{_WORD}$")

# A longer cell is a sentence that mentions a date, and no label.
_LONGEST_DATE = 30


def label(cell: Cell) -> Cell:
    """A label without the word around it, as in "K=90" or "iv_30d"."""
    return _AFFIX.sub("", text(cell)) if isinstance(cell, str) else cell


def is_time(cell: Cell) -> bool:
    if is_number(cell) and not re.fullmatch(r"\d{8}", text(cell)):
        return False
    if tenor(cell) >= 0:
        return True
    return len(text(cell)) < _LONGEST_DATE and read_date(cell, serial=False) is not None


def is_label(cell: Cell) -> bool:
    cell = label(cell)
    return is_number(cell) or is_time(cell) or text(cell).upper() in ("ATM", "ATMF")


def label_columns(header: Row) -> list[int]:
    """The longest run of labels in a row. One unreadable cell does not end it; a heading does."""
    # The first cell is the corner, whatever it holds, unless the rows are labelled at the end.
    is_last = header and meaning(header[-1]).role in ("strike", "moneyness", "maturity")
    runs: list[list[int]] = [[]]
    for j in range(0 if is_last and not is_label(header[-1]) else 1, len(header)):
        if is_label(header[j]):
            if runs[-1] and j > runs[-1][-1] + 2:
                runs.append([])
            runs[-1].append(j)
        elif meaning(header[j]).role:
            runs.append([])
    return max(runs, key=len)


def is_axis(cells: Sequence[Cell], any_order: bool) -> bool:
    """Whether cells are distinct times, or distinct numbers in order."""
    labels = list(map(label, cells))
    if len(set(labels)) < len(labels):
        return False
    if any(map(is_time, labels)):
        return all(map(is_time, labels))
    steps = (np.diff([number(cell, mark) for cell in labels if is_number(cell)]) for mark in ".,")
    return any_order or any(np.all(step > 0) or np.all(step < 0) for step in steps)
