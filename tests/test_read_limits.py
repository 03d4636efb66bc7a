"""A file past a limit is refused in one line, before it has taken the memory."""

import bz2
import gzip
import json
import lzma
import sys
import tracemalloc
import zipfile

import numpy as np
import pyarrow
import pytest
from file_samples import (
    ROWS,
    as_json,
    as_ods,
    as_parquet,
    as_xlsx,
    as_zip,
    parts_of,
    read_bytes,
    understated,
)
from market_samples import as_text, assert_true_market

import jaxsv as sv
from jaxsv.io.quotes.formats import budget, isolation
from jaxsv.io.quotes.layout import sheets

MB = 2**20
SHEET = "xl/worksheets/sheet1.xml"
CSV = as_text(ROWS)
capped = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the caps")


def padded_workbook(size):
    parts = parts_of(as_xlsx({"a": ROWS}))
    return as_zip(parts | {SHEET: parts[SHEET] + b" " * size})


def repeated_text(length, count):
    column = pyarrow.DictionaryArray.from_arrays(np.zeros(count, "int32"), ["x" * length])
    return as_parquet(pyarrow.table({"a": column}), store_schema=False)


SWOLLEN = {
    "gzip": lambda: gzip.compress(bytes(MB)) * 100,
    "bzip2": lambda: bz2.compress(bytes(MB)) * 100,
    "xz": lambda: lzma.compress(bytes(MB), preset=0) * 100,
    "zip": lambda: as_zip({"a": bytes(20 * MB)}),
    "understated zip": lambda: understated(as_zip({"a": bytes(20 * MB)})),
    "understated bzip2": lambda: understated(as_zip({"a": bytes(20 * MB)}, zipfile.ZIP_BZIP2)),
    "members together": lambda: as_zip(dict.fromkeys("abc", gzip.compress(b"\1" * (MB // 2)))),
    "workbook": lambda: padded_workbook(20 * MB),
    "understated workbook": lambda: understated(padded_workbook(20 * MB)),
    "Parquet": lambda: repeated_text(2000, 10_000),
}


@pytest.mark.parametrize("name", SWOLLEN)
def test_what_unpacks_past_the_limit_is_refused_before_it_is_held(name, monkeypatch):
    content = SWOLLEN[name]()
    monkeypatch.setattr(sheets, "MAX_BYTES", MB)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"unpacks to more than the limit of [12] MB"):
            read_bytes(content)
        assert tracemalloc.get_traced_memory()[1] < 10 * MB
    finally:
        tracemalloc.stop()


TWICE = {
    "members": lambda count: as_zip({f"q{i}.csv": CSV for i in range(count)}),
    "sheets": lambda count: as_xlsx({f"q{i}": ROWS for i in range(count)}),
    "JSON": lambda count: as_json(ROWS + ROWS[1:] * (count - 1)),
    "Parquet": lambda count: as_parquet(ROWS + ROWS[1:] * (count - 1)),
}


@pytest.mark.parametrize("name", TWICE)
@pytest.mark.parametrize("unit", ["rows", "cells"])
def test_rows_and_cells_count_over_the_whole_file(name, unit, monkeypatch):
    if unit == "rows":
        monkeypatch.setattr(sheets, "MAX_ROWS", 100)
    else:
        monkeypatch.setattr(budget, "MAX_CELLS", 1500 if name == "JSON" else 600)
    assert_true_market(read_bytes(TWICE[name](1)))
    with pytest.raises(ValueError, match=f"(?=.*limit).*{unit}"):
        read_bytes(TWICE[name](2))


def nested(depth):
    return gzip.compress(nested(depth - 1)) if depth else CSV.encode()


PAST = {
    "far cell": (lambda: as_xlsx({"a": ROWS}, cells={"XFD1048576": (1, "0")}), "stray"),
    "repeated ods": (lambda: as_ods([["1"]], 2**20, 2**14), "repeats"),
    "nested archives": (lambda: nested(5), "nested"),
    "many members": (lambda: as_zip(dict.fromkeys(map(str, range(10_001)), "")), "10,000"),
    "wide text": (lambda: "a," * 20_000, "20,001 columns"),
    "wide spaced text": (lambda: "a b\n" + "a " * 20_000, "20,000 columns"),
    "wide JSON": (lambda: json.dumps([{i: 1} for i in range(20_000)]), "columns"),
    "deep lists": (lambda: "[" * 10**5, "levels deep"),
    "deep objects": (lambda: "[" + '{"a":' * 50 + "1" + "}" * 50 + "]", "levels deep"),
}


@pytest.mark.parametrize("name", PAST)
def test_a_file_of_an_extreme_shape_is_refused(name):
    make, cause = PAST[name]
    with pytest.raises(ValueError, match=cause) as caught:
        read_bytes(make())
    assert "limit" in str(caught.value) and "\n" not in str(caught.value)


@capped
def test_a_long_text_repeated_costs_only_the_child(monkeypatch):
    monkeypatch.setattr(isolation, "_MEMORY", 128 * MB)
    assert_true_market(read_bytes(as_ods(ROWS)))
    with pytest.raises(ValueError, match=r"limit of 0\.125 GB.*repeats a long text"):
        read_bytes(as_ods([["x" * 30_000]], 10_000))


@capped
def test_a_reader_that_never_ends_is_stopped(monkeypatch):
    monkeypatch.setattr(isolation, "_SECONDS", 1)
    with pytest.raises(isolation.Exhausted, match="far longer"):
        list(isolation.isolated(sum, 0, range(10**15)))


def test_each_cell_of_a_grid_counts_as_a_quote(monkeypatch):
    monkeypatch.setattr(budget, "MAX_GRID", 4)
    grid = "Tenor,90%,110%\n3M,23,18\n1Y,24,19\n\n"
    assert len(read_bytes(grid)) == 4
    with pytest.raises(ValueError, match="grid has 6 cells"):
        read_bytes(grid + "2Y,24,19")


def test_too_little_memory_is_a_refusal(monkeypatch):
    monkeypatch.setattr(sheets.Reader, "read", lambda *_: bytes(2**62))
    with pytest.raises(ValueError, match="too little memory"):
        read_bytes(CSV)


def test_a_saved_model_that_is_deep_or_huge_is_refused(tmp_path):
    path = tmp_path / "model.json"
    sv.save(path, sv.BlackScholes(0.2), sv.Market(100))
    content = json.loads(path.read_text())
    content["market"]["rate"] = "RATE"
    curves = '{"type": "Curve", "times": [1], "rates": ' * 600 + "[0]" + "}" * 600
    path.write_text(json.dumps(content).replace('"RATE"', curves))
    with pytest.raises(ValueError, match="more than 16 levels"):
        sv.load(path)
    with path.open("wb") as file:
        file.truncate(17 * MB)
    with pytest.raises(ValueError, match="limit of 16 MB"):
        sv.load(path)
