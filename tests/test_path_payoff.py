import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from path_support import HESTON, MARKET, autodiff_greeks, exact_greeks
from scipy.stats import multivariate_normal, norm
from support import assert_within

import jaxsv as sv

BS = sv.BlackScholes(0.3)
METHOD = sv.MonteCarlo(paths=2**16, steps=12)
MONTHS = np.arange(1, 13) / 12


def digital(spots):
    return spots[-1] > 105


def call(spots, strike):
    return jnp.maximum(spots[-1] - strike, 0.0)


def test_a_lookback_matches_spitzers_identity():
    # n E[max over n steps] = Σ E[max(return over k steps, 1)] E[max over n − k steps].
    rises = 1 + sv.black(np.exp(0.04 * MONTHS), 1.0, MONTHS, 0.3)
    maxima = [1.0]
    for n in range(1, 13):
        maxima.append(np.dot(rises[:n], maxima[::-1]) / n)
    lookback = sv.PathPayoff(lambda spots: jnp.maximum(spots.max(), 100.0) - spots[-1], MONTHS)
    expected = 100 * np.exp(-0.06) * (maxima[-1] - np.exp(0.04))
    assert_within(sv.price(BS, lookback, MARKET, METHOD), expected)


def test_a_cliquet_is_a_strip_of_call_spreads():
    def cliquet(spots):
        return jnp.clip(spots / jnp.append(100.0, spots[:-1]) - 1, 0.0, 0.05).sum()

    calls = sv.black(np.exp(0.04 / 12), np.array([1.0, 1.05]), 1 / 12, 0.3)
    expected = 12 * np.exp(-0.06) * (calls[0] - calls[1])
    assert_within(sv.price(BS, sv.PathPayoff(cliquet, MONTHS), MARKET, METHOD), expected)


@pytest.mark.slow
def test_a_variance_swap_and_its_vega_under_heston():
    def variance(spots):
        return jnp.sum(jnp.diff(jnp.log(spots / 100), prepend=0.0) ** 2)

    swap, method = sv.PathPayoff(variance, np.arange(1, 253) / 252, smooth=True), sv.MonteCarlo()
    value, slope = jax.value_and_grad(
        lambda v0: sv.price(HESTON.with_numbers(v0=v0), swap, sv.Market(100), method).value
    )(0.05)
    share = (1 - np.exp(-2.0)) / 2
    assert value == pytest.approx(0.06 - 0.01 * share, rel=3e-3)
    assert slope == pytest.approx(share, rel=0.01)


def test_an_autocallable_pays_at_the_date_that_calls_it():
    def autocallable(spots):
        above = spots >= 100
        called = above & (jnp.cumsum(above) == 1)
        coupons = called * (1 + 0.08 * jnp.arange(1, 4))
        return coupons.at[-1].add(~above.any() * jnp.where(spots[-1] < 70, spots[-1] / 100, 1.0))

    dates = np.array([1.0, 2.0, 3.0])

    def below(levels, drift=-0.005):
        t = dates[: len(levels)]
        law = multivariate_normal(drift * t, 0.09 * np.minimum.outer(t, t), seed=0)
        return law.cdf(np.log(levels))

    alive = np.array([1.0, below([1.0]), below([1.0] * 2), below([1.0] * 3)])
    flows = -np.diff(alive) * (1 + 0.08 * dates)
    flows[-1] += alive[-1] - below([1, 1, 0.7]) + np.exp(0.12) * below([1, 1, 0.7], 0.085)
    estimate = sv.price(BS, sv.PathPayoff(autocallable, dates), MARKET, METHOD)
    assert_within(estimate, flows @ np.exp(-0.06 * dates), slack=3e-5)


@pytest.mark.parametrize(
    ("model", "method"),
    [(BS, sv.ClosedForm()), pytest.param(HESTON, sv.Fourier(), marks=pytest.mark.slow)],
)
def test_the_greeks_of_a_jump_are_right_by_default(model, method):
    exact = autodiff_greeks(model, sv.Digital(105, 1.0), MARKET, method).value
    greeks = autodiff_greeks(model, sv.PathPayoff(digital, [0.4, 1.0]), MARKET, METHOD)
    assert_within(greeks, exact, slack=0.005 * np.abs(exact))
    assert greeks.stderr[0] < 0.02 * exact[0]


def test_without_volatility_delta_is_the_forwards():
    contract = sv.PathPayoff(call, [0.4, 1.0], {"strike": 90})
    greeks = autodiff_greeks(sv.BlackScholes(0.0), contract, MARKET, METHOD)
    assert greeks.value[0] == pytest.approx(np.exp(-0.02))


def test_smoothing_gives_pathwise_greeks():
    def smooth_call(spots):
        return sv.smooth_max(spots[-1], 105.0, 1.0)

    greeks = autodiff_greeks(BS, sv.PathPayoff(smooth_call, [1.0], smooth=True), MARKET, METHOD)
    exact = exact_greeks(BS, sv.European(105, 1.0), MARKET)
    spot_greeks = np.array([0, 4])
    np.testing.assert_allclose(greeks.value[spot_greeks], exact[spot_greeks], rtol=0.02)
    assert jax.grad(sv.smooth_max)(0.3, 0.0, 0.5) == pytest.approx(norm.cdf(0.6))
    assert sv.smooth_step(0.3, 0.5) == pytest.approx(norm.cdf(0.6))


def test_parameters_broadcast_against_the_spot_also_under_jit():
    contract = sv.PathPayoff(call, [0.4, 1.0], {"strike": [90, 110]})
    market = sv.Market([[95.0], [100.0], [105.0]], 0.06)
    estimate = sv.price(BS, contract, market, METHOD)
    assert_within(estimate, sv.price(BS, sv.European([90, 110], 1.0), market))
    compiled = eqx.filter_jit(sv.price)(BS, jax.device_put(contract), market, METHOD)
    np.testing.assert_allclose(compiled.value, estimate.value, rtol=1e-10)


def test_a_derivative_in_a_parameter_is_pathwise_or_an_error():
    def price(strike, smooth):
        contract = sv.PathPayoff(call, [1.0], {"strike": strike}, smooth)
        return sv.price(BS, contract, MARKET, METHOD).value

    chance = sv.price(BS, sv.Digital(105, 1.0), MARKET).value
    assert jax.grad(price)(105.0, True) == pytest.approx(-float(chance), abs=1e-3)
    with pytest.raises(ValueError, match="smooth=True"):
        jax.grad(price)(105.0, False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.PathPayoff(3.0, [1.0]), "must be a function"),
        (lambda: sv.PathPayoff(digital, [0.0, 1.0]), "after today"),
        (lambda: sv.PathPayoff(digital, [1.0, 0.5]), "must increase"),
        (lambda: sv.PathPayoff(jnp.diff, MONTHS), "one for each of the 12 dates"),
        (lambda: sv.PathPayoff(call, [1.0], {"strike": np.nan}), "must be finite"),
        (lambda: jax.grad(lambda k: sv.PathPayoff(lambda s: s - k, [1.0]))(1.0), "closes over"),
        (lambda: sv.smooth_step(1.0, 0.0), "width must be finite and above 0"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_the_volga_of_a_jump_is_that_of_the_digital():
    strikes, model = np.array([70.0, 100.0, 150.0]), sv.BlackScholes(0.2)
    exact = sv.greeks(model, sv.Digital(strikes, 1.0), MARKET).volga.value
    terms = {"parameters": {"strike": strikes}}
    on_paths = sv.PathPayoff(lambda spots, strike: spots[-1] > strike, [1.0], **terms)
    assert_within(sv.greeks(model, on_paths, MARKET, sv.MonteCarlo(steps=1)).volga, exact)
    at_the_end = sv.TerminalPayoff(lambda spot, strike: spot > strike, 1.0, **terms)
    volga = sv.greeks(model, at_the_end, MARKET, sv.MixedPDE(paths=2, steps=4)).volga
    np.testing.assert_allclose(volga.value, exact, rtol=0.02)
