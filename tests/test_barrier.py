import equinox as eqx
import jax
import numpy as np
import pytest
from path_support import HESTON, MARKET, autodiff_greeks, differenced_greeks, exact_greeks
from scipy.stats import multivariate_normal
from support import assert_within, references

import jaxsv as sv
from jaxsv.formulas.bridge_survival import survives_two

BS = sv.BlackScholes(0.3)
METHOD = sv.MonteCarlo(paths=2**16, steps=8)


@pytest.mark.parametrize("entry", references({"BlackScholes", "Heston"}, {"Barrier"}))
def test_reference_prices(entry):
    estimate = sv.price(*entry.inputs, sv.MonteCarlo(paths=2**16))
    assert_within(estimate, entry.value, slack=entry.tolerance)


def test_correlation_leaves_little_bias_in_few_steps():
    # QuantLib's finite differences give 8.4087. The bare bridge is 0.04 too high at these steps.
    model, call = sv.Heston(0.04, 2, 0.05, 0.6, -0.7), sv.Barrier(100, 1.0, lower=85)
    estimate = sv.price(model, call, sv.Market(100, 0.03), sv.MonteCarlo(paths=2**19, steps=32))
    assert_within(estimate, 8.4087, slack=0.003)


def test_the_images_match_the_sine_series():
    start, end, variance = np.random.default_rng(0).uniform(0.02, [1, 1, 4], (500, 3)).T
    modes = np.pi * np.arange(1, 60)[:, None]
    killed = 2 * np.sin(modes * start) * np.sin(modes * end) * np.exp(-(modes**2) * variance / 2)
    free = np.exp(-((end - start) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    error = np.abs(survives_two(start, end, 1.0, variance) - killed.sum(0) / free)
    assert error.max() < 3e-5 and error[variance < 1].max() < 1e-6


def test_a_discrete_rebate_is_paid_at_the_fixing_that_knocks():
    dates = np.array([0.3, 0.8])
    law = multivariate_normal(-(0.04 - 0.045) * dates, 0.09 * np.minimum.outer(dates, dates))
    first, both = law.cdf([-np.log(0.9), 50.0]), law.cdf([-np.log(0.9)] * 2)
    expected = np.exp(-0.06 * dates) @ [1 - first, first - both]
    rebate = sv.Barrier(0, 1.0, "put", lower=90, rebate=1, fixings=dates)
    assert_within(sv.price(BS, rebate, MARKET, METHOD), expected, slack=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("knock", ["out", "in"])
def test_spots_past_the_barrier_and_arrays_of_maturities_also_under_jit(knock):
    put = sv.Barrier(105, [0.0, 0.4, 1.0], "put", upper=110, knock=knock, rebate=2)
    market = sv.Market([[100.0], [110.0], [120.0]], 0.05)
    estimate = sv.price(BS, put, market, METHOD)
    assert_within(estimate, sv.price(BS, put, market, sv.ClosedForm()), slack=1e-3)
    compiled = eqx.filter_jit(sv.price)(BS, jax.device_put(put), market, METHOD)
    np.testing.assert_allclose(compiled.value, estimate.value, atol=1e-9)


def test_only_a_fixing_today_sees_todays_spot():
    def price(first):
        call = sv.Barrier(100, 1.0, lower=101, rebate=2, fixings=[first, 1.0])
        return sv.price(BS, call, MARKET, METHOD).value

    assert price(0.0) == pytest.approx(2.0) and price(0.5) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", [{"lower": [80, 95, 105]}, {"kind": "put", "upper": [120, 105, 90], "knock": "in"}]
)
def test_greeks_match_the_closed_form(terms):
    barrier = sv.Barrier([100, 90, 100], 1.0, rebate=3, **terms)
    greeks, exact = autodiff_greeks(BS, barrier, MARKET, METHOD), exact_greeks(BS, barrier, MARKET)
    # The slack is for the rebate, which is discounted from the middle of its step.
    assert_within(greeks, exact, slack=np.array([1e-3, 0.01, 0.003, 0.03, 1e-4])[:, None])
    assert np.all(greeks.stderr[4] < 1e-3)


BATES = sv.Bates(0.05, 2.0, 0.06, 0.4, -0.6, jump_intensity=2, jump_mean=-0.05, jump_std=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (HESTON, {"lower": 80, "upper": 135}),
        (HESTON, {"lower": 90, "fixings": [0.25, 0.5, 0.75], "knock": "in"}),
        pytest.param(HESTON, {"upper": 125, "fixings": [0, 0.5, 1.0]}, marks=pytest.mark.slow),
        pytest.param(BATES, {"lower": 85, "kind": "put"}, marks=pytest.mark.slow),
    ],
)
def test_greeks_match_differences_under_stochastic_volatility(model, terms):
    inputs = (model, sv.Barrier(100, 1.0, rebate=1, **terms), MARKET)
    differences = differenced_greeks(*inputs, sv.MonteCarlo(paths=2**19, steps=8))
    slack = 5e-3 * np.abs(differences.value)
    assert_within(autodiff_greeks(*inputs, METHOD), differences, slack=slack)


@pytest.mark.slow
def test_greeks_without_volatility_are_the_forwards():
    barrier = sv.Barrier([100, 90, 100], 1.0, rebate=3, lower=[80, 95, 105])
    greeks = autodiff_greeks(sv.BlackScholes(0.0), barrier, MARKET, METHOD)
    np.testing.assert_allclose(greeks.value[0], np.exp(-0.02) * np.array([1, 1, 0]), atol=1e-9)
    assert np.all(np.isfinite(greeks.value))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({}, "lower or an upper"),
        ({"lower": 0}, "lower must be finite and above 0"),
        ({"lower": 120, "upper": 80}, "lower must be below upper"),
        ({"lower": 80, "knock": "up"}, "knock must be one of"),
        ({"lower": 80, "fixings": 12}, "list of at least one time"),
        ({"lower": 80, "fixings": [0.5, 2.0]}, "after the maturity"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        sv.Barrier(100, 1.0, **terms)
