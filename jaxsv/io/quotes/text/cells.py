"""Numbers, tenors and kinds of option, as people write them in a cell."""

import functools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxsv.io.quotes.request import option
from jaxsv.io.quotes.text.chinese import in_english, with_tenor_letters
from jaxsv.times import DAYS_A_YEAR

# Text, or a number that a workbook or a DataFrame has already typed.
Cell: TypeAlias = str | float
Row: TypeAlias = Sequence[Cell]

YEARS_IN = {"years": 1.0, "months": 1 / 12, "weeks": 7 / DAYS_A_YEAR, "days": 1 / DAYS_A_YEAR}

_DECORATION = re.compile(r"""[\s'’"=$€£¥₹%*]|USD|EUR|GBP|CHF|JPY|INR|BTC|ETH""")
# Brokers mark a close with a leading C, and a settlement with a trailing s.
_NUMBER = re.compile(r"[cC]?([-+]?[\d.,]*\d[.,]?(?:[eE][-+]?\d+)?)[sCP]?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d\d)*(?:\{mark}\d{{3}})+") for mark in ".,"
}
_OTHER_MARK = {".": ",", ",": "."}
_TENOR_UNITS = {
    "years": "y yr yrs year years j jahr jahre a an ans",
    "months": "m mo mos mth mths month months monat monate mois",
    "weeks": "w wk wks week weeks woche wochen semaine semaines",
    "days": "d dte day days t tag tage jour jours",
}
_YEARS_IN_WORD = {w: YEARS_IN[unit] for unit, words in _TENOR_UNITS.items() for w in words.split()}
_SIGNS = dict.fromkeys(["c", "call", "calls", "ce", "ca", "kauf", "achat", "compra"], 1.0)
_SIGNS |= dict.fromkeys(["p", "put", "puts", "pe", "pa", "verkauf", "vente", "venta"], -1.0)

# The cells that vote on a column's decimal mark. It is a large sample, since few may show it.
_DECIMAL_SAMPLE = 500
# No price is this large, and Interactive Brokers writes the largest float for a missing value.
_LARGEST_NUMBER = 1e15
# The cells, and the characters of each, that an error of one line has room for.
_SHOWN_CELLS, _SHOWN_LETTERS = 8, 48


def text(cell: Cell) -> str:
    """A cell as trimmed text, with typographic forms made plain."""
    if not isinstance(cell, str):
        return f"{cell:.0f}" if cell.is_integer() else repr(cell)
    if not cell.isascii():
        cell = re.sub("[−–‐]", "-", unicodedata.normalize("NFKC", cell))
        cell = re.sub("[\u200b-\u200f]", "", cell)
    return cell.strip().removeprefix("=").strip("\"' ")


def folded(cell: Cell) -> str:
    """A cell's text without its accents."""
    letters = unicodedata.normalize("NFKD", text(cell))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def listed(cells: Iterable[Cell], most: int = _SHOWN_CELLS) -> str:
    """The first few cells or names, for a message that stays short however many they are."""
    cells = list(cells)
    shown = ", ".join(repr(text(cell)[:_SHOWN_LETTERS]) for cell in cells[:most])
    return shown + (f" and {len(cells) - most:,} more" if len(cells) > most else "")


def each(parse: Callable[[Cell], Any], cells: Sequence[Cell]) -> list[Any]:
    """`parse` of every cell, worked out once for each distinct one."""
    known = {cell: parse(cell) for cell in dict.fromkeys(cells)}
    return [known[cell] for cell in cells]


def _digits(cell: str) -> str | None:
    bare = _DECORATION.sub("", text(cell))
    if bare.startswith("(") and bare.endswith(")"):
        bare = "-" + bare[1:-1]
    match = _NUMBER.fullmatch(bare)
    return match[1] if match else None


def _read(digits: str, decimal: str) -> float:
    whole, _, fraction = digits.partition(decimal)
    group = _OTHER_MARK[decimal]
    if group in whole and not _GROUPED[group].fullmatch(whole):
        return math.nan
    try:
        return float(whole.replace(group, "") + (f".{fraction}" if fraction else ""))
    except ValueError:
        return math.nan


def number(cell: Cell, decimal: str | None = None) -> float:
    """The number in a cell, or NaN. With no decimal mark given, a point is tried first."""
    if not isinstance(cell, str):
        return cell
    digits = _digits(cell)
    if digits is None:
        return math.nan
    value = _read(digits, decimal or ".")
    if math.isnan(value) and decimal is None:
        value = _read(digits, ",")
    return value / 100 if "%" in cell else value


def is_number(cell: Cell) -> bool:
    return math.isfinite(number(cell))


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark that most cells prove, or None if all could be read either way."""
    votes: Counter[str] = Counter()
    for cell in cells:
        digits = _digits(cell) if isinstance(cell, str) else None
        if digits:
            readable = [mark for mark in ".," if not math.isnan(_read(digits, mark))]
            if len(readable) == 1:
                votes[readable[0]] += 1
    return votes.most_common(1)[0][0] if votes else None


def numbers(cells: Sequence[Cell], decimal: str | None, heading: str) -> np.ndarray:
    """A column of numbers. Its own cells settle its decimal mark if they can; else `decimal`."""
    sample = cells[:: max(1, len(cells) // _DECIMAL_SAMPLE)]
    decimal = decimal_mark(sample) or decimal
    if decimal is None:
        for cell in sample:
            if is_number(cell) and number(cell, ".") != number(cell, ","):
                raise ValueError(
                    f"{cell!r} under {heading!r} could hold a decimal mark or a thousands "
                    f"separator: give the decimal mark with {option('decimal', ',')}"
                )

    spelled_out = functools.cache(lambda cell: number(cell, decimal))

    def parse(cell: Cell) -> float:
        try:
            if decimal != "," or not isinstance(cell, str):
                return float(cell)
            return spelled_out(cell) if "." in cell else float(cell.replace(",", "."))
        except ValueError:
            return spelled_out(cell)

    values = np.fromiter(map(parse, cells), float, len(cells))
    values[np.abs(values) < _LARGEST_NUMBER**-2] = 0.0  # dividing by less could overflow
    return np.where(np.abs(values) < _LARGEST_NUMBER, values, np.nan)


def tenor(cell: Cell) -> float:
    """The years in a tenor such as 3M, 1Y6M or 30 days, or NaN."""
    written = with_tenor_letters(text(cell)).lower().replace(",", ".")
    if written in ("on", "o/n"):
        return YEARS_IN["days"]
    part = r"(\d{1,5}(?:\.\d+)?)[ -]?([a-z]+) ?"
    if not re.fullmatch(f"(?:{part}){{1,3}}", written):
        return math.nan
    parts = re.findall(part, written)
    return sum(float(count) * _YEARS_IN_WORD.get(unit, math.nan) for count, unit in parts)


def sign(cell: Cell) -> float:
    """1 for a word that means a call, −1 for a put, and otherwise 0."""
    words = re.findall(r"[^\W_]+", in_english(text(cell)).lower())
    meant = set(words) - {"option", "options", "european", "d", "de"}
    return _SIGNS.get(meant.pop(), 0.0) if len(meant) == 1 else 0.0


def sign_named(line: str) -> float:
    """The sign of the one kind of option that a title speaks of, or 0."""
    line = in_english(line).lower()
    calls, puts = (re.search(f"(?<![a-z]){kind}s?(?![a-z])", line) for kind in ("call", "put"))
    return float(bool(calls)) - float(bool(puts))
