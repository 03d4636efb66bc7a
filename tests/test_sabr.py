"""SABR with any β: published prices, exact special cases, paths, greeks and fits."""

import warnings

import jax
import numpy as np
import optax
import pytest
from local_cases import vols_of
from sabr_references import cev_absorbed, cev_call, uncorrelated_call

import jaxsv as sv

MARKET, MODEL = sv.Market(100, 0.04, 0.01), sv.Sabr(2.5, 0.5, 0.6, -0.5)
PAYING = sv.Market(100, 0.04, cash_dividends=sv.Dividends([0.3, 0.8], [2.0, 2.0]))
# A lognormal vol of 326 %: four paths in five are absorbed within the year.
ABSORBED = sv.Sabr(0.4, 0.3, 0.6, 0.0)
CAI_STRIKES = [0.02, 0.04, 0.05, 0.06, 0.08, 0.1]
# Cai, Song and Chen (2017), Table 7, case III.C.
CAI_CALLS = [0.0456, 0.0414, 0.0394, 0.0375, 0.0339, 0.0306]
EXHAUSTIVE = [pytest.mark.slow, pytest.mark.exhaustive]


def strikes_around(spot, vol, maturity):
    return spot * np.exp(np.array([-2.0, 0.1, 1.5]) * min(vol * maturity**0.5, 1.0))


def assert_covers(found, exact, most_error):
    assert np.all(abs(found.value - exact) < found.error)
    assert np.all(found.error < most_error)


def test_the_exact_uncorrelated_prices_of_antonov_konikov_and_spector():
    """Their formula of 2013, by quadrature."""
    found = sv.price(sv.Sabr(0.3, 0.4, 0.6, 0.0), sv.European([0.3, 1.0], 5.0), sv.Market(1))
    assert found.paths is None
    assert np.allclose(found.value, [0.739776, 0.26934], rtol=0, atol=1e-4)


def test_the_vols_of_antonov_and_spector():
    """Table 5 of their paper of 2012."""
    strikes = np.array([0.2, 0.5, 1.0, 1.5, 2.0])
    calls = sv.price(sv.Sabr(0.25, 0.6, 0.3, -0.5), sv.European(strikes, 10.0), sv.Market(1))
    vols = sv.implied_vol(calls.value, 1.0, strikes, 10.0)
    assert np.allclose(vols, [0.4232, 0.3159, 0.2361, 0.2011, 0.1891], rtol=0, atol=1e-3)


def test_the_prices_of_cai_song_and_chen_where_most_paths_are_absorbed():
    calls = sv.price(ABSORBED, sv.European(CAI_STRIKES, 1.0), sv.Market(0.05))
    assert np.allclose(calls.value, CAI_CALLS, rtol=0, atol=1e-4)


@pytest.mark.parametrize("beta", [0.0, 0.3, 0.7])
@pytest.mark.parametrize(("spot", "maturity"), [(100, 1 / 52), (0.03, 20.0)])
def test_no_vol_of_vol_gives_cev_with_the_alpha_of_the_expiry(beta, spot, maturity):
    market, alpha = sv.Market(spot, 0.04, 0.01), 0.3 * spot ** (1 - beta)
    growth = np.exp(0.03 * maturity)
    strikes = strikes_around(spot * growth, 0.3, maturity)
    found = sv.price(sv.Sabr(alpha, beta, 0.0, -0.5), sv.European(strikes, maturity), market)
    exact = cev_call(spot * growth, strikes, maturity, alpha * growth ** (1 - beta), beta)
    assert_covers(found, np.exp(-0.04 * maturity) * exact, 3e-4 * spot)


def test_a_beta_of_one_and_no_vol_of_vol_give_black():
    calls = sv.European([70, 100, 140], 2.0)
    exact = sv.price(sv.BlackScholes(0.3), calls, MARKET).value
    assert_covers(sv.price(sv.Sabr(0.3, 1.0, 0.0, 0.5), calls, MARKET), exact, 0.01)


@pytest.mark.parametrize(
    ("vol", "beta", "nu", "maturity"),
    [(0.6, 0.7, 1.0, 20.0), (0.1, 0.0, 1.5, 10.0), (0.25, 0.5, 1.5, 0.02), (0.25, 0.3, 0.5, 1.0)],
)
def test_the_error_covers_the_exact_uncorrelated_price(vol, beta, nu, maturity):
    alpha, strikes = vol * 0.03 ** (1 - beta), strikes_around(0.03, vol, maturity)
    found = sv.price(sv.Sabr(alpha, beta, nu, 0.0), sv.European(strikes, maturity), sv.Market(0.03))
    exact = [uncorrelated_call(0.03, strike, maturity, alpha, beta, nu) for strike in strikes]
    assert_covers(found, np.array(exact), 2e-4 * 0.03)


def test_a_strict_local_martingale_is_named_where_it_matters():
    model, call = sv.Sabr(0.3, 1.0, 1.0, 0.5), sv.European(100, 10.0)
    with pytest.warns(RuntimeWarning, match=r"strict local martingale.*25\.92%"):
        at_one = sv.price(model, call, MARKET)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        below_one = sv.price(model.with_numbers(beta=1 - 1e-7), call, MARKET)
        sv.price(model, sv.European(100, 0.25), MARKET)
        sv.price(model.with_numbers(rho=0.0), call, MARKET)
    assert at_one.value == pytest.approx(float(below_one.value), rel=1e-5)


@pytest.mark.parametrize("terms", [(0, 0.5, 0.3, 0), (1, 1.1, 0.3, 0), (1, 0.5, -0.1, 0)])
def test_parameters_outside_their_domains_are_refused(terms):
    with pytest.raises(ValueError, match=r"Sabr\.(alpha|beta|nu) must be"):
        sv.Sabr(*terms)


def test_simulated_prices_hold_where_most_paths_are_absorbed():
    method = sv.MonteCarlo(paths=2**15)
    found = sv.price(ABSORBED, sv.European(CAI_STRIKES, 1.0), sv.Market(0.05), method)
    exact = [uncorrelated_call(0.05, strike, 1.0, 0.4, 0.3, 0.6) for strike in CAI_STRIKES]
    assert np.all(abs(found.value - np.array(exact)) < 4 * found.error)
    assert np.all(found.error < 2e-4)


@pytest.mark.slow
def test_paths_are_absorbed_as_often_as_they_should_be_and_stay_at_zero():
    count, exact = 2**13, cev_absorbed(1.0, 5.0, 0.6, 0.3)
    paths = sv.simulate(sv.Sabr(0.6, 0.3, 0.0, 0.0), sv.Market(1), [2.0, 5.0], count, 1024)
    early, late = np.asarray(paths.spot).T
    assert abs(np.mean(late == 0) - exact) < 4 * np.sqrt(exact * (1 - exact) / count)
    assert abs(late.mean() - 1) < 4 * late.std() / count**0.5
    assert np.all(late[early == 0] == 0) and np.all(paths.variance[:, 1][late == 0] == 0)


WILD = sv.Sabr(45.0, 0.0, 0.5, -0.4)
ON_BOTH = {
    "barrier": (sv.Barrier(100, 3.0, "put", upper=150), MARKET, sv.MonteCarlo(paths=2**16)),
    "dividends": (sv.European([40, 100], 3.0, "put"), PAYING, sv.MonteCarlo(paths=2**16)),
    "bermudan": (sv.Bermudan(100, [1, 2, 3], "put"), MARKET, sv.LongstaffSchwartz()),
}


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ON_BOTH)
def test_paths_and_the_grid_agree_with_absorption(name):
    contract, market, method = ON_BOTH[name]
    solved, simulated = (sv.price(WILD, contract, market, x) for x in (None, method))
    assert np.all(abs(simulated.value - solved.value) < 4 * simulated.error + solved.error)
    assert np.all(simulated.error < 0.01 * solved.value)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_simulated_delta_counts_the_paths_that_a_bump_saves():
    """Each path's own derivative would give about −0.26 here."""
    model, put = sv.Sabr(0.01, 0.0, 0.5, -0.4), sv.European(0.03, 5.0, "put")
    low, high = sv.price(model, put, sv.Market([0.0299, 0.0301], 0.02)).value
    delta = sv.greeks(model, put, sv.Market(0.03, 0.02), sv.MonteCarlo()).delta
    assert abs(delta.value - (high - low) / 2e-4) < 4 * delta.error < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "market"),
    [
        (sv.Barrier(100, 1.0, lower=85), MARKET),
        pytest.param(sv.American(100, 1.0, "put"), MARKET, marks=EXHAUSTIVE),
        pytest.param(sv.American(100, 1.0), PAYING, marks=EXHAUSTIVE),
    ],
)
def test_greeks_on_the_grid_match_differences(contract, market):
    def value(spot=0.0, alpha=0.0, rate=0.0):
        moved = market.with_numbers(spot=market.spot + spot, rate=market.rate + rate)
        method = sv.FiniteDifference(grid=(256, 32))
        return float(sv.price(MODEL.bump_vol(alpha), contract, moved, method).value)

    risk = sv.greeks(MODEL, contract, market)
    assert risk.delta.value == pytest.approx(value(0.5) - value(-0.5), rel=2e-3)
    assert risk.gamma.value == pytest.approx(value(1) - 2 * value() + value(-1), abs=2e-4)
    assert risk.vega.value == pytest.approx((value(0, 0.02) - value(0, -0.02)) / 0.04, rel=3e-3)
    assert risk.rho.value == pytest.approx(
        (value(0, 0, 1e-3) - value(0, 0, -1e-3)) / 2e-3, rel=5e-3
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_traced_price_has_the_slopes_of_the_direct_one():
    def value(model):
        return sv.price(model, sv.European(90, 2.0, "put"), MARKET).value

    slopes = jax.jit(jax.grad(value))(MODEL)
    for name in MODEL.domains():
        low, high = (MODEL.with_numbers(**{name: MODEL.numbers(name) + h}) for h in (-2e-3, 2e-3))
        assert np.isclose(slopes.numbers(name), (value(high) - value(low)) / 4e-3, rtol=5e-3)


@pytest.fixture(scope="module")
def quotes():
    maturity = np.array([[0.1], [4.0]])
    strike = MARKET.forward(maturity) * np.exp(np.linspace(-0.6, 0.4, 6) * maturity**0.5)
    vols = vols_of(MODEL.with_numbers(alpha=0.63, beta=0.8), strike, maturity, market=MARKET)[0]
    return sv.Surface.from_vols(strike, maturity, vols, MARKET)


def test_a_fit_recovers_the_model_of_its_quotes(quotes):
    fit = sv.calibrate(sv.Sabr, quotes, fixed={"beta": 0.8})
    assert fit.converged and not fit.findings and fit.rmse < 5e-5
    found = [fit.model.alpha, fit.model.nu, fit.model.rho]
    assert found == pytest.approx([0.63, 0.6, -0.5], rel=2e-3)


def test_a_class_holds_beta_and_reports_the_vols_that_price_gives(quotes):
    fit = sv.calibrate(sv.Sabr, quotes)
    assert fit.converged and fit.model.beta == 0.5 and "beta" not in fit.stderr
    priced = vols_of(fit.model, quotes.strike, quotes.maturity, market=MARKET)[0]
    assert np.allclose(fit.vols, priced, rtol=0, atol=1e-4) and fit.rmse > 5e-4


def test_an_instance_has_its_beta_fitted(quotes):
    assert sv.calibrate(MODEL, quotes).model.beta == pytest.approx(0.8, abs=0.01)


def test_a_fit_by_another_method_is_refused(quotes):
    with pytest.raises(ValueError, match="fitted by FiniteDifference"):
        sv.calibrate(sv.Sabr, quotes, sv.MonteCarlo())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_risk_by_quote_matches_a_refit_and_optax_finds_the_same_model(quotes):
    def value(shift):
        fit = sv.calibrate(sv.Sabr, quotes.with_numbers(vol=quotes.vol + shift))
        return float(sv.price(fit.model, put, MARKET).value)

    put, fit = sv.European(90, 2.0, "put"), sv.calibrate(sv.Sabr, quotes)
    risk = sv.quote_risk(fit, put).value.sum()
    assert risk == pytest.approx((value(2e-3) - value(-2e-3)) / 4e-3, rel=5e-3)
    other = sv.calibrate(sv.Sabr, quotes, optimizer=optax.lbfgs(), max_iterations=40)
    assert other.rmse == pytest.approx(fit.rmse, rel=1e-3)
