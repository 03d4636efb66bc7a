"""Prices and paths in a market with cash dividends, and what refuses them."""

import dataclasses

import dividend_quadrature as quadrature
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dividend_cases import BLACK, CASES, DATES, MARKET, SETTING, K, exact, market_of
from model_zoo import MODELS
from support import assert_within, exhaustive, exhaustive_but

import jaxsv as sv
from jaxsv.methods.monte_carlo.right_tail import parity_refusal

METHOD = sv.MonteCarlo(paths=2**16, steps=4)


def paying(times, amounts, rate=0.06):
    return sv.Market(100, rate, cash_dividends=sv.Dividends(times, amounts))


def test_the_quadrature_gives_haug_haug_and_lewis():
    setting = quadrature.Setting(100.0, 0.3, 0.06, 0.5, 1.0, (7.0, 0.0))
    value = quadrature.price(lambda spots, _: np.maximum(spots.ex2 - 100, 0), setting, [100])
    assert value == pytest.approx(11.106242463, abs=1e-7)


@pytest.mark.slow
def test_europeans_match_their_references():
    """By Haug, Haug and Lewis's (2003) integral, and by finite differences on the case of
    Vellekoop and Nieuwenhuis (2006)."""
    one = sv.price(sv.BlackScholes(0.3), sv.European([100, 150], 1.0), paying([0.5], [7]), METHOD)
    assert_within(one, [11.106242463, 1.470711594])
    seven = paying(np.arange(7) + 0.9, [6, 6.5, 7, 7.5, 8, 8, 8])
    call = sv.price(sv.BlackScholes(0.25), sv.European([100, 100], 7.0), seven, METHOD)
    assert_within(call, 19.4822952)


@pytest.mark.slow
def test_heston_meets_its_error_bar_and_a_tolerance():
    """The reference is an extrapolated ADI solution, good to 0.0002."""
    job = (sv.Heston(0.04, 2.5, 0.04, 0.66, -0.8), sv.European(100, 1.0), paying([0.5], [5], 0.05))
    usual, close = (sv.price(*job, sv.MonteCarlo(tolerance=x)) for x in (None, 0.005))
    assert abs(usual.value - 6.771266) < 4 * usual.error < 0.1 and usual.bias is not None
    assert abs(close.value - 6.771266) < 4 * close.error < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["up-and-in", "geometric", *exhaustive("down-and-out", "floating", "path")]
)
def test_each_spot_of_an_array_pays_its_own_share(name):
    settings = [SETTING._replace(spot=spot) for spot in (60.0, 100.0)]
    market = market_of(SETTING._replace(spot=[each.spot for each in settings]))
    assert_within(sv.price(BLACK, CASES[name][0], market, METHOD), list(map(exact(name), settings)))


@pytest.mark.slow
def test_a_terminal_payoff_reads_a_spot_of_zero():
    contract = sv.TerminalPayoff(lambda spot: 1.0 * (spot == 0), 1.0, upper=130)
    expected = quadrature.price(
        lambda s, at: quadrature.untouched(s, at, 130.0, -1) * (s.ex2 == 0), SETTING, [130]
    )
    assert expected > 0.05
    assert_within(sv.price(BLACK, contract, MARKET, METHOD), expected)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.5, 3.0], ids=["plain", "by-parity"])
def test_a_continuous_average_is_taken_across_the_fall(sigma):
    """Struck at zero it pays the average. After the fall the spot's mean is a call's."""
    rate, first = SETTING.rate, SETTING.first
    left = sv.black(100 * np.exp(rate * first), SETTING.amounts[0], first, sigma)
    mean = (100 * np.expm1(rate * first) + left * np.expm1(rate * (1 - first))) / rate
    method = sv.MonteCarlo(paths=2**16, steps=16)
    asian = sv.price(sv.BlackScholes(sigma), sv.Asian(0.0, 1.0), MARKET, method)
    assert_within(asian, np.exp(-rate) * mean, slack=1e-3)
    assert asian.stderr < 0.02


@pytest.mark.slow
def test_a_call_that_cannot_be_found_from_its_put_warns_of_a_heavy_tail():
    call = sv.Barrier(K, 1.0, "call", upper=130, knock="in", rebate=3)
    market = market_of(SETTING._replace(spot=[60.0, 100.0]))
    with pytest.warns(RuntimeWarning) as warned:
        sv.price(sv.BlackScholes(7.0), call, market, METHOD)
    assert any("simulated forward" in str(warning.message) for warning in warned)


@pytest.mark.slow
def test_one_fixing_of_zero_ends_a_geometric_average():
    asian = sv.Asian(K, 1.0, "put", "geometric", [0.5, 1.0], weights=[1.0, 1e-6])
    market = dataclasses.replace(paying([0.9], [1e6]), spot=[60.0, 100.0])
    value = sv.price(BLACK, asian, market, METHOD).value
    np.testing.assert_allclose(value, K * np.exp(-0.06), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", exhaustive_but(MODELS, "heston"))
def test_simulate_takes_each_dividend_off_the_same_path(name):
    times, amounts = [0.0, 0.25, 0.5, 0.75, 1.0], [9.0, 3.0, 0.0, 90.0, 2.0]
    free, paid = (
        np.asarray(sv.simulate(MODELS[name], market, times, 512, 16).spot)
        for market in (sv.Market(100, 0.06), paying(times, amounts))
    )
    expected = [free[:, 0]]
    for growth, amount in zip((free[:, 1:] / free[:, :-1]).T, amounts[1:], strict=True):
        expected.append(np.maximum(expected[-1] * growth - amount, 0.0))
    np.testing.assert_allclose(paid, np.transpose(expected), atol=1e-9)
    assert 0.05 < np.mean(paid[:, -1] == 0) < 0.95


@pytest.mark.slow
def test_simulate_puts_an_ex_date_on_its_grid_under_vmap():
    def last(amount):
        market = sv.Market(100, 0.06, cash_dividends=sv.Dividends([0.3], amount[None]))
        return sv.simulate(sv.BlackScholes(0.0), market, [1.0], 2, 1).spot[0, 0]

    expected = [100 * np.exp(0.06) - 5 * np.exp(0.06 * 0.7), 0.0]
    np.testing.assert_allclose(jax.vmap(last)(jnp.array([5.0, 200.0])), expected, rtol=1e-12)


@pytest.mark.parametrize(("times", "amounts"), [([0.0], [5]), ([1.5], [5]), ([0.5], [0]), ([], [])])
def test_a_dividend_that_is_never_paid_leaves_the_formula(times, amounts):
    call = sv.European(100, 1.0)
    free = sv.price(BLACK, call, sv.Market(100, 0.06))
    assert sv.price(BLACK, call, paying(times, amounts)).value == free.value


@pytest.mark.parametrize(
    ("model", "contract", "method"),
    [
        ("black-scholes", "put", sv.ClosedForm()),
        ("heston", "put", sv.Fourier()),
        ("heston", "put", sv.Mixed()),
        ("heston", "down-and-out", sv.MixedPDE()),
        ("multiscale", "put", sv.Perturbation()),
        ("heston", "put", sv.MonteCarlo(importance=sv.Perturbation())),
        ("heston", "put", sv.MonteCarlo(control=sv.MartingaleControl())),
        ("heston", "asian", sv.MonteCarlo(control=sv.GeometricControl())),
    ],
)
def test_a_method_that_would_ignore_them_names_one_that_does_not(model, contract, method):
    with pytest.raises(ValueError, match=r"cash dividend.*Use .*MonteCarlo"):
        sv.price(MODELS[model], CASES[contract][0], MARKET, method)


def surface_in(market):
    return sv.Surface.from_vols([90, 100, 110], [[0.25], [0.5]], 0.2, market)


@pytest.mark.parametrize("method", [None, sv.Fourier(), sv.MonteCarlo()])
def test_no_fit_ignores_them(method):
    surface = surface_in(paying([0.5], [2]))
    with pytest.raises(ValueError, match=r"calibrate cannot fit.*cash dividend"):
        sv.calibrate(sv.Heston, surface, method)
    with pytest.raises(ValueError, match=r"fit_groups cannot fit.*cash dividend"):
        sv.fit_groups(surface)
    with pytest.raises(ValueError, match="leave no forward"):
        surface_in(paying([0.5], [200]))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_risk_by_quote_counts_dividends_after_the_last_expiry():
    surface = sv.Surface.from_vols([90, 100, 110], 0.5, SETTING.sigma, MARKET)
    risk = sv.quote_risk(sv.calibrate(sv.BlackScholes, surface), CASES["put"][0], METHOD)
    vega = quadrature.greeks(exact("put"), SETTING)["vega"]
    assert risk.value.sum() == pytest.approx(vega, rel=1e-3)


class Stepped(sv.Market):
    """Pays a fifth of the spot on one date."""

    def carry(self, time):
        return super().carry(time) + jnp.log(0.8) * (jnp.asarray(time) >= DATES[0])


def test_no_formula_reads_the_rates_in_place_of_a_markets_own_carry():
    market, continuous = Stepped(100, 0.05), sv.Asian(100, 1.0)
    assert "own carry" in parity_refusal(continuous, market)
    assert parity_refusal(sv.Asian(100, 1.0, fixings=DATES), market) is None
    assert parity_refusal(continuous, sv.Market(100, 0.05)) is None
    with pytest.raises(ValueError, match=r"own carry.*MonteCarlo"):
        sv.price(BLACK, continuous.geometric(), market, sv.ClosedForm())
