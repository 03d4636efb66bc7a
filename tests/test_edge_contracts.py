"""Contracts at the ends of their lives: expiring today, with no fixings left, or unseasoned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_within

import jaxsv as sv

FLAT, MARKET = sv.BlackScholes(0.2), sv.Market(100, 0.05, 0.02)
HESTON = sv.Heston(0.04, 2.0, 0.05, 0.6, -0.7)
STRIKES, KINDS = np.array([90.0, 100, 110]), [["call"], ["put"]]


def slopes_in_maturity(build, method, maturity, model=FLAT):
    def value(maturity):
        return sv.price(model, build(maturity), MARKET, method).value

    return jax.jit(lambda t: jax.jvp(value, (t,), (jnp.ones_like(t),)))(maturity)


def test_simulated_greeks_of_an_expiring_option_beside_a_living_one():
    options = sv.European(STRIKES, [[[0.0]], [[0.5]]], KINDS)
    risk = sv.greeks(FLAT, options, MARKET, sv.MonteCarlo(512, 2))
    exact = sv.greeks(FLAT, options, MARKET)
    # Theta in the money is ±(qS − rK).
    np.testing.assert_allclose(risk.theta.value[0], [[-2.5, -1.5, 0], [0, 1.5, 3.5]], atol=1e-12)
    for name in ("delta", "gamma", "vega", "theta", "rho", "dividend_rho", "vanna", "volga"):
        assert_within(getattr(risk, name), getattr(exact, name), slack=1e-4)


def test_an_expiring_digital_on_its_strike_is_a_put():
    digitals = sv.Digital(STRIKES, 0.0, KINDS, cash=2.0)
    value, slope = slopes_in_maturity(
        lambda t: digitals.with_numbers(maturity=t), sv.Mixed(64, 1), 0.0
    )
    np.testing.assert_array_equal(value, [[2, 0, 0], [0, 2, 2]])
    np.testing.assert_allclose(slope, -0.05 * value)


def seasoned(maturity):
    terms = {"floating": 0.0, "past_average": 97.0, "past_weight": 0.3}
    return sv.Asian([90, 110], maturity, KINDS, "geometric", **terms)


def knock_in(maturity):
    return sv.Barrier([90, 110], maturity, KINDS, [[[80]], [[100]]], knock="in", rebate=3)


def knock_out(maturity):
    return sv.Barrier([90, 110], maturity, KINDS, upper=[[[120]], [[100]]], rebate=3)


@pytest.mark.parametrize("build", [seasoned, knock_in, knock_out])
def test_the_day_of_expiry_is_the_limit_of_the_formula(build):
    value, slope = slopes_in_maturity(build, sv.ClosedForm(), np.reshape([0, 1e-7], (2, 1, 1, 1)))
    np.testing.assert_allclose(value[0], value[1], atol=1e-5)
    np.testing.assert_allclose(slope[0], slope[1], atol=1e-5)


def test_an_expiring_average_reads_todays_variance():
    simulated = slopes_in_maturity(seasoned, sv.MonteCarlo(64, 1), 0.0, HESTON)
    near = sv.price(FLAT, seasoned(1e-6), MARKET).value
    np.testing.assert_allclose(simulated[1], (near - simulated[0]) / 1e-6, atol=1e-4)


def test_an_expiring_payoff_of_ones_own_earns_its_gamma_and_ignores_its_kink():
    def payoff(spot):
        return spot**2 + jnp.where(spot > 100, spot - 99, 0.0)

    def value(x):
        contract = sv.TerminalPayoff(payoff, x[1])
        return contract.value_at_expiry(sv.Market(x[0], 0.05), lambda: 0.04)

    # The square is worth S² exp((r + σ²)T), and the kink has half of its slope.
    gradient = jax.jit(jax.grad(value))(jnp.array([100.0, 0.0]))
    np.testing.assert_allclose(gradient, [200.5, 900 + 2.5], rtol=1e-5)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_an_average_that_is_wholly_fixed(average):
    past = {"fixings": [], "past_average": 105, "past_weight": 1}
    asian = sv.Asian([100, 20], 0.5, KINDS, average, floating=[0, 0.8], **past)
    # With a floating strike, the call is 0.8 puts on the spot.
    on_spot = sv.price(FLAT, sv.European(85 / 0.8, 0.5, ["put", "call"]), MARKET).value
    expected = np.stack([[5 * np.exp(-0.025), 0], 0.8 * np.asarray(on_spot)], axis=1)
    np.testing.assert_allclose(sv.price(FLAT, asian, MARKET).value, expected, atol=1e-12)
    assert_within(sv.price(FLAT, asian, MARKET, sv.MonteCarlo(steps=1)), expected, slack=1e-12)


def test_a_past_of_zero_without_weight_is_no_past():
    def value(past):
        asian = sv.Asian(100, 1.0, average="geometric", past_average=past[0], past_weight=past[1])
        return sv.price(FLAT, asian, MARKET).value

    both = jax.jit(jax.value_and_grad(value))
    price, gradient = both(jnp.zeros(2))
    assert price == pytest.approx(float(both(jnp.array([77.0, 0.0]))[0]), rel=1e-13)
    assert gradient[0] == 0 and np.isfinite(gradient[1])
    assert np.isnan(both(jnp.array([0.0, 0.1]))[0])


@pytest.mark.parametrize("knock", ["out", "in"])
def test_a_barrier_with_no_fixings_left_is_never_touched(knock):
    barrier = sv.Barrier(95, 1.0, lower=101, upper=110, knock=knock, rebate=2, fixings=[])
    european = sv.price(FLAT, sv.European(95, 1.0), MARKET).value
    expected = european if knock == "out" else 2 * np.exp(-0.05)
    assert sv.price(FLAT, barrier, MARKET).value == pytest.approx(float(expected), rel=1e-12)
    assert_within(sv.price(FLAT, barrier, MARKET, sv.MonteCarlo(steps=1)), expected, slack=1e-12)
