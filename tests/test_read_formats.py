"""Archives, JSON, Parquet and workbooks give the surface that plain text does."""

import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest
from file_samples import (
    HEADER,
    LINE,
    ROWS,
    as_json,
    as_ods,
    as_parquet,
    as_tar,
    as_xlsx,
    as_zip,
    read_bytes,
    records,
)
from market_samples import (
    CALLS,
    EXPIRIES,
    PAIRS,
    QUOTES,
    SPOT,
    STRIKES,
    TENORS,
    TODAY,
    as_text,
    assert_true_market,
    rows_of,
    true_vol,
)

import jaxsv as sv
from jaxsv.io.quotes.formats import delimited
from jaxsv.io.quotes.layout.sheets import read_sheets
from jaxsv.io.quotes.request import Request

CSV = as_text(ROWS).encode()
FRAME = pd.DataFrame(records(ROWS))
BARE = records(rows_of("expiry|strike|type|bid|ask", LINE.partition("|")[2]))
LITTER = {"__MACOSX/._q.csv": CSV + b"\0", ".DS_Store": b"\0\1", "q/": b"", "~$q.xlsx": b"PK\3\4"}


def part(keep, header=HEADER, line=LINE):
    return as_text(rows_of(header, line, list(filter(keep, QUOTES))))


def prices(quote):
    return {"bid": quote.bid, "ask": quote.ask}


def side(expiry, kind):
    return [{"strike": q.strike, **prices(q)} for q in QUOTES if q[::2] == (expiry, kind)]


def parquet_of_types():
    frame = FRAME.astype({"type": "category", "strike": "float32"})
    frame["expiry"] = pd.to_datetime(frame["expiry"]).astype("datetime64[ns]")
    frame["date"], frame["sizes"] = TODAY, [[1, 2]] * len(frame)
    return as_parquet(pyarrow.Table.from_pandas(frame), row_group_size=10)


WAYS = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: as_zip({"q.csv": CSV}),
    "zip by bzip2": lambda: as_zip({"q.csv": CSV}, zipfile.ZIP_BZIP2),
    "zip by LZMA": lambda: as_zip({"q.csv": CSV}, zipfile.ZIP_LZMA),
    "zip with litter": lambda: as_zip(LITTER | {"q/q.csv": CSV}),
    "zip with others": lambda: as_zip(
        {"README": "Spot 7\n", "a.pdf": "%PDF", "d.csv": "time,dividend\n0.5,0.9", "q": CSV}
    ),
    "tar.gz": lambda: gzip.compress(as_tar({"./q.csv": CSV, "./._q.csv": b"\0"})),
    "zipped gzip": lambda: as_zip({"q.csv.gz": gzip.compress(CSV)}),
    "zipped workbook": lambda: as_zip({"q.xlsx": as_xlsx({"a": ROWS})}),
    "a file for each kind": lambda: as_zip(
        {
            f"spx_{word}s.csv": part(
                lambda q, word=word: q.word == word,
                HEADER.replace("|type", ""),
                LINE.replace("|{q.word}", ""),
            )
            for word in ("call", "put")
        }
    ),
    "a file for each expiry": lambda: as_zip(
        {f"spx/{day}.csv": part(lambda q, day=day: q.expiry == day) for day in EXPIRIES}
    ),
    "ods": lambda: as_ods(ROWS),
    "records": lambda: as_json(ROWS),
    "records in UTF-16": lambda: as_json(ROWS).decode().encode("utf-16"),
    "records under a comment": lambda: b"// saved today\n" + as_json(ROWS),
    "JSON lines": lambda: "\n".join(map(json.dumps, records(ROWS))),
    "JSON rows": lambda: json.dumps(ROWS),
    "JSON columns": lambda: json.dumps(FRAME.to_dict("list")),
    "pandas' JSON": FRAME.to_json,
    "pandas' split JSON": lambda: FRAME.to_json(orient="split"),
    "pandas' table JSON": lambda: FRAME.to_json(orient="table"),
    "records under a key": lambda: json.dumps(
        {"data": {"date": str(TODAY), "bid": SPOT - 1, "ask": SPOT + 1, "options": BARE}}
    ),
    "nested sides": lambda: json.dumps(
        [
            {"date": str(TODAY), "expiry": str(c.expiry), "strike": c.strike}
            | {"call": prices(c), "put": prices(p)}
            for c, p in PAIRS
        ]
    ),
    "lists under each expiry": lambda: json.dumps(
        {
            "date": str(TODAY),
            "options": [
                {"expiry": str(day), "calls": side(day, "C"), "puts": side(day, "P")}
                for day in EXPIRIES
            ],
        }
    ),
    "Parquet": parquet_of_types,
}


@pytest.mark.parametrize("way", WAYS)
def test_each_format_gives_the_true_market(way):
    assert_true_market(read_bytes(WAYS[way]()))


@pytest.mark.parametrize("facts", [{"spot": 4001}, {"underlying": {"price": 4001}}])
def test_the_spot_may_stand_beside_the_records(facts):
    assert read_bytes(json.dumps(facts | {"quotes": records(ROWS)})).market.spot == 4001


def test_the_index_of_a_grid_in_parquet_is_its_first_column():
    grid = pd.DataFrame({str(k): [true_vol(k, t) for t in TENORS.values()] for k in STRIKES})
    content = as_parquet(pyarrow.Table.from_pandas(grid.set_axis(list(TENORS))))
    surface = read_bytes(content, spot=SPOT)
    assert_true_market(surface, len(STRIKES) * len(TENORS), forwards=False)


def test_parquet_without_pyarrow_says_what_to_install(monkeypatch):
    content = as_parquet(ROWS)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        read_bytes(content)


def vols(level, title=""):
    return title + "expiry,strike,iv\n" + "".join(f"2024-06-21,{k},{level}\n" for k in (90, 110))


APART = {
    "underlyings": {"SPX.csv": vols(0.2), "NDX.csv": vols(0.3)},
    "days": {"2024-03-12.csv": vols(0.2), "2024-03-13.csv": vols(0.3)},
    "dates or prices": {"q1.csv": vols(0.2, "Spot,99\n"), "q2.csv": vols(0.3, "Spot,101\n")},
    "decimal marks": {"q1.csv": vols(0.2).replace(",", ";").replace(".", ","), "q2.csv": vols(0.3)},
}


@pytest.mark.parametrize("cause", APART)
def test_members_that_may_not_belong_together_are_not_joined(cause):
    content, last = as_zip(APART[cause]), list(APART[cause])[-1]
    with pytest.raises(ValueError, match=f"{last}.*different {cause}.*--sheet"):
        read_bytes(content, spot=100, date=TODAY)
    for name in (last, last.removesuffix(".csv")):
        assert set(read_bytes(content, spot=100, date=TODAY, sheet=name).vol) == {0.3}
    with pytest.raises(ValueError, match=f"no sheet 'other'.*{last}"):
        read_bytes(content, sheet="other")


def test_lists_of_two_underlyings_are_not_joined():
    content = json.dumps({"SPX": records(ROWS), "NDX": records(ROWS[:3])})
    with pytest.raises(ValueError, match=r"'SPX', 'NDX'.*--sheet"):
        read_bytes(content)
    assert_true_market(read_bytes(content, sheet="SPX"))


def test_the_date_in_a_members_name_does_not_overrule_its_maturities():
    members = {"2024-06-21.csv": "days,strike,iv\n30,90,0.2\n30,110,0.2", "README": "Quotes"}
    surface = read_bytes(as_zip(members), spot=100, date=TODAY)
    np.testing.assert_allclose(surface.maturity, 30 / 365)


def locked():
    content = bytearray(as_zip({"q.csv": CSV}))
    content[content.index(b"PK\1\2") + 8] |= 1
    return bytes(content)


REFUSED = {
    "cut short": lambda: gzip.compress(CSV)[:-30],
    "checksum": lambda: as_zip({"q": CSV}, zipfile.ZIP_STORED).replace(b"3600", b"3601"),
    "password": locked,
    "archive is empty": lambda: as_zip({}),
    "no table in the archive, which holds 'a', 'b'": lambda: as_zip({"a": "%PDF", "b": "<html>"}),
    "7z.*unpack it": lambda: b"7z\xbc\xaf\x27\x1c" + bytes(30),
    "damaged JSON.*line 1": lambda: as_json(ROWS)[:-30],
    "JSON holds no table": lambda: '{"error": "no such ticker"}',
    "not Parquet": lambda: as_parquet(ROWS)[:-30],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(cause):
    with pytest.raises(ValueError, match=cause):
        read_bytes(REFUSED[cause]())


@pytest.mark.parametrize(
    ("encoding", "heading"), [("GB18030", "行权价"), ("Windows-1252", "Échéance Fälligkeit Größe")]
)
def test_text_that_is_not_unicode(encoding, heading):
    request = Request()
    (sheet,) = read_sheets(io.BytesIO(f"{heading},b\n1,2".encode(encoding)), request)
    assert sheet.rows[0][0] == heading and encoding in request.notes[0]


def test_a_hidden_sheet_is_read_only_by_name():
    stale = rows_of("date|expiry|strike|iv", f"{TODAY}|{{q.expiry}}|{{q.strike}}|0.5", CALLS)
    content = as_xlsx({"old": stale, "new": ROWS}, hidden=["old"])
    assert_true_market(surface := read_bytes(content))
    assert any("Hidden" in note and "'old'" in note for note in surface.notes)
    assert set(read_bytes(content, sheet="old", spot=SPOT).vol) == {0.5}
    with pytest.raises(ValueError, match=r"Hidden.*'old'.*--sheet"):
        read_bytes(as_xlsx({"old": stale, "cover": [["Quotes"]]}, hidden=["old"]))


@pytest.mark.parametrize("days", [2e9, -1e300])
def test_an_impossible_duration_is_a_missing_value(days):
    rows = [["a", "b", "c"], ["1", "2", "3"], ["4", "5", "6"]]
    content = as_xlsx({"a": rows}, cells={"B2": (days, "[h]:mm"), "C3": (2e9, "0.00")})
    (sheet,) = read_sheets(io.BytesIO(content), Request())
    assert sheet.rows[1:] == [(1, "", 3), (4, 5, 2e9)]


def test_a_workbook_is_read_where_no_python_can_be_started(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/absent/python")
    assert_true_market(read_bytes(as_xlsx({"a": ROWS})))


def test_a_large_text_shares_its_equal_cells(monkeypatch):
    plain = read_sheets(io.BytesIO(CSV), Request())[0].rows
    monkeypatch.setattr(delimited, "_MANY_CELLS", 0)
    monkeypatch.setattr(delimited, "_BATCH_ROWS", 7)
    rows = read_sheets(io.BytesIO(CSV), Request())[0].rows
    assert rows == plain and rows[1][0] is rows[2][0]


@pytest.mark.parametrize(
    ("headings", "encoding", "stray"),
    [
        ("剩余天数|行权价|类型|收盘价", "gbk", b""),
        ("剩餘天數|履約價|買賣權|收盤價", "cp950", b""),
        ("剩余天数|行权价|类型|收盘价", "utf-8", b"\xa0"),
    ],
)
def test_chinese_text_needs_no_encoding(headings, encoding, stray):
    rows = rows_of(headings, "{q.days}|{q.strike}|{q.kind}|{q.mid}")
    assert_true_market(sv.read_surface(io.BytesIO(as_text(rows).encode(encoding) + stray)))


def test_row_numbers_under_index_are_not_the_spot():
    heading, *rows = rows_of("days|strike|type|mid", "{q.days}|{q.strike}|{q.kind}|{q.mid}")
    numbered = [["index", *heading], *([number, *row] for number, row in enumerate(rows))]
    assert_true_market(sv.read_surface(io.StringIO(as_text(numbered))))
