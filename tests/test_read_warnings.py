"""Conflicting duplicates, and the check of a result as a whole."""

import math
import re

import numpy as np
import pytest
from market_samples import (
    CALLS,
    CLEAN,
    EXPIRIES,
    QUOTES,
    SPOT,
    STRIKES,
    Quote,
    assert_true_market,
    read,
    rows_of,
    true_forward,
    true_vol,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def settlements(quotes, factor=1.0):
    return [[q.days, q.strike, q.kind, round(factor * q.mid, 4)] for q in quotes]


HEADINGS = ["days", "strike", "type", "settlement"]


@pytest.mark.parametrize("strikes", [[3600], [4400], [4000, 4100], [3700, 3900, 4300]])
@pytest.mark.parametrize("factor", [0.88, 1.15])
@pytest.mark.parametrize("strays_first", [False, True])
def test_of_conflicting_rows_the_one_that_fits_its_neighbours_wins(strikes, factor, strays_first):
    strays = settlements([Quote(EXPIRIES[1], k, kind) for k in strikes for kind in "CP"], factor)
    rows = strays + settlements(QUOTES) if strays_first else settlements(QUOTES) + strays
    with pytest.warns(UserWarning, match=f"conflict for {len(strays)} of the options"):
        surface = read([HEADINGS, *rows])
    assert_true_market(surface)
    assert surface.dropped["duplicate"] == len(strays)


def test_a_tight_stray_loses_to_a_wide_quote_that_fits():
    stray = Quote(EXPIRIES[2], 4200)
    with pytest.warns(UserWarning, match="strike 4200 at 191 days"):
        surface = read([*CLEAN, [stray.expiry, 4200, "call", 0.9 * stray.mid, 0.9 * stray.mid]])
    assert_true_market(surface)


def test_rows_that_repeat_each_other_bring_no_warning():
    assert_true_market(read([HEADINGS, *settlements(QUOTES), *settlements(QUOTES)]))


def test_two_whole_chains_bring_a_warning():
    calls = settlements(CALLS, 1.1) + settlements(CALLS)
    with pytest.warns(UserWarning, match="no other strike could decide"):
        assert_true_market(read([HEADINGS, *calls], spot=SPOT, rate=0.04, dividend=0.015))


def vols(change=lambda days, row: row, rate=0.04):
    """Rows of vols with their forwards; `change` may alter the forward and the vol of each."""
    rows = [["days", "strike", "spot", "rate", "forward", "iv"]]
    for days in (30, 60, 90, 120):
        for strike in STRIKES:
            row = true_forward(days / 365), true_vol(strike, days / 365)
            rows.append([days, strike, SPOT, f"{rate:.1%}", *change(days, row)])
    return rows


def scaled(days, forward=1.0, vol=1.0):
    return lambda day, row: (row[0] * forward, row[1] * vol) if day in days else row


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        (vols(rate=-0.03), "rate of -3.00 % is implausible"),
        (vols(rate=0.4), "rate of 40.00 % is implausible"),
        (vols(scaled([120], forward=1.2)), "forwards at 120 days are implausible beside the spot"),
        (vols(scaled([60], forward=0.9)), "forwards at 60 days are implausible beside those"),
        (vols(scaled([30, 60, 90, 120], vol=0.04)), "at the money is implausible"),
        (vols(scaled([90], vol=2.5)), "at the money is implausible, at 90 days"),
        (vols(scaled([120], vol=0.75)), "calendar arbitrage: . of the quotes, at 120 days"),
    ],
)
def test_an_implausible_result_brings_a_warning_and_a_note(rows, doubt):
    with pytest.warns(UserWarning) as caught:
        surface = read(rows)
    assert any(re.search(doubt, str(w.message)) for w in caught)
    assert all(f"Warning: {w.message}" in surface.notes for w in caught)


@pytest.mark.parametrize(
    "rows",
    [
        vols(),
        vols(rate=-0.007),
        vols(scaled([60, 90, 120], forward=0.95)),  # a large dividend
        vols(scaled([30], vol=1.35)),  # an event
    ],
)
def test_an_odd_but_possible_market_brings_none(rows):
    assert len(read(rows)) == 4 * len(STRIKES)


def test_forwards_that_parity_contradicts_bring_a_warning():
    with pytest.warns(UserWarning, match="from those of put-call parity"):
        read(CLEAN, dividend=0.05)


def test_vols_far_from_the_vendors_bring_a_warning():
    rows = rows_of("days|strike|type|mid|iv", "{q.days}|{q.strike}|{q.kind}|{q.mid}|0.3")
    with pytest.warns(UserWarning, match="from the file's own"):
        assert_true_market(read(rows))


def test_a_chain_full_of_arbitrage_brings_a_warning():
    jagged = lambda k: 0.2 + 0.1 * math.sin(7.3 * k) ** 2  # noqa: E731
    rows = [["T", "K", "iv"], *([0.5, k, jagged(k)] for k in np.arange(90, 110))]
    with pytest.warns(UserWarning, match="allowed arbitrage"):
        read(rows, spot=100)


def test_rates_that_jump_bring_a_warning():
    terms = [(0.5, 0.05), (1.0, 0.05), (1.25, 0.025)]
    rows = [["T", "K", "iv", "rate"], *([t, k, 0.2, r] for t, r in terms for k in (90, 100, 110))]
    with pytest.warns(UserWarning, match="rates jump at 456 days"):
        read(rows, spot=100)


def test_untraded_settlements_give_the_forwards_where_no_pair_traded():
    rows = settlements(QUOTES)
    volumes = [int((q.kind == "C") == (q.strike >= q.forward)) for q in QUOTES]
    surface = read([[*HEADINGS, "volume"], *([*r, v] for r, v in zip(rows, volumes, strict=True))])
    assert_true_market(surface)
    assert surface.dropped == {"untraded": len(CALLS)}


@pytest.mark.parametrize("date", [None, "2024-03-13 10:00"])
def test_one_of_two_snapshots_of_a_day_is_read(date):
    line = "{q.expiry}|{q.strike}|{q.kind}|"
    right, wrong = line + "{q.mid}", line + "{q.ask}"
    early, late = (right, wrong) if date else (wrong, right)
    rows = rows_of("date|expiry|strike|type|mid", "2024-03-13 16:00:00|" + late)
    rows += rows_of("", "2024-03-13 10:00:00|" + early)[1:]
    assert_true_market(read(rows, date=date))


def test_a_ticker_that_extends_another_is_no_series_of_it():
    rows = rows_of("ticker|days|strike|type|mid", "SNA|{q.days}|{q.strike}|{q.kind}|{q.mid}")
    rows += [["SNAP", q.days, q.strike / 100, q.kind, q.mid / 100] for q in QUOTES]
    with pytest.raises(ValueError, match="'SNA', 'SNAP'"):
        read(rows)
    assert_true_market(read(rows, underlying="SNA"))


def test_a_month_of_settlement_is_not_the_spot():
    line = "{q.days}|{q.strike}|{q.kind}|{q.mid}|{q.expiry:%Y%m}"
    assert_true_market(read(rows_of("days|strike|type|mid|s_month", line)))
