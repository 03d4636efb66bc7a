"""From a table's cells to a chain of numbers in the library's units."""

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.maturities import read_maturities
from jaxsv.io.quotes.chain.underlyings import mark_other_underlyings
from jaxsv.io.quotes.layout.search import Document
from jaxsv.io.quotes.layout.table import FIRST_CELLS, Column, Table, height
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import each, listed, number, numbers, sign, text
from jaxsv.io.quotes.text.headings import MARKET, QUOTES, VOLS, meaning

# Above these a typical value is in percent: no market has vols of 300 % or rates of 25 %.
_LARGEST_DECIMAL = {"vol": 3.0, "rate": 0.25, "dividend": 0.25}
_SHOWN = ("strike", "expiry", "maturity", "date", "forward", "rate")
_OTHERS = {"other_underlying": "other underlying", "other_day": "other date"}
_OTHERS |= {"other_time": "other time"}

# From this share of that bound a value could be either: the heading decides, and a note says so.
_DOUBTFUL_SHARE = 0.4
# A larger number beside "rate" or "dividend" in a title is no rate, even in percent.
_LARGEST_TITLE_RATE = 30
# No option runs this many years, so the unit or the century is wrong.
_LONGEST_MATURITY = 100
# Unknown words on more than this share of the rows are the other kind of option, and no slips.
_OTHER_KIND = 0.25
# No spot moves by this factor while one file is written.
_SPOT_RANGE = 1.1
# An unlabelled price is believed to be the spot only within this factor of the strikes' range.
_SPOT_MARGIN = 1.25
# A known spot within this factor of their range shows that the numbers are strikes.
_STRIKE_MARGIN = 1.5
# A median strike within a factor of two of a thousand spots is in thousandths.
_LOWEST_THOUSANDTHS, _HIGHEST_THOUSANDTHS = 500, 2000
# A log moneyness or a median ratio above these would be 20 or 5 forwards, so it is in percent.
_LARGEST_LOG, _LARGEST_RATIO = 3, 5
# Unlabelled numbers are moneyness only within these multiples of the money: a generous grid.
_LOWEST_MONEYNESS, _HIGHEST_MONEYNESS = 0.1, 4
# Keeps exp from overflowing on numbers that were wrongly declared to be logs.
_LOG_LIMIT = 50


def read_chain(document: Document, name: str, request: Request) -> Chain:
    """The quotes of one underlying on one day, sorted, each with a strike and a maturity."""
    table = document.table
    chain = Chain(height(table))
    for role in ("strike", "moneyness", "grid", *QUOTES, *MARKET[1:]):
        if role in table:
            chain[role] = numbers(table[role].cells, document.decimal, table[role].heading)
    for role in ("rate", "dividend"):
        if role not in table and abs(_fact(document, role)) < _LARGEST_TITLE_RATE:
            table[role] = Column("a title row", [document.facts[role]])
            chain[role] = np.full(chain.size, _fact(document, role))
    chain["row"] = np.arange(chain.size)
    chain["sign"] = _signs(table["kind"]) if "kind" in table else np.zeros(chain.size)
    if "root" in table:
        chain["series"] = np.unique(table["root"].cells, return_inverse=True)[1]
    for role in (*VOLS, "rate", "dividend"):
        if chain.has(role) and getattr(request, role, None) is None:
            unit = "vol" if role in VOLS else role
            chain[role] = chain[role] * percent_scale(chain[role], table[role], unit, request)
            typical = median(np.abs(chain[role]))
            if unit != "vol" and typical > 1:
                raise ValueError(
                    f"{table[role].heading!r} cannot be a {role} of {typical:.0%} a year: "
                    f"rename the column, or give {option(role, 'VALUE')}"
                )
    read_maturities(chain, document, name, request)
    if "grid" not in table:
        origins = (f"{role} from {table[role].heading!r}" for role in _SHOWN if role in table)
        request.note(f"Columns: {', '.join(origins)}.")
    mark_other_underlyings(chain, table, request)
    _mark_at_the_money(chain, document)
    for mark, reason in _OTHERS.items():
        chain.drop(chain[mark] == 1, reason)
    _read_strikes(chain, document, request)
    _drop_unreadable(chain, table, request)
    _check_maturities(chain, table)
    chain.sort()
    return chain


def _drop_unreadable(chain: Chain, table: Table, request: Request) -> None:
    readable = (chain["strike"] > 0) & ~np.isnan(chain["maturity"])
    unknown = readable & (chain["sign"] == 0) & chain.has("sign")
    if unread := words_in(table, chain["row"][unknown]):
        is_one_sided = abs(chain["sign"].sum()) == np.abs(chain["sign"]).sum()
        if is_one_sided and unknown.sum() > _OTHER_KIND * readable.sum() and not request.quotes:
            chain["sign"] = np.zeros(chain.size)  # as with 1 and 2, the known word was a fluke
        else:
            request.note(f"Rows of the kind {listed(unread)}, neither call nor put, are left out.")
    chain.drop(~readable | (unknown & chain.has("sign")), "unreadable")


def words_in(table: Table, rows: np.ndarray) -> list[str]:
    """The distinct words of some rows in the column that is headed as calls and puts."""
    column = table.get("kind", table.get("unknown_kind"))
    cells = {column.cells[row] for row in rows} if column else set()
    return sorted(set(map(text, cells)) - {""})


def _check_maturities(chain: Chain, table: Table) -> None:
    are_counts = "maturity" in table
    advice = f"if the quote date is wrong, give it with {option('date', 'DATE')}"
    chain.drop(chain["maturity"] <= 0, "expired", "" if are_counts else advice)
    longest = chain["maturity"].max()
    if longest > _LONGEST_MATURITY:
        advice = f"give the unit with {option('unit', 'maturity=days')}"
        raise ValueError(
            f"a maturity of {longest:.0f} years cannot be right: "
            + (advice if are_counts else "check the dates")
        )


def _fact(document: Document, role: str) -> float:
    cell = document.facts.get(role, np.nan)
    value = number(cell, document.decimal)
    return number(cell) if np.isnan(value) else value


def percent_scale(values: np.ndarray, column: Column, unit: str, request: Request) -> np.ndarray:
    """0.01 for each number that is in percent without a sign in its cell to say so; else 1."""
    signed = np.array([isinstance(cell, str) and "%" in cell for cell in column.cells])
    typical = median(np.abs(values[(values != 0) & ~signed]))
    said_percent = "percent" in meaning(column.heading).concepts
    guess = typical > _LARGEST_DECIMAL[unit] * (_DOUBTFUL_SHARE if said_percent else 1.0)
    in_percent = request.units[unit] == "percent" if unit in request.units else guess
    if unit not in request.units and (
        in_percent or typical > _DOUBTFUL_SHARE * _LARGEST_DECIMAL[unit]
    ):
        taken, other = ("percent", "decimal") if in_percent else ("decimals", "percent")
        request.note(
            f"{unit.capitalize()}s are taken to be in {taken}; "
            f"{option('unit', f'{unit}={other}')} says otherwise."
        )
    return np.where(signed | (not in_percent), 1.0, 0.01)


def _signs(column: Column) -> np.ndarray:
    true = meaning(column.heading).sign or 1.0  # a flag named "is_put" is set for puts
    flags = {"1": true, "true": true, "0": -true, "-1": -true, "false": -true}
    return np.array(each(lambda cell: sign(cell) or flags.get(text(cell).lower(), 0), column.cells))


def _mark_at_the_money(chain: Chain, document: Document) -> None:
    column = document.table.get("strike") or document.table["moneyness"]
    chain["at_the_money"] = np.array(each(lambda c: text(c).upper()[:3] == "ATM", column.cells))


def _read_spot(chain: Chain, document: Document, strikes: np.ndarray, request: Request) -> float:
    if request.spot is not None:
        return request.spot
    spot, origin = _fact(document, "spot"), "a title"
    if np.any(chain["spot"] > 0):
        nearest = chain["maturity"] <= np.fmin.reduce(chain["maturity"][chain["spot"] > 0])
        spot = median(chain["spot"][nearest & (chain["spot"] > 0)])
        origin = f"the column {document.table['spot'].heading!r}"
        low, high = np.percentile(chain["spot"][nearest & (chain["spot"] > 0)], [10, 90])
        if high > _SPOT_RANGE * low:
            request.warn(
                f"The spot runs from {low:g} to {high:g} within one expiry. If the file mixes "
                f"underlyings, name their column with {option('column', 'underlying=HEADING')}."
            )
    elif not spot > 0:
        spot = _fact(document, "level")
        if (
            strikes.size
            and not 1 / _SPOT_MARGIN * strikes.min() < spot < _SPOT_MARGIN * strikes.max()
        ):
            return np.nan
    if spot > 0:
        request.note(f"The spot, {spot:.10g}, is from {origin}.")
    return spot if spot > 0 else np.nan


def _read_strikes(chain: Chain, document: Document, request: Request) -> None:
    """Set the strikes in the currency, and the "level" that holds the spot if there is one."""
    role = "strike" if "strike" in document.table else "moneyness"
    column, values = document.table[role], chain[role]
    known = values[np.isfinite(values)]
    if not known.size:
        raise ValueError(f"there are no numbers under {column.heading!r}")
    signed = any("%" in str(cell) for cell in column.cells[:FIRST_CELLS])
    is_relative = role == "moneyness" or signed
    spot = _read_spot(chain, document, known[: 0 if is_relative else None], request)
    if not chain.has("forward") and "forward" in document.facts and np.ptp(chain["maturity"]) == 0:
        chain["forward"] = np.full(chain.size, _fact(document, "forward"))
    level = spot if spot > 0 else median(chain["forward"])
    unit = request.units.get("strike") or _strike_unit(known, column, is_relative, level)
    if unit == "percent" and signed:
        unit = "ratio"
    if unit in ("absolute", "thousandths"):
        strikes = values / (1000 if unit == "thousandths" else 1)
        chain["strike"] = np.where(chain["at_the_money"], level, strikes)
        if unit == "thousandths":
            request.note("Strikes are taken to be in thousandths.")
        elif (
            not column.heading and 100 in known and level != 100 and not request.units.get("strike")
        ):
            request.note(
                "The grid's labels are taken to be strikes; "
                f"{option('unit', 'strike=percent')} reads them as moneyness."
            )
    else:
        if unit == "log":
            ratio = np.exp(values.clip(-_LOG_LIMIT, _LOG_LIMIT))
        else:
            ratio = values / (100 if unit == "percent" else 1)
        ratio = ratio + (unit != "log" and known.min() <= 0)  # −10 % lies below the money
        if not level > 0:
            spot = 100.0
            request.note("The file has no spot, so it is set to 100.")
        of_forward = "forward" in meaning(column.heading).concepts or unit == "log" or not spot > 0
        chain["strike"] = np.where(chain["at_the_money"], 1.0, ratio) * (1 if of_forward else spot)
        chain["of_forward"] = np.full(chain.size, of_forward)
        request.note(
            f"Strikes are taken to be relative to the {'forward' if of_forward else 'spot'}; "
            f"{option('unit', 'strike=absolute')} takes them as they are."
        )
    chain["level"] = np.full(chain.size, spot)


def _strike_unit(values: np.ndarray, column: Column, is_relative: bool, level: float) -> str:
    low, middle, high = values.min(), np.median(values), values.max()
    if "log" in meaning(column.heading).concepts:
        return "log"
    if low < 0 and (is_relative or not column.heading):
        if high > _LARGEST_LOG:
            return "percent"
        return "ratio" if "%" in str(column.cells[0]) else "log"
    if is_relative:
        return "percent" if middle > _LARGEST_RATIO else "ratio"
    if level > 0 and low / _STRIKE_MARGIN < level < high * _STRIKE_MARGIN:
        # Under no heading, round numbers about 100 are moneyness even if the spot lies near.
        return (
            "absolute" if column.heading or low <= level <= high or 100 not in values else "percent"
        )
    if level > 0 and _LOWEST_THOUSANDTHS < middle / level < _HIGHEST_THOUSANDTHS:
        return "thousandths"
    if level > 0 or not column.heading:
        for unit, centre in (("percent", 100), ("ratio", 1)):
            lowest, highest = _LOWEST_MONEYNESS * centre, _HIGHEST_MONEYNESS * centre
            if lowest <= low < centre < high <= highest and (level > 0 or centre in values):
                return unit
    return "absolute"
