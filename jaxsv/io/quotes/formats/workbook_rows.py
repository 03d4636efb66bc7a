"""The rows of a workbook, from calamine. This runs `isolated`."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import python_calamine

from jaxsv.io.quotes.formats.sheet import BATCH_CELLS, as_cell, shared

# Python's durations end here, in days, and calamine gives nothing of a row that has a longer one.
_MOST_DAYS = 999_999_999
_STYLED_NUMBER = re.compile(
    rb'<c( r="\w+")?(?: t="n")? s="\d+"(?: t="n")?>'
    rb"(?:<f[^<]*(?:</f>)?)?<v>(-?\d+\.?\d*(?:[eE]\+?\d+)?)<"
)


class Names(NamedTuple):
    """Comes first: all the sheets, and those that will be sent."""

    every: list[str]
    chosen: list[str]


class Extent(NamedTuple):
    """Comes before the rows of each sheet, which follow in lists."""

    height: int
    width: int


class Filled(NamedTuple):
    """Comes before a list of rows is made."""

    cells: int


class Lost(NamedTuple):
    """The number of a row that could not be read, and is sent as empty."""

    row: int


def workbook_rows(content: bytes, wanted: str | None) -> Iterator[Any]:
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    visible = python_calamine.SheetVisibleEnum.Visible
    shown = [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]
    chosen = (shown or book.sheet_names) if wanted is None else [wanted]
    yield Names(book.sheet_names, chosen)
    for name in chosen:
        yield from _sheet_rows(book.get_sheet_by_name(name), content)


def _sheet_rows(sheet: Any, content: bytes) -> Iterator[Any]:
    if sheet.end is None:
        yield Extent(0, 0)
        return
    height, width = sheet.end[0] + 1, sheet.end[1] + 1
    yield Extent(height, width)
    margin, spoilt = ("",) * sheet.start[1], False
    for batch in _batches(_rows(sheet), width):
        spoilt = spoilt or None in batch
        yield Filled(sum(len(row) - row.count("") for row in batch if row))
    rows = _rows(sheet)
    if spoilt and zipfile.is_zipfile(io.BytesIO(content)):
        book = python_calamine.CalamineWorkbook.from_filelike(_without_huge_durations(content))
        mended = _rows(book.get_sheet_by_name(sheet.name))
        rows = (row or other for row, other in zip(rows, mended, strict=True))
    numbers = itertools.count(1)
    for batch in _batches(rows, width):
        yield from (Lost(number) for row, number in zip(batch, numbers, strict=False) if not row)
        yield shared(_cells(row or (), margin) for row in batch)


def _rows(sheet: Any) -> Iterator[list | None]:
    """Each row from the first, without the empty columns on the left; None where one is spoilt."""
    rows = sheet.iter_rows()
    for _ in range(sheet.end[0] + 1):
        try:
            yield next(rows)
        except (KeyboardInterrupt, GeneratorExit, MemoryError):
            raise
        except BaseException:  # an OverflowError, or for a still larger number a panic
            yield None


def _batches(rows: Iterator[Any], width: int) -> Iterator[list]:
    while batch := list(itertools.islice(rows, 1 + BATCH_CELLS // width)):
        yield batch


def _cells(row: Sequence[Any], margin: tuple[str, ...]) -> tuple:
    """An empty row has no cells, so that those above a stray one cost nothing."""
    return () if row.count("") == len(row) else (*margin, *map(as_cell, row))


def _without_huge_durations(content: bytes) -> io.BytesIO:
    """A copy of an xlsx in which each formatted number too large for a duration is #N/A."""

    def mended(cell: re.Match[bytes]) -> bytes:
        is_huge = abs(float(cell[2])) > _MOST_DAYS
        return b'<c%s t="e"><v>#N/A<' % (cell[1] or b"") if is_huge else cell[0]

    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            target.writestr(name, _STYLED_NUMBER.sub(mended, source.read(name)))
    copy.seek(0)
    return copy
