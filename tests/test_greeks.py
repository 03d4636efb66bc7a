import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support import assert_within

import jaxsv as sv
from benchmarks.common import CASES

NAMES = ("price", "delta", "gamma", "vega", "theta", "rho", "dividend_rho", "vanna", "volga")
CALL, MARKET = sv.European(100, 1), sv.Market(100, 0.02)
FITS = {
    "dax": (sv.Heston(0.1912, 15.562, 0.0746, 3.295, -0.512), CALL, MARKET),
    "spx": (sv.Heston(0.03, 5.631, 0.0489, 1.407, -0.664), CALL, MARKET),
}


def entries(risk):
    named = {name: getattr(risk, name) for name in NAMES if getattr(risk, name) is not None}
    return named | {f"d/d{name}": value for name, value in risk.parameters.items()}


@pytest.mark.parametrize("method", [None, sv.MonteCarlo(64, 1)], ids=["default", "monte-carlo"])
def test_black_scholes_greeks_match_the_textbook(method):
    s, k, t, r, q, vol = 100, np.array([80, 100, 130]), 1.5, 0.03, 0.01, 0.25
    risk = sv.greeks(sv.BlackScholes(vol), sv.European(k, t), sv.Market(s, r, q), method)
    root = np.sqrt(t)
    d1 = (np.log(s / k) + (r - q + vol**2 / 2) * t) / (vol * root)
    d2 = d1 - vol * root
    asset, cash = s * np.exp(-q * t) * norm.cdf(d1), k * np.exp(-r * t) * norm.cdf(d2)
    vega = s * np.exp(-q * t) * norm.pdf(d1) * root
    expected = {
        "delta": asset / s,
        "gamma": vega / (s * s * vol * t),
        "vega": vega,
        "theta": q * asset - r * cash - vega * vol / (2 * t),
        "rho": t * cash,
        "dividend_rho": -t * asset,
        "vanna": -vega * d2 / (s * vol * root),
        "volga": vega * d1 * d2 / vol,
        "d/dsigma": vega,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(entries(risk)[name].value, value, rtol=1e-8, err_msg=name)


@pytest.mark.slow
def test_fourier_greeks_match_differences_of_prices():
    model, h = CASES["index"][0], 1e-3

    def value(spot=0, vol=0, time=0, rate=0):
        v0, theta = ((np.sqrt(v) + vol) ** 2 for v in (model.v0, model.theta))
        bumped = sv.Heston(v0, model.kappa, theta, model.xi, model.rho)
        return sv.price(
            bumped, sv.European(100, 1 - time), sv.Market(100 + spot, 0.02 + rate)
        ).value

    expected = {
        "delta": (value(spot=h) - value(spot=-h)) / (2 * h),
        "vega": (value(vol=h) - value(vol=-h)) / (2 * h),
        "theta": (value(time=h) - value(time=-h)) / (2 * h),
        "rho": (value(rate=h) - value(rate=-h)) / (2 * h),
        "gamma": (value(spot=0.1) - 2 * value() + value(spot=-0.1)) / 0.01,
        "volga": (value(vol=h) - 2 * value() + value(vol=-h)) / h**2,
        "vanna": (value(h, h) - value(h, -h) - value(-h, h) + value(-h, -h)) / (4 * h * h),
    }
    risk = entries(sv.greeks(model, CALL, MARKET))
    for name, slope in expected.items():
        assert risk[name].value == pytest.approx(float(slope), rel=1e-3), name


def test_curve_nodes_have_their_own_sensitivities():
    def market(rates):
        return sv.Market(100, sv.Curve([0.5, 2, 5], rates), 0.01)

    model, calls, rates = sv.BlackScholes(0.2), sv.European([90, 110], 1), np.array([1, 2, 3]) / 100
    risk = sv.greeks(model, calls, market(rates), order=1)
    bumped = [
        [sv.price(model, calls, market(rates + s * h)).value for s in (1, -1)]
        for h in 1e-5 * np.eye(3)
    ]
    expected = np.transpose([(up - down) / 2e-5 for up, down in bumped])
    np.testing.assert_allclose(risk.curves["rate"].value, expected, atol=1e-6)
    np.testing.assert_allclose(risk.rho.value, expected.sum(axis=1), atol=1e-6)
    assert list(risk.curves) == ["rate"]
    assert risk.gamma is None


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES | FITS)
def test_mixed_greeks_are_within_two_percent_of_fourier(case):
    inputs = (CASES | FITS)[case]
    exact = entries(sv.greeks(*inputs))
    for name, estimate in entries(sv.greeks(*inputs, sv.Mixed(2**20))).items():
        assert abs(estimate.value - exact[name].value) <= 0.02 * abs(exact[name].value), name


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps", [None, pytest.param(2 * sv.Heston.default_steps, marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("case", ["index", "hard"])
def test_standard_errors_match_the_spread_over_seeds(case, steps):
    method, exact = sv.Mixed(2**16, steps), entries(sv.greeks(*CASES[case]))
    runs = [entries(sv.greeks(*CASES[case], method, key=jax.random.key(i))) for i in range(32)]
    for name in exact:
        values, errors = np.transpose([(run[name].value, run[name].stderr) for run in runs])
        assert 0.6 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.5, name
        assert values.std() < 0.12 * abs(exact[name].value), name


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sv.European, sv.Digital])
def test_kinks_and_jumps_do_not_spoil_plain_monte_carlo(kind):
    model, contract = sv.Heston(0.04, 2, 0.05, 0.4, -0.5), kind([90, 110], 1, "put")
    method = sv.MonteCarlo(2**14, 16)
    risk = sv.greeks(model, contract, MARKET, method)
    exact = entries(sv.greeks(model, contract, MARKET))
    for name, estimate in entries(risk).items():
        assert_within(estimate, exact[name], slack=0.01 * np.abs(exact[name].value))

    def total(spot):
        return sv.price(model, contract, sv.Market(spot, 0.02), method).value.sum()

    assert jax.hessian(total)(100.0) == pytest.approx(float(risk.gamma.value.sum()), rel=1e-8)


@pytest.mark.slow
def test_gamma_is_not_lost_at_perfect_correlation():
    model = sv.Heston(0.04, 2, 0.05, 0.3, -1)
    risk, exact = (sv.greeks(model, CALL, MARKET, m) for m in (sv.Mixed(2**20), sv.Fourier()))
    assert_within(risk.gamma, exact.gamma, slack=1e-4)
    assert_within(risk.parameters["rho"], exact.parameters["rho"], slack=5e-3)


def edge(low, high):
    return st.sampled_from([low, high]) | st.floats(low + 1e-4, high)


@pytest.mark.parametrize("method", [sv.Fourier(), sv.Mixed(1024, 8)], ids=["fourier", "mixed"])
@settings(max_examples=60)
@given(
    model=st.builds(sv.Heston, edge(0, 1), edge(0, 20), edge(0, 1), edge(0, 5), edge(-1, 1)),
    call=st.builds(sv.European, edge(1, 1000), edge(1 / 365, 30)),
)
def test_no_greek_is_nan_anywhere_in_the_domain(method, model, call):
    for name, estimate in entries(sv.greeks(model, call, MARKET, method)).items():
        assert np.isfinite(estimate.value), name
        assert np.isfinite(estimate.stderr), name
