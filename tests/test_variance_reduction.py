import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from model_zoo import MODELS
from multiscale_cases import (
    ASIAN_MARKET,
    ASIAN_ROWS,
    CALL,
    CALL_MARKET,
    EUROPEAN_ROWS,
    GEOMETRIC,
    asian_model,
    european_model,
)
from scipy import stats
from support import assert_within, exhaustive_but, precision

import jaxsv as sv
from benchmarks.common import CASES
from jaxsv.formulas.lognormal import lognormal_option
from jaxsv.methods.job import Job
from jaxsv.methods.monte_carlo.guide_slopes import guide_derivatives, slopes_of
from jaxsv.methods.monte_carlo.guides import build_guide
from jaxsv.methods.monte_carlo.method import best_monte_carlo
from jaxsv.models.multiscale.step_law import Factors
from jaxsv.process import LognormalProcess

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BLACK, MARKET = sv.BlackScholes(0.3), sv.Market(100, 0.05, 0.02)
HESTON = sv.Heston(0.04, 2.0, 0.05, 0.6, -0.7)
STEERED, HEDGED = {"importance": sv.Perturbation(0)}, {"control": sv.MartingaleControl()}
slow = pytest.mark.slow


def pseudo(paths=2**14, **fields):
    return sv.MonteCarlo(paths=paths, sampler="pseudo", **fields)


def path_variance(estimate):
    return estimate.stderr**2 * estimate.paths


def exact_guide(t, state):
    """The price of a call under BLACK in MARKET."""
    left = state.contract.maturity - t
    log_forward = jnp.log(state.spot) + 0.03 * left
    return jnp.exp(-0.05 * left) * lognormal_option(
        log_forward, state.contract.strike, 0.09 * left, 1.0
    )


@pytest.mark.parametrize("contract", [CALL, replace(GEOMETRIC, strike=50)])
def test_the_autodiff_h_is_the_papers_closed_form(contract):
    model, euler = european_model(50, 0.05, rho12=0.4), sv.schemes.Euler()
    t, dt, spot, y, z, total = 0.25, 1e-3, 52.0, -0.6, -1.2, -0.02

    @jax.jit
    def autodiff():
        times = jnp.array([t, t + dt, 1.0])
        process = LognormalProcess.of(model.dynamics(times, euler), CALL_MARKET, times)
        job = Job(None, model, contract, CALL_MARKET, None)
        guide = build_guide(sv.Perturbation(0), job, process, times, steers=False)
        row, tick = jax.tree.map(lambda x: x[0], (guide.constants, process.time_steps))
        factors, log_spot = Factors(jnp.full(1, y), jnp.full(1, z)), jnp.log(jnp.full(1, spot / 55))
        derivatives = guide_derivatives(guide, row, log_spot, factors, total)
        slopes = slopes_of(derivatives, process.dynamics, factors, tick, None)
        return -jnp.concatenate([*slopes.by_normal(), slopes.by_spot]) / slopes.price

    sigma, tau, vol = np.exp(z - 0.8 + 0.25), 1 - t, np.exp(y + z)
    if contract is CALL:
        share, mean, first, second = 1, np.log(spot), tau, tau
    else:
        share, first, second = tau, tau**2 / 2, tau**3 / 3
        mean = np.log(55) + total + tau * np.log(spot / 55)
    deviation = sigma * np.sqrt(second)
    forward = np.exp(mean + (0.1 - sigma**2 / 2) * first + deviation**2 / 2)
    d1 = np.log(forward / 50) / deviation + deviation / 2
    asset = forward * stats.norm.cdf(d1)
    price = asset - 50 * stats.norm.cdf(d1 - deviation)
    vega = forward * stats.norm.pdf(d1) * np.sqrt(second) + asset * sigma * (second - first)
    on_spot, on_fast = np.array([1, 0, 0]), np.array([-0.2, np.sqrt(0.96), 0])
    on_slow = np.array([-0.2, 0.4, np.sqrt(0.8)])
    expected = (
        -(share * asset * vol * on_spot + 0.8 * np.sqrt(0.1) * sigma * vega * on_slow) / price
    )

    # The step's normals are the paper's, turned to follow the fast factor, the slow one, the spot.
    turn, triangle = np.linalg.qr(np.stack([on_fast, on_slow, on_spot], axis=1))
    turn *= np.sign(np.diag(triangle))
    h = autodiff() * np.array([dt**-0.5, dt**-0.5, vol * turn[0, 2]])
    np.testing.assert_allclose(turn @ h, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields", [{"importance": exact_guide}, {"control": sv.MartingaleControl(exact_guide)}]
)
def test_the_exact_guide_drives_the_variance_toward_zero(fields):
    calls = sv.European([90, 120], [[0.5], [1.0]])
    coarse, fine = (
        sv.price(BLACK, calls, MARKET, pseudo(2**11, steps=n, **fields)) for n in (16, 256)
    )
    assert_within(fine, sv.price(BLACK, calls, MARKET))
    assert np.all(path_variance(fine) < path_variance(coarse) / 8)
    assert np.all(path_variance(fine) < 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "ratios"),
    [
        (STEERED, [24, 33, 18, 13]),
        (HEDGED, [400, 250, 130, 30]),
        pytest.param({"importance": sv.Perturbation(1)}, [24, 33, 18, 13], marks=slow),
    ],
)
def test_variance_ratios_on_the_european_rows(fields, ratios):
    for row, ratio in zip(EUROPEAN_ROWS, ratios, strict=True):
        inputs = (european_model(*row), CALL, CALL_MARKET)
        plain, reduced = (
            sv.price(*inputs, pseudo(2**17)),
            sv.price(*inputs, pseudo(2**15, **fields)),
        )
        assert_within(reduced, sv.price(*inputs, sv.Mixed(paths=2**12)))
        assert path_variance(plain) / path_variance(reduced) > ratio


@pytest.mark.slow
@pytest.mark.parametrize("row", EUROPEAN_ROWS)
def test_mixed_gains_a_factor_of_a_thousand(row):
    inputs, keys = (
        (european_model(*row), CALL, CALL_MARKET),
        jax.random.split(jax.random.key(0), 30),
    )
    mixed = [path_variance(sv.price(*inputs, sv.Mixed(paths=2**12), key=key)) for key in keys]
    assert path_variance(sv.price(*inputs, pseudo(2**17))) > 1000 * np.mean(mixed)


@slow
@pytest.mark.parametrize(("row", "ratio"), list(zip(ASIAN_ROWS, [7.6, 5.6, 5.3, 3.9], strict=True)))
def test_variance_ratios_on_the_geometric_asian_rows(row, ratio):
    inputs = (asian_model(*row), GEOMETRIC, ASIAN_MARKET)
    plain = sv.price(*inputs, pseudo(2**17))
    steered = sv.price(*inputs, pseudo(2**15, importance=sv.Perturbation(1)))
    assert_within(steered, plain)
    assert path_variance(plain) / path_variance(steered) > ratio


@pytest.mark.parametrize(
    ("model", "contract", "market"),
    [
        (HESTON, sv.European(274, 1.0), sv.Market(100, 0.05)),
        (CASES["paper"][0], sv.European(840, 0.5), CASES["paper"][2]),
        pytest.param(HESTON, sv.European(5.6, 1.0, "put"), sv.Market(100, 0.05), marks=slow),
    ],
)
def test_an_option_worth_a_hundred_millionth_of_the_spot(model, contract, market):
    exact = sv.price(model, contract, market, sv.Fourier()).value
    estimate = sv.price(model, contract, market, sv.MonteCarlo(paths=100_000, **STEERED))
    assert 0.5e-8 < exact / market.spot < 2e-8
    assert estimate.stderr < 0.01 * exact
    np.testing.assert_allclose(estimate.value, exact, rtol=0.02)
    assert 1000 < estimate.effective_paths < estimate.paths


def broken_guide(t, state):
    """Negative out of the money, zero near it, and NaN far in it."""
    gain = state.spot - 100
    return jnp.where(abs(gain) < 5, 0.0, gain) + 0 * jnp.sqrt(150 - state.spot) + 2 * (t == 0)


def test_a_guide_that_is_negative_zero_or_nan_adds_no_bias():
    method = pseudo(steps=16, importance=broken_guide, control=sv.MartingaleControl(broken_guide))
    call = sv.European(100, 1.0)
    assert_within(sv.price(HESTON, call, MARKET, method), sv.price(HESTON, call, MARKET))


def test_degenerate_weights_warn():
    method = pseudo(2**11, steps=8, importance=lambda t, state: state.spot**-12.0)
    with pytest.warns(RuntimeWarning, match="effective paths"):
        estimate = sv.price(BLACK, sv.European(130, 1.0), MARKET, method)
    assert estimate.effective_paths < 45


@pytest.mark.slow
def test_two_steps_count_the_noise_of_both_runs():
    inputs, method = (HESTON, sv.Asian(100, 1.0), MARKET), pseudo(2**10, steps=16)
    two_steps = replace(method, control=sv.GeometricControl(1.0))
    runs = [
        sv.price(*inputs, two_steps, key=key) for key in jax.random.split(jax.random.key(0), 150)
    ]
    values, stderr = np.array([[run.value, run.stderr] for run in runs]).T
    assert values.std() / np.sqrt(np.mean(stderr**2)) == pytest.approx(1, abs=0.2)
    plain = sv.price(*inputs, replace(method, paths=2**19))
    assert_within(plain, sv.Estimate(values.mean(), values.std() / np.sqrt(len(runs))))
    assert values.var() * 2**10 < path_variance(plain) / 10


def test_the_closed_form_is_the_controls_mean_under_black_scholes():
    inputs = (sv.BlackScholes(0.5), sv.Asian(2, [2.0, 0.0]), sv.Market(2, 0.05))
    estimate = sv.price(*inputs)
    assert isinstance(best_monte_carlo(*inputs).control, sv.GeometricControl)
    assert estimate.effective_paths is None
    assert_within(estimate, [0.350095, 0.0], slack=2e-5)  # Linetsky (2004)
    assert estimate.stderr[0] < 4e-4


@pytest.mark.slow
@pytest.mark.parametrize("fields", [STEERED, pytest.param(HEDGED, marks=slow)])
def test_floating_seasoned_and_discrete_averages_with_a_guide(fields):
    contract = sv.Asian(
        strike=[0, 40, 100],
        maturity=[[0.6], [1.0]],
        kind="put",
        average="geometric",
        fixings=[0, 0.3, 0.5, 0.9],
        floating=[1, 0.6, 0],
        past_average=104,
        past_weight=0.2,
    )
    estimate = sv.price(BLACK, contract, MARKET, pseudo(2**12, steps=32, **fields))
    assert_within(estimate, sv.price(BLACK, contract, MARKET, sv.ClosedForm()))
    assert np.all(path_variance(estimate) < 0.1 * estimate.value**2)


@slow
@pytest.mark.parametrize(
    "fields",
    [
        STEERED,
        HEDGED,
        {"control": sv.GeometricControl()},
        {"control": sv.GeometricControl(), "importance": sv.Perturbation(1), "antithetic": True},
    ],
)
def test_arithmetic_floating_strikes_agree_with_plain_paths(fields):
    inputs = (asian_model(75, 0.1), sv.Asian([0, 50, 110], 1.0, floating=[1, 0.5, 0]), ASIAN_MARKET)
    plain, reduced = sv.price(*inputs, pseudo(2**17)), sv.price(*inputs, pseudo(2**13, **fields))
    assert_within(reduced, plain)
    assert np.all(path_variance(reduced) < path_variance(plain) / 3)


@slow
def test_a_function_sees_the_running_average_and_guides_any_contract():
    def expected_average(t, state):
        return t * state.average + (1 - t) * state.spot

    market, method = sv.Market(100), pseudo(2**11, control=sv.MartingaleControl(expected_average))
    assert_within(estimate := sv.price(BLACK, sv.Asian(0, 1.0), market, method), 100, slack=1e-3)
    assert path_variance(estimate) < 0.5

    barrier = sv.Barrier(200, 1.0, lower=90)
    estimate = sv.price(BLACK, barrier, MARKET, pseudo(2**12, importance=exact_guide))
    assert_within(estimate, sv.price(BLACK, barrier, MARKET))


@pytest.mark.slow
@slow
@pytest.mark.parametrize("name", exhaustive_but(MODELS, "black-scholes", "heston", "multiscale"))
def test_the_default_for_asians_is_sound_under_every_model(name):
    inputs = (MODELS[name], sv.Asian([95, 110], 1.0), MARKET)
    best, plain = sv.price(*inputs), sv.price(*inputs, pseudo(2**16))
    assert_within(best, plain)
    assert np.all(path_variance(best) < path_variance(plain) / 5)


@pytest.mark.slow
@slow
@pytest.mark.parametrize(
    ("model", "contract", "fields"),
    [
        (HESTON, sv.European(200, 1.0), STEERED),
        (BLACK, sv.Digital(500, 1.0), STEERED),
        (BLACK, replace(GEOMETRIC, strike=200), STEERED),
        (HESTON, sv.European(100, 1.0), HEDGED),
    ],
)
def test_greeks_are_right_to_second_order(model, contract, fields):
    exact = sv.greeks(model, contract, MARKET)
    risk = sv.greeks(model, contract, MARKET, sv.MonteCarlo(paths=2**14, steps=32, **fields))
    for name in ("delta", "vega", "theta", "gamma", "vanna"):
        estimate, expected = getattr(risk, name), getattr(exact, name).value
        assert_within(estimate, expected, slack=0.01 * abs(expected))
        assert estimate.stderr < 0.1 * abs(expected)


@slow
def test_the_two_step_gradient_matches_plain_paths():
    def slopes(method):
        def price(spot, strike):
            return sv.price(HESTON, sv.Asian(strike, 1.0), replace(MARKET, spot=spot), method).value

        return np.array(jax.jit(jax.grad(price, (0, 1)))(100.0, 105.0))

    two_steps = sv.MonteCarlo(steps=16, control=sv.GeometricControl())
    np.testing.assert_allclose(slopes(two_steps), slopes(sv.MonteCarlo(2**16, 16)), atol=0.01)


@slow
def test_float32_steers_and_hedges():
    with precision(False), warnings.catch_warnings(action="ignore", category=UserWarning):
        both = sv.MonteCarlo(paths=2**12, importance=sv.Perturbation(1), **HEDGED)
        call = sv.price(european_model(100, 0.01), CALL, CALL_MARKET, both)
        far = sv.price(
            HESTON, sv.European(274, 1.0), sv.Market(100, 0.05), sv.MonteCarlo(**STEERED)
        )
    assert call.value.dtype == np.float32
    assert_within(call, 10.847, slack=0.005)
    assert_within(far, sv.price(HESTON, sv.European(274, 1.0), sv.Market(100, 0.05)), slack=2e-8)


@pytest.mark.parametrize(
    ("contract", "fields", "message"),
    [
        (CALL, {"importance": 1}, "importance must be sv.Perturbation"),
        (CALL, {"importance": sv.Perturbation}, "importance must be sv.Perturbation"),
        (CALL, {"control": sv.Perturbation()}, "control must be sv.MartingaleControl"),
        (CALL, {"importance": lambda t, spot, v: spot}, r"guide\(t, state\)"),
        (CALL, {"importance": lambda t, state: state.y}, "spot, variance, factors"),
        (CALL, {"importance": lambda t, state: jnp.ones(3)}, "shape of state.spot"),
        (CALL, {"control": sv.GeometricControl()}, "arithmetic Asian. Use"),
        (sv.Barrier(50, 1.0, lower=40), STEERED, "no guide for Barrier"),
    ],
)
def test_misuse_is_named(contract, fields, message):
    with pytest.raises(ValueError, match=message):
        sv.price(BLACK, contract, CALL_MARKET, sv.MonteCarlo(**fields))
