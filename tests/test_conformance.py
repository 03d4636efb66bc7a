"""What every model must do, whatever its mathematics."""

import functools
import math

import jax
import numpy as np
import pytest
from model_zoo import MODELS
from support import assert_within, exhaustive, exhaustive_but, precision

import jaxsv as sv

MARKET = sv.Market(100.0, rate=0.03, dividend=0.01)
# A put at the last strike is a forward contract.
STRIKES, MATURITIES = np.array([80.0, 100.0, 120.0, 2000.0]), np.array([[0.25], [1.0]])
CALLS, PUTS = (sv.European(STRIKES, MATURITIES, kind) for kind in ("call", "put"))
MIXED, PLAIN = sv.Mixed(paths=2**13, steps=32), sv.MonteCarlo(paths=2**16, steps=32)
# What 32 steps may cost a price.
BIAS = 3e-3

# These have quick tests in files of their own, and compiling dominates the time here.
LEFT_TO_SLOW = ("black-scholes", "heston", "multiscale", "sabr")


def over(names):
    marked = [pytest.param(x, marks=[pytest.mark.slow] * (x in LEFT_TO_SLOW)) for x in names]
    return pytest.mark.parametrize("name", marked)


every_model = over(MODELS)
with_fourier = over(name for name in MODELS if hasattr(MODELS[name], "log_characteristic"))


def forward_contracts():
    return np.asarray(MARKET.discount(MATURITIES) * (MARKET.forward(MATURITIES) - STRIKES))


def parameters_of(model):
    return {name: np.asarray(model.numbers(name)) for name in model.domains()}


@jax.jit
def _calls_and_slopes(model, parameters, direction):
    def calls(parameters):
        estimate = sv.price(model.with_numbers(**parameters), CALLS, MARKET, MIXED)
        return estimate.value, estimate

    _, slopes, estimate = jax.jvp(calls, (parameters,), (direction,), has_aux=True)
    return estimate, slopes


def mixed_calls(model, along=None, distance=0.0):
    """Calls and their slopes in one parameter, `distance` along it, by one program a model."""
    parameters = parameters_of(model)
    direction = {name: np.full_like(x, name == along) for name, x in parameters.items()}
    moved = {name: np.asarray(x + distance * direction[name]) for name, x in parameters.items()}
    return jax.device_get(_calls_and_slopes(model, moved, direction))


@functools.cache
def plain_puts(name):
    return jax.device_get(sv.price(MODELS[name], PUTS, MARKET, PLAIN))


def edges_of(model):
    """The models with one parameter on an end of its domain, and the way back inside."""
    for name, domain in model.domains().items():
        for end, inward in ((domain.low, 1.0), (domain.high, -1.0)):
            if math.isfinite(end):
                edge = model.with_numbers(**{name: np.full_like(model.numbers(name), end)[()]})
                if edge.valid():
                    yield name, edge, inward


@every_model
def test_the_discounted_spot_is_a_martingale(name):
    puts = plain_puts(name)
    assert_within(sv.Estimate(puts.value[:, -1], puts.stderr[:, -1]), -forward_contracts()[:, -1])


@pytest.mark.slow
@every_model
def test_mixed_calls_and_plain_puts_keep_parity(name):
    calls = mixed_calls(MODELS[name])[0]
    assert_within(sv.Estimate(calls.value - forward_contracts(), calls.stderr), plain_puts(name))


@pytest.mark.slow
@with_fourier
def test_mixed_agrees_with_fourier(name):
    exact = sv.price(MODELS[name], CALLS, MARKET, sv.Fourier())
    assert_within(mixed_calls(MODELS[name])[0], exact, slack=BIAS)


@pytest.mark.slow
@every_model
def test_gradients_agree_with_differences(name):
    model, step = MODELS[name], 1e-6
    for parameter in model.domains():
        up, down = (mixed_calls(model, parameter, h)[0].value for h in (step, -step))
        slopes = mixed_calls(model, parameter)[1]
        assert np.abs(slopes).max() > 1e-4, parameter
        np.testing.assert_allclose(
            slopes, (up - down) / (2 * step), rtol=1e-3, atol=1e-4, err_msg=parameter
        )


@pytest.mark.slow
@every_model
def test_prices_are_continuous_up_to_the_edges_of_the_domain(name):
    for parameter, edge, inward in edges_of(MODELS[name]):
        on, slopes = mixed_calls(edge, parameter)
        near = mixed_calls(edge, parameter, inward * 1e-12)[0]
        assert np.isfinite(slopes).all(), parameter
        np.testing.assert_allclose(on.value, near.value, atol=1e-4, err_msg=parameter)


@pytest.mark.slow
@with_fourier
def test_mixed_agrees_with_fourier_on_the_edges_of_the_domain(name):
    for _, edge, _ in edges_of(MODELS[name]):
        exact = sv.price(edge, CALLS, MARKET, sv.Fourier())
        assert_within(mixed_calls(edge)[0], exact, errors=5, slack=3 * BIAS)


@pytest.mark.slow
@pytest.mark.parametrize("name", exhaustive_but(MODELS, "bates", "sabr"))
def test_each_method_keeps_parity_and_the_two_agree(name):
    mixed = [sv.price(MODELS[name], contract, MARKET, MIXED) for contract in (CALLS, PUTS)]
    np.testing.assert_allclose(mixed[0].value - mixed[1].value, forward_contracts(), atol=1e-9)
    calls = sv.price(MODELS[name], CALLS, MARKET, PLAIN)
    assert_within(calls, mixed[0], slack=1e-6)
    assert_within(sv.Estimate(calls.value - forward_contracts(), calls.stderr), plain_puts(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", exhaustive_but(MODELS, "bates", "rough-bergomi"))
def test_greeks_agree_with_differences(name):
    model, method = MODELS[name], MIXED
    risk = sv.greeks(model, sv.European(100.0, 0.8), MARKET, method)

    def price(spot=0.0, vol=0.0, time=0.0):
        market = MARKET.with_numbers(spot=np.float64(100.0 + spot))
        bumped = jax.tree.map(np.float64, model.bump_vol(vol))
        return float(sv.price(bumped, sv.European(100.0, 0.8 + time), market, method).value)

    ds, dv, dt = 0.2, 0.004, 0.002
    crossed = sum(a * b * price(a * ds, b * dv) for a in (1, -1) for b in (1, -1))
    differences = {
        "delta": (price(spot=ds) - price(spot=-ds)) / (2 * ds),
        "gamma": (price(spot=ds) - 2 * price() + price(spot=-ds)) / ds**2,
        "vega": (price(vol=dv) - price(vol=-dv)) / (2 * dv),
        "vanna": crossed / (4 * ds * dv),
        "volga": (price(vol=dv) - 2 * price() + price(vol=-dv)) / dv**2,
        "theta": (price(time=-dt) - price(time=dt)) / (2 * dt),
    }
    assert differences["vega"] > 10
    for greek, difference in differences.items():
        assert_within(getattr(risk, greek), difference, errors=6, slack=0.02 * abs(difference))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rough-bergomi", *exhaustive("bates")])
def test_traced_dates_give_the_same_price_and_gradient(name):
    def total(model, maturity):
        return sv.price(model, sv.European(100.0, maturity), MARKET, MIXED).value.sum()

    model, maturity = MODELS[name], np.array([0.25, 1.0, 0.25, 1.0])
    traced = jax.jit(jax.value_and_grad(total))(model, maturity)
    known = jax.value_and_grad(total)(model, maturity)
    for ours, theirs in zip(*map(jax.tree.leaves, (traced, known)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8, equal_nan=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:JAX is in float32")
@over(["bates", "multiscale", "rough-bergomi", "sabr"])
def test_float32_gives_the_price_and_slopes_of_float64(name):
    model = MODELS[name]
    doubles = [mixed_calls(model, parameter) for parameter in model.domains()]
    with precision(False):
        singles = [mixed_calls(model, parameter) for parameter in model.domains()]
    for (single, slopes), (double, expected) in zip(singles, doubles, strict=True):
        assert single.value.dtype == np.float32
        assert_within(single, double, slack=1e-3)
        np.testing.assert_allclose(slopes, expected, atol=0.02 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", exhaustive_but(MODELS, *(name for name in MODELS if name != "double-heston"))
)
def test_a_fit_recovers_the_models_own_surface(name):
    model, maturity = MODELS[name], np.array([[0.1], [0.3], [0.5], [1.0], [2.0]])
    forward = np.asarray(MARKET.forward(maturity))
    strike = forward * np.exp(np.linspace(-0.3, 0.2, 7) * np.sqrt(maturity))
    method = None if hasattr(model, "log_characteristic") else sv.Mixed(paths=2**16, steps=64)
    calls = sv.price(model, sv.European(strike, maturity), MARKET, method, key=jax.random.key(1))
    vols = sv.implied_vol(calls.value / MARKET.discount(maturity), forward, strike, maturity)
    surface = sv.Surface.from_vols(strike, maturity, vols, MARKET)
    start = model.with_numbers(**{key: 0.8 * x for key, x in parameters_of(model).items()})
    fit = sv.calibrate(start, surface, sv.Mixed(steps=64))
    # Jumps are counted without Sobol points, and so leave more noise.
    assert fit.rmse < (2e-3 if name == "bates" else 4e-4) < fit.history[0] / 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", exhaustive_but(MODELS, "piecewise-heston", "rough-bergomi", "sabr")
)
def test_mixed_pde_prices_a_barrier_as_monte_carlo_does(name):
    barrier = sv.Barrier([95.0, 105.0], 1.0, "put", lower=80.0)
    solved = sv.price(MODELS[name], barrier, MARKET, sv.MixedPDE(paths=2**11, steps=32))
    plain = sv.price(MODELS[name], barrier, MARKET, sv.MonteCarlo(paths=2**17, steps=32))
    assert_within(solved, plain, slack=BIAS)
