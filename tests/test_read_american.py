"""American chains, against prices from QuantLib."""

import io
import warnings

import numpy as np
import pytest
from american_chains import SPOT, Case, chain, price
from market_samples import TODAY, as_text, read
from support import SHARED, needs_shared, precision

import jaxsv as sv
from benchmarks.american_quotes import calls_against_puts, rate_gap, vol_gap
from jaxsv.io.quotes.chain.american.premium import Underlying, exercise_premium

# A test that expects a warning says so.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QUARTERLY = tuple((day, 1.0) for day in (20, 111, 200, 293, 384, 475))  # one on an expiry
CASES = {
    "index fund": Case(),
    "high yield": Case(0.3, 0.01, 0.08),
    "future": Case(0.25, 0.05, 0.05),
    "negative rate": Case(0.2, -0.005, 0.03),
    "high vol": Case(0.9, 0.05, 0.0),
    "high rate": Case(0.08, 0.1, 0.0),
    "short": Case(days=(8, 15, 30)),
    "quarterly": Case(0.25, 0.05, 0.0, QUARTERLY),
    "annual": Case(0.25, 0.03, 0.0, ((40, 6.0),)),
    "ex-date tomorrow": Case(0.12, 0.05, 0.0, ((1, 0.4),), days=(8, 45)),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def read_american(case, rows=None, **options):
    options = {"exercise": "american", "cash_dividends": case.ex_dates() or None, **options}
    return read(rows or chain(case), **options)


def assert_european_twin(surface, case, vol=1e-3):
    days = np.rint(365 * surface.maturity)
    expected = [case.european_vol(*option) for option in zip(days, surface.strike, strict=True)]
    np.testing.assert_allclose(surface.vol, expected, atol=vol)
    np.testing.assert_allclose(surface.forward, list(map(case.forward, days)), rtol=2e-4)
    # In the discount factor, since a few weeks hardly show a rate.
    interest = -np.log(surface.market.discount(surface.maturity))
    np.testing.assert_allclose(interest, case.rate * surface.maturity, atol=1e-3)


@each_case
@pytest.mark.parametrize("sign", [1, -1])
def test_the_lattice_gives_the_premium(case, sign):
    days = case.days[-1]
    strikes = case.strikes(days)
    vols = np.array([case.european_vol(days, strike) for strike in strikes])
    cash = sv.Dividends(*np.reshape(case.cash, (-1, 2)).T / [[365], [1]])
    underlying = Underlying(SPOT, case.forward(days), days / 365, case.rate, cash)
    premium = exercise_premium(underlying, strikes, np.full(len(strikes), sign), vols)
    expected = [price(case, days, k, sign) - price(case, days, k, sign, False) for k in strikes]
    np.testing.assert_allclose(premium, expected, rtol=0.01, atol=0.004)


@each_case
@pytest.mark.parametrize("rate_is_given", [False, True])
def test_prices_give_the_rate_the_forwards_and_the_european_vols(case, rate_is_given):
    surface = read_american(case, rate=case.rate if rate_is_given else None)
    assert len(surface) >= 9 * len(case.days) - 1
    assert_european_twin(surface, case)
    assert np.all((surface.bid < surface.vol) & (surface.vol < surface.ask))
    assert any("treated as American" in note for note in surface.notes)
    assert surface.market.cash_dividends is None  # so that `calibrate` takes it


def test_bids_and_asks_are_converted_too():
    case = CASES["high rate"]
    surface = read_american(case, chain(case, half_spread=0.05), rate=case.rate)
    at = np.flatnonzero((surface.maturity > 1) & (surface.strike < SPOT))[-1]
    terms = SPOT, surface.strike[at], surface.maturity[at]
    low, high = (
        price(case._replace(vol=float(side[at])), 550, terms[1], -1)
        for side in (surface.bid, surface.ask)
    )
    assert high - low == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize("name", ["index fund", "high yield", "high rate", "quarterly"])
@pytest.mark.parametrize("sign", [1, -1])
def test_one_kind_alone_keeps_what_is_not_about_to_be_exercised(name, sign):
    case = CASES[name]
    rows = chain(case, [sign], half_spread=None)
    surface = read_american(case, rows, rate=case.rate, dividend=case.dividend)
    assert_european_twin(surface, case, vol=2e-3)
    exercised = sum(row[-1] <= sign * (SPOT - row[3]) + 1e-3 for row in rows[1:])
    assert exercised <= surface.dropped.get("at its exercise value", 0) <= exercised + 4


def test_a_curve_of_rates_may_be_given_and_dividends_in_any_form():
    case = CASES["quarterly"]
    days, amounts = np.transpose(case.cash)
    table = as_text([["Ex-date", "Amount"], ["2023-12-15", 1], *case.ex_dates().items()])
    rate = sv.Curve([0.1, 1.0], [case.rate, case.rate])
    for cash in (sv.Dividends(days / 365, amounts), io.StringIO(table)):
        assert_european_twin(read_american(case, rate=rate, cash_dividends=cash), case)


@pytest.mark.parametrize("heading", ["future", "underlying"])
def test_each_expiry_may_have_its_own_future(heading):
    case, future = CASES["future"], {45: 100.0, 200: 106.0, 550: 115.0}
    rows = [["days", heading, "strike", "type", "settlement"]]
    for _, _, expiry, strike, kind, settlement in chain(case, half_spread=None)[1:]:
        scale = future[days := (expiry - TODAY).days] / SPOT
        rows.append([days, future[days], strike * scale, kind, settlement * scale])
    surface = read(rows, exercise="american")
    np.testing.assert_allclose(surface.vol, case.vol, atol=5e-4)
    np.testing.assert_allclose(np.unique(surface.forward), list(future.values()), rtol=2e-4)


def test_calls_alone_on_one_future():
    case = CASES["future"]
    assert_european_twin(read_american(case, chain(case, [1]), rate=case.rate, futures=True), case)


def test_codes_of_futures_need_no_option():
    case, codes = CASES["future"], {45: "CLK4", 200: "CLV4", 550: "CLV5"}
    heading, *rows = chain(case, without=["spot"])
    named = [[*row, codes[(row[1] - TODAY).days]] for row in rows]
    assert_european_twin(read_american(case, [[*heading, "underlying"], *named]), case)


def test_forwards_that_grow_are_of_a_share():
    heading, *rows = chain(Case(), [-1], without=["spot"])
    rows = [[*heading, "forward"], *([*r, Case().forward((r[1] - TODAY).days)] for r in rows)]
    with pytest.warns(UserWarning, match=r"implied spot.*--futures"):
        assert_european_twin(read_american(Case(), rows, rate=0.05), Case())


def test_cash_dividends_replace_the_yield_of_the_file():
    case = CASES["quarterly"]
    heading, *rows = chain(case, [1])
    rows = [[*heading, "div_yield"], *([*row, 0.04] for row in rows)]
    assert_european_twin(read_american(case, rows, rate=case.rate), case, vol=2e-3)


@pytest.mark.parametrize("column", [("exercise_style", "A"), ("Exercise", "American")])
def test_a_column_that_says_american_brings_the_warning(column):
    heading, *rows = chain(Case(), [-1])
    with pytest.warns(UserWarning) as caught:
        read([[*heading, column[0]], *([*row, column[1]] for row in rows)], rate=0.05)
    assert f"{column[0]!r} says so" in str(caught[0].message)


@pytest.mark.parametrize("rate", [None, 0.05])
@pytest.mark.parametrize("vol", [0.25, 0.45])
def test_wide_american_quotes_bring_the_warning_too(vol, rate):
    case = Case(vol, 0.05, 0.0)
    with pytest.warns(UserWarning) as caught:
        read(chain(case, half_spread=0.4), rate=rate)
    assert "--exercise american" in str(caught[0].message)


def test_europeans_with_a_high_basis_do_not_look_american():
    read(chain(Case(0.6, 0.0, -0.1), american=False, half_spread=0.2))


def test_vendors_vols_are_kept_and_their_forwards_corrected():
    case = Case()
    rows = [[*row, case.vol if number else "iv"] for number, row in enumerate(chain(case))]
    assert_european_twin(read_american(case, rows, quotes="vols"), case, vol=1e-9)


def test_cash_dividends_give_european_calls_their_forwards():
    case = CASES["quarterly"]
    rows = chain(case, [1], american=False)
    assert_european_twin(read(rows, rate=case.rate, cash_dividends=case.ex_dates()), case)


@each_case
@pytest.mark.parametrize("half_spread", [0.01, None])
@pytest.mark.parametrize("rate_is_given", [False, True])
def test_american_prices_bring_a_warning_and_european_ones_none(case, half_spread, rate_is_given):
    options = {"rate": case.rate if rate_is_given else None}
    with pytest.warns(UserWarning) as caught:
        read(chain(case, half_spread=half_spread), **options)
    assert "--exercise american" in str(caught[0].message)
    read(chain(case, american=False, half_spread=half_spread), **options)


def test_noise_in_european_prices_seldom_looks_american():
    random, rows = np.random.default_rng(5), chain(Case(), american=False, half_spread=None)
    warned = 0
    for _ in range(20):
        noisy = [[*row[:-1], row[-1] + random.normal(0, 0.03)] for row in rows[1:]]
        with warnings.catch_warnings(action="ignore"):
            warned += any("American" in note for note in read([rows[0], *noisy]).notes)
    assert warned == 0


def test_saying_european_ends_the_warning():
    read(chain(CASES["future"]), exercise="european")


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (chain(CASES["quarterly"]), {}),  # the dividends are missing
        (chain(Case()), {"rate": 0.02}),
        (chain(Case(), american=False), {}),
    ],
)
def test_inputs_that_the_prices_contradict_bring_a_warning(rows, options):
    with pytest.warns(UserWarning, match="disagree on the vol"):
        read(rows, exercise="american", **options)


def test_listed_calls_are_exercised_on_the_eve_of_an_ex_date():
    """Tomorrow's dividend leaves a call the more of its exercise value and its European."""
    case = Case(0.15, 0.0, 0.0, ((1, 1.0),), days=(8, 45))
    heading, *rows = chain(case, american=False, half_spread=None)
    listed = [[*row[:-1], max(row[-1], (SPOT - row[3]) * (row[4] == "C"))] for row in rows]
    surface = read_american(case, [heading, *listed], rate=0.0)
    assert_european_twin(surface, case)
    assert any("day before the ex-date" in note for note in surface.notes)


def test_a_late_spot_does_not_spoil_calls_before_an_ex_date():
    case = CASES["ex-date tomorrow"]
    heading, *rows = chain(case)
    late = [heading, *([row[0], SPOT + 0.15, *row[2:]] for row in rows)]
    surface = read_american(case, late, rate=case.rate)
    assert_european_twin(surface, case, vol=5e-4)
    assert surface.market.spot == SPOT + 0.15


def test_a_missing_spot_is_implied_with_a_warning():
    with pytest.warns(UserWarning, match="implied spot"):
        surface = read_american(Case(), chain(Case(), without=["spot"]))
    assert_european_twin(surface, Case())


def test_dividends_that_run_out_bring_a_warning_where_nothing_else_shows_the_forward():
    case = CASES["quarterly"]
    early = dict(list(case.ex_dates().items())[:3])
    with pytest.warns(UserWarning) as caught:
        read(chain(case, [1], american=False), rate=case.rate, cash_dividends=early)
    assert "no dividends beyond those given" in str(caught[0].message)


def test_float32_costs_the_conversion_no_digits():
    precise = read_american(Case())
    with precision(False):
        np.testing.assert_array_equal(read_american(Case()).vol, precise.vol)


def test_ex_dates_ask_for_the_quote_date():
    case = CASES["annual"]
    rows = [["days", "spot", "strike", "type", "bid", "ask"]]
    rows += [[(expiry - TODAY).days, spot, *rest] for _, spot, expiry, *rest in chain(case)[1:]]
    with pytest.raises(ValueError, match=r"needs a quote date.*--date"):
        read_american(case, rows)
    assert_european_twin(read_american(case, rows, date=TODAY), case)


def test_dividends_that_are_all_past_or_too_large_are_named():
    with pytest.warns(UserWarning, match="lies ahead"):
        read_american(Case(), cash_dividends={"2023-12-15": 1.0})
    with pytest.raises(ValueError, match="exceed the spot"):
        read(chain(Case(), [1]), rate=0.05, cash_dividends={"2024-04-01": 150})
    with pytest.raises(ValueError, match="in the dividends, line 2: the amount"):
        read_american(Case(), cash_dividends={"2024-04-01": -1})
    with pytest.raises(ValueError, match="exercise must be"):
        read(chain(Case()), exercise="bermudan")


@pytest.fixture(scope="module")
def twins():
    """The options that read SPY's file, and the surface of SPX at the same minute."""
    folder = SHARED / "market" / "american"
    spx, spy, dividends = (
        next(folder.glob(name)) for name in ("spx*", "spy*quote*", "*dividends*")
    )
    return spy, {"exercise": "american", "cash_dividends": dividends}, sv.read_surface(spx)


@needs_shared
def test_spy_has_the_rates_and_the_vols_of_spx(twins):
    file, options, spx = twins
    spy = sv.read_surface(file, **options)
    assert vol_gap(spy, spx) < 0.005
    assert rate_gap(spy, spx) < 0.015


@needs_shared
def test_spy_calls_and_puts_agree_near_the_money(twins):
    file, options, spx = twins
    gaps = calls_against_puts(file, rate=spx.market.rate, **options)
    assert len(gaps) == 21
    assert max(gaps.values()) < 0.002
