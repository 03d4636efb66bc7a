"""Rows written out in each format that can be read."""

import datetime
import io
import json
import re
import struct
import tarfile
import zipfile

import openpyxl
import pyarrow
import pyarrow.parquet
from market_samples import TODAY, rows_of

import jaxsv as sv

LINE = f"{TODAY}|{{q.expiry}}|{{q.strike}}|{{q.word}}|{{q.bid}}|{{q.ask}}"
HEADER = "date|expiry|strike|type|bid|ask"
ROWS = rows_of(HEADER, LINE)


def read_bytes(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return sv.read_surface(io.BytesIO(content), **options)


def typed(cell):
    return float(cell) if isinstance(cell, str) and re.fullmatch(r"[\d.]+", cell) else cell


def records(rows):
    return [dict(zip(rows[0], map(typed, row), strict=True)) for row in rows[1:]]


def as_json(rows):
    return json.dumps(records(rows)).encode()


def as_zip(members, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, method)
    return content.getvalue()


def as_tar(members):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for name, member in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(member)
            archive.addfile(entry, io.BytesIO(member))
    return content.getvalue()


def as_parquet(table, **options):
    table = pyarrow.Table.from_pylist(records(table)) if isinstance(table, list) else table
    content = io.BytesIO()
    pyarrow.parquet.write_table(table, content, **options)
    return content.getvalue()


def as_xlsx(sheets, hidden=(), cells=None):
    """`cells` are put on every sheet, each as a value and its format."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    book.properties.created = datetime.datetime(2024, 3, 13)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(list(map(typed, row)))
        for place, (value, style) in (cells or {}).items():
            sheet[place], sheet[place].number_format = value, style
    book.save(content)
    return content.getvalue()


def parts_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def as_ods(rows, down=1, across=1):
    """Each row is repeated `down` times, and each cell `across` times."""
    cell = (
        f'<table:table-cell table:number-columns-repeated="{across}" office:value-type="string">'
        "<text:p>{}</text:p></table:table-cell>"
    )
    row = f'<table:table-row table:number-rows-repeated="{down}">{{}}</table:table-row>'
    body = "".join(row.format("".join(map(cell.format, cells))) for cells in rows)
    return as_zip(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f'<office:spreadsheet><table:table table:name="a">{body}</table:table>'
            "</office:spreadsheet>",
        }
    )


def understated(content, size=100):
    """A zip whose directory says that no member is larger than `size`."""
    content = bytearray(content)
    for entry in re.finditer(b"PK\x01\x02", bytes(content)):
        (stated,) = struct.unpack_from("<I", content, entry.start() + 24)
        struct.pack_into("<I", content, entry.start() + 24, min(stated, size))
    return bytes(content)
