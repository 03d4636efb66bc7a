"""From a path, an open file or a DataFrame to rows of cells."""

import codecs
import csv
import datetime
import io
import numbers
import os
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import python_calamine

from jaxsv.io.files import read_bounded, require_size
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import Cell, Row

# Every cell becomes a Python object, so these bound the memory that a wrong file can take.
MAX_BYTES = 200 * 2**20
MAX_ROWS = 2_000_000

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The characters that show the encoding, and the lines that show the delimiter: enough to get
# well past any titles.
_SAMPLE, _SAMPLE_LINES = 2**16, 200
# In UTF-16, Latin text has a zero in every other byte, which is half of all, and none between.
_MANY_ZEROS, _FEW_ZEROS = 0.4, 0.02
# Text has next to no control characters, and random bytes have about 10 %.
_MOST_CONTROLS = 0.02
# Wrapped headings join a few lines. More than this are rows that an unclosed quote has swallowed.
_MOST_JOINED_LINES = 100
# A rarer delimiter wins with this share of the best count, since commas and spaces also occur
# inside cells.
_ENOUGH_LINES = 0.5


class Sheet(NamedTuple):
    """Rows of any lengths, with the character that parted their cells if they came from text."""

    name: str
    rows: Sequence[Row]
    delimiter: str = ""


def file_name(source: Any) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else ""


def read_sheets(source: Any, request: Request) -> list[Sheet]:
    if hasattr(source, "columns") and hasattr(source, "itertuples"):
        return [_from_frame(source)]
    content = read_bounded(source, MAX_BYTES)
    if isinstance(content, bytes) and content.startswith((_ZIP, _OLE)):
        return _from_workbook(content, request.sheet)
    if request.sheet is not None:
        raise ValueError(f"sheet {request.sheet!r} was asked for, but the file is not a workbook")
    return [_from_text(content if isinstance(content, str) else _decode(content, request))]


def _require_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(f"the file has {count:,} rows, more than the limit of {MAX_ROWS:,}")


def _decode(content: bytes, request: Request) -> str:
    encoding = request.encoding or _marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"the file is not {encoding} text: it is binary or damaged") from None
    request.note(
        "The text is not UTF-8 and was read as Windows-1252; "
        f"{option('encoding', 'NAME')} says otherwise."
    )
    return content.decode("cp1252", errors="replace")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > _MANY_ZEROS * len(head) and min(even, odd) < _FEW_ZEROS * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_text(text: str) -> Sheet:
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    head = text.lstrip()[:_SAMPLE]
    if not head:
        raise ValueError("the file is empty")
    controls = re.findall(r"[\x00-\x08\x0e-\x1f]", head)
    if len(controls) > _MOST_CONTROLS * len(head) or head[:4] == "%PDF":
        raise ValueError("the file is binary, not a table in text or a workbook")
    if re.match(r'(?i)<(?:[!?]|html|head|body|table|div)|\{\s*"|\[\s*\{', head):
        raise ValueError("the file is HTML, XML or JSON, not a table: save it as CSV or xlsx")
    _require_rows(text.count("\n"))
    if declared := re.match(r'"?sep=(.)"?.*\n', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter(head.split("\n")[:_SAMPLE_LINES])
    try:
        return Sheet("", _split(text.split("\n"), delimiter), delimiter)
    except csv.Error as error:
        raise ValueError(f"the file is not a table: {error}") from None


def _split(lines: list[str], delimiter: str) -> list[Any]:
    if delimiter == "  ":
        return [re.split(r"\s{2,}", line.strip()) for line in lines]
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    # Line ends are put back so that a heading wrapped inside quotes keeps its words apart.
    ended = (line + "\n" for line in lines)
    # Tuples, which the garbage collector soon stops visiting: lists take twice as long.
    rows = list(map(tuple, csv.reader(ended, delimiter=delimiter, skipinitialspace=True)))
    if len(lines) - len(rows) > _MOST_JOINED_LINES:
        return [[cell.strip('"') for cell in line.split(delimiter)] for line in lines]
    return rows


def _delimiter(lines: list[str]) -> str:
    """The first candidate that cuts nearly as many lines to one width as any does."""
    lines = [line for line in lines if line.strip()]
    agreeing = {}
    for candidate in ("\t", ";", "|", ",", " ", "  "):
        try:
            widths = Counter(len(row) for row in _split(lines, candidate) if len(row) > 1)
        except csv.Error:
            continue
        agreeing[candidate] = max(widths.values(), default=0)
    is_aligned = re.search(r"\S {2,}\S", "".join(lines[-3:]))
    if is_aligned and agreeing.get("  ", 0) > agreeing.get(" ", 0):
        del agreeing[" "]  # aligned columns whose headings hold spaces
    if agreeing.get("|", 0) < agreeing.get(",", 0):
        agreeing.pop("|", None)  # bars inside symbols, which the header lacks
    most = max(agreeing.values(), default=0)
    return next((name for name, count in agreeing.items() if count >= _ENOUGH_LINES * most), ",")


def _from_workbook(content: bytes, wanted: str | None) -> list[Sheet]:
    try:
        if content.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                require_size(sum(part.file_size for part in archive.infolist()), 2 * MAX_BYTES)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise ValueError(f"no sheet {wanted!r}: there are {', '.join(book.sheet_names)}")
        sheets = []
        for name in book.sheet_names if wanted is None else [wanted]:
            sheet = book.get_sheet_by_name(name)
            _require_rows(sheet.height)
            rows = sheet.to_python(skip_empty_area=False)
            sheets.append(Sheet(name, [tuple(map(_cell, row)) for row in rows]))
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"the file is not a workbook that can be opened ({error}); unpack an archive first"
        ) from None
    return sheets


def _from_frame(frame: Any) -> Sheet:
    _require_rows(len(frame))
    counts_rows = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    is_grid = not any(isinstance(name, str | tuple) for name in frame.columns)
    index = frame.index.to_frame(index=False)
    if counts_rows and not (is_grid and 0 not in frame.index):
        index = index.iloc[:, :0]
    headings = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in frame.columns]
    rows = [[*frame.index.names[: index.shape[1]], *headings]]
    if is_grid and list(frame.columns) == list(range(frame.shape[1])):
        rows = []  # read without a header, which is then among the rows
    columns = [part.iloc[:, j].tolist() for part in (index, frame) for j in range(part.shape[1])]
    return Sheet("", [tuple(map(_cell, row)) for row in (*rows, *zip(*columns, strict=True))])


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return value
    if isinstance(value, float) or (isinstance(value, numbers.Real) and type(value) is not bool):
        return float(value) if value == value else ""
    if isinstance(value, datetime.timedelta):
        return f"{value / datetime.timedelta(days=1)}d"
    return "" if value is None else str(value)
