"""The spot, the dates and the rates that a file states outside its table."""

import re
from collections.abc import Sequence
from itertools import pairwise

from jaxsv.io.quotes.text.cells import Cell, Row, is_number, text
from jaxsv.io.quotes.text.dates import days_left, find_date
from jaxsv.io.quotes.text.headings import meaning, words

_VALUE = re.compile(
    r"(?<![\w.,/+-])[$€£]?-?(?:\d{1,3}(?:[,.' ’]\d{3})+(?!\d)|\d+)"
    r"(?:[.,]\d+)?(?: ?%)?(?![\w/:-]|\.\d)"
)
_LABEL = re.compile(
    r"(?i)(?=\b(?:expir|maturit|verfall|[ée]ch[ée]ance|as o[fn])|到期|最[后後]交易)"
)
_AS_OF = re.compile(r"(?i)\b(?:as o[fn]|quote date|trade date|valuation|stand|date:)")

# Notes beside a table stand near its top, so only this many rows are searched.
SIDE_ROWS = 20
# Longer than any title, and a bound on the time that the patterns take.
_LONGEST_LINE = 500
# A name, a price and perhaps its change. A row with more cells belongs to a table.
_MOST_QUOTE_CELLS = 4
# A label is the last few words before its number, as in "risk free rate".
_LABEL_WORDS = 3
# A number may be the start of a date, which takes this many characters: "13 Mar, 2024".
_DATE_LENGTH = 12
# A label with this `doubt`, as from two unknown words, probably speaks of something else.
_TOO_DOUBTFUL = 2


class Titles:
    """What the lines around a table say, each value still as it was written."""

    def __init__(self) -> None:
        self.facts: dict[str, Cell] = {}

    def read(self, rows: Sequence[Sequence[Cell]], delimiter: str) -> None:
        for row, below in zip(rows, [*rows[1:], []], strict=False):
            cells = [cell for cell in row if text(cell)]
            self._read_dates(cells)
            # A title is seldom quoted, so commas cut its numbers too.
            line = ("," if delimiter == "," else " ; ").join(map(text, cells))[:_LONGEST_LINE]
            self._read_values(re.sub(r"(\.\d+),", r"\1 ; ", line))
            if not any(map(is_number, cells)):
                for label, value in zip(row, below, strict=False):
                    self._read_stacked(label, value)
            elif (
                1 < len(cells) <= _MOST_QUOTE_CELLS
                and is_number(cells[1])
                and not meaning(cells[0]).role
            ):
                self.facts.setdefault("level", cells[1])  # a name, then a price

    def read_beside(self, rows: Sequence[Row], header: Row, last: int) -> None:
        """Read what stands to the right of a table, past an empty column after column `last`."""
        gap = next((j for j in range(last, len(header)) if not text(header[j])), len(header))
        self.read([row[gap:] for row in rows[:SIDE_ROWS]], "")

    def _read_dates(self, cells: list[Cell]) -> None:
        line = " ".join(map(text, cells))
        for part in _LABEL.split(line):
            if find_date(part):
                label = re.split(r"\d", part, maxsplit=1)[0]
                if meaning(label).role == "maturity" or days_left(part) >= 0:
                    self.facts.setdefault("expiry", part)
                else:
                    labelled = _AS_OF.search(part) or meaning(label).role == "date"
                    self.facts.setdefault("date" if labelled else "day", part)
        for label, value in pairwise(cells):
            if meaning(label).role == "date" and is_number(value):
                self.facts.setdefault("date", value)

    def _read_values(self, line: str) -> None:
        # A comma after a label parts cells; the pattern would take it for part of a number.
        line = re.sub(r"(?<!\d),", " ; ", line)
        start = 0
        for match in _VALUE.finditer(line):
            label = re.split("[;|,]", line[start : match.start()].strip(" ;:=,"))[-1]
            start = match.end()
            role = _fact(" ".join(label.split()[-_LABEL_WORDS:]))
            onward = line[match.start() : match.start() + _DATE_LENGTH].split(";")[0]
            if role and not find_date(onward):
                self.facts.setdefault(role, match[0])

    def _read_stacked(self, label: Cell, value: Cell) -> None:
        role = _fact(label) if is_number(value) else None
        if role:
            self.facts.setdefault(role, value)
        elif meaning(label).role == "maturity" and find_date(text(value)):
            self.facts.setdefault("expiry", value)


def _fact(label: Cell) -> str | None:
    """What a label gives. A "level" may be the spot, and is believed only if the quotes agree."""
    said = meaning(label)
    if said.sign or (len(words(label)) > 1 and len(words(label)[-1]) == 1):
        return None  # "S&P 500" is no spot of 500
    if said.role == "spot":
        return "spot" if "spot" in said.concepts and said.doubt < _TOO_DOUBTFUL else "level"
    if said.role in ("last", "mid"):
        return "level"
    return (
        said.role
        if said.role in ("rate", "dividend", "forward") and said.doubt < _TOO_DOUBTFUL
        else None
    )
