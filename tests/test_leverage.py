"""Fits of local and local-stochastic volatility, and their risk by quote."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from local_cases import (
    INDEX,
    MARKET,
    flat_quotes,
    heston_fit,
    heston_quotes,
    local_vol,
    strikes,
    vols_of,
)
from support import SHARED, needs_shared, precision

import jaxsv as sv
from jaxsv import cli

pytestmark = pytest.mark.filterwarnings("error")

DEVIATIONS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
BARRIERS = sv.Barrier(100, 1.0, ["put", "call"], lower=[80, 90])
PUT = sv.Barrier(100, 1.0, "put", lower=80)
MULTISCALE = sv.Multiscale(-1, -1, 20, 0.1, -0.8, -0.8, 0.5, 0.5, -0.4, -0.4, 0)


class LogNormalVol(sv.Diffusion):
    level: float = sv.parameter(0.0, strict=True)
    noise: float = sv.parameter(0.0)

    def initial(self):
        return np.float64(0.0)

    def drift(self, y):
        return -2 * y

    def diffusion(self, y):
        return self.noise

    def variance(self, y):
        return self.level**2 * np.e ** (2 * y)

    def spot_correlation(self, y):
        return -0.6


def spx():
    return sv.read_surface(next(SHARED.glob("market/spx_2023-02*.csv")))


def paying_quotes():
    market = sv.Market(100, 0.03, cash_dividends=sv.Dividends([0.2, 0.7], [1.0, 1.0]))
    return dataclasses.replace(heston_quotes(), market=market)


def flat_errors(model, method=None):
    maturity = np.array([[0.1], [1.0]]) if method is None else 1.0
    vols, errors = vols_of(model, strikes(DEVIATIONS, maturity, 0.3), maturity, method)
    return np.abs(vols - 0.3), errors


def test_its_own_heston_needs_no_leverage_and_keeps_its_barriers():
    fit = heston_fit()
    assert fit.converged and not fit.findings and fit.rmse < 1e-4 and fit.repricing.worst < 2e-4
    # The local vol is constant between two expiries, and Heston's is not.
    times = np.linspace(0.05, 1, 40)[:, None]
    leverage = np.asarray(fit.model.leverage(strikes(np.linspace(-2, 1, 13), times), times))
    assert np.sqrt(np.mean((leverage - 1) ** 2)) < 0.05 and abs(leverage.mean() - 1) < 0.01
    found, expected = (sv.price(model, BARRIERS, MARKET).value for model in (fit.model, INDEX))
    np.testing.assert_allclose(found, expected, rtol=6e-3)
    assert abs(sv.price(local_vol(), PUT, MARKET).value / expected[0] - 1) > 0.1


def test_a_mixing_weight_of_zero_is_local_volatility():
    model = sv.calibrate(sv.LocalStochasticVol(INDEX, mixing=0.0), heston_quotes()).model
    found, expected = (sv.price(each, BARRIERS, MARKET).value for each in (model, local_vol()))
    np.testing.assert_allclose(found, expected, rtol=5e-4)


def test_a_flat_surface_is_repriced_where_the_feller_condition_fails():
    errors, _ = flat_errors(sv.calibrate(sv.LocalStochasticVol(INDEX), flat_quotes()).model)
    assert errors.max() < 3e-4


@pytest.mark.slow
def test_fresh_paths_agree_on_the_flat_surface():
    model = sv.calibrate(sv.LocalStochasticVol(INDEX), flat_quotes()).model
    errors, bars = flat_errors(model, sv.MonteCarlo(2**17))
    assert np.all(errors < 3 * bars) and bars.max() < 20e-4


@pytest.mark.slow
def test_particles_find_the_leverage_that_a_grid_confirms():
    fit = sv.calibrate(sv.LocalStochasticVol(INDEX), flat_quotes(), sv.MonteCarlo(2**14))
    assert fit.converged and fit.method.paths == 2**14
    assert flat_errors(fit.model)[0].max() < 25e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "base",
    [
        MULTISCALE,
        LogNormalVol(0.2, 1.0),
        *(
            pytest.param(base, marks=pytest.mark.exhaustive)
            for base in (
                sv.RoughBergomi(0.04, 1.5, 0.1, -0.8),
                sv.SchobelZhu(0.15, 2, 0.2, 0.3, -0.7),
                sv.ThreeHalves(0.04, 20, 0.05, 8, -0.8),
                sv.PiecewiseHeston(0.04, 2.0, [0.04, 0.09], [0.6, 0.3], -0.7, times=[0.4]),
                sv.BlackScholes(0.2),
            )
        ),
    ],
    ids=lambda base: type(base).__name__,
)
def test_any_diffusive_base_reprices_the_surface(base):
    fit = sv.calibrate(sv.LocalStochasticVol(base, mixing=0.8), heston_quotes())
    assert fit.converged and fit.repricing.rmse < 8e-4
    assert np.all(abs(fit.repricing.error) < 5e-4 + 3 * fit.repricing.uncertainty)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("kind", [sv.LocalVol, sv.LocalStochasticVol])
def test_spx_is_repriced(kind):
    fit, maturity = sv.calibrate(kind, quotes := spx()), np.geomspace(14 / 365, 2, 5)[:, None]
    vol = np.asarray(fit.smooth.vol(quotes.market.forward(maturity), maturity))
    strike = strikes(DEVIATIONS, maturity, vol, quotes.market)
    vols, _ = vols_of(fit.model, strike, maturity, market=quotes.market)
    errors = vols - fit.smooth.vol(strike, maturity)
    assert np.sqrt(np.mean(errors**2)) < 5e-4 and abs(errors).max() < 20e-4
    assert np.mean((quotes.bid <= fit.vols) & (fit.vols <= quotes.ask)) > 0.99
    # Five deviations down, where the local vol is several times that at the money.
    wing = quotes.market.spot * np.array([0.9, 0.81]), np.array([7, 21]) / 365
    found, _ = vols_of(fit.model, *wing, market=quotes.market)
    np.testing.assert_allclose(found, fit.smooth.vol(*wing), atol=8e-4)
    assert kind is sv.LocalVol or fit.model.base.feller_ratio < 1


def test_a_base_that_cannot_reach_the_surface_says_so():
    start = sv.LocalStochasticVol(sv.Heston(0.04, 0.5, 0.04, 1.0, -0.9))
    with pytest.warns(RuntimeWarning) as caught:
        fit = sv.calibrate(start, flat_quotes())
    clipped, failed = fit.findings
    assert [str(warning.message) for warning in caught] == [clipped, failed]
    assert "leverage was clipped" in clipped and "does not reprice" in failed
    assert not fit.converged and fit.rmse > 20e-4
    with pytest.raises(ValueError, match="does not reprice the smooth surface"):
        sv.quote_risk(fit, PUT)
    # The advice that both give.
    assert sv.calibrate(dataclasses.replace(start, mixing=0.3), flat_quotes()).converged


def refitted_slopes(start, quotes, contract, method=None):
    """The moves of the quotes, and a price's slope along each."""
    skew = -np.log(quotes.strike / np.asarray(quotes.forward))
    moves = np.array([np.ones(len(quotes)), skew, quotes.maturity == quotes.maturity.max()])

    def value(move):
        model = sv.calibrate(start, dataclasses.replace(quotes, vol=quotes.vol + move)).model
        return np.asarray(sv.price(model, contract, quotes.market, method).value)

    return moves, np.transpose([(value(1e-3 * x) - value(-1e-3 * x)) / 2e-3 for x in moves])


@pytest.mark.slow
@pytest.mark.parametrize(
    "start", [sv.LocalVol, sv.LocalStochasticVol(INDEX, 0.7)], ids=["lv", "lsv"]
)
def test_a_barriers_risk_by_quote_is_that_of_a_refit(start):
    risk = sv.quote_risk(sv.calibrate(start, heston_quotes()), PUT)
    moves, expected = refitted_slopes(start, heston_quotes(), PUT)
    np.testing.assert_allclose(moves @ risk.value, expected, rtol=0.01)
    assert 0 < risk.error.sum() < 0.1 * abs(risk.value).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [None, pytest.param(sv.LongstaffSchwartz(2**14, 16), marks=pytest.mark.exhaustive)]
)
def test_a_bermudans_risk_under_cash_dividends_is_that_of_a_refit(method):
    quotes, put = paying_quotes(), sv.Bermudan(100, [0.3, 0.6, 1.0], "put")
    risk = sv.quote_risk(sv.calibrate(sv.LocalVol, quotes), put, method)
    moves, expected = refitted_slopes(sv.LocalVol, quotes, put)
    share = 0.002 if method is None else 0.05
    np.testing.assert_allclose(moves @ risk.value, expected, atol=share * expected[0])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bare_class_takes_cash_dividends_and_a_changed_base_has_no_sticky_strike():
    fit = sv.calibrate(sv.LocalStochasticVol, quotes := paying_quotes())
    assert fit.converged and fit.rmse < 3e-4
    with pytest.raises(ValueError, match="the base or its weight must be as in that fit"):
        sv.greeks(fit.model.with_numbers(v0=0.08), PUT, quotes.market, sticky="strike")


@pytest.mark.slow
def test_a_quoted_option_has_its_vega_in_its_own_quote():
    quotes = sv.Surface.from_vols([85, 100, 115], [[0.5], [1.0]], [0.24, 0.2, 0.18], MARKET)
    calls = sv.European([100, 115], [0.5, 1.0])
    risk = sv.quote_risk(sv.calibrate(sv.LocalVol, quotes), calls).value
    expected = np.zeros((2, 6))
    for row, index in enumerate([1, 5]):
        terms = MARKET.forward(time := quotes.maturity[index]), quotes.strike[index], time
        rise = np.diff(sv.black(*terms, quotes.vol[index] + np.array([-1e-5, 1e-5])))
        expected[row, index] = MARKET.discount(time) * rise[0] / 2e-5
    # The penalty on roughness passes a little to the neighbours.
    np.testing.assert_allclose(risk, expected, atol=0.01 * expected.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [sv.LocalVol, pytest.param(sv.LocalStochasticVol(MULTISCALE), marks=pytest.mark.exhaustive)],
    ids=["lv", "particles"],
)
def test_an_asians_risk_by_quote_is_that_of_a_refit_on_its_paths(start):
    asian, method = sv.Asian(100, 1.0, fixings=[0.5, 0.75, 1.0]), sv.MonteCarlo(2**14, 32)
    risk = sv.quote_risk(sv.calibrate(start, heston_quotes()), asian, method)
    moves, expected = refitted_slopes(start, heston_quotes(), asian, method)
    np.testing.assert_allclose(moves @ risk.value, expected, atol=0.005 * expected[0])
    assert np.all(risk.stderr > 0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_leverage_is_fitted_in_float32_too():
    with precision(float64=False), pytest.warns(UserWarning, match="float32"):
        fit = sv.calibrate(sv.LocalStochasticVol(INDEX), flat_quotes())
    assert fit.converged and flat_errors(fit.model)[0].max() < 5e-4


def test_a_fit_can_be_pickled():
    fit = pickle.loads(pickle.dumps(heston_fit()))
    np.testing.assert_array_equal(fit.model.table.leverage, heston_fit().model.table.leverage)


@pytest.mark.parametrize(
    ("start", "settings", "message"),
    [
        (sv.LocalVol, {"weights": "spread"}, "`weights` is for a fit of parameters"),
        (sv.LocalStochasticVol(INDEX), {"fixed": ["xi"]}, "`fixed` is for a fit of parameters"),
        (sv.LocalVol, {"method": sv.Mixed()}, "Use FiniteDifference or MonteCarlo"),
        (sv.LocalStochasticVol(sv.Bates(0.04, 2, 0.04, 0.5, -0.7, 1, 0, 0.1)), {}, "without jumps"),
    ],
)
def test_bad_input_names_its_cause(start, settings, message):
    with pytest.raises(ValueError, match=message):
        sv.calibrate(start, flat_quotes(), **settings)


@pytest.fixture
def command(monkeypatch, capsys):
    monkeypatch.setattr(cli, "prepare_process", lambda: None)

    def run(*words):
        status = cli.main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "pictures"),
    [("local-vol", [], 4), ("heston-lsv", ["--mixing", 0.6, "--method", "fourier"], 5)],
)
def test_the_command_line_fits_saves_reports_and_prices(name, flags, pictures, command, tmp_path):
    saved, page = tmp_path / "model.json", tmp_path / "fit.html"
    files = ["--out", saved, "--report", page]
    status, out, _ = command("calibrate", "--model", name, "--json", *flags, *files)
    result = json.loads(out)
    assert (status, result["model"], result["converged"]) == (0, name, True)
    assert result["repricing"]["worst"] < 5e-4
    assert result["parameters"].get("mixing") == (0.6 if flags else None)
    assert page.read_text(encoding="utf-8").count("<img") == pictures
    model, market = sv.load(saved)
    _, out, _ = command("price", saved, "--strike", market.spot, "--maturity", "6M", "--json")
    expected = sv.price(model, sv.European(market.spot, 0.5), market).value
    assert json.loads(out)["value"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--mixing", 0.5], "--mixing is for a model with a leverage"),
        (["--model", "heston-lsv", "--mixing", -1], "--mixing must be"),
        (["--model", "bates-lsv"], "a leverage cannot go over Bates"),
        (["--model", "local-vol", "--fix", "xi"], "--fix does not apply"),
        (["--model", "local-vol", "--paths", 99], "--paths does not apply"),
    ],
)
def test_a_flag_that_does_not_apply_is_refused(flags, message, command):
    status, _, err = command("calibrate", *flags)
    assert status != 0 and message in err
