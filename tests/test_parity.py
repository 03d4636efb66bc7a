"""Forwards and rates from put-call parity, and the quotes that are dropped."""

import numpy as np
import pytest
from market_samples import (
    CALLS,
    CLEAN,
    EXPIRIES,
    QUOTES,
    RATE,
    SPOT,
    TODAY,
    Quote,
    assert_true_market,
    read,
    rows_of,
    true_forward,
)
from support import SHARED, needs_shared

import jaxsv as sv
from jaxsv.io.quotes.chain.arbitrage import violations
from jaxsv.io.quotes.chain.parity import Pairs, fit_forward, fit_rates


def noisy_pairs(maturity, random, stale=0):
    strike = np.arange(3700.0, 4300.0, 20.0)
    gap = np.exp(-RATE * maturity) * (true_forward(maturity) - strike)
    gap += 0.2 * random.standard_normal(len(strike))
    gap[:stale] += 25
    return Pairs(strike, gap, np.ones(len(strike)))


@pytest.mark.parametrize("stale", [0, 7])
def test_rates_and_forwards_survive_noise_stale_quotes_and_short_expiries(stale):
    maturity = np.array([1, 3, 7, 30, 180, 365, 730]) / 365
    random = np.random.default_rng(1)
    expiries = [noisy_pairs(time, random, stale) for time in maturity]
    naive = -np.log(-np.polyfit(*expiries[0][:2], 1)[0]) / maturity[0]
    assert abs(naive - RATE) > 0.02
    rates = fit_rates(expiries, maturity).rate
    np.testing.assert_allclose(rates, RATE, atol=0.002)
    forwards = list(map(fit_forward, expiries, np.exp(-rates * maturity)))
    np.testing.assert_allclose(forwards, true_forward(maturity), atol=4 * 0.2 / np.sqrt(23))


def test_exact_prices_give_each_expiry_its_own_rate():
    maturity, rates = np.array([0.02, 0.25, 1.0]), np.array([0.01, 0.03, 0.06])
    expiries = exact_pairs(maturity, rates)
    np.testing.assert_allclose(fit_rates(expiries, maturity).rate, rates, atol=1e-8)


def exact_pairs(maturity, rates):
    strike = np.linspace(90, 110, 5)
    gaps = np.exp(-rates * maturity)[:, None] * (100.123 - strike)
    return [Pairs(strike, gap, np.ones(5)) for gap in gaps]


@pytest.mark.parametrize("place", range(6))
@pytest.mark.parametrize("shift", [-0.025, 0.025])
def test_a_precise_rate_that_breaks_the_curve_is_replaced(place, shift):
    maturity = np.array([0.5, 0.75, 1.0, 1.3, 1.8, 2.3])
    rates, odd = 0.058 - 0.002 * maturity, np.arange(6) == place
    found = fit_rates(exact_pairs(maturity, rates + shift * odd), maturity)
    np.testing.assert_array_equal(found.outlier, odd)
    np.testing.assert_allclose(found.rate, rates, atol=0.0011)


def test_a_sound_rate_beside_two_outliers_is_kept():
    maturity, rates = np.array([0.25, 0.5, 0.77, 1.27, 1.77]), np.array([5, 5, 2.5, 2.5, 5]) / 100
    assert fit_rates(exact_pairs(maturity, rates), maturity).rate[-1] == pytest.approx(0.05)


@pytest.mark.parametrize(
    "percents",
    [
        [0.2, 0.5, 1.1, 1.6, 2.3, 2.5],  # rises ahead, as in early 2022
        [4.6, 4.9, 5.2, 5.1, 4.5, 3.9],  # a hump, as in early 2023
        [5.4, 5.4, 5.3, 4.8, 4.2, 3.8],
        [1.1, 1.25, 1.5, 2.0, 3.0, 6.0],
    ],
)
def test_steep_and_humped_curves_are_kept(percents):
    maturity, rates = np.array([1 / 12, 0.25, 0.5, 1, 2, 5]), np.array(percents) / 100
    found = fit_rates(exact_pairs(maturity, rates), maturity)
    np.testing.assert_allclose(found.rate, rates, atol=1e-8)


def test_the_market_has_the_discounts_and_a_spot_is_implied():
    surface = read(CLEAN[2:], date=TODAY)
    discount = surface.market.discount(surface.maturity)
    np.testing.assert_allclose(discount, np.exp(-RATE * surface.maturity), rtol=1e-5)
    assert surface.market.spot == pytest.approx(SPOT, rel=1e-6)
    assert np.all((surface.bid < surface.vol) & (surface.vol < surface.ask))
    assert "Quotes are treated as European." in surface.notes


@pytest.mark.filterwarnings("ignore:.*parity")
def test_what_is_given_beats_parity():
    assert read(CLEAN, rate=0.03).market.rate == 0.03
    curve = sv.Curve([0.1, 1.0], [0.03, 0.05])
    market = read(CLEAN, rate=curve, dividend=0.02).market
    time = CALLS[-1].years
    assert market.forward(time) == pytest.approx(sv.Market(SPOT, curve, 0.02).forward(time))
    line = "{q.days}|{q.strike}|{q.kind}|{q.mid}|4020|3.5%"
    surface = read(rows_of("days|strike|type|mid|forward|rate", line))
    np.testing.assert_allclose(surface.forward, 4020)
    assert surface.market.rate == pytest.approx(0.035)


def test_an_expiry_without_pairs_takes_its_forward_from_the_others():
    quotes = [q for q in QUOTES if q.expiry != EXPIRIES[1] or (q.kind == "C") == (q.strike >= SPOT)]
    surface = read(rows_of("days|strike|type|mid", "{q.days}|{q.strike}|{q.kind}|{q.mid}", quotes))
    assert_true_market(surface)


def test_each_bad_quote_is_dropped_for_its_reason():
    changes = {
        Quote(EXPIRIES[0], 3600, "P"): lambda q: (0, q.ask),
        Quote(EXPIRIES[0], 4400, "C"): lambda q: (q.ask, q.bid),
        Quote(EXPIRIES[1], 4200, "C"): lambda q: (q.bid + 60, q.ask + 60),  # above a lower strike
        Quote(EXPIRIES[2], 3800, "P"): lambda q: (q.bid - 40, q.ask - 40),
        Quote(EXPIRIES[3], 4400, "C"): lambda q: (5000, 5001),  # above the forward
    }
    rows = [CLEAN[2]]
    for q in QUOTES:
        rows.append([q.expiry, q.strike, q.kind, *changes.get(q, lambda q: (q.bid, q.ask))(q)])
    twice = Quote(EXPIRIES[3], 3700, "P")
    rows.append([twice.expiry, twice.strike, "P", twice.bid, twice.ask + 9])
    rows += [
        [TODAY, 4000, "C", 1, 2],
        ["2024-03-15", 4100, "C", 1, 2],
        [EXPIRIES[0], "?", "C", 1, 2],
    ]
    surface = read(rows, date=TODAY, spot=SPOT)
    assert_true_market(surface, len(CALLS) - len(changes))
    assert surface.dropped == {
        "unreadable": 1,
        "expired": 1,
        "zero bid": 1,
        "crossed": 1,
        "duplicate": 1,
        "under 7 days": 1,
        "in the money": len(CALLS),
        "arbitrage": 3,
    }
    assert len(surface) + sum(surface.dropped.values()) == len(rows) - 1


@pytest.mark.parametrize("place", range(11))
@pytest.mark.parametrize("factor", [0.3, 2.0])
def test_the_odd_quote_takes_the_blame_for_an_arbitrage(place, factor):
    moneyness = np.linspace(0.9, 1.1, 11)
    vol = 0.2 - 0.3 * np.log(moneyness)
    vol[place] *= factor
    dropped = violations(moneyness, np.ones(11), vol, *np.full((2, 11), np.nan))
    assert np.flatnonzero(dropped).tolist() == [place]


def test_bounds_on_maturity_and_moneyness():
    surface = read(CLEAN, min_days=100, max_days=191, moneyness=(0.95, 1.05))
    assert np.unique(np.rint(365 * surface.maturity)).tolist() == [100, 191]
    assert np.unique(surface.strike).tolist() == [3900, 4000, 4100, 4200]


def test_only_a_long_chain_loses_its_far_wings():
    def kept(strikes, **options):
        return read(
            [["T", "K", "iv"], *([0.25, k, 0.2] for k in strikes)], spot=100, **options
        ).strike

    assert kept(range(40, 140)).min() == np.ceil(100 * np.exp(-6 * 0.2 * 0.5))
    assert kept(range(40, 140), moneyness=(0, np.inf)).min() == 40
    assert kept(range(40, 140, 10)).min() == 40


def real(pattern, **options):
    return sv.read_surface(next((SHARED / "market").glob(pattern)), **options)


@needs_shared
def test_real_vols_pass_through_unchanged():
    assert len(real("spx_2023*", min_days=28, moneyness=(0.7, 1.3))) == 3659
    dax = real("dax*", spot=4468.17, min_days=0)
    table = np.loadtxt(next((SHARED / "market").glob("dax*")), delimiter=",", skiprows=1)
    np.testing.assert_array_equal(dax.vol, table[:, 2])
    np.testing.assert_allclose(dax.forward, 4468.17 * np.exp(table[:, 3] * table[:, 0] / 365))


@needs_shared
@pytest.mark.parametrize(
    ("pattern", "spot", "rates"),
    [
        ("spx_2011*", 1290.59, (0.002, 0.015)),
        ("spx_2026-01*", 6939, (0.03, 0.045)),
        ("spx_2026-03*", 6632.19, (0.03, 0.045)),
        ("american/spx*", 4505.1, (0.05, 0.061)),
        ("sx5e*", 3070.24, (-0.02, 0.0)),
    ],
)
def test_real_prices_give_a_sensible_market(pattern, spot, rates):
    surface = real(pattern)
    assert not [note for note in surface.notes if note.startswith("Warning")]
    market = surface.market
    assert market.spot == pytest.approx(spot, rel=1e-3)
    assert np.all((rates[0] < market.rate.rates) & (market.rate.rates < rates[1]))


@needs_shared
@pytest.mark.parametrize(("pattern", "gap"), [("spx_2026-03*", 0.001), ("spx_2026-01*", 0.015)])
def test_vols_from_real_prices_agree_with_the_vendors(pattern, gap):
    surfaces = (real(pattern, moneyness=(0.98, 1.02), quotes=q) for q in ("prices", "vols"))
    ours, theirs = (
        dict(zip(zip(s.maturity, s.strike, strict=True), s.vol, strict=True)) for s in surfaces
    )
    gaps = [abs(ours[option] - theirs[option]) for option in ours.keys() & theirs.keys()]
    assert len(gaps) > 300
    assert np.median(gaps) < gap
