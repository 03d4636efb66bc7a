"""Each parser of ours gives a sound result or a ValueError with a message, whatever it is fed.

Inputs are seeded mutations of small files. JAXSV_FUZZ=100 runs a hundred times as many. A pattern
that backtracks without bound would not finish the long runs of one character among them.
"""

import bz2
import gzip
import io
import json
import lzma
import math
import os
import random
import traceback
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from file_samples import (
    HEADER,
    LINE,
    as_json,
    as_ods,
    as_parquet,
    as_tar,
    as_xlsx,
    as_zip,
    parts_of,
    read_bytes,
    records,
)
from market_samples import PAIRS, QUOTES, SPOT, TODAY, as_text, rows_of, sides_of

import jaxsv as sv
from jaxsv.io.dividends import read_dividends
from jaxsv.io.quotes.formats.sheet import LONGEST_CELL
from jaxsv.io.quotes.text import cells, dates, headings, labels, symbols

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::jaxsv.io.quotes.request.QuoteWarning"),
]

SCALE = int(os.environ.get("JAXSV_FUZZ", "1"))
BAR = "|"
CELLS = [
    *"1,234.5|1.234,5|(3)|-2.5%|$7|1e5|12.5s|3M|1Y6M|30 days|call|P|ATM|#N/A|认购|90%".split(BAR),
    *"2024-03-13|13.03.2024|3/13/24 16:00|Mar15'24|20240315|45364|1710288000|Jun 24".split(BAR),
    *"SPX240621C04000000|BTC-21JUN24-60000-C|SPX 06/21/24 C4000|(SPX1119B1300-E)".split(BAR),
    *"Call bid|pAskPx|impliedVolatility|K/S|Fälligkeit|Spot|rate|DTE|forward|discount".split(BAR),
]
ODD = [
    *"|0|-1|1e308|1e-320|1e999|nan|inf|0001-01-01|9999-12-31|99999Y|²|٣|İ|ſ|\0|\ud800".split(BAR),
    *"\"',;\t\n .-/:%([{}]\\",
]
VALUES = [None, True, 0, -1, 1e308, math.nan, math.inf, 10**400, "", "x", [], {}, [[]], [1, [2]]]
LIST = rows_of(HEADER, LINE, QUOTES[:26])
LAYOUTS = [
    LIST,
    [
        ["Spot", str(SPOT), "Date", str(TODAY)],
        *sides_of(
            "Expiry|Bid|Ask|Strike|Bid|Ask",
            "{c.expiry}|{c.bid}|{c.ask}|{c.strike}|{p.bid}|{p.ask}",
            PAIRS[:13],
        ),
    ],
    rows_of("date|symbol|iv|spot|rate", f"{TODAY}|{{q.occ}}|{{q.vol}}|{SPOT}|0.04", QUOTES[:8]),
    [["Tenor", "Forward", "90%", "110%"], ["3M", "101", "23", "18"], ["1Y", "104", "24", "19"]],
]
TEXT = as_text(LIST).encode()


def mutated_text(text, chance):
    for _ in range(chance.randint(1, 3)):
        start = chance.randint(0, len(text))
        end = start + chance.choice([0, 0, 1, 3])
        run = text[start : start + chance.randint(1, 2)] * chance.choice([2, 20, LONGEST_CELL // 2])
        text = text[:start] + chance.choice([chance.choice(ODD + CELLS), run, ""]) + text[end:]
    return text


def mutated_bytes(content, chance):
    content = bytearray(content)
    for _ in range(chance.randint(1, 3)):
        start = chance.randrange(len(content))
        content[start : start + 1] = chance.choice([b"\0", b"\xff", chance.randbytes(1)])
    return bytes(content[: chance.choice([None, None, None, start])])


def mutated_rows(rows, chance):
    rows = [list(row) for row in rows]
    for _ in range(chance.randint(1, 4)):
        i = chance.randrange(len(rows))
        j = chance.randrange(len(rows[i]))
        new = chance.choice([*chance.sample(ODD + CELLS, 2), mutated_text(rows[i][j], chance)])
        for row in chance.choice([[rows[i]], [rows[i]], rows[1:]]):  # a cell, or its whole column
            row[j : j + 1] = [new]
    return rows[: chance.choice([None, None, i + 1])]


def mutated_tree(tree, chance):
    if not tree or not isinstance(tree, dict | list) or chance.random() < 0.15:
        return chance.choice([*VALUES, chance.choice(CELLS), [tree], {"data": tree}, [tree, tree]])
    tree = tree.copy()
    key = chance.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
    if chance.random() < 0.1:
        del tree[key]
    else:
        tree[key] = mutated_tree(tree[key], chance)
    return tree


def fuzz(count, make, check):
    """The share of inputs accepted. With all or none, the mutations would test little."""
    chance, accepted = random.Random(SCALE), 0
    for _ in range(count * SCALE):
        given = make(chance)
        try:
            check(given)
            accepted += 1
        except BaseException as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = Path(sv.__file__).parent in Path(last.filename).parents
            is_meant = isinstance(error, ValueError) and is_ours and last.line.startswith("raise")
            if not is_meant or not 0 < len(str(error)) < 5 * LONGEST_CELL:
                error.add_note(f"from {given!r:.5000}")
                raise
    return accepted / (count * SCALE)


def check_surface(content):
    surface = read_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
    assert len(surface) > 0
    for values in (surface.strike, surface.maturity, surface.vol, surface.forward):
        assert np.all(np.isfinite(values)) and np.all(np.asarray(values) > 0)


def test_cells_dates_symbols_and_headings():
    def check(cell):
        assert all(isinstance(cells.number(cell, mark), float) for mark in (None, ".", ","))
        assert not cells.tenor(cell) < 0 and cells.sign(cell) in (-1, 0, 1)
        for day in (dates.read_date(cell) or ())[:2]:
            assert math.isnan(day) or dates.iso(day)
        assert not symbols.read_symbol(cell)[3] < 0
        assert isinstance(headings.meaning(cell).role, str | None)
        assert labels.is_label(cell) or not labels.is_time(labels.label(cell))

    assert fuzz(2000, lambda c: mutated_text(c.choice(CELLS), c)[:LONGEST_CELL], check) == 1


@pytest.mark.parametrize("rows", LAYOUTS, ids=["list", "sides", "symbols", "grid"])
def test_text(rows):
    def make(chance):
        delimiter = chance.choice([",", ";", "\t", " ", "  "])
        text = "\n".join(map(delimiter.join, mutated_rows(rows, chance)))
        return chance.choice([text, text, mutated_text(text, chance)])

    assert 0 < fuzz(60, make, check_surface) < 1


def test_json():
    columns = {name: list(column) for name, *column in zip(*LIST, strict=True)}
    trees = [records(LIST), LIST, columns, {"spot": SPOT, "data": [{"calls": records(LIST)}]}]
    trees.append({"columns": LIST[0], "index": LIST[1:], "data": LIST[1:]})

    def make(chance):
        text = json.dumps(mutated_tree(chance.choice(trees), chance))
        return chance.choice([text, text, mutated_text(text, chance)])

    assert 0 < fuzz(120, make, check_surface) < 1


def test_archives():
    packed = [gzip.compress(TEXT, mtime=0), bz2.compress(TEXT), lzma.compress(TEXT)]
    methods = (zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
    packed += [as_zip({"a": TEXT[:60], "b/c": as_json(LIST)}, method) for method in methods]
    packed.append(as_tar({"é" * 60: TEXT}).rstrip(b"\0") + bytes(512))
    assert 0 < fuzz(400, lambda c: mutated_bytes(c.choice(packed), c), check_surface) < 1


def test_workbooks():
    books = [parts_of(as_xlsx({"a": LIST})), parts_of(as_ods(LIST))]

    def make(chance):
        parts = chance.choice(books)
        name = chance.choice([name for name in parts if "docProps" not in name])
        part = mutated_text(parts[name].decode(), chance).encode(errors="replace")
        return as_zip(parts | {name: part})

    assert 0 < fuzz(12, make, check_surface) < 1


def test_parquet():
    content = as_parquet(LIST, compression="none")
    assert fuzz(3, lambda chance: mutated_bytes(content, chance), check_surface) < 1


def test_dividends():
    rows = [["time", "amount"], ["0.25", "1.5"], ["6M", "1.5"], ["1", "2"]]

    def check(text):
        cash = read_dividends(io.StringIO(text))
        assert np.all(np.diff(cash.times) > 0) and np.all(np.isfinite(cash.amounts))

    assert 0 < fuzz(300, lambda c: "\n".join(map(",".join, mutated_rows(rows, c))), check) < 1


def test_saved_models(tmp_path):
    path = tmp_path / "model.json"
    market = sv.Market(100, sv.Curve([1, 2], [0.01, 0.02]), cash_dividends=sv.Dividends([1], [2]))
    trees = [json.loads((Path(__file__).parent / "fixtures/heston-v1.json").read_text())]
    for model in (sv.Heston(0.04, 2, 0.05, 0.6, -0.7), sv.RoughBergomi(0.04, 1.9, 0.07, -0.9)):
        sv.save(path, model, market)
        trees.append(json.loads(path.read_text()))

    def check(text):
        path.write_text(text, errors="replace")
        assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(sv.load(path)))

    def make(chance):
        tree = chance.choice(trees)
        texts = json.dumps(mutated_tree(tree, chance)), mutated_text(json.dumps(tree), chance)
        return chance.choice(texts)

    assert 0 < fuzz(400, make, check) < 1
