"""Each layout gives back the market that it was written from."""

# ruff: noqa: E501 (a vendor's header reads best on one line)

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from market_samples import (
    CALLS,
    CLEAN,
    DIVIDEND,
    EXPIRIES,
    PAIRS,
    QUOTES,
    RATE,
    SPOT,
    STRIKES,
    TENORS,
    TODAY,
    assert_true_market,
    read,
    rows_of,
    sides_of,
    true_forward,
    true_vol,
)

import jaxsv as sv

DATED = {"date": TODAY}
CARRY = {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND}


def sections(title, rows):
    """Rows of `sides_of` with a title over each expiry."""
    header, *body = rows
    blocks = (body[start : start + len(STRIKES)] for start in range(0, len(body), len(STRIKES)))
    titled = ([[title.format(day)], *block] for day, block in zip(EXPIRIES, blocks, strict=True))
    return [header, *(row for block in titled for row in block)]


def tables_by_expiry(title):
    rows = []
    for day in EXPIRIES:
        quotes = [quote for quote in QUOTES if quote.expiry == day]
        table = rows_of("Strike|Right|Bid|Ask", "{q.strike}|{q.kind}|{q.bid}|{q.ask}", quotes)
        rows += [[title.format(day)], *table, []]
    return rows


def calls_then_puts():
    rows = []
    for kind, title in (("C", "Calls"), ("P", "Puts")):
        quotes = [quote for quote in QUOTES if quote.kind == kind]
        rows += [[title], *rows_of("DTE|Strike|Mark", "{q.days}|{q.strike}|{q.mid}", quotes), []]
    return rows


def in_coins():
    header = ["instrument_name", "bid_price", "ask_price", "mark_iv", "underlying_price"]
    lines = []
    for q in QUOTES:
        worth = q.forward * np.exp(-RATE * q.years)
        name = f"ETH-{q.expiry:%d%b%y}-{q.strike}-{q.kind}".upper()
        lines.append([name, q.bid / worth, q.ask / worth, 100 * q.vol, q.forward])
    return [header, *lines]


# fmt: off
LISTS = {
    "plain": (CLEAN, {}),
    "symbols alone": (rows_of("contractSymbol|bid|ask", "{q.occ}|{q.bid}|{q.ask}"), DATED),
    "Yahoo": (rows_of(
        "contractSymbol|lastTradeDate|strike|lastPrice|bid|ask|change|volume|impliedVolatility|inTheMoney",
        "{q.occ}|2024-03-13 19:59:01+00:00|{q.strike}|1.5|{q.bid}|{q.ask}|0.1|7|0.00001|True"), {}),
    "Cboe DataShop": (rows_of(
        "underlying_symbol|quote_date|root|expiration|strike|option_type|open|close|trade_volume|"
        "bid_size_1545|bid_1545|ask_size_1545|ask_1545|underlying_bid_1545|underlying_ask_1545",
        "^SPX|2024-03-13|SPX|{q.expiry}|{q.strike}|{q.kind}|0|0|0|10|{q.bid}|12|{q.ask}|3999|4001"), {}),
    "OptionMetrics": (rows_of(
        "secid|date|exdate|last_date|cp_flag|strike_price|best_bid|best_offer|volume|exercise_style",
        "108105|20240313|{q.expiry:%Y%m%d}|20240301|{q.kind}|{q.strike}000|{q.bid}|{q.ask}|0|E"), {}),
    "Interactive Brokers": (rows_of(
        "symbol|lastTradeDateOrContractMonth|strike|right|bid|bidSize|ask|askSize|undPrice",
        "SPX|{q.expiry:%Y%m%d}|{q.strike}|{q.kind}|{q.bid}|3|{q.ask}|4|4000"), DATED),
    "a watch list": (rows_of(
        "Financial Instrument|Bid|Ask", "SPX {q.expiry:%b%d'%y} {q.strike} {q.word}|{q.bid}|{q.ask}"), DATED),
    "Bloomberg tickers": (rows_of(
        "Ticker|PX_BID|PX_ASK|PX_LAST|OPT_UNDL_PX",
        "SPX US {q.expiry:%m/%d/%y} {q.kind}{q.strike} Index|{q.bid}|{q.ask}|#N/A N/A|4000"), DATED),
    "thinkorswim symbols": (rows_of("Symbol|Mark", ".SPX{q.expiry:%y%m%d}{q.kind}{q.strike}|{q.mid}"), DATED),
    "Barchart": ([*rows_of(
        "Symbol|Price~|Type|Strike|Exp Date|DTE|Bid|Midpoint|Ask|Last|Volume|Open Int|Moneyness|IV|Time",
        "$SPX|4,000.00|{q.word}|{q.strike:,.2f}|{q.expiry:%m/%d/%y}|{q.days}|{q.bid}|{q.mid}|{q.ask}|0|5|N/A|+1.5%|{q.vol:.2%}|15:59 ET"),
        ["Downloaded from Barchart.com as of 03-13-2024 04:10pm CDT"]], {}),
    "NSE bhavcopy": (rows_of(
        "INSTRUMENT|SYMBOL|EXPIRY_DT|STRIKE_PR|OPTION_TYP|OPEN|HIGH|LOW|CLOSE|SETTLE_PR|OPEN_INT|TIMESTAMP",
        "OPTIDX|NIFTY|{q.expiry:%d-%b-%Y}|{q.strike}|{q.kind}E|0|0|0|9|{q.mid}|50|13-MAR-2024"), {}),
    "ISO tags": (rows_of(
        "TradDt|TckrSymb|XpryDt|StrkPric|OptnTp|ClsPric|PrvsClsgPric|UndrlygPric",
        "2024-03-13|NIFTY|{q.expiry}|{q.strike}|{q.kind}E|{q.mid}|3|4000"), {}),
    "Eurex": (rows_of(
        "Product|Contract month|Call/Put|Strike price|Daily settlem. price|Traded contracts",
        "OESX|{q.expiry:%Y%m}|{q.kind}|{q.strike}|{q.mid}|12"), DATED),
    "German": (rows_of(
        "Handelstag|Fälligkeit|Basispreis|Art|Geld|Brief|Geld Vol.|Kurs Basiswert",
        "13.03.2024|{q.expiry:%d.%m.%Y}|{q.strike}|{q.word}|{q.bid}|{q.ask}|100|4000"), {}),
    "French": (rows_of(
        "Date|Échéance|Prix d'exercice|Sens|Achat|Vente|Cours du sous-jacent",
        "13/03/2024|{q.expiry:%d/%m/%Y}|{q.strike}|{q.word}|{q.bid}|{q.ask}|4000"), {}),
    "a flag for calls": ([["T", "K", "is_call", "price"],
        *([q.years, q.strike, q.kind == "C", q.mid] for q in QUOTES)], {}),
    "Excel serial dates": ([["Expiry", "Strike", "CP", "Premium"],
        *([(q.expiry - datetime.date(1899, 12, 30)).days, q.strike, q.kind, q.mid] for q in QUOTES)], DATED),
    "Unix times": ([["expiration", "strike", "side", "mid"],
        *([(q.expiry - datetime.date(1970, 1, 1)).days * 86400_000, q.strike, q.word, q.mid] for q in QUOTES)], DATED),
    "a venue named C": (rows_of("days|strike|venue|side|mid", "{q.days}|{q.strike}|C|{q.word}|{q.mid}"), {}),
    "business days beside dates": (rows_of("expiry|dte|strike|iv", "{q.expiry}|20|{q.strike}|{q.vol}", CALLS), DATED | CARRY),
    "the underlying's price as Price": (rows_of("T|Strike|Price|IV|Type|F", "{q.years}|{q.strike}|4000|{q.vol}|{q.kind}|{q.forward}"), {}),
    "a comment": ([["# spot=4000 r=0.04 q=0.015 date=2024-03-13"], *rows_of("expiry|K|iv", "{q.expiry}|{q.strike}|{q.vol}", CALLS)], {}),
    "unheaded row numbers": ("Expiry(d) K iv\n" + "\n".join(f"{i} {q.days} {q.strike} {q.vol}" for i, q in enumerate(CALLS, 1)), CARRY),
    "suffixes": (sides_of("Days|bid_x|ask_x|Strike|bid_y|ask_y", "{c.days}|{c.bid}|{c.ask}|{c.strike}|{p.bid}|{p.ask}"), {}),
    "kinds under quotes": ([["", "", "bid", "", "ask", ""], *sides_of(
        "days|strike|call|put|call|put", "{c.days}|{c.strike}|{c.bid}|{p.bid}|{c.ask}|{p.ask}")], {}),
    "prices in coins": (in_coins(), DATED),
    "calls, then puts": (calls_then_puts(), {}),
    "a table an expiry": (tables_by_expiry("Expiry: {}"), DATED),
    "a table under each date": (tables_by_expiry("{:%B %d, %Y}"), DATED),
    "calls alone": (rows_of("days|strike|price", "{q.days}|{q.strike}|{q.mid}", CALLS), CARRY),
    "puts alone": (rows_of("days|strike|bid|ask", "{q.days}|{q.strike}|{q.bid}|{q.ask}", QUOTES[1::2]), CARRY),
    "vols": (rows_of("T|K|sigma|F", "{q.years}|{q.strike}|{q.vol}|{q.forward}", CALLS), {}),
    "vols and a market": (rows_of(
        "ttm|strike|Vol|S0|r|q", "{q.years}|{q.strike}|{q.vol:.4%}|4000|4.0|1.5", CALLS), {}),
    "vols as bid and ask": ([["Maturity (days)", "Strike", "Bid", "Ask", "Fwd"],
        *([q.days, q.strike, 100 * q.vol - 0.2, 100 * q.vol + 0.2, q.forward] for q in CALLS)], {}),
    "vols of both kinds as bid and ask": ([["days", "strike", "type", "bid", "ask"],
        *([q.days, q.strike, q.kind, q.vol - 0.002, q.vol + 0.002] for q in QUOTES)], CARRY),
    "vols beside stale trades": (rows_of(
        "days|strike|type|last|IV", "{q.days}|{q.strike}|{q.kind}|12|{q.vol}", CALLS), CARRY),
    "moneyness": ([["Tenor", "Moneyness", "Implied Vol (%)"],
        *([f"{q.days}D", q.strike / 40, 100 * q.vol] for q in CALLS)], CARRY),
    "log moneyness": ([["tau", "log_moneyness", "iv"],
        *([q.years, np.log(q.strike / q.forward), q.vol] for q in CALLS)], CARRY),
    "Cboe, old": ([["SPX (S&P 500 INDEX)", "4000.00", "+7.24", ""], ["Mar 13 2024 @ 14:03 ET", ""],
        ["Calls", "Bid", "Ask", "Vol", "Puts", "Bid", "Ask", "Vol", ""],
        *([cell for q in pair for cell in (
            f"(SPX{q.expiry:%y%d}{chr(64 + q.expiry.month + 12 * (q.kind == 'P'))}{q.strike}-E)",
            q.bid, q.ask, 20)] for pair in PAIRS)], {}),
    "Cboe, new": ([[], ["S&P 500 INDEX", "Last: 4000.0", "Change: -4.1"],
        ["Date: March 13, 2024 at 4:15 PM EDT", "Bid: 3990", "Ask: 4010"], *sides_of(
        "Expiration Date|Calls|Last Sale|Bid|Ask|IV|Strike|Puts|Last Sale|Bid|Ask|IV",
        "{c.expiry:%a %b %d %Y}|{c.occ}|0|{c.bid}|{c.ask}|{c.vol}|{c.strike}|{p.occ}|0|{p.bid}|{p.ask}|{p.vol}")], {}),
    "mirrored": ([["", "CALLS", "", "", "", "PUTS", "", ""], *sides_of(
        "Days|Vol|Bid|Ask|Strike|Ask|Bid|Vol", "{c.days}|10|{c.bid}|{c.ask}|{c.strike}|{p.ask}|{p.bid}|7")], {}),
    "puts on the left": ([["", "Puts", "", "", "Calls", ""], *sides_of(
        "Days|Bid|Ask|Strike|Bid|Ask", "{c.days}|{p.bid}|{p.ask}|{c.strike}|{c.bid}|{c.ask}")], {}),
    "puts on the left, unlabelled": (sides_of(
        "Days|Bid|Ask|Strike|Bid|Ask", "{c.days}|{p.bid}|{p.ask}|{c.strike}|{c.bid}|{c.ask}"), {}),
    "merged headings": ([["Days", "Calls", "", "Strike", "Puts", ""], *sides_of(
        "|Bid|Ask||Bid|Ask", "{c.days}|{c.bid}|{c.ask}|{c.strike}|{p.bid}|{p.ask}")], {}),
    "calls and puts as headings": (sides_of("T|Strike|Call|Put", "{c.years}|{c.strike}|{c.mid}|{p.mid}"), {}),
    "ORATS": (sides_of(
        "ticker|stkPx|expirDate|yte|strike|cVolu|cBidPx|cValue|cAskPx|pBidPx|pValue|pAskPx|cMidIv|pMidIv|"
        "smoothSmvVol|iRate|divRate|residualRateData|extVol|trade_date",
        "SPX|4000|{c.expiry:%m/%d/%Y}|{c.years}|{c.strike}|3|{c.bid}|1|{c.ask}|{p.bid}|1|{p.ask}|{c.vol}|{p.vol}|"
        "0.3|0.04|0|0.02|0.3|3/13/2024"), {}),
    "bracketed headings": (sides_of(
        "[QUOTE_UNIXTIME]| [QUOTE_DATE]| [QUOTE_TIME_HOURS]| [UNDERLYING_LAST]| [EXPIRE_DATE]| [EXPIRE_UNIX]| [DTE]| "
        "[C_SIZE]| [C_BID]| [C_ASK]| [STRIKE]| [P_BID]| [P_ASK]| [STRIKE_DISTANCE]| [STRIKE_DISTANCE_PCT]",
        "1710360000| 2024-03-13| 16.0| 4000| {c.expiry}| 1| {c.days}| 1 x 2| {c.bid}| {c.ask}| {c.strike}| "
        "{p.bid}| {p.ask}| 20| 0.01"), {}),
    "Nasdaq": (sections("{:%B %d, %Y}", sides_of(
        "Exp. Date|Last|Change|Bid|Ask|Strike|Last|Change|Bid|Ask",
        "{c.expiry:%b %d}|--|--|{c.bid}|{c.ask}|{c.strike}|--|--|{p.bid}|{p.ask}")), DATED),
    "Bloomberg monitor": ([["Calls", "", "", "", "", "Puts"], *sections("{:%d-%b-%y} (37d); CSize 100; R 5.3", sides_of(
        "Strike|Ticker|Bid|Ask|Volm|Strike|Ticker|Bid|Ask|Volm",
        "{c.strike}|SPX {c.expiry:%m/%d/%y} C{c.strike}|{c.bid}|{c.ask}|5|"
        "{p.strike}|SPX {p.expiry:%m/%d/%y} P{p.strike}|{p.bid}|{p.ask}|5"))], DATED),
}
# fmt: on


@pytest.mark.parametrize("name", LISTS)
def test_lists(name):
    rows, options = LISTS[name]
    surface = read(rows, **options)
    assert_true_market(surface)
    np.testing.assert_allclose(
        np.unique(surface.maturity), [q.years for q in CALLS[:: len(STRIKES)]]
    )
    np.testing.assert_allclose(np.unique(surface.strike.round(6)), STRIKES)


def test_a_price_on_one_side_is_not_lent_to_the_other():
    rows = sides_of("Days|Bid|Ask|Strike|Bid", "{c.days}|{c.bid}|{c.ask}|{c.strike}|{p.bid}")
    assert_true_market(read(rows), tolerance=0.005)


def test_one_expiry_named_by_the_file_or_the_caller(tmp_path):
    header = "|OI|IV|LTP|BID QTY|BID|ASK|ASK QTY|STRIKE|BID QTY|BID|ASK|ASK QTY|LTP|IV|OI|"
    line = "|-|-|-|50|{c.bid}|{c.ask}|50|{c.strike:.2f}|75|{p.bid}|{p.ask}|75|-|-|-|"
    rows = [["CALLS", "", "PUTS"], *sides_of(header, line, PAIRS[: len(STRIKES)])]
    assert_true_market(read(rows, expiry=EXPIRIES[0], **DATED), len(STRIKES))
    path = tmp_path / "option-chain-ED-NIFTY-19-Apr-2024.csv"
    path.write_text("\n".join(map(",".join, rows)))
    assert_true_market(sv.read_surface(path, **DATED), len(STRIKES))


def grid(corner, strike_label, time_label, scale=1.0):
    """Maturities down the side."""
    body = [
        [time_label(name, years), *(scale * true_vol(strike, years) for strike in STRIKES)]
        for name, years in TENORS.items()
    ]
    return [[corner, *map(strike_label, STRIKES)], *body]


def transposed(rows):
    return [list(row) for row in zip(*rows, strict=True)]


STRIKE_LABELS = {
    "strikes": str,
    "percent": lambda strike: f"{strike / SPOT:.1%}",
    "bare percent": lambda strike: strike / 40,
    "ratios": lambda strike: strike / SPOT,
    "offsets": lambda strike: f"{strike / SPOT - 1:+.1%}" if strike != SPOT else "ATM",
    "prefixed": lambda strike: f"K={strike}",
}
TIME_LABELS = {"tenors": lambda name, years: name, "years": lambda name, years: years}


@pytest.mark.parametrize("turn", [list, transposed])
@pytest.mark.parametrize("times", TIME_LABELS)
@pytest.mark.parametrize("strikes", STRIKE_LABELS)
def test_grids(strikes, times, turn):
    rows = turn(grid("", STRIKE_LABELS[strikes], TIME_LABELS[times], scale=100))
    surface = read(
        [["Implied vols"], [f"Spot: {SPOT:,.2f}"], [], *rows], rate=RATE, dividend=DIVIDEND
    )
    assert_true_market(surface, len(STRIKES) * len(TENORS))
    np.testing.assert_allclose(np.unique(surface.maturity), list(TENORS.values()))


@pytest.mark.parametrize("turn", [list, transposed])
def test_a_grid_of_dates_beside_its_market(turn):
    rows = [["Expiry", "Date", "Spot", "Rate", "Forward", *STRIKES]]
    for q in CALLS[:: len(STRIKES)]:
        vols = [true_vol(strike, q.years) for strike in STRIKES]
        rows.append([q.expiry, TODAY, SPOT, "4%", q.forward, *vols])
    surface = read(turn(rows))
    assert_true_market(surface)
    assert surface.market.rate == pytest.approx(RATE)


@pytest.mark.parametrize("turn", [list, transposed])
@pytest.mark.parametrize("corner", ["Strike \\ Months", "Months/Strike"])
def test_a_corner_gives_the_unit_but_not_the_direction(corner, turn):
    rows = turn(grid(corner, str, lambda name, years: round(12 * years)))
    assert_true_market(read(rows, **CARRY), len(STRIKES) * len(TENORS))


PLAIN = grid("Tenor", str, TIME_LABELS["tenors"])
FACTS = [["Spot", SPOT], ["Rate", "4%"], ["Dividend yield", 0.015]]
SURROUNDED = {
    "in one row above": [[cell for fact in FACTS for cell in fact], *PLAIN],
    "stacked above": [*transposed(FACTS), [], *PLAIN],
    "below": [*PLAIN, [], *FACTS],
    "to the right": [[*row, "", *fact] for row, fact in zip(PLAIN, FACTS + 3 * [[]], strict=True)],
    "strikes out of order": [*FACTS, *([row[0], *row[3:], *row[1:3]] for row in PLAIN)],
    "strikes under percentages": [
        *FACTS,
        ["Tenor", *map(STRIKE_LABELS["percent"], STRIKES)],
        ["", *STRIKES],
        *PLAIN[1:],
    ],
    "vols in the labels": [*FACTS, *transposed(grid("strike", str, lambda name, _: f"iv_{name}"))],
    "a list under each tenor": FACTS
    + [
        row
        for name, *vols in PLAIN[1:]
        for row in [[name], ["Strike", "Vol"], *zip(STRIKES, vols, strict=True)]
    ],
}


@pytest.mark.parametrize("name", SURROUNDED)
def test_spreadsheets_with_their_market_around_them(name):
    assert_true_market(read(SURROUNDED[name]), len(STRIKES) * len(TENORS))


def test_a_grid_with_holes_and_no_spot():
    rows = grid("Tenor", STRIKE_LABELS["percent"], TIME_LABELS["tenors"])
    rows[1][1], rows[2][-1] = "-", ""
    surface = read(rows)
    assert surface.dropped == {"no quote": 2}
    np.testing.assert_allclose(surface.vol, true_vol(40 * surface.strike, surface.maturity))
    assert any("set to 100" in note for note in surface.notes)


def test_a_grid_of_forward_moneyness():
    ratios = np.array([0.9, 1.0, 1.1])
    body = [[n, *true_vol(ratios * true_forward(t), t)] for n, t in TENORS.items()]
    assert_true_market(read([["K/F", *ratios], *body], **CARRY), 3 * len(TENORS))


def test_a_grid_of_call_prices():
    body = [[q.days, *(c.mid for c in CALLS if c.days == q.days)] for q in CALLS[:: len(STRIKES)]]
    assert_true_market(read([["Call prices"], ["days", *STRIKES], *body], **CARRY))


def test_data_frames():
    quotes = pd.DataFrame(
        [(pd.Timestamp(q.expiry), q.strike, q.word, q.bid, q.ask, q.vol, q.days) for q in QUOTES],
        columns=["expiry", "strike", "kind", "bid", "ask", "vol", "days"],
    )
    prices = quotes.drop(columns=["vol", "days"])
    indexed = prices.set_index(["expiry", "strike", "kind"])
    for frame in (prices, prices.sample(frac=1, random_state=0), indexed, indexed.unstack()):
        assert_true_market(sv.read_surface(frame, date=pd.Timestamp(TODAY)))
    for times in ("days", "expiry"):
        table = quotes.pivot_table("vol", "strike", times)
        for frame in (table, table.T):
            assert_true_market(sv.read_surface(frame, **DATED, **CARRY))


def test_a_workbook_with_a_sheet_map_each_kind(tmp_path):
    book = openpyxl.Workbook()
    for row in (["S0", "Valuation date"], [SPOT, TODAY]):
        book.active.append(row)
    for kind, name in (("C", "Calls"), ("P", "Puts")):
        sheet = book.create_sheet(name)
        sheet.append([])
        sheet.append([None, "Expiry", "Strike", "Price"])
        for q in (q for q in QUOTES if q.kind == kind):  # an expiry is written once, as if merged
            sheet.append([None, q.expiry if q.strike == STRIKES[0] else None, q.strike, q.mid])
    book.save(path := tmp_path / "quotes.xlsx")
    surface = sv.read_surface(path)
    assert_true_market(surface)
    assert surface.market.spot == SPOT
    assert_true_market(sv.read_surface(path, sheet="Puts", **DATED, **CARRY))
    with pytest.raises(ValueError, match=r"no sheet 'Vols'.*Calls, Puts"):
        sv.read_surface(path, sheet="Vols")


def test_columns_named_by_the_caller():
    rows = rows_of("a1|strike|b|w|z", "{q.days}|7|{q.strike}|{q.kind}|{q.mid}")
    columns = {"maturity": "A1", "strike": "b", "price": "z"}
    assert_true_market(read(rows, columns=columns))
    assert_true_market(read(rows[1:], columns={"maturity": 1, "strike": 3, "price": 5}))
    sides = sides_of("days|strike|u|v", "{c.days}|{c.strike}|{c.mid}|{p.mid}")
    assert_true_market(read(sides, columns={"call_price": "u", "put_price": "v"}))
