"""What vendors write besides the quotes: their words, their dates and times, and their volumes."""

# ruff: noqa: E501 (a vendor's header reads best on one line)

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from market_samples import (
    CALLS,
    DIVIDEND,
    EXPIRIES,
    PAIRS,
    QUOTES,
    RATE,
    SPOT,
    STRIKES,
    TENORS,
    TODAY,
    Quote,
    as_text,
    assert_true_market,
    read,
    rows_of,
    sides_of,
    true_vol,
)
from support import SHARED, needs_shared

import jaxsv as sv
from jaxsv.io.quotes.chain.values import read_chain
from jaxsv.io.quotes.layout.search import find_quotes
from jaxsv.io.quotes.layout.sheets import read_sheets
from jaxsv.io.quotes.request import QuoteWarning, Request
from jaxsv.io.quotes.text.headings import meaning

pytestmark = pytest.mark.filterwarnings("error")

DATED = {"date": TODAY}
CARRY = {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND}
DAYS = [(day - TODAY).days for day in EXPIRIES]
# Fourth Wednesdays, which no month stands for.
LATE = [q._replace(expiry=q.expiry + datetime.timedelta(5)) for q in QUOTES]


def chain_of(rows, **options):
    request = Request(**options)
    sheets = read_sheets(io.StringIO(as_text(rows)), request)
    return read_chain(find_quotes(sheets, request), "", request)


def days_of(surface):
    return np.unique(surface.maturity) * 365


def worded(rows, call, put):
    return [[{"C": call, "P": put}.get(cell, cell) for cell in row] for row in rows]


def with_column(rows, heading, cell_of, quotes=QUOTES):
    cells = [heading, *map(cell_of, quotes)]
    return [[*row, cell] for row, cell in zip(rows, cells, strict=True)]


def titled(title, header, line):
    """Calls beside puts, with a title over each expiry."""
    rows = [header.split("|")]
    for day in EXPIRIES:
        pairs = [pair for pair in PAIRS if pair[0].expiry == day]
        rows += [[title.format(q=pairs[0][0])], *sides_of(header, line, pairs)[1:]]
    return rows


# fmt: off
VENDORS = {
    "Wind, in Chinese": worded(rows_of(
        "日期|期权代码|标的代码|期权类型|行权价|合约月份|到期日|前结算价|涨停价格|收盘价|成交量|标的收盘价",
        "2024年3月13日|1000{q.strike}{q.days}.SH|510300.SH|{q.kind}|{q.strike}|{q.expiry:%Y}年{q.expiry.month}月|"
        "{q.expiry:%Y}年{q.expiry.month}月{q.expiry.day}日|{q.bid}|{q.strike}|{q.mid}|1.2万|4000"), "认购", "认沽"),
    "Taiwan": worded(rows_of(
        "交易日期|契約|到期月份(週別)|履約價|買賣權|開盤價|收盤價|成交量|結算價|未沖銷契約數|最後最佳買價|最後最佳賣價|歷史最高價|交易時段|契約到期日",
        "2024/03/13|TXO|202401|{q.strike}|{q.kind}|-|-|0|7|0|{q.bid}|{q.ask}|900|一般|{q.expiry:%Y%m%d}"), "買權", "賣權"),
    "China's index options": [["交易日期: 2024-03-13"], *rows_of(
        "合约代码|今开盘|最高价|成交量|成交金额|持仓量|持仓变化|今收盘|今结算|前结算|涨跌1",
        "IO{q.expiry:%y%m}-{q.kind}-{q.strike}|1|2|5|60|9|0|{q.ask}|{q.mid}|{q.bid}|0.5")],
    "sides in the headings": sides_of(
        "剩余天数|看涨合约-买量|看涨合约-买价|看涨合约-卖价|行权价|看涨合约-标识|看跌合约-买量|看跌合约-买价|看跌合约-卖价",
        "{c.days}|3|{c.bid}|{c.ask}|{c.strike}|{c.strike}|4|{p.bid}|{p.ask}"),
    "a T-quote": [["認購", "", "", "行權價", "認沽", "", ""], *titled(
        "{q.expiry:%Y}年{q.expiry:%m}月(到期日{q.expiry};剩餘{q.days}個自然日;合約乘數10000)",
        "成交量|漲跌幅|最新價||最新價|漲跌幅|成交量", "5|1%|{c.mid}|{c.strike}|{p.mid}|2%|6")],
    "WRDS labels": rows_of(
        "Security ID|The Date of this Price|Expiration Date of the Option|The Date on which the Option Last Traded|C=Call, P=Put|"
        "Strike Price of the Option Times 1000|Highest Closing Bid Across All Exchanges|Lowest  Closing Ask Across All Exchanges|"
        "Volume|Open Interest for the Option|Implied Volatility of the Option|AM Settlement Flag|Index Flag|Ticker Symbol|(A)merican, (E)uropean, or ?",
        "108105|20240313|{q.expiry:%Y%m%d}|20240301|{q.kind}|{q.strike}000|{q.bid}|{q.ask}|0|0|0.22|1|1|SPX|E"),
    "explained labels": rows_of(
        "Days|Strike (what its holder pays upon using it)|Type|Bid: the most that any dealer would pay|Ask - the least that any dealer would take",
        "{q.days}|{q.strike}|{q.kind}|{q.bid}|{q.ask}"),
    "Bloomberg's monitor": titled(
        "{q.expiry:%d-%b-%y} ({q.days}d); CSize 100; IDiv 1.50; R 4.00", "Strike|Ticker|Bid|Ask|Volm|Strike|Ticker|Bid|Ask|Volm",
        "{c.strike}|SPX {c.expiry:%m/%d/%y} C{c.strike}|{c.bid}|{c.ask}|0|{p.strike}|SPX {p.expiry:%m/%d/%y} P{p.strike}|{p.bid}|{p.ask}|0"),
    "bare days in titles": titled("{q.expiry:%d %b %y} ({q.days}) 100", "Bid|Ask|Strike|Bid|Ask", "{c.bid}|{c.ask}|{c.strike}|{p.bid}|{p.ask}"),
    "a day of listing": with_column(rows_of(
        "trade_date|maturity_date|exercise_price|call_put|settle", "20240313|{q.expiry}|{q.strike}|{q.kind}|{q.mid}"),
        "list_date", lambda q: f"2023-11-{q.strike // 200}"),
}
# fmt: on


@pytest.mark.parametrize("name", VENDORS)
def test_vendors(name):
    surface = read(VENDORS[name])
    assert_true_market(surface)
    np.testing.assert_allclose(days_of(surface), DAYS)
    assert surface.market.spot == pytest.approx(SPOT, rel=1e-4)


@pytest.mark.parametrize(
    "heading",
    [
        "Highest price",
        "昨收盘",
        "前结算价",
        "盈亏平衡价格",
        "买量",
        "Call code",
        "Underlying volume",
    ],
)
def test_headings_that_only_resemble_a_quote(heading):
    assert meaning(heading).role is None


def test_a_grid_in_chinese():
    names = {"1M": "1个月", "3M": "3個月", "6M": "6个月", "1Y": "1年", "18M": "1年6个月"}
    body = [[names[name], *(true_vol(k, t) for k in STRIKES)] for name, t in TENORS.items()]
    surface = read([["期限", *STRIKES], *body], **CARRY)
    assert_true_market(surface, len(STRIKES) * len(TENORS))


def test_columns_named_in_any_script_over_two_rows():
    rows = sides_of("Дни|Цена||Цена", "{c.days}|{c.mid}|{c.strike}|{p.mid}")
    rows.insert(0, ["", "Колл", "Страйк", "Пут"])
    named = {"maturity": "дни", "strike": "Страйк"}
    assert_true_market(read(rows, columns=named | {"price": "Цена"}))
    assert_true_market(read(rows, columns=named | {"call_price": "Цена", "put_price": "Цена"}))


def test_titles_that_disagree_give_no_quote_date():
    rows = titled("{q.expiry:%d-%b-%y} (30d)", "Call|Strike|Put", "{c.mid}|{c.strike}|{p.mid}")
    with pytest.raises(ValueError, match="no quote date"):
        read(rows)


@pytest.mark.parametrize(
    "exact", ["last_tradedate", "expiry_date", "最后交易日", "Last trading day"]
)
@pytest.mark.parametrize("month", ["month", "expiry"])
def test_an_exact_expiry_beats_a_month(month, exact):
    line = "2024-03-13|{q.expiry:%Y%m}|{q.strike}|{q.kind}|{q.mid}|{q.expiry}"
    surface = read(rows_of(f"date|{month}|strike|cp|close|{exact}", line, LATE))
    np.testing.assert_allclose(days_of(surface), np.add(DAYS, 5))


@pytest.mark.parametrize(("heading", "cell"), [("dte", "{q.days}"), ("symbol", "{q.occ}")])
def test_days_or_a_symbol_beat_a_month(heading, cell):
    line = "{q.expiry:%Y%m}|{q.strike}|{q.kind}|{q.mid}|" + cell
    surface = read(rows_of(f"month|strike|cp|close|{heading}", line, LATE), **DATED)
    np.testing.assert_allclose(days_of(surface), np.add(DAYS, 5))


def test_a_chinese_month_alone_brings_a_warning():
    rows = rows_of("到期月份|行权价|类型|收盘价", "{q.expiry:%Y%m}|{q.strike}|{q.kind}|{q.mid}")
    with pytest.warns(QuoteWarning, match="third Fridays"):
        read(rows, **DATED)


@pytest.mark.parametrize(
    ("heading", "names"),
    [
        ("us_code", ["510050.SH", "510300.SH"]),
        ("Underlying code", ["510050", "510300"]),
        ("Underlying", ["SX5E", "SX7E"]),
        ("標的名稱", ["甲", "乙"]),
        ("Product", ["ODAX", "OESX"]),
        ("unheard of", ["159919.SZ", "510300.SH"]),
        ("Ticker", ["^NDX", "^SPX"]),
    ],
)
def test_mixed_underlyings(heading, names):
    header = f"{heading}|days|strike|cp|close"
    rows = rows_of(header, names[0] + "|{q.days}|{q.strike}0|{q.kind}|{q.mid}")
    rows += rows_of(header, names[1] + "|{q.days}|{q.strike}|{q.kind}|{q.mid}")[1:]
    with pytest.raises(ValueError, match=".*".join(sorted(name.lstrip("^") for name in names))):
        read(rows)
    assert_true_market(read(rows, underlying=names[1]))


def test_the_names_of_fund_options_give_the_underlying_and_the_kind():
    def name(q, fund):
        return f"{fund}{'购' if q.kind == 'C' else '沽'}{q.expiry.month}月{q.strike}"

    rows = [["期权名称", "到期日", "最新价"]]
    rows += (
        [name(q, fund), q.expiry, q.mid / 1000] for q in QUOTES for fund in ("50ETF", "300ETF")
    )
    with pytest.raises(ValueError, match="'300ETF', '50ETF'"):
        read(rows, **DATED)
    surface = read(rows, underlying="300ETF", **DATED)
    np.testing.assert_allclose(
        surface.vol, true_vol(1000 * surface.strike, surface.maturity), atol=2e-5
    )


@pytest.mark.parametrize("future", ["SYN.BTC-{q.expiry:%d%b%y}", "IF{q.expiry:%y%m}.CFE"])
def test_the_future_of_each_expiry_is_no_other_underlying(future):
    line = future + "|{q.days}|{q.strike}|{q.kind}|{q.mid}"
    assert_true_market(read(rows_of("underlying_index|days|strike|cp|close", line)))


def test_the_codes_of_contracts_in_a_history_are_no_underlyings():
    header, line = (
        "date|ticker|expiry|strike|iv",
        "|{q.days}x{q.strike}|{q.expiry}|{q.strike}|{q.vol}",
    )
    rows = [header.split("|")]
    for day in (11, 12, 13):
        rows += rows_of(header, f"2024-03-{day}{line}", CALLS)[1:]
    assert_true_market(read(rows, **CARRY))


BOOK = rows_of("expiry|strike|type|bid|ask", "{q.expiry}|{q.strike}|{q.kind}|{q.bid}|{q.ask}")


def last_trade(q):
    return TODAY - datetime.timedelta(abs(q.strike - 4000) // 100)


@pytest.mark.parametrize("heading", ["Time", "Date", "quote_date", "timestamp"])
def test_days_to_expiry_show_a_snapshot_under_any_heading(heading):
    rows = with_column(BOOK, heading, lambda q: last_trade(q) - datetime.timedelta(1))
    assert_true_market(read(with_column(rows, "DTE", lambda q: q.days)))


def test_options_that_come_once_show_a_snapshot():
    assert_true_market(read(with_column(BOOK, "Time", last_trade)))
    rows = with_column(BOOK, "Date", last_trade)
    with pytest.warns(QuoteWarning, match="taken for last trades"):
        assert_true_market(read(rows))
    assert read(rows, columns={"date": "Date"}).dropped["other date"] == len(QUOTES) - 8


def test_a_time_for_todays_trades_hides_the_quote_date():
    rows = with_column(BOOK, "Time", lambda q: "15:59 ET" if q.strike == 4000 else last_trade(q))
    with pytest.raises(ValueError, match="no quote date"):
        read(rows)
    assert_true_market(read(rows, **DATED))
    assert_true_market(read(with_column(rows, "DTE", lambda q: q.days)))


@pytest.mark.parametrize("heading", ["Time", "Date", "Trade time", "TradingDay"])
def test_a_history_is_still_one(heading):
    header, line = f"{heading}|expiry|strike|iv", "|{q.expiry}|{q.strike}|"
    rows = rows_of(header, f"{TODAY}{line}{{q.vol}}", CALLS)
    rows += rows_of(header, f"2024-03-12{line}0.5", CALLS)[1:]
    assert_true_market(read(rows, **CARRY))
    assert set(read(rows, date="2024-03-12", **CARRY).vol) == {0.5}


@pytest.mark.parametrize(
    ("heading", "cell_of"),
    [
        ("dte", lambda q: (q.expiry - last_trade(q)).days),
        ("spot", lambda q: SPOT + (TODAY - last_trade(q)).days),
    ],
)
def test_a_history_in_which_no_option_repeats(heading, cell_of):
    rows = with_column(with_column(BOOK, "Time", last_trade), heading, cell_of)
    assert read(rows).dropped["other date"] == len(QUOTES) - 8


@pytest.mark.parametrize("price", ["last", "price"])
def test_last_prices_of_several_days_are_not_mixed(price):
    rows = rows_of(f"expiry|strike|type|{price}", "{q.expiry}|{q.strike}|{q.kind}|{q.mid}")
    assert read(with_column(rows, "Time", last_trade)).dropped["other date"] == len(QUOTES) - 8


@pytest.mark.parametrize(
    ("above", "heading", "cell", "options"),
    [
        ([], "date", "2024-03-13", {}),
        ([["As of 13 March 2024"]], "note", "", {}),
        ([["SPX 2024-03-13"]], "note", "", {}),
        ([], "last trade date", "2024-03-13 15:00", {}),
        ([], "expiry", "{q.expiry}", {}),
        ([], "note", "", {"date": "2024-03-13 16:00"}),
    ],
)
def test_the_quote_date_is_kept_beside_a_column_of_days(above, heading, cell, options):
    rows = rows_of(f"days|strike|iv|{heading}", "{q.days}|{q.strike}|{q.vol}|" + cell, CALLS)
    assert chain_of([*above, *rows], spot=SPOT, **options).today == TODAY.toordinal()


def test_a_doubtful_date_that_is_not_needed_is_no_error():
    rows = rows_of("T|strike|iv|date", "{q.years}|{q.strike}|{q.vol}|03/04/2024", CALLS)
    assert np.isnan(chain_of(rows, spot=SPOT).today)


def timed(quoted, expires, heading="timestamp|expiry"):
    line = f"{quoted}|{expires}|{{q.strike}}|0.2"
    return rows_of(f"{heading}|strike|iv", line, CALLS[:3])


@pytest.mark.parametrize(
    ("quoted", "expires", "days"),
    [
        ("1710457200000", "1711094400000", 7.375),
        ("1710457200", "2024-03-22T08:00:00Z", 7.375),
        ("2024-03-14 23:00", "2024-03-22 08:00", 7.375),
        ("3/14/2024 11:00 PM", "3/22/2024 8:00 am", 7.375),
        ("2024-03-14T19:00:00-04:00", "2024-03-22T16:00:00+08:00", 7.375),
        ("2024-03-14 19:00 EDT", "2024-03-22 08:00 UTC", 7.375),
        ("2024-03-14 23:00 ET", "2024-03-22 08:00", 7.375),
        ("2024-03-14 23:00 ET", "2024-03-22 08:00 UTC", 8),
        ("45365.9583333", "45373.3333333", 7.375),
        ("2024年3月14日 23:00", "2024年3月22日 08:00", 7.375),
        ("2024-03-14 23:00", "2024-03-22", 8),
        ("2024-03-14 23:00", "2024-03-22 00:00:00", 8),
        ("2024-03-14", "2024-03-22 08:00", 8),
    ],
)
def test_times_of_day_count_where_both_have_one(quoted, expires, days):
    chain = chain_of(timed(quoted, expires), spot=SPOT)
    np.testing.assert_allclose(chain["maturity"] * 365, days)
    assert chain.today == datetime.date(2024, 3, 14).toordinal()


def test_times_of_day_from_elsewhere():
    bare = timed("x", "2024-03-22 08:00", "note|expiry")
    apart = timed("2024-03-14|23:00:00", "2024-03-22|08:00", "date|time|expiry|expiry time")
    for chain in (
        chain_of(bare, spot=SPOT, date=datetime.datetime(2024, 3, 14, 23)),
        chain_of([["Date: March 14, 2024 at 11:00 PM"], *bare], spot=SPOT),
        chain_of(apart, spot=SPOT),
    ):
        np.testing.assert_allclose(chain["maturity"] * 365, 7.375)


def test_a_snapshot_has_one_time_and_each_option_its_latest_quote():
    rows = timed("2024-03-14 23:00", "2024-03-22 08:00")
    rows[1][0] = "2024-03-14 22:41"
    rows += [[*row[:3], "0.5"] for row in timed("2024-03-14 11:00", "2024-03-22 08:00")[1:]]
    chain = chain_of(rows, spot=SPOT)
    np.testing.assert_allclose(chain["maturity"] * 365, 7.375)
    assert set(chain["vol"]) == {0.2} and chain.dropped == {"other time": 3}
    assert set(chain_of(rows, spot=SPOT, date="2024-03-14 11:00")["vol"]) == {0.5}


def is_traded(q):
    return q.expiry != EXPIRIES[-1]


def settlements(price, heading, some="12", none="0"):
    rows = rows_of(f"days|strike|type|{price}", "{q.days}|{q.strike}|{q.kind}|{q.mid}")
    return with_column(rows, heading, lambda q: some if is_traded(q) else none)


@pytest.mark.parametrize(
    "rows",
    [
        settlements("SETTLE_PR", "CONTRACTS"),
        settlements("Close", "Volume", "1.2K", "-"),
        settlements("Last", "Vol", "3", ""),
        settlements("ClsPric", "TtlTradgVol"),
        settlements("结算价", "成交量", none="0.0"),
        settlements("Settle", "Open Interest"),
        with_column(settlements("Settle", "Traded contracts"), "OPEN_INT", lambda q: 50),
        with_column(settlements("Last", "Volume"), "IV", lambda q: q.vol),
    ],
    ids=lambda rows: " ".join(rows[0][3:]),
)
def test_untraded_rows_are_left_out_and_counted(rows):
    surface = read(rows)
    assert surface.dropped["untraded"] == 2 * len(STRIKES)
    assert_true_market(surface, len(CALLS) - len(STRIKES))
    assert_true_market(read(rows, keep_untraded=True))


@pytest.mark.parametrize(
    "rows",
    [
        with_column(BOOK, "Volume", lambda q: 0),
        settlements("Mark", "Volume"),
        settlements("Close", "Volume", "", ""),
        settlements("Close", "Bid volume"),
        with_column(settlements("Close", "OI"), "Volume", lambda q: 1),
    ],
    ids=["bid and ask", "marks", "no volumes at all", "sizes", "closed out today"],
)
def test_rows_that_are_not_untraded(rows):
    assert_true_market(read(rows, **DATED))


def test_each_side_has_its_own_volume():
    rows = sides_of("Days|Vol|Last|Strike|Last|Vol", "{c.days}|4|{c.mid}|{c.strike}|{p.mid}|4")
    rows[1][1] = "0"  # a call in the money, whose put traded
    surface = read(rows)
    assert surface.dropped["untraded"] == 1
    assert_true_market(surface)


FUTURES = {14: 16.0, 42: 17.5, 98: 18.4}


def vol_of_vol(strike, days):
    return (0.9 + 1.1 * np.log(strike / FUTURES[days])) * (14 / days) ** 0.25


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("expiries", [[14], list(FUTURES)])
@pytest.mark.parametrize("above", [[], [["Spot", 12.5]]], ids=["no spot", "the index"])
def test_vols_on_futures(above, expiries, scale):
    rows = [["Days", "Strike", "Bid", "Ask", "Fwd"]]
    for days in expiries:
        for strike in (11, 12, 14, 16, 20, 25, 30, 40, 50):
            vol = scale * vol_of_vol(strike, days)
            rows.append([days, strike, 0.99 * vol, 1.01 * vol, FUTURES[days]])
    surface = read([*above, *rows])
    days = np.rint(365 * np.asarray(surface.maturity))
    np.testing.assert_allclose(surface.forward, [FUTURES[day] for day in days])
    np.testing.assert_allclose(surface.vol, list(map(vol_of_vol, surface.strike, days)))


def test_the_index_beside_prices_of_vix_options_is_no_spot():
    rows = [["Symbol", "Underlying price", "Days", "Strike", "Type", "Mid"]]
    for days, future in FUTURES.items():
        for strike in (14, 16, 18, 20, 22):
            call = float(sv.black(future, float(strike), days / 365, 0.8))
            put = call - future + strike
            rows += [["VIX", 12.5, days, strike, *quote] for quote in (("C", call), ("P", put))]
    surface = read(rows)
    np.testing.assert_allclose(np.unique(surface.forward), list(FUTURES.values()))
    np.testing.assert_allclose(surface.vol, 0.8)


def test_puts_deep_in_the_money_are_not_taken_for_such_vols():
    puts = [Quote(EXPIRIES[-1], strike, "P") for strike in range(3800, 5201, 100)]
    rows = rows_of("days|strike|bid|ask", "{q.days}|{q.strike}|{q.bid}|{q.ask}", puts)
    assert_true_market(read(rows, **CARRY), len(puts))


@needs_shared
def test_the_real_vix():
    path = SHARED / "market/vix/vix_2023-02-15_gatheral_bid_ask_vols.csv"
    quotes = pd.read_csv(path)
    surface = sv.read_surface(path)
    np.testing.assert_allclose(np.unique(surface.forward), np.unique(quotes["Fwd"]))
    assert np.isin(np.round(surface.ask, 9), quotes["Ask"].round(9)).all()


@pytest.mark.parametrize("vols", [[], ["iv"]])
def test_unknown_words_for_calls_and_puts_are_shown(vols):
    line = "{q.days}|{q.strike}|{q.kind}|{q.mid}" + "|{q.vol}" * len(vols)
    rows = worded(rows_of("|".join(["days|strike|call_put|close", *vols]), line), "Osto", "Myynti")
    with pytest.raises(ValueError, match="'Myynti', 'Osto' under 'call_put'"):
        read(rows)


@pytest.mark.parametrize(
    ("row", "column", "count"),
    [(2, 3, 1), (2, 0, len(STRIKES)), (-1, 0, len(STRIKES))]
    + [(0, column, len(TENORS)) for column in (1, 4, -1)],
)
def test_a_spoilt_cell_in_a_grid_is_counted(row, column, count):
    rows = [["Tenor", *STRIKES]]
    rows += ([name, *(true_vol(k, t) for k in STRIKES)] for name, t in TENORS.items())
    rows[row][column] = "#REF!"
    surface = read(rows, **CARRY)
    assert sum(surface.dropped.values()) == count
    assert_true_market(surface, len(STRIKES) * len(TENORS) - count)
