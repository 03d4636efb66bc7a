import equinox as eqx
import jax
import numpy as np
import pytest
from path_support import HESTON, MARKET, autodiff_greeks, differenced_greeks, exact_greeks
from support import assert_within, references

import jaxsv as sv

BS = sv.BlackScholes(0.3)
METHOD = sv.MonteCarlo(paths=2**14, steps=8)
SEASONED = {"past_average": 95.0, "past_weight": 0.25}
# A fixed strike, a floating one, and both.
STRIKES = {"strike": [100.0, 0.0, 45.0], "floating": [0.0, 1.0, 0.5]}


@pytest.mark.parametrize("entry", references({"BlackScholes", "Heston"}, {"Asian"}))
def test_reference_prices(entry):
    estimate = sv.price(*entry.inputs, sv.MonteCarlo(paths=2**15))
    assert_within(estimate, entry.value, slack=entry.tolerance)


def test_one_step_gives_the_continuous_geometric_average():
    asian = sv.Asian(maturity=1.0, average="geometric", **STRIKES, **SEASONED)
    estimate = sv.price(BS, asian, MARKET, sv.MonteCarlo(paths=2**16, steps=1))
    assert_within(estimate, sv.price(BS, asian, MARKET, sv.ClosedForm()))
    assert np.all(estimate.stderr < 2e-3)


def test_four_steps_give_linetskys_arithmetic_price():
    method = sv.MonteCarlo(paths=2**18, steps=4)
    estimate = sv.price(sv.BlackScholes(0.5), sv.Asian(2.0, 1.0), sv.Market(2.0, 0.05), method)
    assert_within(estimate, 0.246416, slack=1e-4)


def test_weights_are_relative_and_a_past_average_moves_the_strike():
    asian = sv.Asian(100, 1.0, fixings=[0.0, 0.4, 1.0], weights=[2, 0, 4], **SEASONED)
    # The average is 95/4 + 100/4 + S/2.
    call = sv.price(BS, sv.European(102.5, 1.0), MARKET).value / 2
    assert_within(sv.price(BS, asian, MARKET, METHOD), call)


@pytest.mark.slow
@pytest.mark.parametrize("fixings", [None, [0.0, 0.25, 0.5, 1.0]])
def test_arrays_of_maturities_and_spots_also_under_jit(fixings):
    asian = sv.Asian(98, [0.0, 0.5, 1.0], "put", "geometric", fixings)
    market = sv.Market([[90.0], [100.0]], 0.05)
    estimate = sv.price(BS, asian, market, METHOD)
    assert_within(estimate, sv.price(BS, asian, market, sv.ClosedForm()), slack=1e-9)
    np.testing.assert_allclose(estimate.value[:, 0], [8, 0], atol=1e-9)
    compiled = eqx.filter_jit(sv.price)(BS, jax.device_put(asian), market, METHOD)
    np.testing.assert_allclose(compiled.value, estimate.value, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "steps"),
    # A continuous average's greeks have a bias in the square of the step, of 5e-4 at 8 steps.
    [({}, 32), ({"kind": "put", "fixings": [0, 0.3, 0.9], "weights": [1, 2, 3], **SEASONED}, 8)],
)
def test_geometric_greeks_match_the_closed_form(terms, steps):
    asian = sv.Asian(maturity=1.0, average="geometric", **STRIKES, **terms)
    greeks = autodiff_greeks(BS, asian, MARKET, sv.MonteCarlo(paths=2**14, steps=steps))
    exact = exact_greeks(BS, asian, MARKET)
    assert_within(greeks, exact, slack=2e-4 * np.abs(exact) + 1e-9)
    assert greeks.stderr[4, 0] < 0.002 * exact[4, 0]


@pytest.mark.slow
@pytest.mark.parametrize("fixings", [None, pytest.param([0.3, 0.6, 1.0], marks=pytest.mark.slow)])
def test_arithmetic_greeks_match_differences_under_heston(fixings):
    inputs = (HESTON, sv.Asian(maturity=1.0, fixings=fixings, **STRIKES), MARKET)
    method = sv.MonteCarlo(paths=2**16, steps=8)
    differences = differenced_greeks(*inputs, method)
    slack = 2e-3 * np.abs(differences.value) + 1e-9
    assert_within(autodiff_greeks(*inputs, method), differences, slack=slack)


@pytest.mark.slow
def test_gamma_is_not_zero_at_perfect_correlation():
    # With one fixing the Asian is a European, and with ξ = 0 the model is Black-Scholes.
    asian, method = sv.Asian(100, 1.0, fixings=[1.0]), sv.MonteCarlo(paths=2**16, steps=2)
    greeks = autodiff_greeks(sv.Heston(0.09, 1.0, 0.09, 0.0, -1.0), asian, MARKET, method)
    gamma = exact_greeks(BS, sv.European(100, 1.0), MARKET)[4]
    assert abs(greeks.value[4] - gamma) < 4 * greeks.stderr[4] < 0.1 * gamma
    assert np.all(np.isfinite(greeks.value))


def test_the_mean_average_under_jumps():
    bates = sv.Bates(0.04, 2.0, 0.04, 0.3, -0.5, jump_intensity=2, jump_mean=-0.15, jump_std=0.15)
    estimate = sv.price(bates, sv.Asian(0.0, 1.0), MARKET, sv.MonteCarlo(paths=2**18, steps=4))
    assert_within(estimate, 100 * np.exp(-0.06) * np.expm1(0.04) / 0.04)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"average": "harmonic"}, "average must be one of"),
        ({"fixings": []}, "past_weight is 1"),
        ({"fixings": [], "past_average": 99, "past_weight": 0.9}, "past_weight is 1.*0.9"),
        ({"average": "geometric", "past_average": 0, "past_weight": 0.1}, "must be above 0"),
        ({"fixings": [0.5, 0.2]}, "must increase"),
        ({"fixings": [-0.1, 0.2]}, "fixings must be finite and at least 0"),
        ({"fixings": [0.5, 1.5]}, "after the maturity"),
        ({"weights": [1.0]}, "one entry for each"),
        ({"fixings": [0.5, 1.0], "weights": [0, 0]}, "positive weight"),
        ({"past_average": 100}, "go together"),
        ({"past_average": 100, "past_weight": 3}, "past_weight must be"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        sv.Asian(100, 1.0, **terms)
