"""Prices and greeks on a grid under a table of local vols, and the table itself."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from local_cases import (
    INDEX,
    MARKET,
    heston_fit,
    heston_quotes,
    heston_smooth,
    local_vol,
    strikes,
    vols_of,
    with_plain_leverage,
)
from support import ROOT

import jaxsv as sv
from jaxsv.models.local.tabulation import cell_means

pytestmark = pytest.mark.filterwarnings("error")

DEVIATIONS = np.array([-2.0, -1.0, 0.0, 1.0])
CASH = sv.Market(100, 0.03, cash_dividends=sv.Dividends([0.2, 0.7], [3.0, 4.0]))


def assert_close(estimate, expected, slack=0.0):
    gap = np.abs(estimate.value - np.asarray(expected))
    assert np.all(gap <= 3 * estimate.error + slack), f"{estimate}, not {expected}"


def test_the_table_holds_the_surfaces_local_vol():
    times = np.array([[0.05], [0.3], [0.9]])
    spots = strikes(DEVIATIONS, times)
    expected = heston_smooth().local_vol(spots, times)
    np.testing.assert_allclose(local_vol().local_vol(spots, times), expected, rtol=3e-3)


def test_local_vol_gives_back_hestons_prices():
    maturity = np.array([[30 / 365], [1.0]])
    strike = strikes(DEVIATIONS, maturity)
    found, _ = vols_of(local_vol(), strike, maturity)
    np.testing.assert_allclose(found, vols_of(INDEX, strike, maturity)[0], atol=1.5e-4)


def test_a_displaced_lognormal_has_the_barriers_of_black_scholes():
    """With no rates, S + 50 is lognormal, at any spot that the model is priced at."""
    table = local_vol().table
    vols = 0.15 * (1 + 50 / (100 * np.exp(table.nodes()))) + 0 * table.local_vol
    table = table.with_numbers(local_vol=vols, log_forwards=np.log(100) + 0 * table.times)
    spots = np.array([81.0, 100.0, 120.0])
    found = sv.price(sv.LocalVol(table), sv.Barrier(100, 1.0, "put", lower=80), sv.Market(spots))
    moved = sv.Barrier(150, 1.0, "put", lower=130)
    assert_close(found, sv.price(sv.BlackScholes(0.15), moved, sv.Market(spots + 50)).value, 2e-5)


def test_the_grid_reaches_as_far_as_a_steep_wing_takes_the_spot():
    table = local_vol().table
    wings = np.where(table.nodes() < -0.05, 1.5, 0.1) + 0 * table.local_vol
    model = sv.LocalVol(table.with_numbers(local_vol=wings))
    # From 70 the calm region is out of reach, so the vol is 150 % throughout.
    put, market = sv.European(70, 0.002, "put"), MARKET.with_numbers(spot=70.0)
    expected = sv.price(sv.BlackScholes(1.5), put, market).value
    assert sv.price(model, put, market).value == pytest.approx(float(expected), rel=2e-3)


def test_a_maturity_beyond_the_table_brings_a_warning():
    with pytest.warns(RuntimeWarning, match="fitted up to 2 years"):
        sv.price(local_vol(), sv.European(100, 3.0), MARKET)


def test_a_leverage_that_changes_within_a_step_passes_on_less_correlation():
    """Switching far faster than any step, it is Heston with ρ times its mean over its rms."""
    table, (low, high) = local_vol().table, (0.2, 1.4)
    leverage = np.where(np.arange(256)[:, None] % 2, low, high) + 0 * table.local_vol
    table = table.with_numbers(times=np.linspace(0, 0.25, 257), leverage=leverage)
    model, strike = sv.LocalStochasticVol(INDEX, table=table), strikes(DEVIATIONS, 0.25)
    expected, _ = vols_of(dataclasses.replace(INDEX, rho=0.8 * INDEX.rho), strike, 0.25)
    np.testing.assert_allclose(vols_of(model, strike, 0.25)[0], expected, atol=5e-4)


def test_a_surface_with_cash_dividends_is_repriced_in_its_market():
    plain = heston_quotes()
    quotes = sv.Surface(0.95 * plain.strike, plain.maturity, plain.vol, CASH)
    smooth, maturity = sv.SmoothSurface.fit(quotes), np.array([[0.25], [1.0]])
    strike = strikes(DEVIATIONS, maturity, market=CASH)
    found, _ = vols_of(sv.LocalVol(smooth), strike, maturity, market=CASH)
    np.testing.assert_allclose(found, smooth.vol(strike, maturity), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "market"),
    [
        (sv.Barrier(100, 0.9, "put", lower=80), MARKET),
        pytest.param(sv.American(100, 0.9, "put"), CASH, marks=pytest.mark.exhaustive),
        pytest.param(sv.Digital(105, 0.9), MARKET, marks=pytest.mark.exhaustive),
    ],
    ids=["barrier", "american", "digital"],
)
def test_each_greek_on_the_grid_is_a_difference_of_prices(contract, market):
    model = with_plain_leverage(INDEX, 0.8)

    def value(spot=0.0, delay=0.0, rate=0.0, **numbers):
        moved = model.with_numbers(**{name: model.numbers(name) + x for name, x in numbers.items()})
        at = market.with_numbers(spot=market.spot + spot, rate=market.rate + rate).delayed(delay)
        return float(sv.price(moved, contract.delayed(delay), at).value)

    def slope(name, step, **others):
        return (value(**{name: step}, **others) - value(**{name: -step}, **others)) / (2 * step)

    risk = sv.greeks(model, contract, market)
    # In one solve, since prices on meshes of their own would differ by more than this bend.
    curve = sv.price(model, contract, dataclasses.replace(market, spot=[99.9, 100, 100.1])).value
    pairs = [
        (risk.delta, slope("spot", 0.2)),
        (risk.vega, slope("shift", 1e-3)),
        (risk.theta, -slope("delay", 2e-3)),
        (risk.rho, slope("rate", 1e-3)),
        (risk.gamma, np.diff(curve, 2)[0] / 0.1**2),
        (risk.vanna, (slope("spot", 0.2, shift=2e-3) - slope("spot", 0.2, shift=-2e-3)) / 4e-3),
        (risk.volga, (value(shift=5e-3) - 2 * value() + value(shift=-5e-3)) / 5e-3**2),
        *((risk.parameters[name], slope(name, 1e-3)) for name in ("v0", "xi", "rho", "mixing")),
    ]
    for estimate, expected in pairs:
        assert_close(estimate, expected, 0.01 * abs(expected))


@pytest.mark.slow
@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
@pytest.mark.parametrize(
    "model", [local_vol, pytest.param(lambda: heston_fit().model, marks=pytest.mark.exhaustive)]
)
def test_sticky_greeks_are_those_of_blacks_formula_on_the_moved_surface(model, sticky):
    strike = np.array([90.0, 100.0, 110.0])

    def value(spot):
        vols = heston_smooth().vol(strike if sticky == "strike" else strike * 100 / spot, 1.0)
        forward = MARKET.with_numbers(spot=spot).forward(1.0)
        return np.asarray(MARKET.discount(1.0) * sv.black(forward, strike, 1.0, vols))

    risk = sv.greeks(model(), sv.European(strike, 1.0), MARKET, sticky=sticky)
    low, middle, high = map(value, (99.9, 100.0, 100.1))
    assert_close(risk.delta, (high - low) / 0.2, 1e-4)
    assert_close(risk.gamma, (high - 2 * middle + low) / 0.01, 2e-4)


@pytest.mark.slow
def test_an_expiring_option_leaves_the_sticky_greeks_of_another_alone():
    both, alone = (
        sv.greeks(local_vol(), sv.European([90], maturity), MARKET, sticky="strike")
        for maturity in ([0.0, 0.5], 0.5)
    )
    np.testing.assert_allclose(both.gamma.value, [0, alone.gamma.value[0]], atol=1e-9)


@pytest.mark.slow
def test_a_model_can_be_traced_and_a_bad_one_gives_nan():
    call = sv.European(100, 0.5)

    def value(shift):
        return sv.price(local_vol().with_numbers(shift=shift), call, MARKET).value

    found = jax.jit(jax.vmap(value))(np.array([0.0, np.nan]))
    assert found[0] == pytest.approx(float(value(0.0)), rel=1e-9) and np.isnan(found[1])


def test_the_slopes_of_a_table_in_its_surface_are_its_differences():
    smooth, table, draws = heston_smooth(), local_vol().table, np.random.default_rng(0)
    deviations = table.nodes() / (0.17 * np.sqrt(table.times[1:, None]))
    weights = (abs(deviations + 1) < 2) * (table.times[1:, None] > 0.01)
    weights = weights * draws.normal(size=weights.shape)
    move = smooth.values * np.sin(3 * smooth.times)[:, None] * (smooth.times[:, None] > 0.02)
    up, down = (
        cell_means(smooth.with_numbers(values=smooth.values + step * move), table).variance()
        for step in (1e-6, -1e-6)
    )
    slopes = cell_means(smooth, table).by_values(weights)
    assert np.vdot(slopes, move) == pytest.approx(np.vdot(weights, up - down) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("model", [local_vol, lambda: with_plain_leverage(INDEX, 0.8)])
def test_a_saved_model_comes_back_to_the_last_digit(model, tmp_path):
    sv.save(tmp_path / "model.json", model(), MARKET)
    loaded, _ = sv.load(tmp_path / "model.json")
    assert jax.tree.structure(loaded) == jax.tree.structure(model())
    jax.tree.map(np.testing.assert_array_equal, loaded, model())


def test_a_stored_leverage_keeps_its_meaning():
    model, _ = sv.load(ROOT / "tests" / "fixtures" / "heston-lsv-v2.json")
    assert (model.base.xi, model.mixing) == (1.1, 0.5)
    # Halfway to the upper node of the second cell, on a pure forward of 90 beside 10 in escrow.
    spot = 10 + 90 * np.exp(0.1 * np.sinh(0.5))
    assert model.leverage(spot, 0.75) == pytest.approx(1.75 * (1 - 10 / spot))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model["table"]["times"].pop(), "times must have shape"),
        (lambda model: model["table"]["times"].reverse(), "times must start at zero"),
        (lambda model: model["table"]["leverage"][0].pop(), "leverage must be a number or"),
        (lambda model: model["table"].pop("leverage"), "must come from calibrate"),
        (lambda model: model.update(base=model["table"]), "base must be a model"),
        (lambda model: model.update(base=dict(model)), "cannot take this base"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    content = json.loads((ROOT / "tests" / "fixtures" / "heston-lsv-v2.json").read_text())
    change(content["model"])
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=message):
        sv.load(tmp_path / "model.json")


CALL = sv.European(100, 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sv.LocalVol(heston_quotes()), r"use calibrate\(LocalVol, quotes\)"),
        (lambda: sv.LocalStochasticVol(sv.Heston), "base must be a model with its parameters"),
        (lambda: sv.LocalStochasticVol(INDEX, -0.1), "mixing must be"),
        (lambda: sv.price(sv.LocalStochasticVol(INDEX), CALL, MARKET), "no leverage yet"),
        (lambda: sv.LocalStochasticVol(INDEX).leverage(100, 1), "no leverage yet"),
        (lambda: sv.price(local_vol(), CALL, MARKET, sv.Mixed()), "Use FiniteDifference or Mon"),
        (lambda: sv.price(local_vol(), CALL, MARKET, sv.Fourier()), "Fourier cannot price"),
        (lambda: local_vol().local_vol(-1, 1), "spot must be"),
        (lambda: sv.greeks(local_vol(), CALL, sv.Market(97), sticky="strike"), "the forwards must"),
        (lambda: sv.greeks(local_vol().bump_vol(0.1), CALL, MARKET, sticky="strike"), "shift must"),
        (lambda: sv.greeks(INDEX, CALL, MARKET, sticky="strike"), "leave it out for Heston"),
        (lambda: sv.greeks(local_vol(), CALL, MARKET, sticky="delta"), "sticky must be one of"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
